//! The contents of regular files: reading, writing, resizing, preallocating and punching.

use std::ops::Range;

use super::Ext;
use super::disk::FileBlock;
use super::disk::features::Features;
use super::disk::inode::{Flags, Inode};
use super::map::{Extent, Mapping};
use crate::error::{Errno, Result};
use crate::fs::{Fallocate, FileOffset, Kind, NodeId, Seek, Times};

impl Ext {
    pub(super) fn regular_file(&self, id: NodeId) -> Result<Inode> {
        let inode = self.readable(id)?;
        match inode.kind() {
            Some(Kind::File) => Ok(inode),
            Some(Kind::Directory) => Err(Errno::ISDIR.into()),
            _ => Err(Errno::INVAL.into()),
        }
    }

    fn blocks_touching(&self, bytes: &Range<FileOffset>) -> Range<FileBlock> {
        self.geo.block_of(bytes.start)..self.geo.end_block(bytes.end)
    }

    /// The part of `bytes` that lies in `blocks`.
    fn bytes_within(
        &self,
        bytes: &Range<FileOffset>,
        blocks: Range<FileBlock>,
    ) -> Range<FileOffset> {
        bytes.start.max(self.geo.bytes(blocks.start.0))..bytes.end.min(self.geo.bytes(blocks.end.0))
    }

    fn place_in(&self, extent: Extent, offset: FileOffset) -> u64 {
        self.geo.offset(extent.run.start) + (offset - self.geo.bytes(extent.first.0))
    }

    pub(super) fn read_content(
        &self,
        inode: &Inode,
        offset: FileOffset,
        buf: &mut [u8],
    ) -> Result<usize> {
        let len = inode.size().saturating_sub(offset).min(buf.len() as u64) as usize;
        if len == 0 {
            return Ok(0);
        } else if inode.has(Flags::INLINE) {
            let content = self.inline_content(inode)?;
            let stored = content.iter().skip(offset as usize).chain(std::iter::repeat(&0));
            buf[..len].iter_mut().zip(stored).for_each(|(to, from)| *to = *from);
            return Ok(len);
        }
        let bytes = offset..offset + len as u64;
        let mut blocks = self.blocks_touching(&bytes);
        while !blocks.is_empty() {
            let mapping = self.map(inode, blocks.clone())?;
            let part = self.bytes_within(&bytes, blocks.start..mapping.end());
            let target = &mut buf[(part.start - offset) as usize..(part.end - offset) as usize];
            match mapping {
                Mapping::Mapped(extent) if !extent.unwritten => {
                    self.cache.read_data(self.place_in(extent, part.start), target)?;
                }
                _ => target.fill(0),
            }
            blocks.start = mapping.end();
        }
        Ok(len)
    }

    pub(super) fn seek_content(
        &self,
        inode: &Inode,
        offset: FileOffset,
        target: Seek,
    ) -> Result<FileOffset> {
        let size = inode.size();
        let mut blocks = self.blocks_touching(&(offset..size));
        while offset < size && !blocks.is_empty() {
            let mapping = if inode.has(Flags::INLINE) {
                None
            } else {
                Some(self.map(inode, blocks.clone())?)
            };
            let is_data =
                matches!(mapping, None | Some(Mapping::Mapped(Extent { unwritten: false, .. })));
            if is_data == (target == Seek::Data) {
                return Ok(offset.max(self.geo.bytes(blocks.start.0)));
            }
            blocks.start = mapping.map_or(blocks.end, Mapping::end);
        }
        if offset < size && target == Seek::Hole { Ok(size) } else { Err(Errno::NXIO.into()) }
    }

    /// Checks that the file may reach `end`, and readies it for changes to its blocks.
    fn prepare_content(
        &mut self,
        inode: &mut Inode,
        end: Option<FileOffset>,
    ) -> Result<FileOffset> {
        let most = self.max_file_size(inode.has(Flags::EXTENTS | Flags::INLINE));
        let end = end.filter(|end| *end <= most).ok_or(Errno::FBIG)?;
        if end > i32::MAX as u64 {
            self.require_feature(Features::LARGE_FILE)?;
        }
        self.leave_inline(inode)?;
        Ok(end)
    }

