//! FAT12, FAT16 and FAT32.
//!
//! The specification is Microsoft's "FAT32 File System Specification", version 1.03:
//! <https://download.microsoft.com/download/1/6/1/161ba512-40e2-4cc9-843a-923143f3456c/fatgen103.doc>
//!
//! The driver itself is in [`super::fat_shared`]. `disk` declares FAT's structures, and `table`,
//! `node`, `dir` and `volume` read and write them for that driver.

mod check;
mod dir;
mod disk;
mod family;
mod mkfs;
mod node;
mod resize;
#[cfg(any(test, fuzzing))]
mod setups;
mod table;
#[cfg(test)]
mod tests;
mod undelete;
mod volume;

pub use family::FatFamily;
