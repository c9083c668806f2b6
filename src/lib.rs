//! Read the files of FAT12, FAT16, FAT32, ext2, ext3 and ext4 disk images, with no mount and no
//! root. The `platterfs` command of this package also mounts, builds, checks and edits them.
//!
//! ```no_run
//! let volume = platterfs::Volume::open("disk.img")?;
//! for name in volume.read_dir("/etc")? {
//!     println!("{name:?}");
//! }
//! let hostname = volume.read("/etc/hostname")?;
//! # Ok::<(), std::io::Error>(())
//! ```

mod allocator;
mod api;
mod cache;
mod cli;
mod container;
mod device;
mod driver;
mod error;
mod formats;
mod fs;
mod fuse;
mod image;
mod namespace;
mod ops;
mod parse;
mod partition;
#[cfg(any(test, fuzzing))]
mod simulation;
mod text;

pub use api::{File, FileMut, MemoryImage, Metadata, MkfsOptions, OpenOptions, Volume};
/// The binary's entry point, which is no part of the library's interface.
#[doc(hidden)]
pub use cli::run as run_command_line;

#[cfg(fuzzing)]
pub use simulation::fuzzing;
