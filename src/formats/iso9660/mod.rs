//! ISO 9660, read-only, with Joliet, Rock Ridge and zisofs.
//!
//! From the bottom: `disk` declares the structures, `session` finds the last session, and
//! `volume` holds an open disc. `node` reads one file's records, `directory` lists, and `file` reads.
//!
//! Specifications: [ECMA-119], whose annex also describes Joliet; IEEE P1281 (SUSP) and P1282 (Rock
//! Ridge); and [El Torito].
//!
//! [ECMA-119]: https://ecma-international.org/publications-and-standards/standards/ecma-119/
//! [El Torito]: https://pdos.csail.mit.edu/6.828/2018/readings/boot-cdrom.pdf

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
