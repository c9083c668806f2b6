//! The public library: making, reading and changing the volumes of an image by path.

mod check;
mod edit;
mod entries;
mod file;
mod make;
mod memory;
mod metadata;
mod open;
mod properties;
mod source;
mod tree;
mod volume;

pub use check::{CheckReport, Finding};
pub use entries::{DirEntry, Entries};
pub use file::{File, FileMut};
pub use make::MkfsOptions;
pub use memory::MemoryImage;
pub use metadata::{FileKind, Metadata};
pub use open::OpenOptions;
pub use properties::Space;
pub use source::Source;
pub use tree::Region;
pub use volume::Volume;

use crate::error::Error;

/// The errno that a system call would give for an error of this library, such as `libc::ENOENT`.
///
/// The errors name the path concerned, and [`std::io::Error::raw_os_error`] has no answer for an
/// error with a message of its own. Damage is `EIO`, and a failure of the host keeps its errno.
pub fn errno(error: &std::io::Error) -> Option<i32> {
    let Some(ours) = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) else {
        return error.raw_os_error();
    };
    let of_host = match ours.cause() {
        Error::Io { source, .. } => source.raw_os_error(),
        _ => None,
    };
    Some(of_host.unwrap_or(ours.errno().raw_os_error()))
}
