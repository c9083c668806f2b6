//! A block group descriptor (`struct ext4_group_desc`).
//!
//! <https://docs.kernel.org/filesystems/ext4/globals.html#block-group-descriptors>

use std::mem::offset_of;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::features::Features;
use super::geometry::Geometry;
use super::{Group, join, le16, put};
use crate::allocator::{Cluster, Run};

/// The two bitmaps of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pool {
    Blocks,
    Inodes,
}

impl Pool {
    fn uninit_flag(self) -> u16 {
        [2, 1][self as usize]
    }

    /// How many bits of the bitmap its checksum covers.
    fn checked_bits(self, geo: &Geometry) -> u64 {
        [geo.blocks_per_group / geo.blocks_per_bit, geo.inodes_per_group.into()][self as usize]
    }

    /// How many bits of the bitmap are meaningful. The rest of its block is padded with ones.
    pub fn bits(self, geo: &Geometry, group: Group) -> u64 {
        [geo.blocks_of(group).len.div_ceil(geo.blocks_per_bit), geo.inodes_per_group.into()]
            [self as usize]
    }
}

const FLAG_TABLE_ZEROED: u16 = 4;

/// The 64-byte form. In the 32-byte form the high halves read as zero.
#[derive(Clone, Copy, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Descriptor {
    /// `bg_block_bitmap_lo`, `bg_inode_bitmap_lo`
    bitmap_low: [U32; 2],
    /// `bg_inode_table_lo`
    table_low: U32,
    /// `bg_free_blocks_count_lo`, `bg_free_inodes_count_lo`
    free_low: [U16; 2],
    /// `bg_used_dirs_count_lo`
    directories_low: U16,
    /// `bg_flags`
    flags: U16,
    /// `bg_exclude_bitmap_lo`
    _exclude_low: U32,
    /// `bg_block_bitmap_csum_lo`, `bg_inode_bitmap_csum_lo`
    bitmap_checksum_low: [U16; 2],
    /// `bg_itable_unused_lo`
    unused_low: U16,
    /// `bg_checksum`
    checksum: U16,
    /// `bg_block_bitmap_hi`, `bg_inode_bitmap_hi`
    bitmap_high: [U32; 2],
    /// `bg_inode_table_hi`
    table_high: U32,
    /// `bg_free_blocks_count_hi`, `bg_free_inodes_count_hi`
    free_high: [U16; 2],
    /// `bg_used_dirs_count_hi`
    directories_high: U16,
    /// `bg_itable_unused_hi`
    unused_high: U16,
    /// `bg_exclude_bitmap_hi`
    _exclude_high: U32,
    /// `bg_block_bitmap_csum_hi`, `bg_inode_bitmap_csum_hi`
    bitmap_checksum_high: [U16; 2],
    /// `bg_reserved`
    _reserved: U32,
}

const CHECKSUM: usize = offset_of!(Descriptor, checksum);

fn whole(low: U16, high: U16) -> u32 {
    u32::from(high.get()) << 16 | u32::from(low.get())
}

fn halves(value: u32) -> (U16, U16) {
    ((value as u16).into(), ((value >> 16) as u16).into())
}

impl Descriptor {
    /// A descriptor for a new group, whose inode table is all zeros.
    pub fn new(geo: &Geometry, bitmaps: [Cluster; 2], table: Cluster) -> Self {
        let mut new = Self::new_zeroed();
        new.bitmap_low = bitmaps.map(|at| (at.0 as u32).into());
        new.bitmap_high = bitmaps.map(|at| ((at.0 >> 32) as u32).into());
        (new.table_low, new.table_high) =
            ((table.0 as u32).into(), ((table.0 >> 32) as u32).into());
        new.set_free(Pool::Inodes, geo.inodes_per_group);
        if geo.has_group_checksums() {
            new.flags
                .set(FLAG_TABLE_ZEROED | Pool::Blocks.uninit_flag() | Pool::Inodes.uninit_flag());
            new.set_inodes_ever_used(geo, 0);
        }
        new
    }

    pub fn decode(raw: &[u8]) -> Self {
        let mut descriptor = Self::new_zeroed();
        put(descriptor.as_mut_bytes(), 0, &raw[..raw.len().min(size_of::<Self>())]);
        descriptor
    }

    /// Overwrites `raw`, which is one descriptor of the table, and sets its checksum.
    pub fn encode(&self, geo: &Geometry, group: Group, raw: &mut [u8]) {
        put(raw, 0, &self.as_bytes()[..raw.len().min(size_of::<Self>())]);
        if let Some(checksum) = checksum(geo, group, raw) {
            put(raw, CHECKSUM, &checksum.to_le_bytes());
        }
    }

    pub fn checksum_is_right(geo: &Geometry, group: Group, raw: &[u8]) -> bool {
        checksum(geo, group, raw).is_none_or(|right| right == le16(raw, CHECKSUM))
    }

    pub fn bitmap(&self, pool: Pool) -> Cluster {
        Cluster(join(self.bitmap_low[pool as usize].get(), self.bitmap_high[pool as usize].get()))
    }

