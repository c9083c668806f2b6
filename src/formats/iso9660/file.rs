//! Reads a file's data: as it is stored, or through zisofs.

use miniz_oxide::inflate::decompress_slice_iter_to_slice;
use zerocopy::little_endian::U32;
use zerocopy::{FromZeros, IntoBytes};

use super::disk::rock_ridge::Compression;
use super::node::NodeRecord;
use super::volume::{Volume, damaged_record};
use crate::error::{Errno, Error, Result};
use crate::fs::{FileOffset, Kind};

impl Volume {
    pub fn read_file(
        &self,
        node: &NodeRecord,
        offset: FileOffset,
        buf: &mut [u8],
    ) -> Result<usize> {
        match node.kind {
            Kind::File => {}
            Kind::Directory => return Err(Errno::ISDIR.into()),
            _ => return Err(Errno::INVAL.into()),
        }
        let refuse = |how| {
            Err(Error::Unsupported(format!(
                "the file is {how}, which platterfs does not read: extract it with `xorriso`"
            )))
        };
        let len = FileOffset(node.size()).saturating_sub(offset).min(buf.len() as u64) as usize;
        match node.entries.compression {
            _ if node.record.header.is_interleaved() => refuse("interleaved"),
            _ if node.entries.is_sparse => refuse("stored in Rock Ridge's sparse form"),
            Some(zisofs) if zisofs.algorithm != *b"pz" => refuse("compressed with zisofs2"),
            Some(zisofs) => self.read_compressed(node, zisofs, offset, &mut buf[..len]),
            None => self.read_stored(node, offset, &mut buf[..len]),
        }?;
        Ok(len)
    }

    fn read_stored(&self, node: &NodeRecord, offset: FileOffset, mut buf: &mut [u8]) -> Result<()> {
        let mut skip = offset - FileOffset::START;
        for extent in &node.extents {
            let extent_len = extent.end - extent.start;
            let len = extent_len.saturating_sub(skip).min(buf.len() as u64);
            let (part, rest) = buf.split_at_mut(len as usize);
            if len > 0 {
                self.cache.read_data(extent.start + skip, part)?;
            }
            (skip, buf) = (skip.saturating_sub(extent_len), rest);
        }
        match buf {
            [] => Ok(()),
            _ => Err(damaged_record(node.at, "the compressed file points past its own end")),
        }
    }

    /// Reads a zisofs file. After its header comes a table of block offsets, with one more for the end.
    fn read_compressed(
        &self,
        node: &NodeRecord,
        zisofs: Compression,
        mut offset: FileOffset,
        mut buf: &mut [u8],
    ) -> Result<()> {
        if !(15..=17).contains(&zisofs.block_size_log2) {
            return Err(damaged_record(node.at, "its zisofs block size is invalid"));
        }
        let block_size = 1u64 << zisofs.block_size_log2;
        let (mut packed, mut block) = (Vec::new(), vec![0; block_size as usize]);
        while !buf.is_empty() {
            let index = offset.block(block_size);
            let within = offset.within_block(block_size) as usize;
            let damaged = || damaged_record(node.at, format!("zisofs block {index} is corrupt"));
            let mut bounds = <[U32; 2]>::new_zeroed();
            self.read_stored(
                node,
                FileOffset((u64::from(zisofs.header_len) + index) * 4),
                bounds.as_mut_bytes(),
            )?;
            let [start, end] = bounds.map(|bound| u64::from(bound.get()));
            let len =
                end.checked_sub(start).filter(|len| *len <= 2 * block_size).ok_or_else(damaged)?;
            if len == 0 {
                block.fill(0);
            } else {
                packed.resize(len as usize, 0);
                self.read_stored(node, FileOffset(start), &mut packed)?;
                let expected = block_size.min(node.size() - index * block_size) as usize;
                let input = std::iter::once(&packed[..]);
                let unpacked = decompress_slice_iter_to_slice(&mut block, input, true, false);
                unpacked.ok().filter(|len| *len >= expected).ok_or_else(damaged)?;
            }
            let (part, rest) = buf.split_at_mut(buf.len().min(block.len() - within));
            part.copy_from_slice(&block[within..within + part.len()]);
            (offset, buf) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }
}
