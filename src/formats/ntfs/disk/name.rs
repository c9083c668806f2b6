//! `$FILE_NAME`, and names as bytes for Linux.
//!
//! A name on disk is any sequence of 16-bit units. As in ntfs-3g, a surrogate without its partner
//! becomes three bytes, so that every name can be listed and looked up again.

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use super::attribute::FileAttributes;
use super::record::Reference;
use super::{read_at, slice_at};

/// The most units in a name.
pub const MAX_NAME: usize = 255;
const DOS_NAMESPACE: u8 = 2;

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct FileNameHeader {
    pub parent_directory: Reference,
    _times_and_sizes: [u8; 48],
    file_attributes: U32,
    _reparse_point_tag: U32,
    file_name_length: u8,
    file_name_type: u8,
}

pub struct FileName<'a> {
    pub header: FileNameHeader,
    /// UTF-16LE, and not empty.
    pub name: &'a [u8],
}

impl<'a> FileName<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header: FileNameHeader = read_at(bytes, 0)?;
        let len = 2 * usize::from(header.file_name_length);
        let name = slice_at(bytes, size_of::<FileNameHeader>(), len).filter(|_| len > 0)?;
        Some(Self { header, name })
    }

    /// Whether this is the 8.3 alias of a file that also has a long name.
    pub fn is_alias(&self) -> bool {
        self.header.file_name_type == DOS_NAMESPACE
    }

    pub fn attributes(&self) -> FileAttributes {
        FileAttributes::from_bits_retain(self.header.file_attributes.get())
    }

    /// The name as exactly one path component.
    pub fn component(&self) -> Vec<u8> {
        let mut name = to_bytes(self.name);
        let is_dots = matches!(&name[..], b"." | b"..");
        for byte in name.iter_mut().filter(|byte| is_dots || matches!(**byte, b'/' | 0)) {
            *byte = b'_';
        }
        name
    }
}

pub fn units(utf16: &[u8]) -> impl Iterator<Item = u16> + Clone {
    utf16.as_chunks().0.iter().map(|pair| u16::from_le_bytes(*pair))
}

pub fn to_bytes(utf16: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(utf16.len());
    for decoded in char::decode_utf16(units(utf16)) {
        match decoded {
            Ok(c) => bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
            Err(error) => {
                let unit = error.unpaired_surrogate();
                bytes.extend([0xed, 0x80 | (unit >> 6 & 63) as u8, 0x80 | (unit & 63) as u8]);
            }
        }
    }
    bytes
}

/// The inverse of [`to_bytes`], or `None` if no name on disk gives these bytes.
pub fn to_units(mut bytes: &[u8]) -> Option<Vec<u16>> {
    let mut units = Vec::with_capacity(bytes.len());
    while let Some(chunk) = bytes.utf8_chunks().next() {
        units.extend(chunk.valid().encode_utf16());
        bytes = match &bytes[chunk.valid().len()..] {
            [] => break,
            [0xed, high @ 0xa0..=0xbf, low @ 0x80..=0xbf, rest @ ..] => {
                units.push(0xd000 | u16::from(high & 63) << 6 | u16::from(low & 63));
                rest
            }
            _ => return None,
        };
    }
    Some(units)
}
