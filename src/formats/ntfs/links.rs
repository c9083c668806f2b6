//! The targets of symlinks and junctions, as paths for Linux.
//!
//! An absolute Windows path becomes a relative one, which is right at any mount point. A volume
//! does not know its own drive letter. So, as in ntfs-3g, a target that exists on this volume is
//! taken to be on it, and any other is shown under `.NTFS-3G` in the root.

use super::disk::record::RecordNumber;
use super::disk::reparse::Special;
use super::node::Node;
use super::stream::damaged;
use super::volume::Volume;
use crate::error::{Errno, Result};
use crate::fs::Kind;

/// A Windows path has at most 32,767 units, and so half as many components.
const MAX_DEPTH: usize = 16 << 10;

impl Volume {
    pub fn link_target(&self, link: &Node) -> Result<Vec<u8>> {
        let target = match &link.special {
            Special::UnixLink(target) => target.clone(),
            Special::WindowsLink(target) if target.starts_with(b"/") => {
                self.absolute_target(link, target)?
            }
            Special::WindowsLink(target) => target.clone(),
            _ => return Err(Errno::INVAL.into()),
        };
        if target.is_empty() || target.contains(&0) {
            return Err(damaged(link.number, "the link has no usable target"));
        }
        Ok(target)
    }

    /// Translates `/??/C:/dir`, `/??/Volume{...}/`, `/??/UNC/server/share` or `/dir`.
    fn absolute_target(&self, link: &Node, target: &[u8]) -> Result<Vec<u8>> {
        let parts = target.split(|byte| *byte == b'/').filter(|part| !part.is_empty());
        let parts: Vec<&[u8]> = parts.collect();
        let owned = |parts: &[&[u8]]| parts.iter().map(|part| part.to_vec()).collect::<Vec<_>>();
        let elsewhere = |parts: &[&[u8]]| [vec![b".NTFS-3G".to_vec()], owned(parts)].concat();
        let from_root = match &parts[..] {
            [b"??" | b"DosDevices", full @ ..] => match full {
                [[_, b':'], path @ ..] => {
                    self.stored_path(path)?.unwrap_or_else(|| elsewhere(full))
                }
                _ => elsewhere(full),
            },
            path => self.stored_path(path)?.unwrap_or_else(|| owned(path)),
        };
        let mut path = vec![b"..".to_vec(); self.depth_of_parent(link)?];
        path.extend(from_root);
        Ok(if path.is_empty() { b".".to_vec() } else { path.join(&b'/') })
    }

    /// A path from the root in its stored spelling, if it exists. The part after a link is kept.
    fn stored_path(&self, path: &[&[u8]]) -> Result<Option<Vec<Vec<u8>>>> {
        let mut node = self.node(RecordNumber::ROOT)?;
        let mut stored = Vec::new();
        for part in path {
            if node.kind() == Kind::Symlink {
                stored.push(part.to_vec());
                continue;
            }
            match self.find(&node, part) {
                Ok((child, name)) => {
                    node = child;
                    stored.push(name);
                }
                Err(error) if error.errno() == Errno::IO => return Err(error),
                Err(_) => return Ok(None),
            }
        }
        Ok(Some(stored))
    }

    fn depth_of_parent(&self, link: &Node) -> Result<usize> {
        let mut dir = self.parent_of(link)?;
        for depth in 0..MAX_DEPTH {
            if dir == RecordNumber::ROOT {
                return Ok(depth);
            }
            dir = self.parent_of(&*self.node(dir)?)?;
        }
        Err(damaged(link.number, "its parent directories form a loop"))
    }
}
