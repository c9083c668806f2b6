//! Work on the files of an open volume, whatever its format: paths, walks, edits and tree copies.

pub mod accounts;
mod context;
pub mod copy;
pub mod coreutils;
pub mod edit;
pub mod glob;
mod job;
pub mod mode;
mod remove;
mod resolve;
pub mod selinux;
pub mod system;
pub mod tally;
pub mod walk;

pub use context::EditContext;
pub use job::Job;
pub use remove::{remove, remove_all};
pub use resolve::{Follow, Node, read_text_file, resolve, try_resolve};
