//! The superblock, and its feature flags.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::Logical;
use super::checksum::Checksum;
use super::node::NodePointer;
use crate::device::ByteOffset;
use crate::error::{Error, Result};

pub const SUPERBLOCK_SIZE: usize = 4096;
/// The positions of the superblock and its two copies on each device.
pub const SUPERBLOCK_OFFSETS: [ByteOffset; 3] = [64 << 10, 64 << 20, 256 << 30];
const MAGIC: [u8; 8] = *b"_BHRfS_M";

const FLAG_ERROR: u64 = 1 << 2;
const FLAGS_METADUMP: u64 = 3 << 33;
/// The flags that `btrfstune` sets while it rewrites the volume, and what it is changing.
const FLAGS_CHANGING: [(u64, &str); 3] =
    [(1 << 35, "UUID"), (1 << 38, "block group tree"), (3 << 39, "checksum type")];

const INCOMPAT_METADATA_UUID: u64 = 1 << 10;
/// The bit of each incompatible feature, its name, and whether we read it.
const INCOMPAT: [(u32, &str, bool); 17] = [
    (0, "mixed-backref", true),
    (1, "default-subvol", true),
    (2, "mixed-bg", true),
    (3, "compress-lzo", true),
    (4, "compress-zstd", true),
    (5, "big-metadata", true),
    (6, "extref", true),
    // The flag can outlive the last such chunk, so the chunks themselves are refused.
    (7, "raid56", true),
    (8, "skinny-metadata", true),
    (9, "no-holes", true),
    (10, "metadata-uuid", true),
    (11, "raid1c34", true),
    (12, "zoned", false),
    (13, "extent-tree-v2", false),
    (14, "raid-stripe-tree", false),
    (16, "squota", true),
    (17, "remap-tree", false),
];
const COMPAT_RO: [(u32, &str); 3] =
    [(0, "free-space-tree"), (2, "verity"), (3, "block-group-tree")];
const COMPAT_RO_KNOWN: u64 = 0b1111;

/// `btrfs_dev_item`.
#[derive(FromBytes)]
#[repr(C)]
pub struct DevItem {
    pub devid: U64,
    pub total_bytes: U64,
    _bytes_used_to_bandwidth: [u8; 50],
    pub uuid: [u8; 16],
    _fsid: [u8; 16],
}

/// `btrfs_super_block`, without the backup roots at its end.
#[derive(FromBytes)]
#[repr(C)]
pub struct Superblock {
    _csum: [u8; 32],
    pub fsid: [u8; 16],
    bytenr: U64,
    flags: U64,
    magic: [u8; 8],
    pub generation: U64,
    root: U64,
    chunk_root: U64,
    log_root: U64,
    _log_root_transid: U64,
    pub total_bytes: U64,
    pub bytes_used: U64,
    _root_dir_objectid: U64,
    pub num_devices: U64,
    pub sectorsize: U32,
    pub nodesize: U32,
    _leafsize: U32,
    _stripesize: U32,
    sys_chunk_array_size: U32,
    chunk_root_generation: U64,
    _compat_flags: U64,
    compat_ro_flags: U64,
    incompat_flags: U64,
    csum_type: U16,
    root_level: u8,
    chunk_root_level: u8,
    log_root_level: u8,
    pub dev_item: DevItem,
    label: [u8; 256],
    _cache_generation: U64,
    _uuid_tree_generation: U64,
    metadata_uuid: [u8; 16],
    _reserved: [u8; 224],
    sys_chunk_array: [u8; 2048],
}

fn damage(what: impl std::fmt::Display) -> Error {
    Error::damage("the superblock", what)
}

impl Superblock {
    /// The superblock that was read from `at`, if it has the magic number and belongs there.
    pub fn detect(block: &[u8; SUPERBLOCK_SIZE], at: ByteOffset) -> Option<Self> {
        let (superblock, _) = Self::read_from_prefix(block).ok()?;
        (superblock.magic == MAGIC && superblock.bytenr == at).then_some(superblock)
    }

    /// As [`Superblock::detect`], and verifies the checksum.
    pub fn parse(block: &[u8; SUPERBLOCK_SIZE], at: ByteOffset) -> Result<(Self, Checksum)> {
        let superblock =
            Self::detect(block, at).ok_or_else(|| damage("its magic number is wrong"))?;
        let csum_type = superblock.csum_type.get();
        let checksum = Checksum::from_csum_type(csum_type).ok_or_else(|| {
            Error::Unsupported(format!(
                "the Btrfs checksum type {csum_type} is unknown: use the kernel's driver"
            ))
        })?;
        if !checksum.covers_block(block) {
            return Err(damage("its checksum is wrong"));
        }
        Ok((superblock, checksum))
    }

