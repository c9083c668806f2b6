//! The superblock: features, and the geometry that turns block and inode numbers into positions.

use std::mem::offset_of;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::{has_valid_checksum, view};
use crate::device::ByteOffset;
use crate::error::{Error, Result};

/// `xfs_dsb`, as far as a reader needs it.
#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Superblock {
    pub sb_magicnum: [u8; 4],
    pub sb_blocksize: U32,
    pub sb_dblocks: U64,
    pub sb_rblocks: U64,
    _sb_rextents: U64,
    pub sb_uuid: [u8; 16],
    pub sb_logstart: U64,
    pub sb_rootino: U64,
    sb_rbmino: U64,
    sb_rsumino: U64,
    _sb_rextsize: U32,
    pub sb_agblocks: U32,
    pub sb_agcount: U32,
    _sb_rbmblocks: U32,
    pub sb_logblocks: U32,
    sb_versionnum: U16,
    pub sb_sectsize: U16,
    pub sb_inodesize: U16,
    sb_inopblock: U16,
    pub sb_fname: [u8; 12],
    sb_blocklog: u8,
    _sb_sectlog: u8,
    _sb_inodelog: u8,
    sb_inopblog: u8,
    sb_agblklog: u8,
    _sb_rextslog: u8,
    sb_inprogress: u8,
    pub sb_imax_pct: u8,
    pub sb_icount: U64,
    pub sb_ifree: U64,
    pub sb_fdblocks: U64,
    _sb_frextents: U64,
    sb_uquotino: U64,
    sb_gquotino: U64,
    _sb_qflags: U16,
    _sb_flags: u8,
    _sb_shared_vn: u8,
    pub sb_inoalignmt: U32,
    _sb_unit: U32,
    _sb_width: U32,
    sb_dirblklog: u8,
    _sb_logsectlog: u8,
    _sb_logsectsize: U16,
    _sb_logsunit: U32,
    sb_features2: U32,
    sb_bad_features2: U32,
    _sb_features_compat: U32,
    sb_features_ro_compat: U32,
    sb_features_incompat: U32,
    pub sb_features_log_incompat: U32,
    sb_crc: [u8; 4],
    _sb_spino_align: U32,
    sb_pquotino: U64,
    _sb_lsn: U64,
    sb_meta_uuid: [u8; 16],
}

const VERSION_DIRV2: u16 = 0x2000;
const VERSION_ASCII_CI: u16 = 0x4000;
const VERSION_MOREBITS: u16 = 0x8000;
const VERSION2_FTYPE: u32 = 0x200;
/// `LAZYSBCOUNT`, `ATTR2`, `PROJID32` and `FTYPE`.
const VERSION2_KNOWN: u32 = 0x2 | 0x8 | 0x80 | VERSION2_FTYPE;
const INCOMPAT_FTYPE: u32 = 1;
const INCOMPAT_META_UUID: u32 = 1 << 2;
const INCOMPAT_NEEDSREPAIR: u32 = 1 << 4;
/// The names of the bits of `sb_features_incompat`, from the lowest.
const INCOMPAT_NAMES: [&str; 11] = [
    "ftype",
    "sparse",
    "meta_uuid",
    "bigtime",
    "needsrepair",
    "nrext64",
    "exchange",
    "parent",
    "metadir",
    "zoned",
    "zone_gaps",
];
/// All up to `metadir`.
const INCOMPAT_KNOWN: u32 = (1 << 9) - 1;
const RO_COMPAT_NAMES: [&str; 4] = ["finobt", "rmapbt", "reflink", "inobtcount"];

fn names_of(bits: u32, names: &[&str]) -> impl Iterator<Item = String> {
    let set = (0..32).filter(move |bit| bits >> bit & 1 == 1);
    set.map(|bit| names.get(bit).map_or_else(|| format!("{:#x}", 1u32 << bit), |it| (*it).into()))
}

fn damaged(what: &str) -> Error {
    Error::damage("the XFS superblock", what)
}

impl Superblock {
    /// The superblock at the start of `bytes`, if its magic number and geometry are sound.
    pub fn detect(bytes: &[u8]) -> Option<Self> {
        view::<Self>(bytes, 0).filter(|it| it.sb_magicnum == *b"XFSB" && it.is_sound()).copied()
    }

    /// As `detect`, for a whole sector of a volume that we can read. A sector that the log has
    /// changed has no valid checksum.
    pub fn parse(sector: &[u8], is_replayed: bool) -> Result<Self> {
        let found = Self::detect(sector).ok_or_else(|| damaged("its geometry is impossible"))?;
        if found.is_v5() && !is_replayed && !has_valid_checksum(sector, offset_of!(Self, sb_crc)) {
            return Err(damaged("its checksum is wrong; run `xfs_repair` on the volume"));
        } else if found.sb_inprogress != 0 {
            return Err(damaged("mkfs.xfs did not finish making the volume"));
        }
        found.check_features().map(|()| found)
    }

    /// The checks after which no arithmetic on the geometry can overflow or divide by zero.
    fn is_sound(&self) -> bool {
        let is_size = |size: u64, range: std::ops::RangeInclusive<u64>| {
            size.is_power_of_two() && range.contains(&size)
        };
        let block_size = self.block_size();
        let group_blocks = u64::from(self.sb_agblocks.get());
        let inodes_per_block = u64::from(self.sb_inopblock.get());
        is_size(block_size, 512..=65536)
            && is_size(self.sb_sectsize.get().into(), 512..=block_size)
            && is_size(self.inode_size() as u64, 256..=block_size.min(2048))
            && u32::from(self.sb_blocklog) == block_size.ilog2()
            && inodes_per_block == block_size / self.inode_size() as u64
            && u32::from(self.sb_inopblog) == inodes_per_block.ilog2()
            && u32::from(self.sb_dirblklog) + block_size.ilog2() <= 16
            && group_blocks >= 64
            && u32::from(self.sb_agblklog) == group_blocks.next_power_of_two().ilog2()
            && (1..=i64::MAX as u64 / block_size).contains(&self.sb_dblocks.get())
            && self.sb_dblocks.get().div_ceil(group_blocks) == u64::from(self.sb_agcount.get())
    }

