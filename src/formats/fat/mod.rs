//! FAT12, FAT16 and FAT32.
//!
//! From the bottom: `disk` declares the structures, `table` and `pool` keep the clusters, and
//! `volume` holds an open one. `dir`, `file` and `relocate` are its calls.

mod check;
mod dir;
mod disk;
mod family;
mod file;
mod filesystem;
mod mkfs;
mod pool;
mod relocate;
mod resize;
#[cfg(any(test, fuzzing))]
mod setups;
mod table;
#[cfg(test)]
mod tests;
mod trim;
mod volume;

pub use family::FatFamily;
