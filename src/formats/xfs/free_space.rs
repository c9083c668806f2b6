//! The headers of the allocation groups, and their two B+trees of free extents.

use std::ops::Range;
use std::sync::Arc;

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::disk::block::BlockKind;
use super::disk::{array, view};
use super::volume::{Block, Owner, Volume};
use crate::device::ByteOffset;
use crate::error::{Error, Result};
use crate::fs::Usage;

const NO_BLOCK: u32 = u32::MAX;
/// The size of a node's key and pointer together.
const NODE_ENTRY: usize = 12;

/// The start of `xfs_agf`.
#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Agf {
    _header: [U32; 4],
    agf_bno_root: U32,
    agf_cnt_root: U32,
    _levels_and_free_list: [U32; 6],
    agf_flcount: U32,
    agf_freeblks: U32,
    _agf_longest: U32,
    agf_btreeblks: U32,
}

/// The start of `xfs_agi`.
#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Agi {
    _header: [U32; 4],
    agi_count: U32,
    _tree: [U32; 2],
    agi_freecount: U32,
}

/// The start of `xfs_btree_block`, with short pointers.
#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct TreeHeader {
    _bb_magic: U32,
    bb_level: U16,
    bb_numrecs: U16,
    _bb_leftsib: U32,
    bb_rightsib: U32,
}

/// `xfs_alloc_rec`
#[derive(Clone, Copy, PartialEq, FromBytes, Immutable)]
#[repr(C)]
struct FreeExtent {
    ar_startblock: U32,
    ar_blockcount: U32,
}

struct Group<'a> {
    volume: &'a Volume,
    number: u32,
}

impl Group<'_> {
    fn damaged(&self) -> Error {
        Owner::Group(self.number).damaged("its record of free space is inconsistent")
    }

    fn locate(&self, block: u32, count: u32) -> Result<Range<ByteOffset>> {
        let superblock = &self.volume.superblock;
        let start = superblock.block_in_group(self.number, block);
        let at = start.and_then(|start| superblock.locate(start, count.into()));
        let at = at.ok_or_else(|| self.damaged())?;
        Ok(at..at + u64::from(count) * superblock.block_size())
    }

    fn header<T>(&self, sector: u64, kind: &'static [BlockKind]) -> Result<T>
    where
        T: Copy + FromBytes + Immutable + KnownLayout,
    {
        let size = u64::from(self.volume.superblock.sb_sectsize.get());
        let at = self.locate(0, 1)?.start + sector * size;
        let block = self.volume.block_at(at, size, Owner::Group(self.number), kind)?;
        view(&block.bytes, 0).copied().ok_or_else(|| self.damaged())
    }

    fn node(&self, block: u32, kind: &'static [BlockKind]) -> Result<(Arc<Block>, TreeHeader)> {
        let node = self.volume.block(&[self.locate(block, 1)?], Owner::Group(self.number), kind)?;
        let header = *view(&node.bytes, 0).ok_or_else(|| self.damaged())?;
        Ok((node, header))
    }

    /// The records of a tree. Their `key` must rise, which also ends a loop of leaves.
    fn records<K: Ord>(
        &self,
        root: U32,
        kind: &'static [BlockKind],
        key: impl Fn(&FreeExtent) -> K,
    ) -> Result<Vec<FreeExtent>> {
        let (mut node, mut header) = self.node(root.get(), kind)?;
        for level in (0..header.bb_level.get()).rev() {
            let pointers = node.body().len() / NODE_ENTRY * size_of::<FreeExtent>();
            let first: U32 = *view(node.body(), pointers).ok_or_else(|| self.damaged())?;
            (node, header) = self.node(first.get(), kind)?;
            if header.bb_level.get() != level {
                return Err(self.damaged());
            }
        }
        let mut records: Vec<FreeExtent> = Vec::new();
        loop {
            let found = array::<FreeExtent>(node.body(), 0, header.bb_numrecs.get().into());
            for record in found.ok_or_else(|| self.damaged())? {
                if records.last().is_some_and(|last| key(last) >= key(record)) {
                    return Err(self.damaged());
                }
                records.push(*record);
            }
            if header.bb_rightsib.get() == NO_BLOCK {
                return Ok(records);
            }
            (node, header) = self.node(header.bb_rightsib.get(), kind)?;
            if header.bb_level.get() != 0 || header.bb_numrecs.get() == 0 {
                return Err(self.damaged());
            }
        }
    }

    /// The free extents, if both trees and the header's count agree on them.
    fn free_extents(&self) -> Result<Vec<FreeExtent>> {
        let agf: Agf = self.header(1, &[BlockKind::Agf])?;
        let start = |extent: &FreeExtent| extent.ar_startblock.get();
        let size_and_start = |extent: &FreeExtent| (extent.ar_blockcount.get(), start(extent));
        let by_block = self.records(agf.agf_bno_root, &[BlockKind::FreeByBlock], start)?;
        let mut by_size =
            self.records(agf.agf_cnt_root, &[BlockKind::FreeBySize], size_and_start)?;
        by_size.sort_unstable_by_key(start);
        let total: u64 = by_block.iter().map(|extent| u64::from(extent.ar_blockcount.get())).sum();
        let agree = by_block == by_size && total == u64::from(agf.agf_freeblks.get());
        if agree { Ok(by_block) } else { Err(self.damaged()) }
    }
}