    /// Runs `edit` and stores the inode even if that fails, since it may have got halfway.
    pub(super) fn editing<T>(
        &mut self,
        inode: &mut Inode,
        edit: impl FnOnce(&mut Self, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let result = edit(self, inode);
        self.store(inode).and(result)
    }

    fn commit_if_due(&mut self, inode: &mut Inode) -> Result<()> {
        if self.wants_commit_midway() {
            self.store(inode)?;
            self.commit_midway()?;
        }
        Ok(())
    }

    pub(super) fn write_file(
        &mut self,
        id: NodeId,
        offset: FileOffset,
        data: &[u8],
        times: Times,
    ) -> Result<()> {
        let mut inode = self.regular_file(id)?;
        if inode.has(Flags::IMMUTABLE) {
            return Err(Errno::PERM.into());
        } else if data.is_empty() {
            return Ok(());
        }
        self.prepare_content(&mut inode, offset.checked_add(data.len() as u64))?;
        if times == Times::Touch {
            inode.touch(self.options.clock.now());
        }
        // Overwriting changes no metadata, and so should cost no commit.
        let before = (inode.size(), inode.sectors(&self.geo), inode.map);
        let result = self.write_content(&mut inode, offset, data);
        let same =
            times == Times::Keep && before == (inode.size(), inode.sectors(&self.geo), inode.map);
        if same { result } else { self.store(&mut inode).and(result) }
    }

    pub(super) fn write_content(
        &mut self,
        inode: &mut Inode,
        offset: FileOffset,
        data: &[u8],
    ) -> Result<()> {
        self.zero_tail(inode, offset)?;
        let bytes = offset..offset + data.len() as u64;
        let write = |fs: &Self, extent: Extent, fresh: bool| {
            let part = fs.bytes_within(&bytes, extent.first..extent.end());
            let (at, data) = (
                fs.place_in(extent, part.start),
                &data[(part.start - offset) as usize..(part.end - offset) as usize],
            );
            match fresh {
                true => fs.cache.write_fresh(
                    fs.geo.offset(extent.run.start)..fs.geo.offset(extent.run.end()),
                    at,
                    data,
                ),
                false => fs.cache.write_data(at, data),
            }
        };
        let mut blocks = self.blocks_touching(&bytes);
        while !blocks.is_empty() {
            let mut reached = blocks.start;
            let step = match self.map(inode, blocks.clone())? {
                Mapping::Hole(end) => {
                    self.fill_hole(inode, blocks.start..end, false, &mut reached, |fs, new| {
                        write(fs, new, true)
                    })
                }
                Mapping::Mapped(extent) => write(self, extent, extent.unwritten).and_then(|()| {
                    if extent.unwritten {
                        self.remap(inode, Extent { unwritten: false, ..extent })?;
                    }
                    reached = extent.end();
                    Ok(())
                }),
            };
            if reached > blocks.start {
                inode.set_size(inode.size().max(bytes.end.min(self.geo.bytes(reached.0))));
            }
            step?;
            blocks.start = reached;
            if !blocks.is_empty() && self.is_transaction_full() {
                self.commit_if_due(inode)?;
            }
        }
        Ok(())
    }

    /// Writes zeros over whatever is stored in `bytes`.
    fn zero_stored(&self, inode: &Inode, bytes: Range<FileOffset>) -> Result<()> {
        let mut blocks = self.blocks_touching(&bytes);
        while !bytes.is_empty() && !blocks.is_empty() {
            let mapping = self.map(inode, blocks.clone())?;
            if let Mapping::Mapped(extent @ Extent { unwritten: false, .. }) = mapping {
                let part = self.bytes_within(&bytes, extent.first..extent.end());
                self.cache.zero_data(self.place_in(extent, part.start), part.end - part.start)?;
            }
            blocks.start = mapping.end();
        }
        Ok(())
    }

    /// Before a file grows to `size`: a power cut may have left bytes past its end.
    fn zero_tail(&self, inode: &Inode, size: u64) -> Result<()> {
        self.zero_stored(inode, inode.size()..size)
    }

    pub(super) fn resize(&mut self, inode: &mut Inode, size: u64) -> Result<()> {
        if size == 0 && inode.has(Flags::INLINE) {
            inode.set_size(0);
        }
        self.prepare_content(inode, Some(size))?;
        if size > inode.size() {
            self.zero_tail(inode, size)?;
            inode.set_size(size);
            return Ok(());
        }
        self.zero_stored(inode, size..self.geo.bytes(self.geo.end_block(size).0))?;
        // If this takes several transactions, the orphan list has the next mount finish it.
        let listed =
            self.is_too_big_for_one_step(inode).is_some() && !self.orphans.contains(&inode.ino);
        if listed {
            self.add_orphan(inode)?;
        }
        let old_size = inode.size();
        inode.set_size(size);
        let result = self.unmap(inode, self.geo.end_block(size)..FileBlock::END + 1);
        if result.is_err() {
            inode.set_size(old_size);
        }
        if listed {
            self.remove_orphan(inode)?;
        }
        result
    }

    pub(super) fn fallocate_file(
        &mut self,
        id: NodeId,
        offset: FileOffset,
        len: u64,
        mode: Fallocate,
    ) -> Result<()> {
        let mut inode = self.regular_file(id)?;
        let destructive = !matches!(mode, Fallocate::Allocate { .. });
        if inode.has(Flags::IMMUTABLE) || destructive && inode.has(Flags::APPEND) {
            return Err(Errno::PERM.into());
        } else if len == 0 {
            return Err(Errno::INVAL.into());
        }
        let now = self.options.clock.now();
        self.editing(&mut inode, |fs, inode| {
            let size = inode.size();
            match mode {
                Fallocate::PunchHole => {
                    // As in the kernel, a punch stops at the block that holds the end of the file.
                    let end =
                        offset.saturating_add(len).min(fs.geo.bytes(fs.geo.end_block(size).0));
                    fs.leave_inline(inode)?;
                    fs.punch(inode, offset..end)?;
                }
                Fallocate::Allocate { keep_size } | Fallocate::ZeroRange { keep_size } => {
                    let end = fs.prepare_content(inode, offset.checked_add(len))?;
                    // Only an extent can say that it lies past the end on purpose.
                    if keep_size
                        && !inode.has(Flags::EXTENTS)
                        && fs.geo.end_block(end) > fs.geo.end_block(size)
                    {
                        return Err(Errno::OPNOTSUPP.into());
                    }
                    fs.preallocate(inode, offset..end, keep_size, destructive)?;
                }
            }
            inode.touch(now);
            Ok(())
        })
    }

    fn punch(&mut self, inode: &mut Inode, bytes: Range<FileOffset>) -> Result<()> {
        let whole = self.geo.end_block(bytes.start)..self.geo.block_of(bytes.end);
        if !bytes.is_empty() && !whole.is_empty() {
            self.unmap(inode, whole)?;
        }
        self.zero_stored(inode, bytes)
    }

    fn preallocate(
        &mut self,
        inode: &mut Inode,
        bytes: Range<FileOffset>,
        keep_size: bool,
        wipe: bool,
    ) -> Result<()> {
        let mut blocks = self.blocks_touching(&bytes);
        let has = inode.sectors(&self.geo) * 512 / self.geo.bytes(1);
        if (blocks.end - blocks.start).saturating_sub(has) > self.allowance(inode) {
            return Err(Errno::NOSPC.into());
        }
        if wipe {
            self.zero_stored(inode, bytes.clone())?;
        }
        if !keep_size {
            self.zero_tail(inode, bytes.end)?;
        }
        let unwritten = inode.has(Flags::EXTENTS);
        let clear = |fs: &Self, Extent { run, .. }| match unwritten {
            true => Ok(()),
            false => fs.cache.zero_data(fs.geo.offset(run.start), fs.geo.bytes(run.len)),
        };
        while !blocks.is_empty() {
            let (start, mapping) = (blocks.start, self.map(inode, blocks.clone())?);
            let mut step = Ok(());
            match mapping {
                Mapping::Hole(end) => {
                    step = self.fill_hole(inode, start..end, unwritten, &mut blocks.start, clear)
                }
                Mapping::Mapped(extent) => blocks.start = extent.end(),
            }
            if !keep_size && blocks.start > start {
                inode.set_size(inode.size().max(bytes.end.min(self.geo.bytes(blocks.start.0))));
            }
            step?;
            self.commit_if_due(inode)?;
        }
        Ok(())
    }
}
