//! Work on an open volume, whatever its format: paths, tree copies, making and defragmenting.

pub mod build;
pub mod clone;
pub mod copy;
pub mod coreutils;
pub mod defrag;
pub mod edit;
mod job;
pub mod label;
pub mod layout_map;
pub mod mkfs;
pub mod mode;
mod new_file;
mod remove;
pub mod resize;
mod resolve;
mod scratch;
pub mod tally;
pub mod trim;
mod walk;

pub use job::Job;
pub use remove::remove;
pub use resolve::{Follow, Node, resolve};
