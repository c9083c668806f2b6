//! What a format cannot hold, in words.

use super::source::Item;
use crate::error::{Errno, Error, Result};
use crate::text::{human_size, printable};
use crate::vfs::{Driver, Kind, Traits};
use crate::volume::Node;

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
        _ if name.ends_with(b" ") => "a name that ends in a space",
        Kind::File | Kind::Directory => return Ok(()),
        Kind::Symlink => "a symlink",
        Kind::CharDevice | Kind::BlockDevice => "a device node",
        Kind::Fifo => "a FIFO",
        Kind::Socket => "a socket",
    };
    Err(Error::Unsupported(format!("FAT cannot hold {what}")))
}

/// Says why a name was refused, where the errno alone would mislead.
pub fn explain(driver: &Driver, error: Error) -> Error {
    /// More clusters than a new name and its directory can need.
    const AMPLE: u64 = 4;
    let usage = || driver.view(|fs| fs.usage()).ok();
    let why = match error.cause() {
        Error::Posix(Errno::NOSPC)
            if usage().is_some_and(|it| it.nodes > 0 && it.free_nodes == 0) =>
        {
            return error.about("the volume has no inode left");
        }
        _ if driver.traits().posix => return error,
        Error::Posix(Errno::NOSPC) if usage().is_some_and(|it| it.free > AMPLE) => {
            "more names in this directory: it has at most 65,536 slots, far fewer if it is the root \
             of FAT12 or FAT16, and a long name takes several"
        }
        Error::Posix(Errno::EXIST) => "two names that differ only in case",
        Error::Posix(Errno::INVAL | Errno::ILSEQ) => {
            r#"this name: it must be UTF-8, with no control character and none of " * : < > ? \ |"#
        }
        _ => return error,
    };
    Error::Unsupported(format!("FAT cannot hold {why}"))
}

/// Fails if `name` leads to `found` only by being its short alias, as LONGFI~1.TXT does.
pub fn check_not_alias(dir: &Node<'_>, name: &[u8], found: &Node<'_>) -> Result<()> {
    if !dir.driver().traits().ignores_case || !name.contains(&b'~') {
        return Ok(());
    }
    let fold = |name| String::from_utf8_lossy(name).to_lowercase();
    let (children, _) = dir.children();
    match children.iter().find(|(_, node)| node.as_ref().is_ok_and(|node| node.id == found.id)) {
        Some((long, _)) if fold(long) != fold(name) => Err(Error::Unsupported(format!(
            "FAT cannot hold this name here, as it is the short name of {}",
            printable(long)
        ))),
        _ => Ok(()),
    }
}
