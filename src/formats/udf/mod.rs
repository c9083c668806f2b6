//! UDF 1.02 to 2.60, read-only.
//!
//! From the bottom: `disk` declares the structures, and `descriptors` finds those that describe the
//! volume. `space` turns a partition's block numbers into positions, and `node` reads a file entry
//! and its extents. `partitions` loads the tables that `space` needs, some of which are files.
//! `volume` holds an open volume, and `directory` lists.
//!
//! Specifications: [ECMA-167], whose parts and sections the comments cite as "4/14.9", and OSTA's
//! [UDF 2.60], cited as "UDF 2.2.11".
//!
//! [ECMA-167]: https://ecma-international.org/publications-and-standards/standards/ecma-167/
//! [UDF 2.60]: http://www.osta.org/specs/pdf/udf260.pdf

mod descriptors;
mod directory;
mod disk;
mod family;
mod filesystem;
mod node;
mod partitions;
#[cfg(any(test, fuzzing))]
mod setups;
mod space;
mod volume;

pub use family::UdfFamily;
