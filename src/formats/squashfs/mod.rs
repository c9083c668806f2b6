//! SquashFS 4, read-only.
//!
//! From the bottom: `disk` declares the structures, `volume` holds an open image, and `metadata`
//! reads its compressed tables. `inode`, `directory`, `file` and `xattr` each parse one kind of record.
//!
//! Specifications: <https://dr-emann.github.io/squashfs/>, whose field names are used here, and
//! <https://docs.kernel.org/filesystems/squashfs.html>.

mod directory;
mod disk;
mod family;
mod file;
mod filesystem;
mod inode;
mod metadata;
#[cfg(any(test, fuzzing))]
mod setups;
mod volume;
mod xattr;

pub use family::SquashfsFamily;
