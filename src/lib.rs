//! Read and write FAT and ext disk images.

mod allocator;
mod cache;
mod cli;
mod device;
mod error;
mod ext;
mod fat;
mod fuse;
#[cfg(any(test, fuzzing))]
mod proof;
mod text;
mod vfs;
mod volume;

/// The binary's entry point, which is no part of the library's interface.
#[doc(hidden)]
pub use cli::run as run_command_line;

#[cfg(fuzzing)]
pub use proof::fuzzing;
