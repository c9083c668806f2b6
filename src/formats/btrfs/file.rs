//! Reads the content of files and symlinks, and finds their holes.

use std::ops::Range;

use super::compression::decompress;
use super::disk::Logical;
use super::disk::extent::{FileExtent, MAX_COMPRESSED_EXTENT, Packed, Storage};
use super::disk::inode::InodeItem;
use super::disk::key::{Key, item_type};
use super::ids::InodeId;
use super::store::{Store, damaged_data};
use super::tree::Flow;
use super::volume::{Volume, damaged_inode};
use crate::error::{Errno, Result};
use crate::fs::Seek;

/// A read of this many bytes is taken for a part of a sequential pass through the file.
const LONG_READ: usize = 64 << 10;
/// Decompression runs ahead of such a read by this many times its length.
const AHEAD_FACTOR: usize = 4;

pub struct File<'a> {
    volume: &'a Volume,
    id: InodeId,
    pub inode: InodeItem,
}

impl Packed {
    fn cache_key(self, has_checksums: bool) -> (u64, u64) {
        let how = (self.compression as u64) << 1 | u64::from(has_checksums);
        (self.at.0, (self.len as u64) << 8 | how)
    }

    fn read(self, store: &Store, has_checksums: bool) -> Result<Vec<u8>> {
        let mut input = vec![0; self.len];
        store.read_sectors(self.at, &mut input, has_checksums)?;
        decompress(self.compression, &input, store.sector_size)
            .map_err(|error| damaged_data(self.at, error))
    }
}

/// Fills `buf` from `source` after `skip` bytes, and with zeros where `source` has ended.
fn copy_padded(source: &[u8], skip: usize, buf: &mut [u8]) {
    let source = source.get(skip..).unwrap_or_default();
    let (copied, rest) = buf.split_at_mut(source.len().min(buf.len()));
    copied.copy_from_slice(&source[..copied.len()]);
    rest.fill(0);
}

impl<'a> File<'a> {
    pub fn open(volume: &'a Volume, id: InodeId) -> Result<Self> {
        Ok(Self { volume, id, inode: volume.inode(id)? })
    }

