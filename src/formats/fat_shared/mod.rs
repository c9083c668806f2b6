//! The driver that FAT and exFAT share.
//!
//! Both formats keep files in chains of clusters, and describe them in 32-byte directory entries.
//! [`volume::Volume`] implements all that follows from this: allocation, file contents, the order
//! of writes in a rename, defragmentation, and saving lost clusters. Each format implements the
//! traits of [`codec`], which read and write its own entries. Nothing here knows either encoding.

pub mod chain;
mod clusters;
pub mod codec;
pub mod directory;
pub mod evacuate;
mod file;
mod filesystem;
pub mod ids;
pub mod index;
pub mod lost;
pub mod moves;
pub mod name;
pub mod names;
pub mod node;
pub mod pack;
pub mod pool;
mod relocate;
pub mod rename;
pub mod serial;
pub mod table;
pub mod time;
pub mod undelete;
pub mod volume;
mod walk;

pub(super) use super::memo;

/// The size of a directory slot in bytes. A slot holds one directory entry.
pub const SLOT: u64 = 32;
/// The number of a slot in its directory.
pub type Slot = u32;
pub const FIRST_CLUSTER: crate::allocator::Cluster = crate::allocator::Cluster(2);
