//! The map from a fork's blocks to the disk: a list of extents in the inode, or a B+tree of them.

use std::ops::Range;
use std::sync::Arc;

use zerocopy::big_endian::{U16, U64, U128};

use super::disk::array;
use super::disk::block::BlockKind;
use super::disk::inode::{FORMAT_BTREE, FORMAT_EXTENTS, Fork, damaged_inode};
use super::disk::superblock::FsBlock;
use super::volume::{Block, Owner, Volume};
use crate::device::ByteOffset;
use crate::error::Result;

/// The first block number that no fork can have.
const END_OF_FORK: u64 = 1 << 54;
/// More levels than the largest tree of the smallest blocks has.
const MAX_LEVELS: u16 = 16;
/// The size of `bb_level` and `bb_numrecs`, which are all the header of a root in an inode.
pub const ROOT_HEADER: usize = 4;

/// `xfs_bmbt_irec`, unpacked from a record.
struct Extent {
    br_startoff: u64,
    br_startblock: FsBlock,
    br_blockcount: u64,
    is_unwritten: bool,
}

impl From<&U128> for Extent {
    fn from(record: &U128) -> Self {
        let bits = |shift: u32, width: u32| (record.get() >> shift) as u64 & ((1 << width) - 1);
        Self {
            br_startoff: bits(73, 54),
            br_startblock: FsBlock(bits(21, 52)),
            br_blockcount: bits(0, 21),
            is_unwritten: bits(127, 1) == 1,
        }
    }
}

/// Consecutive blocks of a fork, from the one that was asked for.
pub struct Run {
    /// At least one.
    pub blocks: u64,
    /// `None` for a hole, and for space that is allocated but unwritten.
    pub at: Option<ByteOffset>,
}

/// The offset of the pointers in the `len` bytes after a node's header. The keys come first, and
/// each array has half of the space.
pub fn pointers_offset(len: usize) -> usize {
    len / 16 * 8
}

impl Volume {
    pub fn run_at(&self, fork: Fork<'_>, block: u64) -> Result<Run> {
        let damaged = |what: &str| damaged_inode(fork.owner, what);
        match fork.format {
            FORMAT_EXTENTS => {
                let records = array(fork.bytes, 0, fork.extent_count as usize)
                    .ok_or_else(|| damaged("it counts more extents than its fork holds"))?;
                self.run_in(fork, records, block, END_OF_FORK)
            }
            FORMAT_BTREE => self.run_in_tree(fork, block),
            _ => Err(damaged("the format of its fork does not suit its kind")),
        }
    }

    fn run_in_tree(&self, fork: Fork<'_>, block: u64) -> Result<Run> {
        let damaged = || damaged_inode(fork.owner, "its extent tree is malformed");
        let level_and_count = |bytes: &[u8], at: usize| match array::<U16>(bytes, at, 2) {
            Some([level, count]) if count.get() > 0 => Ok((level.get(), usize::from(count.get()))),
            _ => Err(damaged()),
        };
        let (mut level, mut count) = level_and_count(fork.bytes, 0)?;
        if !(1..=MAX_LEVELS).contains(&level) {
            return Err(damaged());
        }
        let mut node: Option<Arc<Block>> = None;
        // The first block of the next leaf.
        let mut limit = END_OF_FORK;
        loop {
            let body = node.as_ref().map_or(&fork.bytes[ROOT_HEADER..], |node| node.body());
            if level == 0 {
                return self.run_in(fork, array(body, 0, count).ok_or_else(damaged)?, block, limit);
            }
            let (keys, pointers) = body.split_at(pointers_offset(body.len()));
            let keys = array::<U64>(keys, 0, count).ok_or_else(damaged)?;
            let pointers = array::<U64>(pointers, 0, count).ok_or_else(damaged)?;
            let index = keys.partition_point(|key| key.get() <= block).saturating_sub(1);
            limit = keys.get(index + 1).map_or(limit, |next| limit.min(next.get()));
            let at =
                self.superblock.locate(FsBlock(pointers[index].get()), 1).ok_or_else(damaged)?;
            let size = self.superblock.block_size();
            let child =
                self.block_at(at, size, Owner::Inode(fork.owner), &[BlockKind::ExtentTree])?;
            let (child_level, child_count) = level_and_count(&child.bytes, 4)?;
            if child_level != level - 1 {
                return Err(damaged());
            }
            level = child_level;
            count = child_count;
            node = Some(child);
        }
    }

    /// Searches sorted `records`, after which there is a hole up to the block `limit`.
    fn run_in(&self, fork: Fork<'_>, records: &[U128], block: u64, limit: u64) -> Result<Run> {
        let damaged = |what: &str| damaged_inode(fork.owner, what);
        let after = records.partition_point(|record| Extent::from(record).br_startoff <= block);
        let next = records.get(after).map_or(limit, |record| Extent::from(record).br_startoff);
        let before = records[..after].last().map(Extent::from);
        let end = before.as_ref().map_or(0, |extent| extent.br_startoff + extent.br_blockcount);
        if next <= block || next < end {
            return Err(damaged("its extents overlap, or are out of order"));
        }
        let Some(extent) = before.filter(|_| block < end) else {
            return Ok(Run { blocks: next - block, at: None });
        };
        let start = self.superblock.locate(extent.br_startblock, extent.br_blockcount);
        let start = start.ok_or_else(|| damaged("an extent lies outside the volume"))?;
        let at = start + (block - extent.br_startoff) * self.superblock.block_size();
        Ok(Run { blocks: end - block, at: (!extent.is_unwritten).then_some(at) })
    }

    /// The byte ranges of the disk that hold `blocks` of a fork, none of which may be a hole.
    pub fn pieces(&self, fork: Fork<'_>, mut blocks: Range<u64>) -> Result<Vec<Range<ByteOffset>>> {
        let mut pieces = Vec::new();
        while !blocks.is_empty() {
            let run = self.run_at(fork, blocks.start)?;
            let at = run.at.ok_or_else(|| {
                damaged_inode(fork.owner, format_args!("metadata block {} is a hole", blocks.start))
            })?;
            let count = run.blocks.min(blocks.end - blocks.start);
            pieces.push(at..at + count * self.superblock.block_size());
            blocks.start += count;
        }
        Ok(pieces)
    }

    /// The metadata block that is `count` blocks of a fork, from `first` on.
    pub fn fork_block(
        &self,
        fork: Fork<'_>,
        first: u64,
        count: u64,
        kinds: &'static [BlockKind],
    ) -> Result<Arc<Block>> {
        self.block(&self.pieces(fork, first..first + count)?, Owner::Inode(fork.owner), kinds)
    }
}
