//! The nodes of a tree. A node is validated once, when it is read, and is trusted afterwards.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, KnownLayout, Unaligned};

use super::Logical;
use super::key::{DiskKey, Key};

/// `BTRFS_MAX_LEVEL`. Leaves have level 0.
const LEVELS: u8 = 8;

/// The address of a node, and what its parent expects to find there.
#[derive(Clone, Copy, Debug)]
pub struct NodePointer {
    pub at: Logical,
    pub generation: u64,
    pub level: u8,
}

/// `btrfs_header`.
#[derive(FromBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    _csum: [u8; 32],
    fsid: [u8; 16],
    bytenr: U64,
    _flags: U64,
    _chunk_tree_uuid: [u8; 16],
    generation: U64,
    _owner: U64,
    nritems: U32,
    level: u8,
}

/// `btrfs_item`, an entry of a leaf.
#[derive(FromBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Item {
    pub key: DiskKey,
    offset: U32,
    size: U32,
}

impl Item {
    /// The item's bytes in `body`, which is the leaf after its header.
    pub fn data<'a>(&self, body: &'a [u8]) -> Option<&'a [u8]> {
        body.get(self.offset.get() as usize..)?.get(..self.size.get() as usize)
    }
}

/// `btrfs_key_ptr`, an entry of an internal node.
#[derive(FromBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct KeyPtr {
    pub key: DiskKey,
    blockptr: U64,
    generation: U64,
}

impl KeyPtr {
    pub fn child(&self, level: u8) -> NodePointer {
        NodePointer { at: Logical(self.blockptr.get()), generation: self.generation.get(), level }
    }
}

pub enum Node<'a> {
    Leaf { items: &'a [Item], body: &'a [u8] },
    Internal { children: &'a [KeyPtr] },
}

impl<'a> Node<'a> {
    /// Returns `None` if the node has another level, or its entries do not fit in it.
    pub fn parse(block: &'a [u8], level: u8) -> Option<Self> {
        let (header, body) = Header::ref_from_prefix(block).ok()?;
        let count = header.nritems.get() as usize;
        if header.level != level || level >= LEVELS {
            None
        } else if level == 0 {
            let (items, _) = <[Item]>::ref_from_prefix_with_elems(body, count).ok()?;
            Some(Self::Leaf { items, body })
        } else {
            let (children, _) = <[KeyPtr]>::ref_from_prefix_with_elems(body, count).ok()?;
            Some(Self::Internal { children })
        }
    }

    /// The lowest key and the highest, unless the node is empty.
    pub fn key_span(&self) -> Option<(Key, Key)> {
        Some(match self {
            Self::Leaf { items, .. } => (items.first()?.key.get(), items.last()?.key.get()),
            Self::Internal { children } => {
                (children.first()?.key.get(), children.last()?.key.get())
            }
        })
    }
}

/// Checks all of a node but its checksum. The error describes the fault.
pub fn validate(block: &[u8], pointer: NodePointer, fsid: &[u8; 16]) -> Result<(), &'static str> {
    let (header, _) = Header::ref_from_prefix(block).map_err(|_| "it is too short")?;
    if header.bytenr != pointer.at.0 || header.fsid != *fsid {
        return Err("it belongs to another address or volume");
    } else if header.generation != pointer.generation {
        return Err("its generation is not the one that its parent expects");
    }
    let node = Node::parse(block, pointer.level).ok_or("its level or its nritems is wrong")?;
    let is_sorted = match node {
        Node::Leaf { items, body } => {
            // Items lie one before the other from the end of the leaf, so none shares bytes.
            let mut end = body.len() as u64;
            for item in items {
                let start = u64::from(item.offset.get());
                if start + u64::from(item.size.get()) > end {
                    return Err("its items overlap, or lie outside it");
                }
                end = start;
            }
            items.is_sorted_by(|a, b| a.key.get() < b.key.get())
        }
        Node::Internal { children: [] } => return Err("it has no children"),
        Node::Internal { children } => children.is_sorted_by(|a, b| a.key.get() < b.key.get()),
    };
    if is_sorted { Ok(()) } else { Err("its keys are out of order") }
}
