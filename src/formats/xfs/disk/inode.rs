//! An inode and its two forks: one for the data, and one for the extended attributes.

use std::fmt::Display;
use std::mem::offset_of;
use std::ops::Range;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::superblock::Superblock;
use super::{big_endian, checksum, has_valid_checksum};
use crate::error::{Error, Result};
use crate::fs::{Attr, Kind, NodeFlags, NodeId, Timestamp};

/// `xfs_dinode`. Before version 3 it ends at `di_crc`, and the data fork starts there.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Core {
    pub di_magic: [u8; 2],
    pub di_mode: U16,
    pub di_version: u8,
    pub di_format: u8,
    pub di_onlink: U16,
    pub di_uid: U32,
    pub di_gid: U32,
    pub di_nlink: U32,
    pub di_projid_lo: U16,
    pub di_projid_hi: U16,
    pub di_big_nextents: U64,
    pub di_atime: U64,
    pub di_mtime: U64,
    pub di_ctime: U64,
    pub di_size: U64,
    pub di_nblocks: U64,
    pub di_extsize: U32,
    /// With large extent counts, this is `di_big_anextents`.
    pub di_nextents: U32,
    pub di_anextents: U16,
    pub di_forkoff: u8,
    pub di_aformat: u8,
    pub di_dmevmask: U32,
    pub di_dmstate: U16,
    pub di_flags: U16,
    pub di_gen: U32,
    pub di_next_unlinked: U32,
    pub di_crc: [u8; 4],
    pub di_changecount: U64,
    pub di_lsn: U64,
    pub di_flags2: U64,
    pub di_cowextsize: U32,
    pub di_pad2: [u8; 12],
    pub di_crtime: U64,
    pub di_ino: U64,
    pub di_uuid: [u8; 16],
}

pub const MAGIC: [u8; 2] = *b"IN";
pub const FORMAT_LOCAL: u8 = 1;
pub const FORMAT_EXTENTS: u8 = 2;
pub const FORMAT_BTREE: u8 = 3;
const CRC_FIELD: usize = offset_of!(Core, di_crc);
const FLAG_REALTIME: u16 = 1;
const FLAG2_BIGTIME: u64 = 1 << 3;
const FLAG2_NREXT64: u64 = 1 << 4;
const FLAG2_METADATA: u64 = 1 << 5;
/// The bits of `di_flags` that `lsattr` shows, with their values there. The last two are `S` and `P`.
const SHOWN_FLAGS: [(u16, NodeFlags); 6] = [
    (0x8, NodeFlags::IMMUTABLE),
    (0x10, NodeFlags::APPEND),
    (0x40, NodeFlags::NOATIME),
    (0x80, NodeFlags::NODUMP),
    (0x20, NodeFlags::from_bits_retain(0x8)),
    (0x200, NodeFlags::from_bits_retain(0x2000_0000)),
];
const NANOSECONDS: u64 = 1_000_000_000;

impl Core {
    /// The core at the start of `bytes`. Fields past their end are zero.
    pub fn of(bytes: &[u8]) -> Self {
        let mut core = Self::new_zeroed();
        let len = bytes.len().min(size_of::<Self>());
        core.as_mut_bytes()[..len].copy_from_slice(&bytes[..len]);
        core
    }

    pub fn size_on_disk(&self) -> usize {
        if self.di_version >= 3 { size_of::<Self>() } else { CRC_FIELD }
    }

    fn has_flag2(&self, flag: u64) -> bool {
        self.di_version >= 3 && self.di_flags2.get() & flag != 0
    }

    pub fn has_big_times(&self) -> bool {
        self.has_flag2(FLAG2_BIGTIME)
    }

    /// Whether the inode is in the metadata directory tree, which users never see.
    pub fn is_metadata(&self) -> bool {
        self.has_flag2(FLAG2_METADATA)
    }

    pub fn is_realtime(&self) -> bool {
        self.di_flags.get() & FLAG_REALTIME != 0
    }

    pub fn project(&self) -> u32 {
        let id = u32::from(self.di_projid_hi.get()) << 16 | u32::from(self.di_projid_lo.get());
        if self.di_version == 1 { 0 } else { id }
    }

    /// The bytes of the data fork and of the attribute fork, if both lie within the inode.
    pub fn fork_ranges(&self, inode_size: usize) -> Option<[Range<usize>; 2]> {
        let start = self.size_on_disk();
        let split = match usize::from(self.di_forkoff) {
            0 => inode_size,
            offset => start + offset * 8,
        };
        (split <= inode_size).then_some([start..split, split..inode_size])
    }

    fn time(&self, stored: U64) -> Timestamp {
        let stored = stored.get();
        if self.has_big_times() {
            let secs = (stored / NANOSECONDS) as i64 + i64::from(i32::MIN);
            return Timestamp { secs, nanos: (stored % NANOSECONDS) as u32 };
        }
        let nanos = (stored as u32).min(NANOSECONDS as u32 - 1);
        Timestamp { secs: ((stored >> 32) as i32).into(), nanos }
    }
}

