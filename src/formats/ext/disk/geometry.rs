//! The layout of a volume, computed from a validated superblock.
//!
//! <https://docs.kernel.org/filesystems/ext4/overview.html#block-groups>

use super::checksum::Crc;
use super::features::Features;
use super::superblock::{self, Superblock};
use super::{FileBlock, Flaw, Group, Ino};
use crate::allocator::{Cluster, Run};
use crate::device::ByteOffset;
use crate::fs::FileOffset;

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub features: Features,
    pub block_size: usize,
    /// The blocks that belong to groups.
    pub all: Run,
    pub groups: u32,
    pub blocks_per_group: u64,
    /// The blocks in a cluster, which is the unit of the block bitmap. It is 1 without `bigalloc`.
    pub blocks_per_bit: u64,
    pub inodes_per_group: u32,
    pub inode_size: usize,
    pub first_inode: Ino,
    pub descriptor_size: usize,
    pub reserved_descriptor_blocks: u64,
    /// The seed of all metadata checksums, if the volume has `metadata_csum`.
    pub seed: Option<Crc>,
    /// The checksum seed, even without `metadata_csum`. The hashes of `ea_inode` values start from
    /// it.
    pub uuid_seed: Crc,
    pub uuid: [u8; 16],
    first_meta_group: u64,
    backup_groups: [u32; 2],
}

fn require(holds: bool, flaw: Flaw) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(flaw) }
}

impl Geometry {
    pub fn new(sb: &Superblock) -> Result<Self, Flaw> {
        require(sb.magic.get() == superblock::MAGIC, "the magic number (s_magic) is wrong")?;
        require(sb.revision.get() <= 1, "the revision (s_rev_level) is neither 0 nor 1")?;
        require(sb.log_block_size.get() <= 6, "the block size (s_log_block_size) is over 64 KiB")?;
        let features = Features::of(sb);
        let block_size = 1024usize << sb.log_block_size.get();
        let bits = 8 * block_size as u64;

        let shift = sb.log_cluster_size.get().wrapping_sub(sb.log_block_size.get());
        require(
            shift == 0 || features.contains(Features::BIGALLOC) && shift <= 20,
            "the cluster size (s_log_cluster_size) is invalid",
        )?;
        let blocks_per_group = u64::from(sb.blocks_per_group.get());
        let clusters = u64::from(sb.clusters_per_group.get());
        let fits = (8..=bits).contains(&clusters) && clusters.is_multiple_of(8);
        require(
            fits && clusters << shift == blocks_per_group,
            "s_blocks_per_group or s_clusters_per_group is invalid",
        )?;

        let first = u64::from(block_size == 1024 && shift == 0);
        require(
            u64::from(sb.first_data_block.get()) == first,
            "s_first_data_block does not match the block size",
        )?;
        require(
            sb.blocks() > 8 && sb.blocks() < 1 << 46,
            "the block count (s_blocks_count) is out of range",
        )?;
        let all = Run::between(Cluster(first), Cluster(sb.blocks()));

        let (first_inode, inode_size) = match sb.revision.get() {
            0 => (superblock::OLD_FIRST_INODE, superblock::OLD_INODE_SIZE.into()),
            _ => (sb.first_inode.get(), usize::from(sb.inode_size.get())),
        };
        require(
            inode_size.is_power_of_two() && (128..=block_size).contains(&inode_size),
            "the inode size (s_inode_size) is invalid",
        )?;
        let groups = all.len.div_ceil(blocks_per_group);
        let per_group = u64::from(sb.inodes_per_group.get());
        let table_fits = per_group * inode_size as u64 <= blocks_per_group * block_size as u64;
        require(
            (1..=bits).contains(&per_group) && table_fits,
            "s_inodes_per_group is out of range",
        )?;
        require(
            groups * per_group == u64::from(sb.inodes.get()),
            "the inode count (s_inodes_count) does not match the number of groups",
        )?;
        require(
            (superblock::OLD_FIRST_INODE..=sb.inodes.get()).contains(&first_inode),
            "the first non-reserved inode (s_first_ino) is out of range",
        )?;

        let wide = features.contains(Features::_64BIT);
        let descriptor_size = if wide { sb.descriptor_size.get().into() } else { 32usize };
        let sized = descriptor_size.is_power_of_two() && (64..=1024).contains(&descriptor_size);
        require(!wide || sized, "the group descriptor size (s_desc_size) is invalid")?;

        let seed = match features.contains(Features::METADATA_CSUM_SEED) {
            true => Crc(sb.checksum_seed.get()),
            false => Crc::START.feed(&sb.uuid),
        };
        let geometry = Self {
            features,
            block_size,
            all,
            groups: groups as u32,
            blocks_per_group,
            blocks_per_bit: 1 << shift,
            inodes_per_group: per_group as u32,
            inode_size,
            first_inode: Ino(first_inode),
            descriptor_size,
            reserved_descriptor_blocks: sb.reserved_descriptor_blocks.get().into(),
            seed: features.contains(Features::METADATA_CSUM).then_some(seed),
            uuid_seed: seed,
            uuid: sb.uuid,
            first_meta_group: sb.first_meta_group.get().into(),
            backup_groups: sb.backup_groups.map(|group| group.get()),
        };
        let sound = geometry.reserved_descriptor_blocks <= block_size as u64 / 4
            && geometry.table_blocks() <= geometry.descriptor_blocks()
            && geometry.overhead(Group(0)).end() <= all.end();
        require(
            sound,
            "s_reserved_gdt_blocks or s_first_meta_bg is too large, or the descriptors do not fit",
        )?;
        Ok(geometry)
    }

