//! What a format cannot hold, in words.

use super::source::Item;
use crate::error::{Errno, Error, Result};
use crate::text::human_size;
use crate::vfs::{Kind, Traits};

/// Fails for what the format is known to refuse, or to change without a word.
pub fn check_fit(traits: Traits, item: &Item, name: &[u8]) -> Result<()> {
    let what = match item.kind {
        _ if item.size > traits.max_file_size => {
            let limit = human_size(traits.max_file_size + 1);
            return Err(Error::Unsupported(format!(
                "too large: a file on this volume must be smaller than {limit}"
            )));
        }
        _ if traits.posix => return Ok(()),
        _ if name != b"." && name.ends_with(b".") => "a name that ends in a dot",
        Kind::File | Kind::Directory => return Ok(()),
        Kind::Symlink => "a symlink",
        Kind::CharDevice | Kind::BlockDevice => "a device node",
        Kind::Fifo => "a FIFO",
        Kind::Socket => "a socket",
    };
    Err(Error::Unsupported(format!("FAT cannot hold {what}")))
}

/// Says why FAT refused a name.
pub fn explain(traits: Traits, error: Error) -> Error {
    let why = match error.cause() {
        _ if traits.posix => return error,
        Error::Posix(Errno::EXIST) => "two names that differ only in case",
        Error::Posix(Errno::INVAL | Errno::ILSEQ) => {
            r#"this name: it must be UTF-8, with no control character and none of " * : < > ? \ |"#
        }
        _ => return error,
    };
    Error::Unsupported(format!("FAT cannot hold {why}"))
}
