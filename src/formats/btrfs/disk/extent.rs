//! File extent items, which say where each range of a file is stored.

use std::ops::Range;

use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Logical;
use super::key::Key;
use crate::error::{Error, Result};

/// `BTRFS_MAX_COMPRESSED` and `BTRFS_MAX_UNCOMPRESSED`.
pub const MAX_COMPRESSED_EXTENT: usize = 128 << 10;

const INLINE: u8 = 0;
const REGULAR: u8 = 1;
const PREALLOC: u8 = 2;

/// The start of `btrfs_file_extent_item`. Inline data or a [`DiskPart`] follows it.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    _generation: U64,
    ram_bytes: U64,
    compression: u8,
    encryption: u8,
    other_encoding: U16,
    extent_type: u8,
}

/// The end of `btrfs_file_extent_item`. The file uses `num_bytes` of the extent, from `offset` on.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct DiskPart {
    disk_bytenr: U64,
    disk_num_bytes: U64,
    offset: U64,
    num_bytes: U64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Zlib,
    Lzo,
    Zstd,
}

/// A compressed extent as it lies on the disk.
#[derive(Clone, Copy)]
pub struct Packed {
    pub at: Logical,
    pub len: usize,
    pub compression: Compression,
}

#[derive(Clone, Copy)]
pub enum Storage<'a> {
    Hole,
    /// Space that is allocated, and reads as zeros.
    Preallocated,
    Inline(&'a [u8], Option<Compression>),
    /// The address of the range's first byte.
    Plain(Logical),
    /// The range starts `skip` bytes into the decompressed extent.
    Compressed {
        packed: Packed,
        skip: usize,
    },
}

pub struct FileExtent<'a> {
    /// Its bytes in the file.
    pub range: Range<u64>,
    pub storage: Storage<'a>,
}

fn compression(header: &Header) -> Result<Option<Compression>> {
    let unsupported = |what: String| {
        Error::Unsupported(format!("the file {what}, which platterfs does not read"))
    };
    match header.compression {
        _ if header.encryption != 0 || header.other_encoding != 0 => {
            Err(unsupported("has an encrypted or encoded extent".into()))
        }
        0 => Ok(None),
        1 => Ok(Some(Compression::Zlib)),
        2 => Ok(Some(Compression::Lzo)),
        3 => Ok(Some(Compression::Zstd)),
        other => Err(unsupported(format!("uses the unknown compression type {other}"))),
    }
}

impl<'a> FileExtent<'a> {
    pub fn parse(key: Key, item: &'a [u8], sector_size: u64) -> Result<Self> {
        const LIMIT: u64 = MAX_COMPRESSED_EXTENT as u64;
        let (header, rest) = key.parse::<Header>(item)?;
        let compression = compression(&header)?;
        if header.extent_type == INLINE {
            let len = header.ram_bytes.get();
            if key.offset != 0 || len > LIMIT || compression.is_none() && len != rest.len() as u64 {
                return Err(key.damage("the inline extent has a wrong offset or length"));
            }
            return Ok(Self { range: 0..len, storage: Storage::Inline(rest, compression) });
        }
        let (part, _) = key.parse::<DiskPart>(rest)?;
        let at = Logical(part.disk_bytenr.get());
        let stored = part.disk_num_bytes.get();
        let skip = part.offset.get();
        let len = part.num_bytes.get();
        let is_aligned = (key.offset | at.0 | stored | skip | len).is_multiple_of(sector_size);
        let end = key.offset.checked_add(len).filter(|_| is_aligned);
        let end = end.ok_or_else(|| key.damage("the extent is misaligned or too long"))?;
        let used_end = skip.saturating_add(len);
        let storage = match (header.extent_type, compression) {
            (REGULAR | PREALLOC, _) if at.0 == 0 => Storage::Hole,
            (PREALLOC, _) => Storage::Preallocated,
            (REGULAR, None) if used_end <= stored => Storage::Plain(at.plus(skip)),
            (REGULAR, Some(compression)) if used_end <= LIMIT && stored <= LIMIT => {
                let packed = Packed { at, len: stored as usize, compression };
                Storage::Compressed { packed, skip: skip as usize }
            }
            (REGULAR, _) => return Err(key.damage("it uses more bytes than its extent has")),
            _ => return Err(key.damage("its extent type is unknown")),
        };
        Ok(Self { range: key.offset..end, storage })
    }

    /// Whether `SEEK_DATA` stops in it.
    pub fn is_data(&self) -> bool {
        !matches!(self.storage, Storage::Hole | Storage::Preallocated)
    }
}

/// The item for `part` of the file, which lies within the range of `item`. It must not be inline.
pub fn cut(key: Key, item: &[u8], part: Range<u64>) -> Result<Vec<u8>> {
    let (header, rest) = key.parse::<Header>(item)?;
    let (mut disk_part, _) = key.parse::<DiskPart>(rest)?;
    disk_part.offset = disk_part.offset.get().saturating_add(part.start - key.offset).into();
    disk_part.num_bytes = (part.end - part.start).into();
    Ok([header.as_bytes(), disk_part.as_bytes()].concat())
}
