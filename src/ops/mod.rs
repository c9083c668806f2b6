//! Work on an open volume, whatever its format: paths, tree copies, making and defragmenting.

pub mod clone;
pub mod copy;
pub mod defrag;
pub mod edit;
mod job;
pub mod layout_map;
pub mod mkfs;
mod remove;
pub mod resize;
mod resolve;
mod scratch;
pub mod tally;
mod walk;

pub use job::Job;
pub use remove::remove;
pub use resolve::{Follow, Node, resolve};
