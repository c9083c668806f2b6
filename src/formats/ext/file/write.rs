//! Writing, resizing, preallocating and punching the content of a file.

use std::ops::Range;

use super::read::{blocks_touching, bytes_within, place_in};
use crate::error::{Errno, Result};
use crate::formats::ext::blocks::Blocks;
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::extent::Extent;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::map::{self, MapEditor, Mapping, Maps};
use crate::formats::ext::orphans::Orphans;
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{commit, inodes};
use crate::fs::FileOffset;

pub struct FileEditor<'a> {
    pub vol: &'a mut Volume,
    pub blocks: &'a mut Blocks,
    pub maps: &'a mut Maps,
    pub orphans: &'a mut Orphans,
}

/// Writes zeros over whatever is stored in `bytes`.
fn zero_stored(vol: &Volume, inode: &Inode, bytes: Range<FileOffset>) -> Result<()> {
    let mut blocks = blocks_touching(vol, &bytes);
    while !bytes.is_empty() && !blocks.is_empty() {
        let mapping = map::mapping_at(vol, inode, blocks.clone())?;
        if let Mapping::Mapped(extent @ Extent { unwritten: false, .. }) = mapping {
            let part = bytes_within(vol, &bytes, extent.first..extent.end());
            vol.cache.zero_data(place_in(vol, extent, part.start), part.end - part.start)?;
        }
        blocks.start = mapping.end();
    }
    Ok(())
}

/// Zeroes the stored bytes between the end of the file and `end`, before the file grows. A power
/// cut may have left data there.
fn zero_tail(vol: &Volume, inode: &Inode, end: FileOffset) -> Result<()> {
    zero_stored(vol, inode, inode.end()..end)
}

/// A lower bound on the blocks that filling the holes in `blocks` takes.
fn unallocated_blocks(vol: &Volume, inode: &Inode, mut blocks: Range<FileBlock>) -> Result<u64> {
    let cluster = vol.geo.blocks_per_bit;
    let mut count = 0;
    while !blocks.is_empty() {
        let mapping = map::mapping_at(vol, inode, blocks.clone())?;
        if let Mapping::Hole(end) = mapping {
            // With `bigalloc`, the file may already own the clusters at both ends of a hole.
            count += (end.0 / cluster).saturating_sub(blocks.start.0.div_ceil(cluster)) * cluster;
        }
        blocks.start = mapping.end();
    }
    Ok(count)
}

