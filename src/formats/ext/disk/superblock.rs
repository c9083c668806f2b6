//! The superblock.

use std::mem::offset_of;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::checksum::Crc;
use super::features::Features;
use super::join;
use crate::device::ByteOffset;

pub const LOCATION: ByteOffset = 1024;
pub const MAGIC: u16 = 0xef53;
pub const STATE_CLEAN: u16 = 1;
pub const STATE_ERRORS: u16 = 2;
pub const FLAG_SIGNED_HASH: u32 = 1;
pub const FLAG_UNSIGNED_HASH: u32 = 2;
/// The values that revision 0 implies.
pub const OLD_FIRST_INODE: u32 = 11;
pub const OLD_INODE_SIZE: u16 = 128;

#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Superblock {
    pub inodes: U32,
    blocks_low: U32,
    reserved_blocks_low: U32,
    free_blocks_low: U32,
    pub free_inodes: U32,
    pub first_data_block: U32,
    pub log_block_size: U32,
    pub log_cluster_size: U32,
    pub blocks_per_group: U32,
    pub clusters_per_group: U32,
    pub inodes_per_group: U32,
    pub mount_time: U32,
    pub write_time: U32,
    pub mount_count: U16,
    pub max_mount_count: U16,
    pub magic: U16,
    pub state: U16,
    pub on_error: U16,
    _minor_revision: U16,
    pub check_time: U32,
    _check_interval: U32,
    pub creator_os: U32,
    pub revision: U32,
    pub reserve_uid: U16,
    pub reserve_gid: U16,
    pub first_inode: U32,
    pub inode_size: U16,
    pub group: U16,
    pub features: [U32; 3],
    pub uuid: [u8; 16],
    pub label: [u8; 16],
    last_mounted: [u8; 60],
    /// The end of the `last_mounted` field, which lies past the NUL of any path of under 60 bytes.
    slack: [u8; 4],
    _preallocation: [u8; 6],
    pub reserved_descriptor_blocks: U16,
    journal_uuid: [u8; 16],
    pub journal_inode: U32,
    journal_device: U32,
    pub last_orphan: U32,
    pub hash_seed: [U32; 4],
    pub hash_version: u8,
    pub journal_backup_type: u8,
    pub descriptor_size: U16,
    pub default_mount_options: U32,
    pub first_meta_group: U32,
    pub mkfs_time: U32,
    /// A copy of the journal inode's map, then the high and low words of its size.
    pub journal_backup: [u8; 68],
    blocks_high: U32,
    reserved_blocks_high: U32,
    free_blocks_high: U32,
    pub min_extra_inode_size: U16,
    pub wanted_extra_inode_size: U16,
    pub flags: U32,
    _raid_stride: U16,
    /// In seconds.
    pub mmp_interval: U16,
    mmp_block: [U32; 2],
    _stripe_width: U32,
    pub log_groups_per_flex: u8,
    pub checksum_type: u8,
    _statistics: [u8; 30],
    /// How many errors the kernel met since the last check, and its first and last.
    pub error_record: [u8; 108],
    _mount_options: [u8; 64],
    pub quota_inodes: [U32; 2],
    /// How many blocks hold fixed metadata, or 0 if that is not recorded.
    pub overhead: U32,
    pub backup_groups: [U32; 2],
    _encryption: [u8; 24],
    pub project_quota_inode: U32,
    pub checksum_seed: U32,
    _high_times_and_error_codes: [u8; 8],
    pub encoding: U16,
    pub encoding_flags: U16,
    pub orphan_file_inode: U32,
    _reserved: [u8; 376],
    checksum: U32,
}

const _: () = assert!(size_of::<Superblock>() == 1024);

impl Superblock {
    pub fn has(&self, features: Features) -> bool {
        Features::of(self).contains(features)
    }

    pub fn set_feature(&mut self, feature: Features, on: bool) {
        if on && self.revision.get() == 0 {
            self.revision.set(1);
            self.first_inode.set(OLD_FIRST_INODE);
            self.inode_size.set(OLD_INODE_SIZE);
        }
        let mut features = Features::of(self);
        features.set(feature, on);
        features.store(self);
    }

    fn wide(&self, low: U32, high: U32) -> u64 {
        join(low.get(), if self.has(Features::_64BIT) { high.get() } else { 0 })
    }

    pub fn blocks(&self) -> u64 {
        self.wide(self.blocks_low, self.blocks_high)
    }

    pub fn reserved_blocks(&self) -> u64 {
        self.wide(self.reserved_blocks_low, self.reserved_blocks_high)
    }

    pub fn free_blocks(&self) -> u64 {
        self.wide(self.free_blocks_low, self.free_blocks_high)
    }

    pub fn mmp_block(&self) -> Option<u64> {
        self.has(Features::MMP).then(|| join(self.mmp_block[0].get(), self.mmp_block[1].get()))
    }

    pub fn set_blocks(&mut self, count: u64) {
        (self.blocks_low, self.blocks_high) = halves(count);
    }

    pub fn set_reserved_blocks(&mut self, count: u64) {
        (self.reserved_blocks_low, self.reserved_blocks_high) = halves(count);
    }

    pub fn set_free_blocks(&mut self, count: u64) {
        (self.free_blocks_low, self.free_blocks_high) = halves(count);
    }

    /// Zeroes the fields that belong to features which are off. Returns whether any was set.
    pub fn clear_stray_fields(&mut self) -> bool {
        let before = self.as_bytes().to_vec();
        if !self.has(Features::HAS_JOURNAL) {
            (self.journal_inode, self.journal_device, self.journal_uuid) = Default::default();
        }
        if !self.has(Features::QUOTA) {
            (self.quota_inodes, self.project_quota_inode) = Default::default();
        }
        before != self.as_bytes()
    }

    /// Records the journal inode's map and size, in case that inode is lost.
    pub fn back_up_journal(&mut self, map: &[u8], size: u64) {
        self.journal_backup.copy_from_slice(&[map, &size.rotate_left(32).to_le_bytes()].concat());
        self.journal_backup_type = 1;
    }

    pub fn has_external_journal(&self) -> bool {
        self.has(Features::HAS_JOURNAL)
            && self.journal_inode.get() == 0
            && self.journal_uuid != [0; 16]
    }

    pub fn is_clean(&self) -> bool {
        self.state.get() & (STATE_CLEAN | STATE_ERRORS) == STATE_CLEAN
    }

    fn crc(&self) -> Crc {
        Crc::START.feed(&self.as_bytes()[..offset_of!(Self, checksum)])
    }

    pub fn checksum_is_right(&self) -> bool {
        !self.has(Features::METADATA_CSUM) || self.crc().0 == self.checksum.get()
    }

    pub fn set_checksum(&mut self) {
        if self.has(Features::METADATA_CSUM) {
            self.checksum.set(self.crc().0);
        }
    }

    /// Makes the checksum right without changing it, by choosing four bytes that mean nothing.
    /// All that a mount changes is in the first sector, but the checksum is in the second, and a
    /// power cut between the two would leave a superblock that no driver accepts.
    pub fn keep_checksum(&mut self) {
        if !self.checksum_is_right() {
            self.last_mounted[59] = 0;
            let (bytes, slack) = (self.as_bytes(), offset_of!(Self, slack));
            let rest = &bytes[slack + 4..offset_of!(Self, checksum)];
            self.slack = Crc::START.feed(&bytes[..slack]).steer(rest, Crc(self.checksum.get()));
        }
    }
}

fn halves(value: u64) -> (U32, U32) {
    ((value as u32).into(), ((value >> 32) as u32).into())
}
