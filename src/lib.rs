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

// The lower layers have parts that only the command line and the daemon use.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod allocator;
mod api;
mod cache;
#[cfg(feature = "cli")]
mod cli;
mod codec;
#[cfg(feature = "cli")]
mod daemon;
mod device;
mod driver;
mod error;
mod files;
mod formats;
mod fs;
#[cfg(feature = "cli")]
mod fuse;
mod host;
mod image;
mod layers;
mod parse;
#[cfg(feature = "cli")]
mod run;
#[cfg(feature = "cli")]
mod sandbox;
mod signatures;
#[cfg(any(test, fuzzing))]
mod simulation;
mod tasks;
mod text;

pub use api::{
    CheckReport, DirEntry, Entries, File, FileKind, FileMut, Finding, MemoryImage, Metadata,
    MkfsOptions, OpenOptions, Region, Source, Space, Volume, errno,
};
/// The binary's entry point, which is no part of the library's interface.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run as run_command_line;

/// Runs the manual's Rust examples as tests.
#[cfg(doctest)]
#[doc = include_str!("../docs/reference/library.md")]
struct Manual;

#[cfg(fuzzing)]
pub use simulation::fuzzing;
