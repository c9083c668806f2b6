//! FAT12, FAT16 and FAT32.
//!
//! From the bottom: `boot`, `table`, `chain`, `entry` and `folder` read the structures on disk;
//! `volume` holds an open one; `lookup`, `dir`, `rename`, `file` and `relocate` are its calls.

mod boot;
mod chain;
mod check;
mod codepage;
mod dir;
mod entry;
mod family;
mod file;
mod filesystem;
mod folder;
mod ids;
mod index;
mod lookup;
mod memo;
mod mkfs;
mod name;
mod pending;
mod pool;
mod relocate;
mod rename;
mod table;
#[cfg(test)]
mod tests;
mod time;
mod volume;

pub use family::FatFamily;
