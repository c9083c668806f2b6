//! The rules for a copy that meets files which are already in the volume.

use super::source::Item;
use crate::error::{Errno, Result};
use crate::files::resolve::{Follow, Node, locate_from};
use crate::fs::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// As `cp -r`: a directory that exists keeps its owner and mode.
    Copy,
    /// As `Copy`, and a file that is replaced keeps its owner too.
    KeepOwners,
    /// As `tar -x --keep-directory-symlink`: a directory gets the metadata of its entry, and a
    /// symlink to a directory, such as `/lib`, is followed.
    Archive,
    /// Every directory gets the source's metadata.
    NewVolume,
}

impl Merge {
    /// The node that `item` meets under `name`.
    pub fn find<'a>(self, dir: &Node<'a>, name: &[u8], item: &Item) -> Result<Option<Node<'a>>> {
        let old = dir.find(name)?;
        let is_symlink = old.as_ref().is_some_and(|old| old.kind == Kind::Symlink);
        if self != Self::Archive || item.kind != Kind::Directory || !is_symlink {
            return Ok(old);
        }
        match locate_from(dir.lookup(b".")?, name, Follow::Yes) {
            Ok(found) => Ok(found.node.filter(Node::is_dir).or(old)),
            Err(error) if [Errno::NOENT, Errno::NOTDIR, Errno::LOOP].contains(&error.errno()) => {
                Ok(old)
            }
            Err(error) => Err(error),
        }
    }

    /// Whether the directory that exists under `name` gets the metadata of `item`.
    pub fn restamps(self, dir: &Node<'_>, name: &[u8], item: &Item) -> Result<bool> {
        Ok(match self {
            Self::Copy | Self::KeepOwners => false,
            Self::Archive => !item.is_implied && dir.lookup(name)?.is_dir(),
            Self::NewVolume => true,
        })
    }
}
