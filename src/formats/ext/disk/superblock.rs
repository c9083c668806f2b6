//! The superblock (`struct ext4_super_block`).
//!
//! <https://docs.kernel.org/filesystems/ext4/globals.html#super-block>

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
    /// `s_inodes_count`
    pub inodes: U32,
    /// `s_blocks_count_lo`
    blocks_low: U32,
    /// `s_r_blocks_count_lo`
    reserved_blocks_low: U32,
    /// `s_free_blocks_count_lo`
    free_blocks_low: U32,
    /// `s_free_inodes_count`
    pub free_inodes: U32,
    /// `s_first_data_block`
    pub first_data_block: U32,
    /// `s_log_block_size`
    pub log_block_size: U32,
    /// `s_log_cluster_size`
    pub log_cluster_size: U32,
    /// `s_blocks_per_group`
    pub blocks_per_group: U32,
    /// `s_clusters_per_group`
    pub clusters_per_group: U32,
    /// `s_inodes_per_group`
    pub inodes_per_group: U32,
    /// `s_mtime`
    pub mount_time: U32,
    /// `s_wtime`
    pub write_time: U32,
    /// `s_mnt_count`
    pub mount_count: U16,
    /// `s_max_mnt_count`
    pub max_mount_count: U16,
    /// `s_magic`
    pub magic: U16,
    /// `s_state`
    pub state: U16,
    /// `s_errors`
    pub on_error: U16,
    /// `s_minor_rev_level`
    _minor_revision: U16,
    /// `s_lastcheck`
    pub check_time: U32,
    /// `s_checkinterval`
    _check_interval: U32,
    /// `s_creator_os`
    pub creator_os: U32,
    /// `s_rev_level`
    pub revision: U32,
    /// `s_def_resuid`
    pub reserve_uid: U16,
    /// `s_def_resgid`
    pub reserve_gid: U16,
    /// `s_first_ino`
    pub first_inode: U32,
    /// `s_inode_size`
    pub inode_size: U16,
    /// `s_block_group_nr`
    pub group: U16,
    /// `s_feature_compat`, `s_feature_incompat`, `s_feature_ro_compat`
    pub features: [U32; 3],
    /// `s_uuid`
    pub uuid: [u8; 16],
    /// `s_volume_name`
    pub label: [u8; 16],
    /// `s_last_mounted`
    last_mounted: [u8; 60],
    /// The last four bytes of `s_last_mounted`. They lie past the NUL of any path of under 60
    /// bytes.
    slack: [u8; 4],
    /// `s_algorithm_usage_bitmap`, `s_prealloc_blocks`, `s_prealloc_dir_blocks`
    _preallocation: [u8; 6],
    /// `s_reserved_gdt_blocks`
    pub reserved_descriptor_blocks: U16,
    /// `s_journal_uuid`
    journal_uuid: [u8; 16],
    /// `s_journal_inum`
    pub journal_inode: U32,
    /// `s_journal_dev`
    journal_device: U32,
    /// `s_last_orphan`
    pub last_orphan: U32,
    /// `s_hash_seed`
    pub hash_seed: [U32; 4],
    /// `s_def_hash_version`
    pub hash_version: u8,
    /// `s_jnl_backup_type`
    pub journal_backup_type: u8,
    /// `s_desc_size`
    pub descriptor_size: U16,
    /// `s_default_mount_opts`
    pub default_mount_options: U32,
    /// `s_first_meta_bg`
    pub first_meta_group: U32,
    /// `s_mkfs_time`
    pub mkfs_time: U32,
    /// `s_jnl_blocks`: a copy of the journal inode's map, then the high and low words of its size.
    pub journal_backup: [u8; 68],
    /// `s_blocks_count_hi`
    blocks_high: U32,
    /// `s_r_blocks_count_hi`
    reserved_blocks_high: U32,
    /// `s_free_blocks_count_hi`
    free_blocks_high: U32,
    /// `s_min_extra_isize`
    pub min_extra_inode_size: U16,
    /// `s_want_extra_isize`
    pub wanted_extra_inode_size: U16,
    /// `s_flags`
    pub flags: U32,
    /// `s_raid_stride`
    _raid_stride: U16,
    /// `s_mmp_interval`: in seconds.
    pub mmp_interval: U16,
    /// `s_mmp_block`
    mmp_block: [U32; 2],
    /// `s_raid_stripe_width`
    _stripe_width: U32,
    /// `s_log_groups_per_flex`
    pub log_groups_per_flex: u8,
    /// `s_checksum_type`
    pub checksum_type: u8,
    /// `s_encryption_level`, `s_reserved_pad`, `s_kbytes_written`, `s_snapshot_inum`,
    /// `s_snapshot_id`, `s_snapshot_r_blocks_count`, `s_snapshot_list`
    _statistics: [u8; 30],
    /// `s_error_count`, `s_first_error_time`, `s_first_error_ino`, `s_first_error_block`,
    /// `s_first_error_func`, `s_first_error_line`, `s_last_error_time`, `s_last_error_ino`,
    /// `s_last_error_line`, `s_last_error_block`, `s_last_error_func`: how many errors the kernel
    /// met since the last check, and its first and last.
    pub error_record: [u8; 108],
    /// `s_mount_opts`
    _mount_options: [u8; 64],
    /// `s_usr_quota_inum`, `s_grp_quota_inum`
    pub quota_inodes: [U32; 2],
    /// The blocks of fixed metadata (`s_overhead_blocks`, or `s_overhead_clusters` in Linux), or 0
    /// if that is not recorded.
    pub overhead: U32,
    /// `s_backup_bgs`
    pub backup_groups: [U32; 2],
    /// `s_encrypt_algos`, `s_encrypt_pw_salt`, `s_lpf_ino`
    _encryption: [u8; 24],
    /// `s_prj_quota_inum`
    pub project_quota_inode: U32,
    /// `s_checksum_seed`
    pub checksum_seed: U32,
    /// `s_wtime_hi`, `s_mtime_hi`, `s_mkfs_time_hi`, `s_lastcheck_hi`, `s_first_error_time_hi`,
    /// `s_last_error_time_hi`, `s_first_error_errcode`, `s_last_error_errcode`
    _high_times_and_error_codes: [u8; 8],
    /// `s_encoding`
    pub encoding: U16,
    /// `s_encoding_flags`
    pub encoding_flags: U16,
    /// `s_orphan_file_inum`
    pub orphan_file_inode: U32,
    /// `s_reserved`
    _reserved: [u8; 376],
    /// `s_checksum`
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

    /// Makes the stored checksum valid again by adjusting four unused bytes. A mount changes only
    /// the first sector, but the checksum is in the second. Writing both would let a power cut
    /// leave a superblock that no driver accepts.
    pub fn keep_checksum(&mut self) {
        if !self.checksum_is_right() {
            self.last_mounted[59] = 0;
            let bytes = self.as_bytes();
            let slack = offset_of!(Self, slack);
            let rest = &bytes[slack + 4..offset_of!(Self, checksum)];
            self.slack =
                Crc::START.feed(&bytes[..slack]).bytes_for_checksum(rest, Crc(self.checksum.get()));
        }
    }
}

fn halves(value: u64) -> (U32, U32) {
    ((value as u32).into(), ((value >> 32) as u32).into())
}
