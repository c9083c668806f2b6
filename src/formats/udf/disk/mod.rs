//! The structures on disk, and the tag that starts each descriptor. There is no I/O here.

pub mod file;
pub mod text;
pub mod volume;

use crc::{CRC_16_XMODEM, Crc};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, KnownLayout};

pub static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

/// The descriptor tag, 3/7.2.
#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Tag {
    pub tag_identifier: U16,
    descriptor_version: U16,
    tag_checksum: u8,
    _reserved: u8,
    _tag_serial_number: U16,
    descriptor_crc: U16,
    descriptor_crc_length: U16,
    pub tag_location: U32,
}

impl Tag {
    /// The tag at the start of `bytes`, if its version and its own checksum are right.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let tag: Self = parse(bytes, 0)?;
        let sum = bytes[..size_of::<Self>()].iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte));
        let is_valid = sum.wrapping_sub(tag.tag_checksum) == tag.tag_checksum
            && matches!(tag.descriptor_version.get(), 2 | 3);
        is_valid.then_some(tag)
    }

    /// As in Linux, a CRC that covers more than `bytes` is not checked.
    pub fn has_valid_crc(&self, bytes: &[u8]) -> bool {
        let covered = bytes[size_of::<Self>()..].get(..self.descriptor_crc_length.get().into());
        covered.is_none_or(|covered| CRC.checksum(covered) == self.descriptor_crc.get())
    }
}

/// The tag identifier of the descriptor in `bytes`, if it is whole and belongs at `location`.
pub fn identify(bytes: &[u8], location: u32) -> Option<u16> {
    let tag = Tag::of(bytes).filter(|tag| tag.tag_location.get() == location)?;
    tag.has_valid_crc(bytes).then(|| tag.tag_identifier.get())
}

/// The structure at byte `at`, if it fits.
pub fn parse<T: FromBytes>(bytes: &[u8], at: usize) -> Option<T> {
    T::read_from_prefix(bytes.get(at..)?).ok().map(|(found, _)| found)
}

/// A logical block of the partition with this reference number: `lb_addr`, 4/7.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub partition: u16,
    pub block: u32,
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "block {} of UDF partition {}", self.block, self.partition)
    }
}

/// `long_ad`, 4/14.14.2.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct LongAd {
    pub extent_length: U32,
    logical_block_number: U32,
    partition_reference_number: U16,
    _implementation_use: [u8; 6],
}

impl LongAd {
    pub fn address(&self) -> Address {
        Address {
            partition: self.partition_reference_number.get(),
            block: self.logical_block_number.get(),
        }
    }
}

/// `extent_ad`, 3/7.1, and `short_ad`, 4/14.14.1, which have one shape.
#[derive(Clone, Copy, PartialEq, FromBytes)]
#[repr(C)]
pub struct ShortAd {
    pub extent_length: U32,
    pub extent_location: U32,
}
