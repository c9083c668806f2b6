//! The on-disk structures of ext2, ext3 and ext4. Nothing here does I/O.
//!
//! Each field's comment gives its name in the specification, so a search for that name finds it.

pub mod acl;
pub mod casefold;
pub mod checksum;
mod clusters;
pub mod descriptor;
pub mod directory;
pub mod extent;
pub mod features;
pub mod geometry;
pub mod hash;
pub mod index;
pub mod inode;
pub mod leaf;
pub mod mmp;
pub mod quota;
pub mod superblock;
pub mod xattr;

use std::fmt;
use std::ops::{Add, Sub};

use zerocopy::FromBytes;
use zerocopy::little_endian::U32;

use crate::fs::NodeId;

/// An inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u32);

impl Ino {
    pub const NONE: Self = Self(0);
    pub const BAD_BLOCKS: Self = Self(1);
    pub const ROOT: Self = Self(2);
    pub const RESIZE: Self = Self(7);
    pub const JOURNAL: Self = Self(8);
}

impl From<Ino> for NodeId {
    fn from(ino: Ino) -> Self {
        Self(ino.0.into())
    }
}

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "inode {}", self.0)
    }
}

/// The number of a block group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Group(pub u32);

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "group {}", self.0)
    }
}

/// The number of a block within a file. Blocks of the volume are `Cluster`s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileBlock(pub u64);

impl FileBlock {
    /// No file has this block or a later one.
    pub const END: Self = Self(u32::MAX as u64);
}

impl Add<u64> for FileBlock {
    type Output = Self;
    fn add(self, count: u64) -> Self {
        Self(self.0 + count)
    }
}

impl Sub for FileBlock {
    type Output = u64;
    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

/// A description of what is wrong with a structure. The caller adds where the structure is.
pub type Flaw = &'static str;

pub fn le16(bytes: &[u8], at: usize) -> u16 {
    u16::from_le_bytes([bytes[at], bytes[at + 1]])
}

/// Decodes the structure at the start of `bytes`. It is all zeros if `bytes` is too short.
pub fn decode<T: FromBytes>(bytes: &[u8]) -> T {
    T::read_from_prefix(bytes).map_or_else(|_| T::new_zeroed(), |(value, _)| value)
}

/// The little-endian words of `bytes`, such as the pointers of an indirect block.
pub fn words(bytes: &[u8]) -> &[U32] {
    <[U32]>::ref_from_prefix(bytes).map_or(&[], |(words, _)| words)
}

pub fn put(bytes: &mut [u8], at: usize, value: &[u8]) {
    bytes[at..at + value.len()].copy_from_slice(value);
}

fn join(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}
