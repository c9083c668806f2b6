//! From a file's blocks to the volume's, through indirect blocks or an extent tree.
//!
//! Methods that take an inode mutably change it in memory. The caller stores it.

mod extent_edit;
mod extent_node;
mod extents;
mod indirect;

use std::ops::Range;

use rustc_hash::FxHashSet;

use super::Ext;
use super::commit::Safety;
use super::disk::features::Features;
use super::disk::inode::{Flags, Inode, MAP_SIZE};
use super::disk::{FileBlock, Flaw};
use crate::allocator::{Cluster, Run};
use crate::error::Result;

/// Blocks of a file that are neighbours on the volume too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub first: FileBlock,
    pub run: Run,
    /// Preallocated: it reads as zeros.
    pub unwritten: bool,
}

impl Extent {
    pub fn new(first: FileBlock, run: Run) -> Self {
        Self { first, run, unwritten: false }
    }

    pub fn end(self) -> FileBlock {
        self.first + self.run.len
    }

    /// The part within `range`.
    pub fn clip(self, range: Range<FileBlock>) -> Option<Self> {
        let (first, end) = (self.first.max(range.start), self.end().min(range.end));
        (first < end).then(|| Self {
            first,
            run: Run::new(self.run.start + (first - self.first), end - first),
            ..self
        })
    }

