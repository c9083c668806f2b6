//! What FAT and exFAT have in common. It knows the insides of neither.

pub mod chain;
pub mod evacuate;
pub mod ids;
pub mod moves;
pub mod name;
pub mod pack;
pub mod serial;
pub mod time;

pub(super) use super::memo;

/// The size of a directory slot in bytes.
pub const SLOT: u64 = 32;
