//! Reading and seeking in a file, given its extents.

use super::{Framing, Inode, Mapper, Source, Storage};
use crate::codec::DecodeError;
use crate::error::{Errno, Error, Result};
use crate::fs::{FileOffset, Seek};

fn copy(storage: &Storage, source: Source, out: &mut [u8]) -> Result<()> {
    match source {
        Source::Hole => out.fill(0),
        Source::Plain(at) => storage.read(at, out)?,
        Source::Decoded(block, skip) => out.copy_from_slice(&block[skip as usize..][..out.len()]),
        // Caching a cheap unit that is wanted whole would cost more than decoding it again.
        Source::Encoded(unit, 0)
            if unit.is_cheap()
                && unit.framing == Framing::PaddedPrefix
                && out.len() == unit.len as usize =>
        {
            unit.decode_into(&*storage.device, out)?;
        }
        Source::Encoded(unit, skip) => {
            let block = storage.decoded(unit)?;
            let part = block.get(skip as usize..).and_then(|rest| rest.get(..out.len()));
            out.copy_from_slice(part.ok_or_else(|| unit.damage(DecodeError::TooShort))?);
        }
    }
    Ok(())
}

/// Returns how much of `buf` was filled, which is less only at the end of the file.
pub fn read<M: Mapper>(mapper: &M, file: &M::Inode, offset: u64, buf: &mut [u8]) -> Result<usize> {
    let len = file.attr().size.saturating_sub(offset).min(buf.len() as u64);
    if len == 0 {
        return Ok(0);
    }
    let end = offset + len;
    let mut at = offset;
    mapper.extents(file, offset, &mut |extent| {
        if !extent.range.contains(&at) {
            return Ok(false);
        }
        let part_end = extent.range.end.min(end);
        let out = &mut buf[(at - offset) as usize..(part_end - offset) as usize];
        copy(mapper.storage(), extent.source_at(at), out)?;
        at = part_end;
        Ok(at < end)
    })?;
    if at < end {
        let place = format!("inode {}", file.attr().id.0);
        return Err(Error::damage(place, format_args!("its map has no entry for byte {at}")));
    }
    Ok(len as usize)
}

pub fn seek<M: Mapper>(
    mapper: &M,
    file: &M::Inode,
    FileOffset(offset): FileOffset,
    target: Seek,
) -> Result<FileOffset> {
    let size = file.attr().size;
    if offset >= size {
        return Err(Errno::NXIO.into());
    } else if !file.may_have_holes() {
        return Ok(FileOffset(if target == Seek::Data { offset } else { size }));
    }
    let mut found = None;
    mapper.extents(file, offset, &mut |extent| {
        if matches!(extent.source, Source::Hole) == (target == Seek::Hole) {
            found = Some(extent.range.start.max(offset));
        }
        Ok(found.is_none())
    })?;
    let found = found.or((target == Seek::Hole).then_some(size));
    found.map(FileOffset).ok_or_else(|| Errno::NXIO.into())
}
