//! The structures on disk.

pub mod boot;
pub mod entry;
pub mod name;
pub mod set;
pub mod upcase;

/// The checksum of boot regions and up-case tables.
pub fn sum32(start: u32, bytes: &[u8]) -> u32 {
    bytes.iter().fold(start, |sum, byte| sum.rotate_right(1).wrapping_add((*byte).into()))
}

/// The checksum of entry sets and names.
pub fn sum16(start: u16, bytes: &[u8]) -> u16 {
    bytes.iter().fold(start, |sum, byte| sum.rotate_right(1).wrapping_add((*byte).into()))
}
