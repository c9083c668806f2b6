//! Directories. Each is known by its first cluster, and one without clusters as cluster 0.

mod edit;
pub mod lookup;
pub mod sets;
pub mod tree;
