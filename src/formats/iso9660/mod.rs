//! ISO 9660, read-only, with Joliet, Rock Ridge and zisofs.
//!
//! From the bottom: `disk` declares the structures, `session` finds the descriptors in force, and
//! `volume` holds an open disc. `node` reads one file's records, `directory` lists, and `file` reads.

mod boot;
mod directory;
mod disk;
mod family;
mod file;
mod filesystem;
mod lineage;
mod node;
mod session;
#[cfg(any(test, fuzzing))]
mod setups;
mod volume;

pub use family::IsoFamily;
