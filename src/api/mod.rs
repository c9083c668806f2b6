//! The public library: making, reading and changing the volumes of an image by path.

mod edit;
mod file;
mod make;
mod memory;
mod metadata;
mod open;
mod volume;

pub use file::{File, FileMut};
pub use make::MkfsOptions;
pub use memory::MemoryImage;
pub use metadata::Metadata;
pub use open::OpenOptions;
pub use volume::Volume;
