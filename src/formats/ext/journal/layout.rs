//! The journal's own blocks as they lie on disk. They are big-endian.

use std::mem::offset_of;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use crate::formats::ext::disk::checksum::Crc;
use crate::formats::ext::disk::put;

pub const MAGIC: [u8; 4] = 0xc03b_3998u32.to_be_bytes();
/// The compatible feature: a CRC-32 of each transaction in its commit block.
pub const CHECKSUM_V1: u32 = 1;
pub const CRC32C: u8 = 4;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub struct Incompat: u32 {
        const REVOKE = 0x1;
        const WIDE = 0x2;
        const ASYNC_COMMIT = 0x4;
        const CHECKSUM_V2 = 0x8;
        const CHECKSUM_V3 = 0x10;
        const FAST_COMMIT = 0x20;
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BlockType {
    Descriptor = 1,
    Commit = 2,
    OldSuperblock = 3,
    Superblock = 4,
    Revoke = 5,
}

/// The number of a transaction. It wraps around.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Sequence(pub u32);

impl Sequence {
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// How each of the journal's own blocks starts.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    magic: [u8; 4],
    kind: U32,
    sequence: U32,
}

impl Header {
    pub fn new(kind: BlockType, sequence: Sequence) -> Self {
        Self { magic: MAGIC, kind: (kind as u32).into(), sequence: sequence.0.into() }
    }

    pub fn kind(&self) -> Option<BlockType> {
        use BlockType::*;
        let mut all = [Descriptor, Commit, OldSuperblock, Superblock, Revoke].into_iter();
        all.find(|kind| self.magic == MAGIC && *kind as u32 == self.kind.get())
    }

    pub fn sequence(&self) -> Sequence {
        Sequence(self.sequence.get())
    }
}

#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Superblock {
    pub header: Header,
    pub block_size: U32,
    pub len: U32,
    /// The first block of the ring.
    pub first: U32,
    /// The oldest transaction, and where it starts. That is 0 if the log is empty.
    pub sequence: U32,
    pub start: U32,
    pub errno: U32,
    /// The old kind of superblock ends before this.
    pub compat: U32,
    pub incompat: U32,
    pub read_only_compat: U32,
    pub uuid: [u8; 16],
    pub users: U32,
    _limits: [U32; 3],
    pub checksum_type: u8,
    _padding: [u8; 3],
    pub fast_commit_blocks: U32,
    _reserved: [u8; 164],
    pub checksum: U32,
    _user_ids: [u8; 768],
}

const _: () = assert!(size_of::<Superblock>() == 1024);

impl Superblock {
    pub fn right_checksum(&self) -> u32 {
        Crc::START.feed_around(self.as_bytes(), offset_of!(Self, checksum), 4).0
    }

    /// Makes it of the old kind, with zeros where the new kind has its fields.
    pub fn make_old(&mut self) {
        self.header = Header::new(BlockType::OldSuperblock, Sequence(0));
        self.as_mut_bytes()[offset_of!(Self, compat)..].fill(0);
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Commit {
    pub header: Header,
    /// Not zero if `checksum` is that of [`CHECKSUM_V1`].
    pub checksum_type: u8,
    _checksum_size: [u8; 3],
    pub checksum: U32,
    _more_checksums: [U32; 7],
    pub seconds: U64,
}

impl Commit {
    pub const CHECKSUM_AT: usize = offset_of!(Self, checksum);
}

/// Block numbers follow.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Revoke {
    _header: Header,
    /// Where they end, from the start of the block.
    pub end: U32,
}

/// The longest form of a descriptor's tag. The others are its start.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct RawTag {
    pub target_low: U32,
    pub checksum_v2: U16,
    pub flags: U16,
    pub target_high: U32,
    pub checksum_v3: U32,
}

/// The structure at the start of `bytes`, with zeros for what they lack of it.
pub fn read<T: FromBytes + IntoBytes>(bytes: &[u8]) -> T {
    let mut value: T = FromZeros::new_zeroed();
    put(value.as_mut_bytes(), 0, &bytes[..bytes.len().min(size_of::<T>())]);
    value
}

/// A block that starts with `value`.
pub fn block_of(size: usize, value: &(impl IntoBytes + Immutable)) -> Vec<u8> {
    let mut block = vec![0; size];
    put(&mut block, 0, value.as_bytes());
    block
}