pub fn update_checksum(slot: &mut [u8]) {
    let crc = checksum(slot, CRC_FIELD);
    slot[CRC_FIELD..][..4].copy_from_slice(&crc.to_le_bytes());
}

/// An inode that is in use and has passed its checks.
pub struct Inode {
    pub number: u64,
    pub core: Core,
    pub kind: Kind,
    slot: Vec<u8>,
    forks: [Range<usize>; 2],
}

#[derive(Clone, Copy)]
pub struct Fork<'a> {
    /// The number of the inode.
    pub owner: u64,
    pub format: u8,
    pub extent_count: u64,
    pub bytes: &'a [u8],
}

pub fn damaged_inode(number: u64, what: impl Display) -> Error {
    Error::damage(format_args!("inode {number}"), what)
}

impl Inode {
    pub fn parse(superblock: &Superblock, number: u64, slot: Vec<u8>) -> Result<Self> {
        let damaged = |what: &str| damaged_inode(number, what);
        let core = Core::of(&slot);
        let versions = if superblock.is_v5() { 3..=3 } else { 1..=2 };
        if core.di_magic != MAGIC || !versions.contains(&core.di_version) {
            return Err(damaged("its magic number or version is wrong"));
        } else if superblock.is_v5() {
            if !has_valid_checksum(&slot, CRC_FIELD) {
                return Err(damaged("its checksum is wrong"));
            } else if core.di_ino.get() != number || core.di_uuid != *superblock.metadata_uuid() {
                return Err(damaged("it belongs at another position, or to another volume"));
            }
        }
        if i64::try_from(core.di_size.get()).is_err() {
            return Err(damaged("di_size is negative"));
        }
        let kind = Kind::from_mode(core.di_mode.get().into())
            .ok_or_else(|| damaged("it is free, or of no known kind"))?;
        let forks =
            core.fork_ranges(slot.len()).ok_or_else(|| damaged("di_forkoff is too large"))?;
        Ok(Self { number, core, kind, slot, forks })
    }

    pub fn size(&self) -> u64 {
        self.core.di_size.get()
    }

    pub fn data_fork(&self) -> Fork<'_> {
        let core = &self.core;
        let extent_count = match core.has_flag2(FLAG2_NREXT64) {
            true => core.di_big_nextents.get(),
            false => core.di_nextents.get().into(),
        };
        let bytes = &self.slot[self.forks[0].clone()];
        Fork { owner: self.number, format: core.di_format, extent_count, bytes }
    }

    /// `None` if the inode has no attributes.
    pub fn xattr_fork(&self) -> Option<Fork<'_>> {
        let core = &self.core;
        let extent_count = match core.has_flag2(FLAG2_NREXT64) {
            true => core.di_nextents.get().into(),
            false => core.di_anextents.get().into(),
        };
        let bytes = &self.slot[self.forks[1].clone()];
        let is_empty = bytes.is_empty() || core.di_aformat == FORMAT_EXTENTS && extent_count == 0;
        let fork = Fork { owner: self.number, format: core.di_aformat, extent_count, bytes };
        (!is_empty).then_some(fork)
    }

    /// The content of a directory or symlink that lies in the inode itself.
    pub fn inline_data(&self) -> Result<&[u8]> {
        let bytes = self.data_fork().bytes.get(..self.size() as usize);
        bytes.ok_or_else(|| damaged_inode(self.number, "di_size is larger than the data fork"))
    }

    /// The disk has IRIX's encoding, with 18 bits for the minor number.
    fn device_number(&self) -> u32 {
        if !matches!(self.kind, Kind::CharDevice | Kind::BlockDevice) {
            return 0;
        }
        let stored = big_endian(&self.data_fork().bytes[..4]) as u32;
        libc::makedev(stored >> 18 & 0x1ff, stored & 0x3_ffff) as u32
    }

    pub fn attr(&self, superblock: &Superblock) -> Attr {
        let core = &self.core;
        let flags = SHOWN_FLAGS.iter().filter(|(bit, _)| core.di_flags.get() & bit != 0);
        Attr {
            id: NodeId(self.number),
            generation: core.di_gen.get(),
            kind: self.kind,
            permissions: core.di_mode.get() & 0o7777,
            links: if core.di_version == 1 { core.di_onlink.into() } else { core.di_nlink.get() },
            uid: core.di_uid.get(),
            gid: core.di_gid.get(),
            size: self.size(),
            sectors: core.di_nblocks.get().saturating_mul(superblock.block_size()) / 512,
            rdev: self.device_number(),
            atime: core.time(core.di_atime),
            mtime: core.time(core.di_mtime),
            ctime: core.time(core.di_ctime),
            birth: superblock.is_v5().then(|| core.time(core.di_crtime)),
            flags: flags.map(|(_, shown)| *shown).collect(),
        }
    }
}
