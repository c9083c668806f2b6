//! Make, read and change the volumes of disk images, with no mount and no root. The `platterfs`
//! command of this package also mounts, builds, checks and resizes them.
//!
//! ```
//! use platterfs::{MkfsOptions, Volume};
//!
//! # let folder = tempfile::tempdir()?;
//! # let image = folder.path().join("disk.img");
//! let volume = MkfsOptions::new("ext4").size(16 << 20).create(&image)?;
//! volume.create_dir("/etc")?;
//! volume.write("/etc/hostname", "kiosk\n")?;
//! volume.close()?;
//!
//! let volume = Volume::open(&image)?;
//! assert_eq!(volume.read_dir("/etc")?, ["hostname"]);
//! assert_eq!(volume.read("/etc/hostname")?, b"kiosk\n");
//! # Ok::<(), std::io::Error>(())
//! ```

mod allocator;
mod api;
mod cache;
mod cli;
mod daemon;
mod device;
mod driver;
mod error;
mod files;
mod formats;
mod fs;
mod fuse;
mod host;
mod image;
mod layers;
mod parse;
mod run;
mod signatures;
#[cfg(any(test, fuzzing))]
mod simulation;
mod tasks;
mod text;

pub use api::{File, FileMut, MemoryImage, Metadata, MkfsOptions, OpenOptions, Volume};
/// The binary's entry point, which is no part of the library's interface.
#[doc(hidden)]
pub use cli::run as run_command_line;

/// Runs the manual's Rust examples as tests.
#[cfg(doctest)]
#[doc = include_str!("../docs/reference/library.md")]
struct Manual;

#[cfg(fuzzing)]
pub use simulation::fuzzing;
