//! Directories. Each is known by its first cluster, and the root of FAT12 and FAT16 as cluster 0.

mod edit;
mod lookup;
pub mod slots;
