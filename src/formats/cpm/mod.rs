//! CP/M, read-only.
//!
//! A disk holds one flat directory and numbered blocks, and says nothing of its own geometry.
//! `diskdef` finds the one that the user names, `disk` declares the structures, and `volume` reads
//! the whole directory when it opens.
//!
//! Format: cpmtools' `cpm(5)`, and <https://www.seasip.info/Cpm/format31.html>.

mod disk;
mod diskdef;
mod family;
mod filesystem;
#[cfg(any(test, fuzzing))]
mod setups;
mod volume;

pub use family::CpmFamily;
