//! Where things lie on a disk, and what its directory holds.

pub mod entry;
pub mod geometry;
