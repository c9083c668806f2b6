//! The on-disk structures of the jbd2 journal. They are big-endian.
//!
//! <https://docs.kernel.org/filesystems/ext4/globals.html#journal-jbd2>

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

/// `journal_header_t`, which starts every journal block except logged data.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    /// `h_magic`
    magic: [u8; 4],
    /// `h_blocktype`
    kind: U32,
    /// `h_sequence`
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
    /// `s_header`
    pub header: Header,
    /// `s_blocksize`
    pub block_size: U32,
    /// `s_maxlen`
    pub len: U32,
    /// `s_first`: the first block of the ring.
    pub first: U32,
    /// `s_sequence`: the number of the oldest transaction.
    pub sequence: U32,
    /// `s_start`: the block at which the oldest transaction starts, or 0 if the log is empty.
    pub start: U32,
    /// `s_errno`
    pub errno: U32,
    /// `s_feature_compat`. A version 1 superblock ends before this field.
    pub compat: U32,
    /// `s_feature_incompat`
    pub incompat: U32,
    /// `s_feature_ro_compat`
    pub read_only_compat: U32,
    /// `s_uuid`
    pub uuid: [u8; 16],
    /// `s_nr_users`
    pub users: U32,
    /// `s_dynsuper`, `s_max_transaction`, `s_max_trans_data`
    _limits: [U32; 3],
    /// `s_checksum_type`
    pub checksum_type: u8,
    _padding: [u8; 3],
    /// `s_num_fc_blocks`
    pub fast_commit_blocks: U32,
    /// `s_head`, `s_padding`
    _reserved: [u8; 164],
    /// `s_checksum`
    pub checksum: U32,
    /// `s_users`
    _user_ids: [u8; 768],
}

const _: () = assert!(size_of::<Superblock>() == 1024);

impl Superblock {
    pub fn right_checksum(&self) -> u32 {
        Crc::START.feed_around(self.as_bytes(), offset_of!(Self, checksum), 4).0
    }

    /// Converts it to version 1, with zeros in the fields that only version 2 has.
    pub fn make_old(&mut self) {
        self.header = Header::new(BlockType::OldSuperblock, Sequence(0));
        self.as_mut_bytes()[offset_of!(Self, compat)..].fill(0);
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Commit {
    pub header: Header,
    /// `h_chksum_type`: not zero if `checksum` is that of [`CHECKSUM_V1`].
    pub checksum_type: u8,
    /// `h_chksum_size`, `h_padding`
    _checksum_size: [u8; 3],
    /// `h_chksum`
    pub checksum: U32,
    _more_checksums: [U32; 7],
    /// `h_commit_sec`
    pub seconds: U64,
}

impl Commit {
    pub const CHECKSUM_AT: usize = offset_of!(Self, checksum);
}

/// `jbd2_journal_revoke_header_t`. The revoked block numbers follow.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Revoke {
    /// `r_header`
    _header: Header,
    /// `r_count`: the offset in the block at which the block numbers end.
    pub end: U32,
}

/// `journal_block_tag3_t`, the longest form of a descriptor's tag. The other forms are prefixes of
/// it.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct RawTag {
    /// `t_blocknr`
    pub target_low: U32,
    /// `t_checksum` of the older tag form.
    pub checksum_v2: U16,
    /// `t_flags`
    pub flags: U16,
    /// `t_blocknr_high`
    pub target_high: U32,
    /// `t_checksum`
    pub checksum_v3: U32,
}

/// Decodes the structure at the start of `bytes`, padded with zeros if `bytes` is too short.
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