impl FileEditor<'_> {
    pub fn map_editor(&mut self) -> MapEditor<'_> {
        MapEditor { vol: self.vol, blocks: self.blocks, maps: self.maps }
    }

    /// Checks that the file may grow to `end`, and moves inline data to a block.
    pub fn prepare_content(
        &mut self,
        inode: &mut Inode,
        end: Option<FileOffset>,
    ) -> Result<FileOffset> {
        let most = FileOffset(map::size_limit(self.vol, inode));
        let end = end.filter(|end| *end <= most).ok_or(Errno::FBIG)?;
        if end > FileOffset(i32::MAX as u64) {
            self.vol.require_feature(Features::LARGE_FILE)?;
        }
        self.map_editor().leave_inline(inode)?;
        Ok(end)
    }

    fn commit_if_due(&mut self, inode: &mut Inode) -> Result<()> {
        if self.vol.wants_commit_midway() {
            inodes::store(self.vol, inode)?;
            commit::commit_midway(self.vol, self.blocks)?;
        }
        Ok(())
    }

    pub fn write_content(
        &mut self,
        inode: &mut Inode,
        offset: FileOffset,
        data: &[u8],
    ) -> Result<()> {
        zero_tail(self.vol, inode, offset)?;
        let bytes = offset.span(data.len() as u64);
        let write = |vol: &Volume, extent: Extent, fresh: bool| {
            let part = bytes_within(vol, &bytes, extent.first..extent.end());
            let at = place_in(vol, extent, part.start);
            let data = &data[offset.indices_of(&part)];
            match fresh {
                true => vol.cache.write_fresh(
                    vol.geo.offset(extent.run.start)..vol.geo.offset(extent.run.end()),
                    at,
                    data,
                ),
                false => vol.cache.write_data(at, data),
            }
        };
        let mut blocks = blocks_touching(self.vol, &bytes);
        while !blocks.is_empty() {
            let mut reached = blocks.start;
            let step = match map::mapping_at(self.vol, inode, blocks.clone())? {
                Mapping::Hole(end) => self.map_editor().fill_hole(
                    inode,
                    blocks.start..end,
                    false,
                    &mut reached,
                    |vol, new| write(vol, new, true),
                ),
                Mapping::Mapped(extent) => {
                    write(self.vol, extent, extent.unwritten).and_then(|()| {
                        if extent.unwritten {
                            self.mark_written(inode, extent)?;
                        }
                        reached = extent.end();
                        Ok(())
                    })
                }
            };
            if reached > blocks.start {
                inode.extend_to(bytes.end.min(self.vol.geo.start_of(reached)));
            }
            step?;
            blocks.start = reached;
            if !blocks.is_empty() && self.vol.is_transaction_full() {
                self.commit_if_due(inode)?;
            }
        }
        Ok(())
    }

    /// Marks `part` of an unwritten extent as written. If splitting the extent needs a block and
    /// none is free, the rest of the extent is zeroed and marked as written too, as in Linux.
    fn mark_written(&mut self, inode: &mut Inode, part: Extent) -> Result<()> {
        let split = self.map_editor().remap(inode, Extent { unwritten: false, ..part }).map(drop);
        let is_full = split.as_ref().is_err_and(|error| error.is(Errno::NOSPC));
        if !is_full || self.blocks.space.has_pending_frees() {
            return split;
        }
        let Mapping::Mapped(whole) = map::map_extent(self.vol, inode, part.first)? else {
            return split;
        };
        // Past the end of the file, e2fsck allows only unwritten blocks.
        let geo = self.vol.geo;
        let end = geo.end_block(inode.size()).max(part.end());
        let Some(whole) = whole.clip(whole.first..end) else { return split };
        self.vol.require_ownable(inode, whole.run)?;
        for rest in [whole.first..part.first, part.end()..whole.end()] {
            if let Some(Extent { run, .. }) = whole.clip(rest) {
                self.vol.cache.zero_data(geo.offset(run.start), geo.bytes(run.len))?;
            }
        }
        self.map_editor().remap(inode, Extent { unwritten: false, ..whole }).map(drop)
    }

    pub fn resize(&mut self, inode: &mut Inode, size: u64) -> Result<()> {
        if size == 0 && inode.has(Flags::INLINE) {
            inode.set_size(0);
        }
        let new_end = FileOffset(size);
        self.prepare_content(inode, Some(new_end))?;
        if size > inode.size() {
            zero_tail(self.vol, inode, new_end)?;
            inode.set_size(size);
            return Ok(());
        }
        zero_stored(self.vol, inode, new_end..self.vol.geo.start_of(self.vol.geo.end_block(size)))?;
        // If this takes several transactions, the orphan list has the next mount finish it.
        let listed = map::is_too_big_for_one_step(self.vol, inode).is_some()
            && !self.orphans.contains(&inode.ino);
        if listed {
            self.orphans.add(self.vol, inode)?;
        }
        let old_size = inode.size();
        inode.set_size(size);
        let end = self.vol.geo.end_block(size);
        let result = self.map_editor().unmap(inode, end..FileBlock::END + 1);
        if result.is_err() {
            inode.set_size(old_size);
        }
        if listed {
            self.orphans.remove(self.vol, inode)?;
        }
        result
    }

    pub fn punch(&mut self, inode: &mut Inode, bytes: Range<FileOffset>) -> Result<()> {
        let whole = self.vol.geo.block_from(bytes.start)..self.vol.geo.block_of(bytes.end);
        if !bytes.is_empty() && !whole.is_empty() {
            self.map_editor().unmap(inode, whole)?;
        }
        zero_stored(self.vol, inode, bytes)
    }

    /// Allocates the holes in `bytes`. A failure leaves the size unchanged, because the kernel does
    /// not ask for a file's size again after an error.
    pub fn preallocate(
        &mut self,
        inode: &mut Inode,
        bytes: Range<FileOffset>,
        keep_size: bool,
        wipe: bool,
    ) -> Result<()> {
        let blocks = blocks_touching(self.vol, &bytes);
        if unallocated_blocks(self.vol, inode, blocks.clone())?
            > self.blocks.allowance(self.vol, inode)
        {
            return Err(Errno::NOSPC.into());
        }
        if wipe {
            zero_stored(self.vol, inode, bytes.clone())?;
        }
        if !keep_size {
            zero_tail(self.vol, inode, bytes.end)?;
        }
        let old_size = inode.size();
        let allocated = self.allocate_holes(inode, blocks, bytes.end);
        match allocated {
            Ok(()) if !keep_size => inode.extend_to(bytes.end),
            Err(_) if inode.size() > old_size => self.resize(inode, old_size)?,
            _ => {}
        }
        allocated
    }

    /// Extents become unwritten, and may lie past the end of the file. Indirect blocks may not, so such
    /// a file grows toward `end` as it gains them.
    fn allocate_holes(
        &mut self,
        inode: &mut Inode,
        mut blocks: Range<FileBlock>,
        end: FileOffset,
    ) -> Result<()> {
        let unwritten = inode.has(Flags::EXTENTS);
        let clear = |vol: &Volume, Extent { run, .. }| match unwritten {
            true => Ok(()),
            false => vol.cache.zero_data(vol.geo.offset(run.start), vol.geo.bytes(run.len)),
        };
        while !blocks.is_empty() {
            let start = blocks.start;
            let mapping = map::mapping_at(self.vol, inode, blocks.clone())?;
            let mut step = Ok(());
            match mapping {
                Mapping::Hole(end) => {
                    step = self.map_editor().fill_hole(
                        inode,
                        start..end,
                        unwritten,
                        &mut blocks.start,
                        clear,
                    )
                }
                Mapping::Mapped(extent) => blocks.start = extent.end(),
            }
            if !unwritten && blocks.start > start.max(self.vol.geo.end_block(inode.size())) {
                inode.extend_to(end.min(self.vol.geo.start_of(blocks.start)));
            }
            step?;
            self.commit_if_due(inode)?;
        }
        Ok(())
    }
}