    /// Refuses impossible sizes, and features that we do not read.
    pub fn validate(&self) -> Result<()> {
        let is_size = |size: U32| size.get().is_power_of_two() && size.get() <= 64 << 10;
        if !is_size(self.sectorsize) || self.sectorsize.get() < 2048 {
            return Err(damage(format_args!("sectorsize is {}", self.sectorsize)));
        } else if !is_size(self.nodesize) || self.nodesize.get() < self.sectorsize.get() {
            return Err(damage(format_args!("nodesize is {}", self.nodesize)));
        }
        let is_set = |bit: &u32| self.incompat_flags.get() >> bit & 1 != 0;
        let refusal = |bit: u32| match INCOMPAT.iter().find(|(known, ..)| *known == bit) {
            Some((_, name, is_read)) => (!is_read).then(|| name.to_string()),
            None => Some(format!("unknown incompat flag {:#x}", 1_u64 << bit)),
        };
        let refused: Vec<String> = (0..64).filter(is_set).filter_map(refusal).collect();
        if !refused.is_empty() {
            return Err(Error::Unsupported(format!(
                "the Btrfs volume has a feature that platterfs does not read ({}): use the \
                 kernel's driver",
                refused.join(", ")
            )));
        }
        match FLAGS_CHANGING.iter().find(|(flags, _)| self.flags.get() & flags != 0) {
            Some((_, what)) => Err(Error::Unsupported(format!(
                "a change of the Btrfs volume's {what} was interrupted: finish it with `btrfstune`"
            ))),
            None => Ok(()),
        }
    }

    pub fn features(&self) -> Vec<String> {
        let incompat = INCOMPAT.iter().filter(|it| self.incompat_flags.get() >> it.0 & 1 != 0);
        let compat_ro = COMPAT_RO.iter().filter(|it| self.compat_ro_flags.get() >> it.0 & 1 != 0);
        incompat.map(|it| it.1).chain(compat_ro.map(|it| it.1)).map(String::from).collect()
    }

    /// Whether a feature that we do not know could use space that the extent tree does not list.
    pub fn has_unknown_compat_ro(&self) -> bool {
        self.compat_ro_flags.get() & !COMPAT_RO_KNOWN != 0
    }

    pub fn has_error_flag(&self) -> bool {
        self.flags.get() & FLAG_ERROR != 0
    }

    /// Whether `btrfs-image` restored the volume, which then has no file data.
    pub fn is_metadata_dump(&self) -> bool {
        self.flags.get() & FLAGS_METADUMP != 0
    }

    pub fn label(&self) -> &[u8] {
        self.label.split(|byte| *byte == 0).next().unwrap_or_default()
    }

    /// The UUID in the header of every tree node.
    pub fn node_fsid(&self) -> [u8; 16] {
        let has_own = self.incompat_flags.get() & INCOMPAT_METADATA_UUID != 0;
        if has_own { self.metadata_uuid } else { self.fsid }
    }

    /// The keys and items of the chunks that hold the chunk tree.
    pub fn sys_chunk_array(&self) -> Result<&[u8]> {
        let used = self.sys_chunk_array.get(..self.sys_chunk_array_size.get() as usize);
        used.ok_or_else(|| damage("sys_chunk_array_size is too large"))
    }

    pub fn root_tree(&self) -> NodePointer {
        let at = Logical(self.root.get());
        NodePointer { at, generation: self.generation.get(), level: self.root_level }
    }

    pub fn chunk_tree(&self) -> NodePointer {
        let at = Logical(self.chunk_root.get());
        let generation = self.chunk_root_generation.get();
        NodePointer { at, generation, level: self.chunk_root_level }
    }

    /// The tree that lists each subvolume's fsync log. It belongs to the unfinished transaction.
    pub fn log_root_tree(&self) -> Option<NodePointer> {
        let at = Logical(self.log_root.get());
        let generation = self.generation.get().wrapping_add(1);
        (at.0 != 0).then_some(NodePointer { at, generation, level: self.log_root_level })
    }
}
