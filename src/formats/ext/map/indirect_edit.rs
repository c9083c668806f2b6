//! Changing maps of indirect blocks.

use std::ops::Range;

use super::editor::MapEditor;
use super::indirect::{Table, descend, pointer, roots, with_pointers};
use super::walk::Walk;
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::ext::disk::extent::Extent;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::{FileBlock, put};
use crate::formats::ext::volume::Volume;

fn set_pointers(
    vol: &Volume,
    inode: &mut Inode,
    table: Table,
    slot: usize,
    pointers: &[u8],
) -> Result<()> {
    match table.home {
        Some(block) => {
            return vol.cache.write(vol.geo.offset(block) + 4 * slot as u64, pointers, Phase::Map);
        }
        None => put(&mut inode.map, 4 * (table.start + slot), pointers),
    }
    Ok(())
}

fn point_at(vol: &Volume, inode: &mut Inode, table: Table, slot: usize, run: Run) -> Result<()> {
    if run.end().0 > 1 << 32 {
        return Err(Errno::NOSPC.into());
    }
    let pointers: Vec<_> =
        run.clusters().flat_map(|block| (block.0 as u32).to_le_bytes()).collect();
    set_pointers(vol, inode, table, slot, &pointers)
}

/// Clears the pointers in `range`, and returns whether the table is now empty. An emptied block is
/// not rewritten, since the caller frees it.
fn prune(
    vol: &Volume,
    inode: &mut Inode,
    table: Table,
    range: &Range<FileBlock>,
    walk: &mut Walk,
    removed: &mut Vec<Run>,
) -> Result<bool> {
    let geo = &vol.geo;
    let from = range.start.max(table.first);
    let until = range.end.min(table.end(geo));
    if from >= until {
        return Ok(false);
    }
    let before = with_pointers(vol, inode, table, <[u8]>::to_vec)?;
    let mut pointers = before.clone();
    for slot in table.slot_of(geo, from)..=table.slot_of(geo, FileBlock(until.0 - 1)) {
        let Some(block) = pointer(&pointers, slot) else { continue };
        let dropped = table.depth == 0
            || walk.may_enter(vol, block)
                && prune(vol, inode, table.child(geo, slot, block), range, walk, removed)?;
        if dropped {
            Run::new(block, 1).append_to(removed);
            put(&mut pointers, 4 * slot, &[0; 4]);
        }
    }
    let empty = pointers.iter().all(|byte| *byte == 0);
    if pointers != before && !(empty && table.home.is_some()) {
        set_pointers(vol, inode, table, 0, &pointers)?;
    }
    Ok(empty)
}

impl MapEditor<'_> {
    /// Adds the missing indirect blocks on the path to `at`, taking them from the front of
    /// `supply`. Returns how many pointers the last table has from `at` on, or 0 if the supply ran
    /// out.
    pub fn build_path(
        &mut self,
        inode: &mut Inode,
        at: FileBlock,
        supply: &mut Run,
    ) -> Result<u64> {
        loop {
            let (table, slot) = descend(self.vol, inode, at)?.ok_or(Errno::FBIG)?;
            if table.depth == 0 {
                return Ok((table.len - slot) as u64);
            }
            let (block, rest) = supply.split(1);
            if block.len == 0 {
                return Ok(0);
            }
            self.vol.put_block(block.start, &vec![0; self.vol.geo.block_size])?;
            point_at(self.vol, inode, table, slot, block)?;
            *supply = rest;
            self.blocks.adopt(self.vol, inode, block)?;
        }
    }

    /// Copies the indirect blocks on the path to `at`, so that changes to them take effect on disk
    /// only when the inode is written.
    pub fn make_path_private(&mut self, inode: &mut Inode, at: FileBlock) -> Result<()> {
        let geo = self.vol.geo;
        let mut table =
            roots(&geo).into_iter().find(|root| at < root.end(&geo)).ok_or(Errno::FBIG)?;
        while table.depth > 0 {
            let slot = table.slot_of(&geo, at);
            let Some(mut block) =
                with_pointers(self.vol, inode, table, |pointers| pointer(pointers, slot))?
            else {
                break;
            };
            if !self.maps.private_blocks.current(&self.vol.cache).contains(&block) {
                let old = Run::new(block, 1);
                let content = self.vol.block(inode, block)?;
                block = self.blocks.take_one(self.vol, inode)?;
                self.blocks.adopt(self.vol, inode, Run::new(block, 1))?;
                self.vol.put_block(block, &content)?;
                point_at(self.vol, inode, table, slot, Run::new(block, 1))?;
                self.blocks.free(self.vol, inode, old)?;
                self.maps.private_blocks.current(&self.vol.cache).insert(block);
            }
            table = table.child(&geo, slot, block);
        }
        Ok(())
    }

    pub fn remap_indirect(&mut self, inode: &mut Inode, mut extent: Extent) -> Result<Vec<Run>> {
        let mut removed = Vec::new();
        while extent.run.len > 0 {
            let (table, slot) = descend(self.vol, inode, extent.first)?.ok_or(Errno::FBIG)?;
            if table.depth > 0 {
                let mut block = Run::new(self.blocks.take_one(self.vol, inode)?, 1);
                self.build_path(inode, extent.first, &mut block)?;
                continue;
            }
            let (run, rest) = extent.run.split((table.len - slot) as u64);
            with_pointers(self.vol, inode, table, |pointers| {
                let old =
                    (slot..slot + run.len as usize).filter_map(|slot| pointer(pointers, slot));
                old.for_each(|block| Run::new(block, 1).append_to(&mut removed));
            })?;
            point_at(self.vol, inode, table, slot, run)?;
            extent = Extent::new(extent.first + run.len, rest);
        }
        Ok(removed)
    }

    /// Clears the pointers in `range`, and returns the data and index blocks that this drops.
    pub fn unmap_indirect(
        &mut self,
        inode: &mut Inode,
        range: Range<FileBlock>,
    ) -> Result<Vec<Run>> {
        // A map with a loop would otherwise be walked over and over.
        let mut walk = Walk::default();
        let mut removed = Vec::new();
        for root in roots(&self.vol.geo) {
            prune(self.vol, inode, root, &range, &mut walk, &mut removed)?;
        }
        walk.flaw.map_or(Ok(removed), |flaw| Err(inode.damage(flaw)))
    }

    /// Changes the pointer to the index block `from`, and returns whether there was one.
    pub fn repoint_indirect(
        &mut self,
        inode: &mut Inode,
        from: Cluster,
        to: Cluster,
    ) -> Result<bool> {
        let mut tables = roots(&self.vol.geo)[1..].to_vec();
        while let Some(table) = tables.pop() {
            let pointers = with_pointers(self.vol, inode, table, <[u8]>::to_vec)?;
            for (slot, block) in
                (0..table.len).filter_map(|slot| Some((slot, pointer(&pointers, slot)?)))
            {
                if block == from {
                    return point_at(self.vol, inode, table, slot, Run::new(to, 1)).map(|()| true);
                }
                tables.extend((table.depth > 1).then(|| table.child(&self.vol.geo, slot, block)));
            }
        }
        Ok(false)
    }
}
