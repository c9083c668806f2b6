//! The structures on disk, and the arithmetic on them. There is no I/O here.

pub mod block;
pub mod inode;
pub mod superblock;

use zerocopy::{FromBytes, Immutable, KnownLayout};

/// The unit of disk addresses (`xfs_daddr_t`) and of the log, whatever the sector size.
pub const BASIC_BLOCK: u64 = 512;

/// The structure at byte `at`, if it fits.
pub fn view<T: FromBytes + KnownLayout + Immutable>(bytes: &[u8], at: usize) -> Option<&T> {
    T::ref_from_prefix(bytes.get(at..)?).ok().map(|(found, _)| found)
}

/// The `count` structures at byte `at`, if they fit.
pub fn array<T: FromBytes + Immutable>(bytes: &[u8], at: usize, count: usize) -> Option<&[T]> {
    <[T]>::ref_from_prefix_with_elems(bytes.get(at..)?, count).ok().map(|(found, _)| found)
}

/// A big-endian number of up to eight bytes.
pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// The CRC-32C of `bytes`, with the four bytes of the checksum at `field` taken as zero.
pub fn checksum(bytes: &[u8], field: usize) -> u32 {
    let before = crc32c::crc32c_append(crc32c::crc32c(&bytes[..field]), &[0; 4]);
    crc32c::crc32c_append(before, &bytes[field + 4..])
}

pub fn has_valid_checksum(bytes: &[u8], field: usize) -> bool {
    bytes[field..field + 4] == checksum(bytes, field).to_le_bytes()
}
