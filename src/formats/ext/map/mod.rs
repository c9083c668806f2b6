//! Mapping a file's blocks to the volume's blocks, through indirect blocks or an extent tree.

mod clusters;
mod edit;
mod editor;
mod extent_edit;
mod extents;
mod indirect;
mod indirect_edit;
mod inline;
mod read;
mod walk;

pub use super::disk::extent::Extent;
pub use clusters::cluster_at;
pub use edit::is_too_big_for_one_step;
pub use editor::{MapEditor, Maps};
pub use extents::map_extent;
pub use inline::{forget_inline, inline_content, inline_directory};
pub use read::{block_at, mapping_at, max_file_size, reset, salvage, size_limit, walk};
pub use walk::{Mapping, Walk};
