//! exFAT.
//!
//! The specification is Microsoft's "exFAT file system specification":
//! <https://learn.microsoft.com/en-us/windows/win32/fileio/exfat-specification>
//!
//! The driver itself is in [`super::fat_shared`]. `disk` declares exFAT's structures, and `bitmap`,
//! `node`, `dir` and `volume` read and write them for that driver.

mod bitmap;
mod check;
mod dir;
mod disk;
mod family;
mod mkfs;
mod node;
mod relabel;
mod resize;
#[cfg(any(test, fuzzing))]
mod setups;
mod undelete;
mod volume;

pub use family::ExfatFamily;
