//! Directories.
//!
//! `slots`, `index` and `pending` are what an open volume remembers of them. `lookup`, `edit` and
//! `rename` are the calls.

pub mod edit;
pub mod index;
pub mod lookup;
pub mod pending;
pub mod rename;
pub mod slots;
mod walk;
