//! Changing a block map of either kind.

use std::ops::Range;

use super::clusters::unshared;
use super::editor::MapEditor;
use super::indirect;
use super::read::{block_at, mapping_at, reset};
use super::walk::Mapping;
use crate::allocator::{Cluster, Run};
use crate::error::Result;
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::extent::{self, Extent};
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::volume::{Safety, Volume};
use crate::formats::ext::{commit, inodes};

/// If freeing the whole file could dirty more bitmaps than fit in a transaction, returns how many
/// groups one step may touch.
pub fn is_too_big_for_one_step(vol: &Volume, inode: &Inode) -> Option<u64> {
    let Safety::Journal { budget } = vol.safety else { return None };
    let groups = (inode.sectors(&vol.geo) / (vol.geo.bytes(1) / 512)).min(vol.geo.groups.into());
    // A group costs its bitmap and perhaps a block of descriptors.
    Some(budget as u64 / 2).filter(|most| groups > *most)
}

fn step_end(vol: &Volume, inode: &Inode, range: Range<FileBlock>) -> Result<FileBlock> {
    let Some(mut groups_left) = is_too_big_for_one_step(vol, inode) else {
        return Ok(range.end);
    };
    let mut at = range.start;
    let mut last_group = None;
    while at < range.end && groups_left > 0 {
        let mapping = mapping_at(vol, inode, at..range.end)?;
        at = mapping.end();
        if let Mapping::Mapped(extent) = mapping {
            let run = extent.run.split(vol.geo.blocks_per_group).0;
            at = extent.first + run.len;
            for group in [run.start, run.start + (run.len - 1)].map(|block| vol.geo.group_of(block))
            {
                groups_left =
                    groups_left.saturating_sub((last_group.replace(group) != Some(group)).into());
            }
        }
    }
    Ok(at)
}

impl MapEditor<'_> {
    /// Maps part of a file to blocks that it has adopted, and returns the runs that were mapped
    /// there, for the caller to free. With an extent tree, a failure changes nothing.
    pub fn remap(&mut self, inode: &mut Inode, extent: Extent) -> Result<Vec<Run>> {
        match inode.has(Flags::EXTENTS) {
            true => self.edit_extents(inode, extent.first..extent.end(), Some(extent)),
            false => self.remap_indirect(inode, extent),
        }
    }

    /// Gives new blocks to the start of the hole `range`, has `fill` write them, and moves
    /// `reached` past them. Where `fill` fails, the hole stays.
    pub fn fill_hole(
        &mut self,
        inode: &mut Inode,
        range: Range<FileBlock>,
        unwritten: bool,
        reached: &mut FileBlock,
        mut fill: impl FnMut(&Volume, Extent) -> Result<()>,
    ) -> Result<()> {
        if self.vol.geo.blocks_per_bit > 1 {
            return self.fill_clusters(inode, range, unwritten, reached, fill);
        }
        let before =
            range.start.0.checked_sub(1).map(|last| block_at(self.vol, inode, FileBlock(last)));
        let mut at = range.start;
        let indirect = !inode.has(Flags::EXTENTS);
        let len = (range.end - at).min(if unwritten {
            extent::MAX_UNWRITTEN
        } else {
            extent::MAX_WRITTEN
        });
        let end = at + len;
        let end = if indirect { end.min(at + indirect::MAX_STEP) } else { end };
        let len = end - at;
        let index = if indirect { indirect::index_blocks_for(&self.vol.geo, at..end) } else { 0 };
        let mut supply =
            self.blocks.take(self.vol, inode, before.transpose()?.flatten(), len + index)?;
        let mut place = || {
            while at < end {
                // Index blocks come from the same run, just ahead of the data that they map.
                let reach = if indirect { self.build_path(inode, at, &mut supply)? } else { len };
                let (run, rest) = supply.split(reach.min(end - at));
                if run.len == 0 {
                    break;
                }
                let extent = Extent { first: at, run, unwritten };
                fill(self.vol, extent)?;
                self.remap(inode, extent)?;
                supply = rest;
                self.blocks.adopt(self.vol, inode, run)?;
                at = extent.end();
                *reached = at;
            }
            Ok(())
        };
        let placed = place();
        if supply.len > 0 {
            self.blocks.give_back(self.vol, supply);
        }
        placed
    }

    /// Frees the blocks in `range`. In a transaction that could outgrow the journal, it stores
    /// the inode and commits along the way.
    pub fn unmap(&mut self, inode: &mut Inode, range: Range<FileBlock>) -> Result<()> {
        let mut from = range.start;
        while from < range.end {
            let until = step_end(self.vol, inode, from..range.end)?;
            let removed = match inode.has(Flags::EXTENTS) {
                true => self.edit_extents(inode, from..until, None)?,
                false => self.unmap_indirect(inode, from..until)?,
            };
            let removed = unshared(self.vol, inode, from..until, removed)?;
            removed.into_iter().try_for_each(|run| self.blocks.free(self.vol, inode, run))?;
            from = until;
            if from < range.end {
                inodes::store(self.vol, inode)?;
                commit::commit_midway(self.vol, self.blocks)?;
            }
        }
        Ok(())
    }

    /// Gives an inode a new map that holds `extents`. The caller frees the old index blocks.
    pub fn build_map(&mut self, inode: &mut Inode, extents: &[Extent]) -> Result<()> {
        reset(self.vol, inode);
        if inode.has(Flags::EXTENTS) {
            return self.build_extent_tree(inode, extents);
        }
        let capacity = FileBlock(indirect::capacity(&self.vol.geo));
        let mut mappable = extents.iter().filter_map(|extent| extent.clip(FileBlock(0)..capacity));
        mappable.try_for_each(|extent| self.remap_indirect(inode, extent).map(drop))
    }

    /// Moves an index block to `to`. The caller has taken that block, and still owns it after a
    /// failure. If the tree has changed and no longer contains `from`, `to` is returned to the
    /// allocator.
    pub fn move_index_block(
        &mut self,
        inode: &mut Inode,
        from: Cluster,
        to: Cluster,
    ) -> Result<()> {
        self.vol.put_block(to, &self.vol.block(inode, from)?)?;
        let found = match inode.has(Flags::EXTENTS) {
            true => self.repoint_extent_node(inode, from, to)?,
            false => self.repoint_indirect(inode, from, to)?,
        };
        if !found {
            // The copy is already in the open batch, so the block must not be reused until that
            // batch is on disk.
            return self.blocks.space.free(Run::new(to, 1), &self.vol.groups);
        }
        self.blocks.adopt(self.vol, inode, Run::new(to, 1))?;
        self.blocks.free(self.vol, inode, Run::new(from, 1))
    }

    /// Remaps one block of a directory, so that the change takes effect on disk only when the inode
    /// is written.
    pub fn remap_privately(&mut self, inode: &mut Inode, extent: Extent) -> Result<Vec<Run>> {
        if self.vol.safety == Safety::Phases && !inode.has(Flags::EXTENTS) {
            self.make_path_private(inode, extent.first)?;
        }
        self.remap(inode, extent)
    }
}