impl Volume {
    fn groups(&self) -> impl Iterator<Item = Group<'_>> {
        (0..self.superblock.sb_agcount.get()).map(|number| Group { volume: self, number })
    }

    pub fn visit_free_ranges(&self, visit: &mut dyn FnMut(Range<ByteOffset>)) -> Result<()> {
        for group in self.groups() {
            for extent in group.free_extents()? {
                visit(group.locate(extent.ar_startblock.get(), extent.ar_blockcount.get())?);
            }
        }
        Ok(())
    }

    /// The counts of free blocks, inodes and free inodes. The superblock's are written only when
    /// the volume is unmounted, so those of a volume with a dirty log come from its groups.
    fn counters(&self) -> Result<[u64; 3]> {
        let superblock = &self.superblock;
        if !matches!(self.log, super::log::LogState::Replayed(_)) {
            return Ok([superblock.sb_fdblocks, superblock.sb_icount, superblock.sb_ifree]
                .map(|count| count.get()));
        }
        self.groups().try_fold([0u64; 3], |[free, inodes, free_inodes], group| {
            let agf: Agf = group.header(1, &[BlockKind::Agf])?;
            let agi: Agi = group.header(2, &[BlockKind::Agi])?;
            let add = |sum: u64, count: U32| sum.saturating_add(count.get().into());
            Ok([
                [agf.agf_freeblks, agf.agf_flcount, agf.agf_btreeblks].into_iter().fold(free, add),
                add(inodes, agi.agi_count),
                add(free_inodes, agi.agi_freecount),
            ])
        })
    }

    /// Inodes are allocated as they are needed, so their total includes those that would still fit.
    pub fn count_usage(&self) -> Result<Usage> {
        let superblock = &self.superblock;
        let [free, inodes, free_inodes] = self.counters()?;
        let blocks = superblock.sb_dblocks.get();
        let has_log = superblock.sb_logstart.get() != 0;
        let log_blocks = if has_log { superblock.sb_logblocks.get().into() } else { 0 };
        let clusters = blocks.saturating_sub(log_blocks);
        let free = free.min(clusters);
        let percent = match superblock.sb_imax_pct {
            percent @ 1..100 => u64::from(percent),
            _ => 100,
        };
        let per_block = superblock.block_size() / superblock.inode_size() as u64;
        let most = (blocks * percent / 100 * per_block).max(inodes);
        let nodes = inodes.saturating_add(free * per_block).min(most);
        let free_nodes = nodes - inodes.saturating_sub(free_inodes);
        Ok(Usage { clusters, free, available: free, nodes, free_nodes, name_max: 255 })
    }
}
