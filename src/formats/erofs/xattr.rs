//! Extended attributes: those after the inode, and those that inodes share.

use super::disk::{Compat, Incompat, XattrEntry, XattrHeader};
use super::inode::{Inode, damage};
use super::metadata::Space;
use super::volume::Volume;
use crate::error::{Errno, Result};

/// The flag in `e_name_index` for an index into the image's own table of prefixes.
const LONG_PREFIX: u8 = 0x80;
const ALIGNMENT: u64 = 4;

pub struct Attribute {
    pub name: Vec<u8>,
    space: Space,
    value_at: u64,
    value_len: u16,
}

/// `None` for a prefix that Linux does not show.
fn short_prefix(index: u8) -> Option<&'static [u8]> {
    match index {
        1 => Some(b"user."),
        2 => Some(b"system.posix_acl_access"),
        3 => Some(b"system.posix_acl_default"),
        4 => Some(b"trusted."),
        6 => Some(b"security."),
        _ => None,
    }
}

impl Volume {
    /// The name prefix that `index` stands for, or `None` if it is unknown. A long prefix is stored
    /// as a length, the index of a short prefix, and the bytes that follow that prefix.
    fn prefix(&self, index: u8) -> Result<Option<Vec<u8>>> {
        if index & LONG_PREFIX == 0 {
            return Ok(short_prefix(index).map(Vec::from));
        } else if index & !LONG_PREFIX >= self.superblock.xattr_prefix_count {
            return Ok(None);
        }
        let is_plain = self.compat.contains(Compat::PLAIN_XATTR_PFX);
        let space = if !is_plain && self.incompat.contains(Incompat::METABOX) {
            Space::Metabox
        } else if !is_plain && self.has_packed_file() {
            Space::Packed
        } else {
            Space::Image
        };
        let mut metadata = self.metadata(space);
        let mut at = u64::from(self.superblock.xattr_prefix_start.get()) * ALIGNMENT;
        for _ in 0..index & !LONG_PREFIX {
            let len = u16::from_le_bytes(metadata.get(at)?);
            at += (2 + u64::from(len)).next_multiple_of(ALIGNMENT);
        }
        let len = u16::from_le_bytes(metadata.get(at)?);
        let record = metadata.bytes(at + 2, len.min(256))?;
        Ok(record
            .split_first()
            .and_then(|(base, infix)| Some([short_prefix(*base)?, infix].concat())))
    }

    /// Adds the attribute at `at` to `found`, and returns the position after it.
    fn parse_xattr(&self, space: Space, at: u64, found: &mut Vec<Attribute>) -> Result<u64> {
        let mut metadata = self.metadata(space);
        let entry: XattrEntry = metadata.get(at)?;
        let name_at = at + size_of::<XattrEntry>() as u64;
        let value_at = name_at + u64::from(entry.e_name_len);
        let value_len = entry.e_value_size.get();
        if let Some(mut name) = self.prefix(entry.e_name_index)? {
            name.extend(metadata.bytes(name_at, entry.e_name_len.into())?);
            found.push(Attribute { name, space, value_at, value_len });
        }
        Ok((value_at + u64::from(value_len)).next_multiple_of(ALIGNMENT))
    }

    pub fn xattrs(&self, inode: &Inode) -> Result<Vec<Attribute>> {
        let mut found = Vec::new();
        if inode.xattrs_at == inode.end {
            return Ok(found);
        }
        let mut metadata = self.metadata(inode.space);
        let header: XattrHeader = metadata.get(inode.xattrs_at)?;
        let ids_at = inode.xattrs_at + size_of::<XattrHeader>() as u64;
        let ids_end = ids_at + u64::from(header.h_shared_count) * 4;
        let mut at = ids_end;
        while at < inode.end {
            at = self.parse_xattr(inode.space, at, &mut found)?;
        }
        if at > inode.end {
            return Err(damage(
                inode.attr.id,
                "its attributes are longer than i_xattr_icount says",
            ));
        }
        let is_in_metabox = self.compat.contains(Compat::SHARED_EA_IN_METABOX);
        let space = if is_in_metabox { Space::Metabox } else { Space::Image };
        let shared_start = self.byte_of(self.superblock.xattr_blkaddr.get());
        for id_at in (ids_at..ids_end).step_by(4) {
            let id = u32::from_le_bytes(metadata.get(id_at)?);
            self.parse_xattr(space, shared_start + u64::from(id) * ALIGNMENT, &mut found)?;
        }
        if found.iter().any(|attribute| attribute.name.contains(&0)) {
            return Err(damage(inode.attr.id, "the name of an attribute holds a NUL"));
        }
        Ok(found)
    }

    pub fn xattr(&self, inode: &Inode, name: &[u8]) -> Result<Vec<u8>> {
        let found = self.xattrs(inode)?.into_iter().find(|attribute| attribute.name == name);
        let Attribute { space, value_at, value_len, .. } = found.ok_or(Errno::NODATA)?;
        self.metadata(space).bytes(value_at, value_len)
    }
}
