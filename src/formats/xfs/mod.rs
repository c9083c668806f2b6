//! XFS versions 4 and 5, read-only.
//!
//! From the bottom: `disk` declares the structures, and `log` replays a dirty log in memory.
//! `volume` holds an open volume and verifies its metadata. `extents` maps a file's blocks, and
//! `hash_tree` searches the index that `directory` and `xattr` share. `file` reads data and link
//! targets, and `free_space` reads the allocation groups.
//!
//! Specification: [XFS Algorithms & Data Structures][spec]. Fields keep its names.
//!
//! [spec]: https://www.kernel.org/pub/linux/utils/fs/xfs/docs/xfs_filesystem_structure.pdf

mod directory;
mod disk;
mod extents;
mod family;
mod file;
mod filesystem;
mod free_space;
mod hash_tree;
mod log;
#[cfg(any(test, fuzzing))]
mod setups;
mod volume;
mod xattr;

pub use family::XfsFamily;
