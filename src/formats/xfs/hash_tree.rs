//! The B+tree of name hashes (the "dabtree") that indexes large directories and attribute forks.

use std::ops::ControlFlow;

use rustc_hash::FxHashSet;
use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::disk::block::BlockKind;
use super::disk::inode::{Fork, damaged_inode};
use super::disk::{array, big_endian};
use super::volume::{Block, Volume};
use crate::error::{Error, Result};

/// `XFS_DA_NODE_MAXDEPTH`
const MAX_DEPTH: usize = 5;

/// An entry of a node or a leaf. All three kinds have this shape, and are sorted by hash.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct HashEntry {
    pub hashval: U32,
    /// A node's `before`, a directory leaf's `address`, or an attribute's `nameidx` and `flags`.
    pub value: U32,
}

pub fn name_hash(name: impl IntoIterator<Item = u8>) -> u32 {
    name.into_iter().fold(0, |hash, byte| hash.rotate_left(7) ^ u32::from(byte))
}

/// The entries that have `hash`, or all if there is none.
pub fn with_hash(entries: &[HashEntry], hash: Option<u32>) -> &[HashEntry] {
    let Some(hash) = hash else { return entries };
    let from = &entries[entries.partition_point(|entry| entry.hashval.get() < hash)..];
    &from[..from.iter().take_while(|entry| entry.hashval.get() == hash).count()]
}

pub struct HashTree<'a> {
    pub volume: &'a Volume,
    pub fork: Fork<'a>,
    /// The root's first block in the fork.
    pub root: u64,
    pub blocks_per_node: u64,
    /// The kinds of leaf, and [`BlockKind::HashNode`].
    pub kinds: &'static [BlockKind],
}

impl HashTree<'_> {
    fn damaged(&self) -> Error {
        damaged_inode(self.fork.owner, "its index of names is malformed")
    }

    fn entries<'b>(&self, block: &'b Block) -> Result<&'b [HashEntry]> {
        // The count follows `xfs_da_blkinfo`, or the longer `xfs_da3_blkinfo`.
        let count_at = if self.volume.superblock.is_v5() { 56 } else { 12 };
        let count = big_endian(&block.bytes[count_at..][..2]);
        array(block.body(), 0, count as usize).ok_or_else(|| self.damaged())
    }

    /// Offers the entries with `hash`, or all if there is none, with their leaves, until `visit`
    /// breaks. Returns the value that it broke with.
    pub fn search<T>(
        &self,
        hash: Option<u32>,
        mut visit: impl FnMut(&Block, &HashEntry) -> Result<ControlFlow<T>>,
    ) -> Result<Option<T>> {
        let read =
            |first| self.volume.fork_block(self.fork, first, self.blocks_per_node, self.kinds);
        let mut block = read(self.root)?;
        for _ in 0..MAX_DEPTH {
            if block.kind != BlockKind::HashNode {
                break;
            }
            // A node's entry has the highest hash of its child.
            let entries = self.entries(&block)?;
            let index = entries.partition_point(|entry| entry.hashval.get() < hash.unwrap_or(0));
            let child = entries.get(index).or(entries.last()).ok_or_else(|| self.damaged())?;
            block = read(child.value.get().into())?;
        }
        let mut visited = FxHashSet::default();
        while block.kind != BlockKind::HashNode {
            let entries = self.entries(&block)?;
            for entry in with_hash(entries, hash) {
                if let ControlFlow::Break(found) = visit(&block, entry)? {
                    return Ok(Some(found));
                }
            }
            // Names with the same hash may go on in the next leaf, which `forw` names.
            let forw = big_endian(&block.bytes[..4]);
            let is_past =
                entries.last().zip(hash).is_some_and(|(it, hash)| it.hashval.get() > hash);
            if forw == 0 || is_past {
                return Ok(None);
            } else if !visited.insert(forw) {
                break;
            }
            block = read(forw)?;
        }
        Err(self.damaged())
    }
}
