//! Work on a whole image, whatever its format: making, copying, resizing and tidying it.

pub mod build;
pub mod clone;
pub mod defrag;
pub mod label;
pub mod layout_map;
pub mod mkfs;
pub mod resize;
pub mod trim;
