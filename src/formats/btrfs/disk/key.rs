//! Keys, which order the items of every tree, and the numbers that have a fixed meaning in them.

use std::ops::RangeInclusive;

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::error::Error;

/// The types of items. Each is `BTRFS_<name>_KEY` in the specification.
pub mod item_type {
    pub const INODE_ITEM: u8 = 1;
    pub const INODE_REF: u8 = 12;
    pub const INODE_EXTREF: u8 = 13;
    pub const XATTR_ITEM: u8 = 24;
    pub const DIR_LOG_INDEX: u8 = 72;
    pub const DIR_ITEM: u8 = 84;
    pub const DIR_INDEX: u8 = 96;
    pub const EXTENT_DATA: u8 = 108;
    pub const EXTENT_CSUM: u8 = 128;
    pub const ROOT_ITEM: u8 = 132;
    pub const ROOT_BACKREF: u8 = 144;
    pub const EXTENT_ITEM: u8 = 168;
    pub const METADATA_ITEM: u8 = 169;
    pub const CHUNK_ITEM: u8 = 228;
}

/// The reserved object ids. Each is `BTRFS_<name>_OBJECTID` in the specification.
pub mod objectid {
    pub const EXTENT_TREE: u64 = 2;
    pub const FS_TREE: u64 = 5;
    pub const ROOT_TREE_DIR: u64 = 6;
    pub const CSUM_TREE: u64 = 7;
    /// The first id of a subvolume or an inode. It is also each subvolume's root directory.
    pub const FIRST_FREE: u64 = 256;
    pub const FIRST_CHUNK_TREE: u64 = 256;
    pub const LAST_FREE: u64 = -256_i64 as u64;
    pub const EXTENT_CSUM: u64 = -10_i64 as u64;
    pub const TREE_LOG: u64 = -6_i64 as u64;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub objectid: u64,
    pub item_type: u8,
    pub offset: u64,
}

impl Key {
    pub const ALL: RangeInclusive<Self> =
        Self::new(0, 0, 0)..=Self::new(u64::MAX, u8::MAX, u64::MAX);

    pub const fn new(objectid: u64, item_type: u8, offset: u64) -> Self {
        Self { objectid, item_type, offset }
    }

    /// The keys of all items of one object that have one type.
    pub fn all_of(objectid: u64, item_type: u8) -> RangeInclusive<Self> {
        Self::new(objectid, item_type, 0).onward()
    }

    /// This key, and those that differ from it only by a larger offset.
    pub fn onward(self) -> RangeInclusive<Self> {
        self..=self.at(u64::MAX)
    }

    pub fn at(self, offset: u64) -> Self {
        Self { offset, ..self }
    }

    /// The error for a damaged item with this key.
    pub fn damage(self, what: &str) -> Error {
        let Self { objectid, item_type, offset } = self;
        Error::damage(format_args!("the item with key ({objectid} {item_type} {offset})"), what)
    }

    /// The structure at the start of this key's item, and the bytes after it.
    pub fn parse<T: FromBytes>(self, item: &[u8]) -> Result<(T, &[u8]), Error> {
        T::read_from_prefix(item).map_err(|_| self.damage("it is too short"))
    }
}

/// `btrfs_disk_key`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct DiskKey {
    objectid: U64,
    item_type: u8,
    offset: U64,
}

impl DiskKey {
    pub fn get(&self) -> Key {
        Key::new(self.objectid.get(), self.item_type, self.offset.get())
    }
}

impl From<Key> for DiskKey {
    fn from(key: Key) -> Self {
        Self { objectid: key.objectid.into(), item_type: key.item_type, offset: key.offset.into() }
    }
}
