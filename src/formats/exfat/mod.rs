//! exFAT, as Microsoft's specification describes it.
//!
//! From the bottom: `disk` declares the structures; `table`, `bitmap` and `pool` keep the
//! clusters; `volume` holds an open volume; `node`, `dir`, `file` and `relocate` are its calls.

mod bitmap;
mod check;
mod dir;
mod disk;
mod family;
mod file;
mod filesystem;
mod mkfs;
mod node;
mod pool;
mod relabel;
mod relocate;
mod resize;
#[cfg(any(test, fuzzing))]
mod setups;
mod table;
mod trim;
mod volume;

pub use family::ExfatFamily;
