//! The items of the root tree, which lists the other trees and the subvolumes.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::Logical;
use super::key::Key;
use super::node::NodePointer;
use crate::error::Result;

const SUBVOL_RDONLY: u64 = 1;

/// The part of `btrfs_root_item` that every version has.
#[derive(FromBytes)]
#[repr(C)]
struct RootItem {
    _inode: [u8; 160],
    generation: U64,
    _root_dirid: U64,
    bytenr: U64,
    _byte_limit_to_last_snapshot: [u8; 24],
    flags: U64,
    refs: U32,
    _drop_progress: [u8; 17],
    _drop_level: u8,
    level: u8,
}

/// The fields that follow a [`RootItem`] since Linux 3.6.
#[derive(FromBytes)]
#[repr(C)]
struct RootItemUuids {
    _generation_v2: U64,
    uuid: [u8; 16],
}

pub struct Root {
    pub node: NodePointer,
    pub is_read_only: bool,
    pub is_snapshot: bool,
    /// The subvolume has been deleted, and its tree may be partly freed.
    pub is_deleted: bool,
    pub uuid: Option<[u8; 16]>,
}

impl Root {
    pub fn parse(key: Key, item: &[u8]) -> Result<Self> {
        let (root, rest) = key.parse::<RootItem>(item)?;
        let uuid = RootItemUuids::read_from_prefix(rest).ok().map(|(uuids, _)| uuids.uuid);
        let at = Logical(root.bytenr.get());
        Ok(Self {
            node: NodePointer { at, generation: root.generation.get(), level: root.level },
            is_read_only: root.flags.get() & SUBVOL_RDONLY != 0,
            // The key's offset is the transaction in which a snapshot was taken.
            is_snapshot: key.offset != 0,
            is_deleted: root.refs == 0,
            uuid: uuid.filter(|uuid| *uuid != [0; 16]),
        })
    }
}

/// `btrfs_root_ref`, which the name follows.
#[derive(FromBytes)]
#[repr(C)]
struct RootRef {
    dirid: U64,
    _sequence: U64,
    name_len: U16,
}

/// The one directory entry that leads to a subvolume.
pub struct Backref {
    pub parent_subvolume: u64,
    pub dir: u64,
    pub name: Vec<u8>,
}

impl Backref {
    pub fn parse(key: Key, item: &[u8]) -> Result<Self> {
        let (header, rest) = key.parse::<RootRef>(item)?;
        let name = rest.get(..header.name_len.get().into());
        let name = name.ok_or_else(|| key.damage("its name reaches past its end"))?;
        Ok(Self { parent_subvolume: key.offset, dir: header.dirid.get(), name: name.into() })
    }
}
