//! The extents of a file, for each layout.

use std::ops::Range;

use super::disk::{ChunkIndex, DeviceSlot, Incompat};
use super::inode::{Inode, Layout, damage};
use super::metadata::Space;
use super::volume::Volume;
use crate::error::{Error, Result};
use crate::formats::packed::{Extent, Mapper, Source, Storage, Visit};
use crate::fs::Kind;

/// The bits of a chunk format.
const CHUNK_BLKBITS: u16 = 0x1f;
const CHUNK_INDEXES: u16 = 0x20;
const CHUNK_48BIT: u16 = 0x40;

impl Volume {
    /// Offers the part of `range` from `from` on, whose bytes lie in `space` from position `at`.
    /// Returns false if `visit` asked to stop.
    pub fn offer_from(
        &self,
        space: Space,
        at: u64,
        range: Range<u64>,
        from: u64,
        visit: Visit<'_>,
    ) -> Result<bool> {
        if from >= range.end || range.is_empty() {
            return Ok(true);
        }
        let Some(holder) = self.file_of(space)? else {
            return visit(Extent { range, source: Source::Plain(at) });
        };
        let end = at.saturating_add(range.end - range.start);
        if end > holder.attr.size {
            return Err(damage(holder.attr.id, "another file's data lies past its end"));
        }
        let mut wants_more = true;
        self.extents(&holder, at + from.saturating_sub(range.start), &mut |extent| {
            let start = extent.range.start.max(at);
            let part_end = extent.range.end.min(end);
            let range = range.start + (start - at)..range.start + (part_end - at);
            wants_more = visit(Extent { range, source: extent.source_at(start) })?;
            Ok(wants_more && part_end < end)
        })?;
        Ok(wants_more)
    }

    fn inline_extents(&self, file: &Inode, block: u64, from: u64, visit: Visit<'_>) -> Result<()> {
        let size = file.attr.size;
        let tail = (size - 1) / self.block_size * self.block_size;
        if self.offer_from(Space::Image, self.byte_of(block), 0..tail, from, visit)? {
            if file.end % self.block_size + (size - tail) > self.block_size {
                return Err(damage(file.attr.id, "its inline data crosses the end of a block"));
            }
            self.offer_from(file.space, file.end, tail..size, from, visit)?;
        }
        Ok(())
    }

    /// The block at which an extra device starts. It can be read if it was appended to the image.
    fn device_start(&self, device_id: u16) -> Result<u64> {
        let has_table = self.incompat.contains(Incompat::DEVICE_TABLE);
        let count = if has_table { u32::from(self.superblock.extra_devices.get()) } else { 0 };
        let id = u32::from(device_id) & ((count + 1).next_power_of_two() - 1);
        if id == 0 {
            return Ok(0);
        } else if id > count {
            return Err(Error::damage("a chunk index", "its device is not in the device table"));
        }
        let number = u64::from(self.superblock.devt_slotoff.get()) + u64::from(id - 1);
        let slot: DeviceSlot =
            self.metadata(Space::Image).get(number * size_of::<DeviceSlot>() as u64)?;
        let is_wide = self.incompat.contains(Incompat::WIDE_ADDRESSES);
        let high_bits = if is_wide { slot.uniaddr_hi.get() } else { 0 };
        let start = u64::from(high_bits) << 32 | u64::from(slot.uniaddr_lo.get());
        if start == 0 || self.byte_of(start) >= self.storage.device.size() {
            return Err(Error::Unsupported(format!(
                "the data lies on extra device {id} of the EROFS image, which is another file: \
                 mount both with `erofsfuse --device`"
            )));
        }
        Ok(start)
    }

    /// The first block of a chunk. `None` for a hole.
    fn chunk_start(&self, index: &ChunkIndex, format: u16) -> Result<Option<u64>> {
        let high_bits = (format & CHUNK_48BIT != 0).then_some(index.startblk_hi.get());
        if index.startblk_lo == u32::MAX && high_bits.is_none_or(|bits| bits == u16::MAX) {
            return Ok(None);
        }
        let block = u64::from(high_bits.unwrap_or(0)) << 32 | u64::from(index.startblk_lo.get());
        Ok(Some(block + self.device_start(index.device_id.get())?))
    }

    fn chunk_extents(&self, file: &Inode, format: u16, from: u64, visit: Visit<'_>) -> Result<()> {
        if format & !(CHUNK_BLKBITS | CHUNK_INDEXES | CHUNK_48BIT) != 0 {
            return Err(damage(file.attr.id, format_args!("chunk format {format:#x} is unknown")));
        }
        let chunk_size = self.block_size << (format & CHUNK_BLKBITS);
        let has_indexes = format & CHUNK_INDEXES != 0;
        let entry_len = if has_indexes { size_of::<ChunkIndex>() as u64 } else { 4 };
        let mut metadata = self.metadata(file.space);
        for chunk in from / chunk_size..file.attr.size.div_ceil(chunk_size) {
            let at = file.end.next_multiple_of(entry_len) + chunk * entry_len;
            let block = if has_indexes {
                self.chunk_start(&metadata.get(at)?, format)?
            } else {
                let block = u32::from_le_bytes(metadata.get(at)?);
                (block != u32::MAX).then_some(block.into())
            };
            let start = chunk * chunk_size;
            let source = block.map_or(Source::Hole, |block| Source::Plain(self.byte_of(block)));
            if !visit(Extent { range: start..file.attr.size.min(start + chunk_size), source })? {
                break;
            }
        }
        Ok(())
    }
}

impl Mapper for Volume {
    type Inode = Inode;

    fn storage(&self) -> &Storage {
        &self.storage
    }

    fn extents(&self, file: &Inode, from: u64, visit: Visit<'_>) -> Result<()> {
        match file.layout {
            Layout::Plain { first_block } => {
                let source = first_block.map_or(Source::Hole, |it| Source::Plain(self.byte_of(it)));
                visit(Extent { range: 0..file.attr.size, source }).map(drop)
            }
            Layout::Inline { first_block } => self.inline_extents(file, first_block, from, visit),
            Layout::Chunked { format } => self.chunk_extents(file, format, from, visit),
            Layout::Compressed { has_compact_index } => {
                self.compressed_extents(file, has_compact_index, from, visit)
            }
        }
    }

    fn next_file(&self, file: &Inode) -> Option<Inode> {
        let next = self.inode(self.successors.after(file.attr.id)?).ok()?;
        (next.attr.kind == Kind::File).then_some(next)
    }
}
