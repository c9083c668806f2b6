//! Directories. Within this module one is known by its first cluster, and one without any as 0.

pub mod edit;
pub mod folder;
pub mod index;
pub mod lookup;
pub mod pending;
pub mod rename;
pub mod tree;
pub mod walk;
