//! The content of regular files and symlinks.

mod read;
mod write;

pub use read::{read_content, read_symlink, seek_content};
pub use write::FileEditor;