    /// Visits the extents that share bytes with `range`, which is not empty.
    fn scan(
        &self,
        range: Range<u64>,
        mut visit: impl FnMut(FileExtent<'_>) -> Result<Flow>,
    ) -> Result<()> {
        let first = Key::new(self.id.number, item_type::EXTENT_DATA, range.start);
        let mut previous_end = 0;
        let tree = self.volume.tree(self.id.subvolume)?;
        tree.scan_covering(first..=first.at(range.end - 1), |key, item| {
            let extent = FileExtent::parse(key, item, self.volume.sector_size())?;
            if extent.range.start < previous_end {
                return Err(damaged_inode(self.id, "two of its extents overlap"));
            }
            previous_end = extent.range.end;
            let is_outside = extent.range.end <= range.start || extent.range.is_empty();
            if is_outside { Ok(Flow::Continue(())) } else { visit(extent) }
        })
    }

    pub fn read(&self, offset: u64, buf: &mut [u8]) -> Result<usize> {
        let len = self.inode.size.get().saturating_sub(offset).min(buf.len() as u64) as usize;
        if len == 0 {
            return Ok(0);
        }
        let end = offset + len as u64;
        let mut filled = 0;
        let mut should_decode_ahead = len >= LONG_READ;
        self.scan(offset..end, |extent| {
            let is_compressed = matches!(extent.storage, Storage::Compressed { .. });
            if is_compressed && std::mem::take(&mut should_decode_ahead) {
                let distance = (len * AHEAD_FACTOR).min(self.volume.extents.window());
                self.decode_ahead(extent.range.end..end.saturating_add(distance as u64));
            }
            let start = extent.range.start.max(offset);
            let part = (start - offset) as usize..(extent.range.end.min(end) - offset) as usize;
            // With the no-holes feature, a hole has no item.
            buf[filled..part.start].fill(0);
            filled = part.end;
            self.read_extent(extent.storage, start - extent.range.start, &mut buf[part])?;
            Ok(Flow::Continue(()))
        })?;
        buf[filled..len].fill(0);
        Ok(len)
    }

    /// Fills `buf` with the bytes that start `within` bytes into an extent's range.
    fn read_extent(&self, storage: Storage<'_>, within: u64, buf: &mut [u8]) -> Result<()> {
        let store = &*self.volume.store;
        match storage {
            Storage::Hole | Storage::Preallocated => buf.fill(0),
            Storage::Inline(bytes, None) => copy_padded(bytes, within as usize, buf),
            Storage::Inline(bytes, Some(compression)) => {
                let bytes = decompress(compression, bytes, store.sector_size)
                    .map_err(|error| damaged_inode(self.id, &error.to_string()))?;
                copy_padded(&bytes, within as usize, buf);
            }
            Storage::Plain(at) => self.read_plain(at.plus(within), buf)?,
            Storage::Compressed { packed, skip } => {
                let has_checksums = self.inode.has_data_checksums();
                let read = || packed.read(store, has_checksums);
                let bytes = self.volume.extents.get(packed.cache_key(has_checksums), read)?;
                copy_padded(&bytes, skip + within as usize, buf);
            }
        }
        Ok(())
    }

    /// A checksum covers a whole sector, so a read of a part of one goes through a buffer.
    fn read_plain(&self, at: Logical, buf: &mut [u8]) -> Result<()> {
        let store = &*self.volume.store;
        let has_checksums = self.inode.has_data_checksums();
        let head = (at.0 % self.volume.sector_size()) as usize;
        if !has_checksums || head == 0 && buf.len().is_multiple_of(store.sector_size) {
            return store.read_sectors(at, buf, has_checksums);
        }
        let mut sectors = vec![0; (head + buf.len()).next_multiple_of(store.sector_size)];
        store.read_sectors(Logical(at.0 - head as u64), &mut sectors, true)?;
        buf.copy_from_slice(&sectors[head..][..buf.len()]);
        Ok(())
    }

    /// Has other threads decompress the extents of `range`.
    fn decode_ahead(&self, range: Range<u64>) {
        let range = range.start..range.end.min(self.inode.size.get());
        if range.is_empty() {
            return;
        }
        let has_checksums = self.inode.has_data_checksums();
        // The read that needs a damaged extent reports it.
        let _ = self.scan(range, |extent| {
            if let Storage::Compressed { packed, .. } = extent.storage {
                let store = self.volume.store.clone();
                let read = move || packed.read(&store, has_checksums).ok();
                let key = packed.cache_key(has_checksums);
                self.volume.extents.decode_ahead(key, MAX_COMPRESSED_EXTENT, read);
            }
            Ok(Flow::Continue(()))
        });
    }

    /// As under Linux, preallocated space is a hole, and an inline extent fills its sector.
    pub fn seek(&self, offset: u64, target: Seek) -> Result<u64> {
        let size = self.inode.size.get();
        if offset >= size {
            return Err(Errno::NXIO.into());
        }
        let sector_size = self.volume.sector_size();
        let mut data = None;
        let mut hole = offset;
        self.scan(offset - offset % sector_size..size, |extent| {
            match target {
                Seek::Data if extent.is_data() => {
                    data = Some(extent.range.start.max(offset));
                    return Ok(Flow::Break(()));
                }
                Seek::Data => {}
                Seek::Hole if extent.is_data() && extent.range.start <= hole => {
                    hole = extent.range.end.next_multiple_of(sector_size);
                }
                Seek::Hole => return Ok(Flow::Break(())),
            }
            Ok(Flow::Continue(()))
        })?;
        match target {
            Seek::Data => data.ok_or(Errno::NXIO.into()),
            Seek::Hole => Ok(hole.min(size)),
        }
    }

    /// The target of a symlink, which is its content up to any NUL.
    pub fn link_target(&self) -> Result<Vec<u8>> {
        const PATH_MAX: u64 = 4096;
        let mut target = vec![0; self.inode.size.get().min(PATH_MAX) as usize];
        self.read(0, &mut target)?;
        target.truncate(target.iter().position(|byte| *byte == 0).unwrap_or(target.len()));
        if target.is_empty() || target.len() as u64 == PATH_MAX {
            return Err(damaged_inode(self.id, "the symlink's target is empty or too long"));
        }
        Ok(target)
    }
}