    fn check_features(&self) -> Result<()> {
        let unknown: Vec<String> = match self.version() {
            5 => names_of(self.incompat() & !INCOMPAT_KNOWN, &INCOMPAT_NAMES).collect(),
            4 if self.sb_versionnum.get() & VERSION_DIRV2 == 0 => {
                vec!["version 1 directories".into()]
            }
            4 => names_of(self.features2() & !VERSION2_KNOWN, &[]).collect(),
            version => vec![format!("superblock version {version}")],
        };
        if !unknown.is_empty() {
            return Err(Error::Unsupported(format!(
                "the XFS volume has incompatible features that platterfs does not read ({}): \
                 mount it with a Linux kernel that has them",
                unknown.join(", ")
            )));
        } else if self.incompat() & INCOMPAT_NEEDSREPAIR != 0 {
            return Err(damaged("needsrepair is set; run `xfs_repair` on the volume"));
        }
        Ok(())
    }

    pub fn version(&self) -> u16 {
        self.sb_versionnum.get() & 0xf
    }

    /// Whether metadata has checksums, and names its own position, owner and volume.
    pub fn is_v5(&self) -> bool {
        self.version() == 5
    }

    fn incompat(&self) -> u32 {
        if self.is_v5() { self.sb_features_incompat.get() } else { 0 }
    }

    /// Old 64-bit kernels wrote this field four bytes late, so both places count.
    fn features2(&self) -> u32 {
        let is_valid = self.sb_versionnum.get() & VERSION_MOREBITS != 0;
        if is_valid { self.sb_features2.get() | self.sb_bad_features2.get() } else { 0 }
    }

    /// Whether directory entries hold the kind of their file.
    pub fn has_file_types(&self) -> bool {
        self.incompat() & INCOMPAT_FTYPE != 0 || self.features2() & VERSION2_FTYPE != 0
    }

    pub fn ignores_case(&self) -> bool {
        self.sb_versionnum.get() & VERSION_ASCII_CI != 0
    }

    /// The features, mostly by the names of mkfs.xfs's options.
    pub fn feature_names(&self) -> Vec<String> {
        let others = [
            ("crc", self.is_v5()),
            ("ftype", self.has_file_types()),
            ("ascii-ci", self.ignores_case()),
            ("external_log", self.sb_logstart.get() == 0),
            ("realtime", self.sb_rblocks.get() != 0),
        ];
        let ro_compat = if self.is_v5() { self.sb_features_ro_compat.get() } else { 0 };
        let others = others.into_iter().filter(|(_, has)| *has).map(|(name, _)| name.into());
        others
            .chain(names_of(ro_compat, &RO_COMPAT_NAMES))
            .chain(names_of(self.incompat() & !INCOMPAT_FTYPE, &INCOMPAT_NAMES))
            .collect()
    }

    /// The UUID that metadata carries. It stays when `xfs_admin` changes the volume's.
    pub fn metadata_uuid(&self) -> &[u8; 16] {
        if self.incompat() & INCOMPAT_META_UUID != 0 { &self.sb_meta_uuid } else { &self.sb_uuid }
    }

    /// Whether the inode holds quotas or the realtime device's free space.
    pub fn is_internal_inode(&self, number: u64) -> bool {
        [self.sb_rbmino, self.sb_rsumino, self.sb_uquotino, self.sb_gquotino, self.sb_pquotino]
            .contains(&number.into())
    }

    pub fn block_size(&self) -> u64 {
        self.sb_blocksize.get().into()
    }

    pub fn inode_size(&self) -> usize {
        self.sb_inodesize.get().into()
    }

    pub fn blocks_per_directory_block(&self) -> u64 {
        1 << self.sb_dirblklog
    }

    pub fn directory_block_size(&self) -> u64 {
        self.block_size() << self.sb_dirblklog
    }

    pub fn size(&self) -> u64 {
        self.sb_dblocks.get() * self.block_size()
    }

    /// The position of `count` blocks, if they lie within one allocation group.
    pub fn locate(&self, start: FsBlock, count: u64) -> Option<ByteOffset> {
        let group_blocks = u64::from(self.sb_agblocks.get());
        let within = start.0 & ((1 << self.sb_agblklog) - 1);
        let linear = (start.0 >> self.sb_agblklog) * group_blocks + within;
        let fits =
            within + count <= group_blocks && linear.checked_add(count)? <= self.sb_dblocks.get();
        fits.then(|| linear * self.block_size())
    }

    /// The block at `within` of an allocation group.
    pub fn block_in_group(&self, group: u32, within: u32) -> Option<FsBlock> {
        let block = FsBlock(u64::from(group) << self.sb_agblklog | u64::from(within));
        (within < self.sb_agblocks.get()).then_some(block)
    }

    pub fn locate_inode(&self, number: u64) -> Option<ByteOffset> {
        let index = number & ((1 << self.sb_inopblog) - 1);
        let block = self.locate(FsBlock(number >> self.sb_inopblog), 1)?;
        Some(block + index * self.inode_size() as u64)
    }

    pub fn first_inode_in(&self, block: FsBlock) -> u64 {
        block.0 << self.sb_inopblog
    }
}

/// `xfs_fsblock_t`: an allocation group in the high bits, and a block within it in the low bits.
#[derive(Clone, Copy, Debug)]
pub struct FsBlock(pub u64);