    fn leads_to(self, next: Self) -> bool {
        self.end() == next.first
            && self.run.end() == next.run.start
            && self.unwritten == next.unwritten
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Mapping {
    Mapped(Extent),
    /// No blocks up to here, at least.
    Hole(FileBlock),
}

impl Mapping {
    pub fn end(self) -> FileBlock {
        match self {
            Self::Mapped(extent) => extent.end(),
            Self::Hole(end) => end,
        }
    }
}

/// All that a file's map holds, without the parts that are wrong.
#[derive(Default)]
pub(super) struct Walk {
    pub extents: Vec<Extent>,
    /// Each index block, and how many blocks of data come before it.
    pub index: Vec<(Cluster, u64)>,
    pub flaw: Option<Flaw>,
    pub data_blocks: u64,
    seen: FxHashSet<Cluster>,
}

impl Walk {
    fn note(&mut self, flaw: Flaw) {
        self.flaw.get_or_insert(flaw);
    }

    fn add_data(&mut self, fs: &Ext, extent: Extent) {
        if extent.run.len == 0 || !fs.groups.is_ownable(extent.run) {
            self.note("it points outside the volume or into its metadata");
        } else if self.extents.last().is_some_and(|last| last.end() > extent.first) {
            self.note("its extents overlap or are out of order");
        } else if self.data_blocks >= fs.geo.all.len && !fs.geo.has(Features::SHARED_BLOCKS) {
            self.note("it has more blocks than the volume");
        } else {
            self.data_blocks += extent.run.len;
            match self.extents.last_mut() {
                Some(last) if last.leads_to(extent) => last.run.len += extent.run.len,
                _ => self.extents.push(extent),
            }
        }
    }

    /// Whether the walk may go into `block`.
    fn may_enter(&mut self, fs: &Ext, block: Cluster) -> bool {
        if !fs.groups.is_ownable(Run::new(block, 1)) {
            self.note("it points outside the volume or into its metadata");
            false
        } else if !self.seen.insert(block) {
            self.note("its block map has a loop");
            false
        } else {
            true
        }
    }

    pub fn runs(&self) -> impl Iterator<Item = Run> {
        self.extents
            .iter()
            .map(|extent| extent.run)
            .chain(self.index.iter().map(|(block, _)| Run::new(*block, 1)))
    }
}

impl Ext {
    /// Gives an inode an empty map, of the kind that new files get on this volume.
    pub(super) fn reset_map(&self, inode: &mut Inode) {
        inode.map = [0; MAP_SIZE];
        inode.set_flag(Flags::INLINE, false);
        inode.set_flag(Flags::EXTENTS, self.geo.has(Features::EXTENT));
        if inode.has(Flags::EXTENTS) {
            extent_node::Node::Leaf(Vec::new()).encode(&mut inode.map, None);
        }
    }

    pub(super) fn max_file_size(&self, extents: bool) -> u64 {
        let mapped = if extents {
            FileBlock::END.0
        } else {
            indirect::capacity(&self.geo).min(FileBlock::END.0)
        };
        // Without `huge_file` the count of sectors, index blocks included, has 32 bits.
        let countable =
            if self.geo.has(Features::HUGE_FILE) { u64::MAX } else { (1 << 41) - (1 << 34) };
        self.geo.bytes(mapped).min(countable)
    }

    /// What lies at the start of `range`, which is not empty, cut off at its end.
    pub(super) fn map(&self, inode: &Inode, range: Range<FileBlock>) -> Result<Mapping> {
        let mapping = match inode.has(Flags::EXTENTS) {
            true => self.map_extent(inode, range.start)?,
            false => self.map_indirect(inode, range.clone())?,
        };
        Ok(match mapping {
            Mapping::Hole(end) => Mapping::Hole(end.min(range.end)),
            Mapping::Mapped(extent) => {
                let extent =
                    extent.clip(range).ok_or_else(|| inode.damage("it has an empty extent"))?;
                self.require_ownable(inode, extent.run)?;
                Mapping::Mapped(extent)
            }
        })
    }

    pub(super) fn block_at(&self, inode: &Inode, at: FileBlock) -> Result<Option<Cluster>> {
        Ok(match self.map(inode, at..at + 1)? {
            Mapping::Mapped(extent) => Some(extent.run.start),
            Mapping::Hole(_) => None,
        })
    }

    /// Reads as much of a map as makes sense.
    pub(super) fn salvage_map(&self, inode: &Inode) -> Result<Walk> {
        let mut walk = Walk::default();
        match inode.has(Flags::EXTENTS) {
            _ if !inode.has_block_map() => {}
            true => self.walk_extents(inode, &mut walk)?,
            false => self.walk_indirect(inode, &mut walk)?,
        }
        Ok(walk)
    }

    pub(super) fn walk(&self, inode: &Inode) -> Result<Walk> {
        let walk = self.salvage_map(inode)?;
        walk.flaw.map_or(Ok(walk), |flaw| Err(inode.damage(flaw)))
    }

    /// Points part of a file at blocks that it has adopted, and returns the runs that it pointed
    /// at before, for the caller to free. With an extent tree this is all or nothing.
    pub(super) fn remap(&mut self, inode: &mut Inode, extent: Extent) -> Result<Vec<Run>> {
        match inode.has(Flags::EXTENTS) {
            true => self.edit_extents(inode, extent.first..extent.end(), Some(extent)),
            false => self.remap_indirect(inode, extent),
        }
    }

    /// Gives new blocks to the start of the hole `range`, has `fill` write them, and moves
    /// `reached` past them. Where `fill` fails, the hole stays.
    pub(super) fn fill_hole(
        &mut self,
        inode: &mut Inode,
        range: Range<FileBlock>,
        unwritten: bool,
        reached: &mut FileBlock,
        mut fill: impl FnMut(&Self, Extent) -> Result<()>,
    ) -> Result<()> {
        let before = range.start.0.checked_sub(1).map(|last| self.block_at(inode, FileBlock(last)));
        let (mut at, indirect) = (range.start, !inode.has(Flags::EXTENTS));
        let len = (range.end - at).min(if unwritten {
            extent_node::MAX_UNWRITTEN
        } else {
            extent_node::MAX_WRITTEN
        });
        let end = at + len;
        let end = if indirect { end.min(at + indirect::MAX_STEP) } else { end };
        let len = end - at;
        let index = if indirect { indirect::index_blocks_for(&self.geo, at..end) } else { 0 };
        let mut supply = self.take_blocks(inode, before.transpose()?.flatten(), len + index)?;
        let mut place = || {
            while at < end {
                // Index blocks come from the same run, just ahead of the data that they map.
                let reach = if indirect { self.build_path(inode, at, &mut supply)? } else { len };
                let (run, rest) = supply.split(reach.min(end - at));
                if run.len == 0 {
                    break;
                }
                let extent = Extent { first: at, run, unwritten };
                fill(self, extent)?;
                self.remap(inode, extent)?;
                supply = rest;
                self.adopt(inode, run)?;
                at = extent.end();
                *reached = at;
            }
            Ok(())
        };
        let placed = place();
        if supply.len > 0 {
            self.space.give_back(supply);
        }
        placed
    }

    /// Frees the blocks in `range`. In a transaction that could outgrow the journal, it stores
    /// the inode and commits along the way.
    pub(super) fn unmap(&mut self, inode: &mut Inode, range: Range<FileBlock>) -> Result<()> {
        let mut from = range.start;
        while from < range.end {
            let until = self.step_end(inode, from..range.end)?;
            let removed = match inode.has(Flags::EXTENTS) {
                true => self.edit_extents(inode, from..until, None)?,
                false => self.unmap_indirect(inode, from..until)?,
            };
            removed.into_iter().try_for_each(|run| self.free_blocks(inode, run))?;
            from = until;
            if from < range.end {
                self.store(inode)?;
                self.commit_midway()?;
            }
        }
        Ok(())
    }

    /// Whether freeing all of a file could dirty more bitmaps than a transaction should hold.
    pub(super) fn is_too_big_for_one_step(&self, inode: &Inode) -> Option<u64> {
        let Safety::Journal { budget } = self.safety else { return None };
        let groups =
            (inode.sectors(&self.geo) * 512 / self.geo.bytes(1)).min(self.geo.groups.into());
        // A group costs its bitmap and perhaps a block of descriptors.
        Some(budget as u64 / 2).filter(|most| groups > *most)
    }

    fn step_end(&self, inode: &Inode, range: Range<FileBlock>) -> Result<FileBlock> {
        let Some(mut groups_left) = self.is_too_big_for_one_step(inode) else {
            return Ok(range.end);
        };
        let (mut at, mut last_group) = (range.start, None);
        while at < range.end && groups_left > 0 {
            let mapping = self.map(inode, at..range.end)?;
            at = mapping.end();
            if let Mapping::Mapped(extent) = mapping {
                let run = extent.run.split(self.geo.blocks_per_group).0;
                at = extent.first + run.len;
                for group in
                    [run.start, run.start + (run.len - 1)].map(|block| self.geo.group_of(block))
                {
                    groups_left = groups_left
                        .saturating_sub((last_group.replace(group) != Some(group)).into());
                }
            }
        }
        Ok(at)
    }

    /// Gives an inode a new map that holds `extents`. The old index blocks are the caller's concern.
    pub(super) fn build_map(&mut self, inode: &mut Inode, extents: &[Extent]) -> Result<()> {
        self.reset_map(inode);
        if inode.has(Flags::EXTENTS) {
            return self.build_extent_tree(inode, extents);
        }
        let capacity = FileBlock(indirect::capacity(&self.geo));
        let mut mappable = extents.iter().filter_map(|extent| extent.clip(FileBlock(0)..capacity));
        mappable.try_for_each(|extent| self.remap_indirect(inode, extent).map(drop))
    }

    /// Moves an index block to `to`, which the caller has taken, and keeps if this fails. If the
    /// file no longer has the block, as its tree changed shape, `to` goes back to the allocator.
    pub(super) fn move_index_block(
        &mut self,
        inode: &mut Inode,
        from: Cluster,
        to: Cluster,
    ) -> Result<()> {
        self.put_block(to, &self.block(inode, from)?)?;
        let found = match inode.has(Flags::EXTENTS) {
            true => self.repoint_extent_node(inode, from, to)?,
            false => self.repoint_indirect(inode, from, to)?,
        };
        if !found {
            // The copy is in the open batch, so the block must rest like one that was used.
            return self.space.free(Run::new(to, 1), &self.groups);
        }
        self.adopt(inode, Run::new(to, 1))?;
        self.free_blocks(inode, Run::new(from, 1))
    }
}
