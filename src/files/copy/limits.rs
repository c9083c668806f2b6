//! Error messages for files and names that a format cannot store.

use super::source::{INVALID_ID, Item};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::files::Node;
use crate::fs::{Capabilities, Kind, Stores};
use crate::text::{human_size, printable};

/// Fails for an item that the format would refuse, or would silently change.
pub fn check_fit(capabilities: Capabilities, item: &Item, name: &[u8]) -> Result<()> {
    let names = capabilities.names;
    let what = match item.kind {
        _ if item.size > capabilities.max_file_size => {
            let limit = human_size(capabilities.max_file_size + 1);
            return Err(Error::Unsupported(format!(
                "too large: a file on this volume must be smaller than {limit}"
            )));
        }
        _ if capabilities.has(Stores::OWNERS) && [item.uid, item.gid].contains(&INVALID_ID) => {
            return Err(Error::Unsupported(
                "its uid or gid is outside Linux's range of 0 to 4294967294: set another owner"
                    .into(),
            ));
        }
        _ if names.trims_dots && name != b"." && name.ends_with(b".") => {
            "a name that ends in a dot"
        }
        _ if names.trims_spaces && name.ends_with(b" ") => "a name that ends in a space",
        Kind::File | Kind::Directory => return Ok(()),
        Kind::Symlink if capabilities.has(Stores::SYMLINKS) => return Ok(()),
        Kind::Symlink => "a symlink",
        _ if capabilities.has(Stores::SPECIAL_FILES) => return Ok(()),
        Kind::CharDevice | Kind::BlockDevice => "a device node",
        Kind::Fifo => "a FIFO",
        Kind::Socket => "a socket",
    };
    Err(Error::Unsupported(format!("{} cannot hold {what}", names.format)))
}

/// Fails if one of `item` and the `old` node of its name is a directory, and the other is not.
pub fn check_kinds(item: &Item, old: Option<&Node<'_>>) -> Result<()> {
    let problem = match (item.kind == Kind::Directory, old.map(Node::is_dir)) {
        (true, Some(false)) => "a directory cannot replace the file or symlink of that name",
        (false, Some(true)) => "a file cannot replace the directory of that name",
        _ => return Ok(()),
    };
    Err(Error::Invalid(problem.into()))
}

/// Says why a name was refused, where the errno alone would mislead.
pub fn explain(driver: &Driver, error: Error) -> Error {
    /// More clusters than a new name and its directory can need.
    const AMPLE: u64 = 4;
    let usage = || driver.view(|fs| fs.usage()).ok();
    let names = driver.capabilities().names;
    let why = match error.cause() {
        Error::Posix(Errno::NOSPC)
            if usage().is_some_and(|it| it.nodes > 0 && it.free_nodes == 0) =>
        {
            return error.about("the volume has no free inodes");
        }
        Error::Posix(Errno::NOSPC) if usage().is_some_and(|it| it.free > AMPLE) => {
            names.directory_limit.map(|limit| format!("more names in this directory: {limit}"))
        }
        Error::Posix(Errno::EXIST) if names.ignores_case => {
            Some("two names that differ only in case".into())
        }
        Error::Posix(Errno::INVAL | Errno::ILSEQ) => {
            names.must_be.map(|rule| format!("this name: it must be {rule}"))
        }
        _ => None,
    };
    let Some(why) = why else { return error };
    Error::Unsupported(format!("{} cannot hold {why}", names.format))
}

/// Fails if `name` leads to `found` only as its short name, like LONGFI~1.TXT.
pub fn check_not_alias(dir: &Node<'_>, name: &[u8], found: &Node<'_>) -> Result<()> {
    let names = dir.capabilities().names;
    if !names.has_aliases || !name.contains(&b'~') {
        return Ok(());
    }
    let fold = |name| String::from_utf8_lossy(name).to_lowercase();
    let (children, listed) = dir.children();
    listed?;
    match children.iter().find(|(_, node)| node.as_ref().is_ok_and(|node| node.id == found.id)) {
        Some((long, _)) if fold(long) != fold(name) => Err(Error::Unsupported(format!(
            "{} cannot hold this name here, because it is the short name of {}",
            names.format,
            printable(long)
        ))),
        _ => Ok(()),
    }
}
