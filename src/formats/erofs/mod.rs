//! EROFS, read-only.
//!
//! From the bottom: `disk` declares the structures, `volume` holds an open image, and `metadata`
//! reads its records. `inode`, `directory` and `xattr` each parse one kind of record. `file` lists
//! a file's extents. For a compressed file it asks `compressed`, which reads `cluster_index` or
//! `extent_records`.
//!
//! Specifications: <https://erofs.docs.kernel.org/en/latest/ondisk/index.html> and
//! <https://docs.kernel.org/filesystems/erofs.html>. Fields have their names in `erofs_fs.h`.

mod cluster_index;
mod compressed;
mod directory;
mod disk;
mod extent_records;
mod family;
mod file;
mod filesystem;
mod inode;
mod metadata;
#[cfg(any(test, fuzzing))]
mod setups;
mod volume;
mod xattr;

pub use family::ErofsFamily;
