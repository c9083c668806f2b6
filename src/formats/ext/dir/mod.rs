//! Directories: finding, adding and removing names.
//!
//! A directory is searched through its hash index if it has one, through an index in memory if it
//! is large and has none, and block by block otherwise. Changes within one block are made in
//! place, and the cache stages them against torn writes. Anything more goes through `reshape`.

mod block;
mod edit;
mod find;
mod hashed;
mod insert;
mod linear;
mod list;
mod position;
mod reshape;
mod state;

pub use block::{Found, Role, classify, is_empty, parent_of};
pub use edit::{Departure, count_subdirectories};
pub use state::{DirEditor, Directories};