    pub fn table(&self) -> Cluster {
        Cluster(join(self.table_low.get(), self.table_high.get()))
    }

    /// The blocks of the two bitmaps and the inode table, or `None` if one of them is at an invalid
    /// location.
    pub fn metadata(&self, geo: &Geometry, group: Group) -> Option<[Run; 3]> {
        let flexible = geo.has(Features::FLEX_BG);
        let home = if flexible { geo.all } else { geo.blocks_of(group) };
        let [blocks, inodes] =
            [Pool::Blocks, Pool::Inodes].map(|pool| Run::new(self.bitmap(pool), 1));
        let runs = [blocks, inodes, Run::new(self.table(), geo.inode_table_blocks())];
        let first = geo.overhead(Group(0)).end();
        runs.iter()
            .all(|run| home.contains(run.start) && run.start >= first && run.end() <= home.end())
            .then_some(runs)
    }

    pub fn take_places_from(&mut self, other: &Self) {
        (self.bitmap_low, self.bitmap_high) = (other.bitmap_low, other.bitmap_high);
        (self.table_low, self.table_high) = (other.table_low, other.table_high);
    }

    pub fn free(&self, pool: Pool) -> u32 {
        whole(self.free_low[pool as usize], self.free_high[pool as usize])
    }

    pub fn set_free(&mut self, pool: Pool, count: u32) {
        (self.free_low[pool as usize], self.free_high[pool as usize]) = halves(count);
    }

    pub fn directories(&self) -> u32 {
        whole(self.directories_low, self.directories_high)
    }

    pub fn set_directories(&mut self, count: u32) {
        (self.directories_low, self.directories_high) = halves(count);
    }

    /// Clears the UNINIT flags and `bg_itable_unused` on a volume without descriptor checksums,
    /// where they are invalid. Returns whether any was set.
    pub fn clear_stray_flags(&mut self, geo: &Geometry) -> bool {
        let before = *self;
        if !geo.has_group_checksums() {
            self.flags &= !(Pool::Blocks.uninit_flag() | Pool::Inodes.uninit_flag());
            (self.unused_low, self.unused_high) = halves(0);
        }
        before != *self
    }

    /// Whether the bitmap is uninitialised (`EXT4_BG_BLOCK_UNINIT` or `EXT4_BG_INODE_UNINIT`), so
    /// that its block must not be read.
    pub fn is_uninit(&self, geo: &Geometry, pool: Pool) -> bool {
        geo.has_group_checksums() && self.flags.get() & pool.uninit_flag() != 0
    }

    /// Whether the free and unused inode counts both say that no inode of the group was ever used.
    pub fn has_never_used_inodes(&self, geo: &Geometry) -> bool {
        [self.free(Pool::Inodes), whole(self.unused_low, self.unused_high)]
            == [geo.inodes_per_group; 2]
    }

    /// How many inodes of the table were ever used. The rest may hold garbage. `None` if
    /// `bg_itable_unused` is out of range.
    pub fn inodes_ever_used(&self, geo: &Geometry) -> Option<u32> {
        let unused =
            if geo.has_group_checksums() { whole(self.unused_low, self.unused_high) } else { 0 };
        let used = geo.inodes_per_group.checked_sub(unused)?;
        Some(if self.is_uninit(geo, Pool::Inodes) { 0 } else { used })
    }

    pub fn set_inodes_ever_used(&mut self, geo: &Geometry, count: u32) {
        if geo.has_group_checksums() {
            (self.unused_low, self.unused_high) = halves(geo.inodes_per_group - count);
        }
    }

    /// Marks the bitmap as initialised, and stores the checksum of `bitmap`.
    pub fn set_bitmap_checksum(&mut self, geo: &Geometry, pool: Pool, bitmap: &[u8]) {
        self.flags.set(self.flags.get() & !pool.uninit_flag());
        if let Some(seed) = geo.seed {
            let (low, high) = halves(seed.feed(&bitmap[..(pool.checked_bits(geo) / 8) as usize]).0);
            self.bitmap_checksum_low[pool as usize] = low;
            if geo.descriptor_size >= size_of::<Self>() {
                self.bitmap_checksum_high[pool as usize] = high;
            }
        }
    }

    /// Whether the bitmap's checksum, if there is one, fits `bitmap`.
    pub fn bitmap_checksum_matches(&self, geo: &Geometry, pool: Pool, bitmap: &[u8]) -> bool {
        let mut expected = *self;
        expected.set_bitmap_checksum(geo, pool, bitmap);
        Self { flags: self.flags, ..expected } == *self
    }
}

fn checksum(geo: &Geometry, group: Group, raw: &[u8]) -> Option<u16> {
    static CRC16: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
    let number = group.0.to_le_bytes();
    match geo.seed {
        Some(seed) => Some(seed.feed(&number).feed_around(raw, CHECKSUM, 2).0 as u16),
        None => geo.has_group_checksums().then(|| {
            CRC16.checksum(
                &[&geo.uuid[..], &number, &raw[..CHECKSUM], &raw[CHECKSUM + 2..]].concat(),
            )
        }),
    }
}