    pub fn has(&self, features: Features) -> bool {
        self.features.contains(features)
    }

    /// Whether descriptors have checksums, which is what lets groups be uninitialised.
    pub fn has_group_checksums(&self) -> bool {
        self.features.intersects(Features::UNINIT_BG | Features::METADATA_CSUM)
    }

    pub fn bytes(&self, blocks: u64) -> u64 {
        blocks * self.block_size as u64
    }

    pub fn offset(&self, block: Cluster) -> ByteOffset {
        self.bytes(block.0)
    }

    pub fn block_of(&self, offset: FileOffset) -> FileBlock {
        FileBlock(offset.0 >> self.block_size.trailing_zeros())
    }

    /// The first block that starts at or after `offset`.
    pub fn block_from(&self, offset: FileOffset) -> FileBlock {
        self.end_block(offset.0)
    }

    pub fn start_of(&self, block: FileBlock) -> FileOffset {
        FileOffset(self.bytes(block.0))
    }

    /// The first block that a file of `size` bytes does not touch.
    pub fn end_block(&self, size: u64) -> FileBlock {
        FileBlock(size.div_ceil(self.block_size as u64))
    }

    pub fn inodes(&self) -> u32 {
        self.groups * self.inodes_per_group
    }

    /// Whether a directory entry may point to this inode.
    pub fn is_nameable(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || (self.first_inode.0..=self.inodes()).contains(&ino.0)
    }

    pub fn each_group(&self) -> impl Iterator<Item = Group> + use<> {
        (0..self.groups).map(Group)
    }

    pub fn blocks_of(&self, group: Group) -> Run {
        self.all.split(u64::from(group.0) * self.blocks_per_group).1.split(self.blocks_per_group).0
    }

    pub fn group_of(&self, block: Cluster) -> Group {
        Group(((block - self.all.start) / self.blocks_per_group) as u32)
    }

    /// An inode's group, and its index there.
    pub fn place_of(&self, ino: Ino) -> (Group, u32) {
        (Group((ino.0 - 1) / self.inodes_per_group), (ino.0 - 1) % self.inodes_per_group)
    }

    pub fn ino_at(&self, group: Group, index: u32) -> Ino {
        Ino(group.0 * self.inodes_per_group + index + 1)
    }

    pub fn inode_table_blocks(&self) -> u64 {
        (u64::from(self.inodes_per_group) * self.inode_size as u64).div_ceil(self.block_size as u64)
    }

    pub fn has_superblock(&self, Group(number): Group) -> bool {
        let is_power_of = |base: u32| base.pow(number.ilog(base)) == number;
        match number {
            0 => true,
            _ if self.has(Features::SPARSE_SUPER2) => self.backup_groups.contains(&number),
            _ => !self.has(Features::SPARSE_SUPER) || [3, 5, 7].into_iter().any(is_power_of),
        }
    }

    pub fn superblock_offset(&self, group: Group) -> ByteOffset {
        if group.0 == 0 { superblock::LOCATION } else { self.offset(self.blocks_of(group).start) }
    }

    pub fn descriptors_per_block(&self) -> u64 {
        (self.block_size / self.descriptor_size) as u64
    }

    pub fn descriptor_blocks(&self) -> u64 {
        u64::from(self.groups).div_ceil(self.descriptors_per_block())
    }

    /// How many descriptor blocks follow the superblock. With `meta_bg` the rest are spread out.
    fn table_blocks(&self) -> u64 {
        if self.has(Features::META_BG) { self.first_meta_group } else { self.descriptor_blocks() }
    }

    fn after_superblock(&self, group: Group) -> Cluster {
        match self.has_superblock(group) {
            true => Cluster(self.superblock_offset(group) / self.block_size as u64 + 1),
            false => self.blocks_of(group).start,
        }
    }

    /// The superblock copy and descriptor blocks at the start of a group. It may be empty.
    pub fn overhead(&self, group: Group) -> Run {
        let number = u64::from(group.0);
        let per_block = self.descriptors_per_block();
        let descriptors =
            if self.has(Features::META_BG) && number / per_block >= self.first_meta_group {
                u64::from([0, 1, per_block - 1].contains(&(number % per_block)))
            } else if self.has_superblock(group) {
                self.table_blocks() + self.reserved_descriptor_blocks
            } else {
                0
            };
        Run::between(self.blocks_of(group).start, self.after_superblock(group) + descriptors)
    }

    /// Every block that holds block `index` of the descriptor table, the primary first.
    ///
    /// With `meta_bg`, the first `s_first_meta_bg` blocks follow only the superblocks in the groups
    /// that they describe. Later groups have file data there. Linux leaves this layout when it
    /// grows a mounted volume past its reserved descriptor blocks.
    pub fn descriptor_copies(&self, index: u64) -> impl Iterator<Item = Cluster> + '_ {
        let per_block = self.descriptors_per_block();
        let (groups, position) = if index < self.table_blocks() {
            (0..self.table_blocks() * per_block, index)
        } else {
            (index * per_block..(index + 1) * per_block, 0)
        };
        let groups = groups.start..groups.end.min(self.groups.into());
        groups.map(|number| Group(number as u32)).filter_map(move |group| {
            let block = self.after_superblock(group) + position;
            (self.overhead(group).contains(block) && self.all.contains(block)).then_some(block)
        })
    }
}
