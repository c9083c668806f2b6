//! Work on a whole image, whatever its format: making, copying, resizing and trimming it.

#[cfg(feature = "cli")]
pub mod build;
pub mod check;
pub mod clone;
pub mod defrag;
mod file_name;
pub mod label;
pub mod layout_map;
pub mod mkfs;
pub mod resize;
pub mod scan;
pub mod trim;
pub mod undelete;
