//! The items that hold names: directory entries, extended attributes, and inode references.
//!
//! Each such item holds one or more records, since names can share a hash or a directory.

use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::key::{DiskKey, Key, item_type};
use crate::error::Result;
use crate::fs::Kind;

pub const NAME_MAX: usize = 255;

/// The kinds of files, in the order of `BTRFS_FT_*` from 1 on.
const FILE_TYPES: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::CharDevice,
    Kind::BlockDevice,
    Kind::Fifo,
    Kind::Socket,
    Kind::Symlink,
];

/// The offset in the key of a `DIR_ITEM` or an `XATTR_ITEM`.
pub fn name_hash(name: &[u8]) -> u64 {
    // The CRC starts at !1 and is not inverted at the end. The crate inverts at both ends.
    u64::from(!crc32c::crc32c_append(1, name))
}

/// `btrfs_dir_item`. The name and then the data follow it.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct DirItem {
    location: DiskKey,
    transid: U64,
    data_len: U16,
    name_len: U16,
    file_type: u8,
}

/// A directory entry, or an extended attribute.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    /// The key of an inode item, or of a subvolume's root item.
    pub location: Key,
    pub file_type: u8,
    pub name: &'a [u8],
    /// The value of an attribute.
    pub data: &'a [u8],
}

impl<'a> Entry<'a> {
    pub fn of_inode(inode: u64, kind: Option<Kind>, name: &'a [u8]) -> Self {
        let position = FILE_TYPES.iter().position(|known| Some(*known) == kind);
        let file_type = position.map_or(0, |position| position as u8 + 1);
        Self { location: Key::new(inode, item_type::INODE_ITEM, 0), file_type, name, data: &[] }
    }

    /// The records of a `DIR_ITEM`, `DIR_INDEX` or `XATTR_ITEM`.
    pub fn all(key: Key, item: &'a [u8]) -> impl Iterator<Item = Result<Self>> {
        records(item, move |rest| {
            let (header, rest) = key.parse::<DirItem>(rest)?;
            let (name, rest) = split(key, rest, header.name_len)?;
            let (data, rest) = split(key, rest, header.data_len)?;
            let location = header.location.get();
            Ok((Self { location, file_type: header.file_type, name, data }, rest))
        })
    }

    /// The one record of a `DIR_INDEX`.
    pub fn first(key: Key, item: &'a [u8]) -> Result<Self> {
        Self::all(key, item).next().unwrap_or_else(|| Err(key.damage("it is empty")))
    }

    pub fn find(key: Key, item: &'a [u8], name: &[u8]) -> Result<Option<Self>> {
        let is_wanted = |entry: &Result<Self>| entry.as_ref().map_or(true, |it| it.name == name);
        Self::all(key, item).find(is_wanted).transpose()
    }

    pub fn kind(&self) -> Option<Kind> {
        FILE_TYPES.get(usize::from(self.file_type).checked_sub(1)?).copied()
    }

    pub fn has_valid_file_name(&self) -> bool {
        !matches!(self.name, b"" | b"." | b"..")
            && self.name.len() <= NAME_MAX
            && !self.name.iter().any(|byte| matches!(byte, b'/' | 0))
    }

    pub fn encode(&self) -> Vec<u8> {
        let header = DirItem {
            location: self.location.into(),
            transid: U64::ZERO,
            data_len: (self.data.len() as u16).into(),
            name_len: (self.name.len() as u16).into(),
            file_type: self.file_type,
        };
        [header.as_bytes(), self.name, self.data].concat()
    }
}

/// `btrfs_inode_ref`, which the name follows. With the parent's id before it, it is a
/// `btrfs_inode_extref`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct InodeRef {
    index: U64,
    name_len: U16,
}

/// One name of an inode, as the inode records it.
#[derive(Clone, PartialEq, Eq)]
pub struct Link {
    pub parent: u64,
    /// The offset of the entry's `DIR_INDEX`.
    pub index: u64,
    pub name: Vec<u8>,
}

impl Link {
    /// The records of an `INODE_REF` or an `INODE_EXTREF`.
    pub fn all(key: Key, item: &[u8]) -> Result<Vec<Self>> {
        let links = records(item, |rest| {
            let (parent, rest) = match key.item_type {
                item_type::INODE_EXTREF => key.parse::<U64>(rest)?,
                _ => (key.offset.into(), rest),
            };
            let (header, rest) = key.parse::<InodeRef>(rest)?;
            let (name, rest) = split(key, rest, header.name_len)?;
            Ok((Self { parent: parent.get(), index: header.index.get(), name: name.into() }, rest))
        });
        links.collect()
    }

    /// The record as the item with `key` stores it.
    pub fn encode(&self, key: Key) -> Vec<u8> {
        let parent = self.parent.to_le_bytes();
        let parent = if key.item_type == item_type::INODE_EXTREF { &parent[..] } else { &[] };
        let name_len = (self.name.len() as u16).into();
        [parent, InodeRef { index: self.index.into(), name_len }.as_bytes(), &self.name].concat()
    }
}

fn split(key: Key, bytes: &[u8], len: U16) -> Result<(&[u8], &[u8])> {
    let parts = bytes.split_at_checked(len.get().into());
    parts.ok_or_else(|| key.damage("a name or a value reaches past its end"))
}

/// Parses records until the item ends, or until the first error.
fn records<'a, T>(
    mut rest: &'a [u8],
    parse: impl Fn(&'a [u8]) -> Result<(T, &'a [u8])>,
) -> impl Iterator<Item = Result<T>> {
    std::iter::from_fn(move || {
        let bytes = Some(std::mem::take(&mut rest)).filter(|bytes| !bytes.is_empty())?;
        Some(parse(bytes).map(|(record, after)| {
            rest = after;
            record
        }))
    })
}
