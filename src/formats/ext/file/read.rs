//! Reading the content of files and symlinks.

use std::ops::Range;

use crate::device::ByteOffset;
use crate::error::{Errno, Result};

use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::extent::Extent;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::map::{self, Mapping};
use crate::formats::ext::volume::Volume;
use crate::fs::{FileOffset, Kind, Seek};

pub fn blocks_touching(vol: &Volume, bytes: &Range<FileOffset>) -> Range<FileBlock> {
    vol.geo.block_of(bytes.start)..vol.geo.block_from(bytes.end)
}

/// The part of `bytes` that lies in `blocks`.
pub fn bytes_within(
    vol: &Volume,
    bytes: &Range<FileOffset>,
    blocks: Range<FileBlock>,
) -> Range<FileOffset> {
    bytes.start.max(vol.geo.start_of(blocks.start))..bytes.end.min(vol.geo.start_of(blocks.end))
}

pub fn place_in(vol: &Volume, extent: Extent, offset: FileOffset) -> ByteOffset {
    vol.geo.offset(extent.run.start) + (offset - vol.geo.start_of(extent.first))
}

pub fn read_content(
    vol: &Volume,
    inode: &Inode,
    offset: FileOffset,
    buf: &mut [u8],
) -> Result<usize> {
    let len = inode.end().saturating_sub(offset).min(buf.len() as u64) as usize;
    if len == 0 {
        return Ok(0);
    } else if inode.has(Flags::INLINE) {
        let content = map::inline_content(inode)?;
        let stored = content.iter().skip(offset.0 as usize).chain(std::iter::repeat(&0));
        buf[..len].iter_mut().zip(stored).for_each(|(to, from)| *to = *from);
        return Ok(len);
    }
    let bytes = offset.span(len as u64);
    let mut blocks = blocks_touching(vol, &bytes);
    while !blocks.is_empty() {
        let mapping = map::mapping_at(vol, inode, blocks.clone())?;
        let part = bytes_within(vol, &bytes, blocks.start..mapping.end());
        let target = &mut buf[offset.indices_of(&part)];
        match mapping {
            Mapping::Mapped(extent) if !extent.unwritten => {
                vol.cache.read_data(place_in(vol, extent, part.start), target)?;
            }
            _ => target.fill(0),
        }
        blocks.start = mapping.end();
    }
    Ok(len)
}

pub fn seek_content(
    vol: &Volume,
    inode: &Inode,
    offset: FileOffset,
    target: Seek,
) -> Result<FileOffset> {
    let end = inode.end();
    let mut blocks = blocks_touching(vol, &(offset..end));
    while offset < end && !blocks.is_empty() {
        let mapping = if inode.has(Flags::INLINE) {
            None
        } else {
            Some(map::mapping_at(vol, inode, blocks.clone())?)
        };
        let is_data =
            matches!(mapping, None | Some(Mapping::Mapped(Extent { unwritten: false, .. })));
        if is_data == (target == Seek::Data) {
            return Ok(offset.max(vol.geo.start_of(blocks.start)));
        }
        blocks.start = mapping.map_or(blocks.end, Mapping::end);
    }
    if offset < end && target == Seek::Hole { Ok(end) } else { Err(Errno::NXIO.into()) }
}

pub fn read_symlink(vol: &Volume, inode: &Inode) -> Result<Vec<u8>> {
    if inode.kind() != Some(Kind::Symlink) {
        return Err(Errno::INVAL.into());
    }
    let len = inode.size().min(vol.geo.bytes(1)) as usize;
    let mut target = vec![0; len];
    match inode.has_block_map() || inode.has(Flags::INLINE) {
        true => _ = read_content(vol, inode, FileOffset::START, &mut target)?,
        false => target.copy_from_slice(&inode.map[..len]),
    }
    match len == 0 || len == vol.geo.block_size || target.contains(&0) {
        true => Err(inode.damage("the symlink's target is empty, too long or contains NUL")),
        false => Ok(target),
    }
}
