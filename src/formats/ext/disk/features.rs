//! Feature flags, and what we can do with a volume that has them.

use super::superblock::Superblock;
use crate::error::{Error, Result};
use crate::fs::Format;

const INCOMPAT: u32 = 32;
const RO_COMPAT: u32 = 64;

bitflags::bitflags! {
    /// `s_feature_compat`, `s_feature_incompat` and `s_feature_ro_compat` in one number. In lower
    /// case, the names are those of e2fsprogs.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Features: u128 {
        const DIR_PREALLOC = 0x1;
        const HAS_JOURNAL = 0x4;
        const EXT_ATTR = 0x8;
        const RESIZE_INODE = 0x10;
        const DIR_INDEX = 0x20;
        const SPARSE_SUPER2 = 0x200;
        const FAST_COMMIT = 0x400;
        const STABLE_INODES = 0x800;
        const ORPHAN_FILE = 0x1000;

        const COMPRESSION = 0x1 << INCOMPAT;
        const FILETYPE = 0x2 << INCOMPAT;
        const NEEDS_RECOVERY = 0x4 << INCOMPAT;
        const JOURNAL_DEV = 0x8 << INCOMPAT;
        const META_BG = 0x10 << INCOMPAT;
        const EXTENT = 0x40 << INCOMPAT;
        const _64BIT = 0x80 << INCOMPAT;
        const MMP = 0x100 << INCOMPAT;
        const FLEX_BG = 0x200 << INCOMPAT;
        const EA_INODE = 0x400 << INCOMPAT;
        const DIRDATA = 0x1000 << INCOMPAT;
        const METADATA_CSUM_SEED = 0x2000 << INCOMPAT;
        const LARGE_DIR = 0x4000 << INCOMPAT;
        const INLINE_DATA = 0x8000 << INCOMPAT;
        const ENCRYPT = 0x1_0000 << INCOMPAT;
        const CASEFOLD = 0x2_0000 << INCOMPAT;

        const SPARSE_SUPER = 0x1 << RO_COMPAT;
        const LARGE_FILE = 0x2 << RO_COMPAT;
        const HUGE_FILE = 0x8 << RO_COMPAT;
        const UNINIT_BG = 0x10 << RO_COMPAT;
        const DIR_NLINK = 0x20 << RO_COMPAT;
        const EXTRA_ISIZE = 0x40 << RO_COMPAT;
        const SNAPSHOT = 0x80 << RO_COMPAT;
        const QUOTA = 0x100 << RO_COMPAT;
        const BIGALLOC = 0x200 << RO_COMPAT;
        const METADATA_CSUM = 0x400 << RO_COMPAT;
        const REPLICA = 0x800 << RO_COMPAT;
        const READ_ONLY = 0x1000 << RO_COMPAT;
        const PROJECT = 0x2000 << RO_COMPAT;
        const SHARED_BLOCKS = 0x4000 << RO_COMPAT;
        const VERITY = 0x8000 << RO_COMPAT;
        const ORPHAN_PRESENT = 0x1_0000 << RO_COMPAT;
    }
}

impl Features {
    pub fn of(sb: &Superblock) -> Self {
        let words =
            sb.features.iter().rev().fold(0, |all, word| all << 32 | u128::from(word.get()));
        Self::from_bits_retain(words)
    }

    pub fn store(self, sb: &mut Superblock) {
        sb.features = [0, INCOMPAT, RO_COMPAT].map(|shift| ((self.bits() >> shift) as u32).into());
    }

    fn unknown_in(self, word: u32) -> Self {
        Self::from_bits_retain(self.bits() & !Self::all().bits() & u128::from(u32::MAX) << word)
    }

    pub fn names(self) -> Vec<String> {
        let known = self.iter_names().map(|(name, _)| name.trim_start_matches('_').to_lowercase());
        let unknown = (0..96).filter(|bit| (self.bits() & !Self::all().bits()) >> bit & 1 == 1);
        known
            .chain(unknown.map(|bit| format!("FEATURE_{}{}", ["C", "I", "R"][bit / 32], bit % 32)))
            .collect()
    }

    fn listed(self) -> Option<String> {
        let plural = if self.bits().count_ones() > 1 { "s" } else { "" };
        (!self.is_empty()).then(|| format!("the feature{plural} {}", self.names().join(", ")))
    }

    pub fn require_readable(self) -> Result<()> {
        let refused = self & (Self::COMPRESSION | Self::JOURNAL_DEV | Self::DIRDATA)
            | self.unknown_in(INCOMPAT);
        refused.listed().map_or(Ok(()), |names| {
            Err(Error::Unsupported(format!(
                "the volume uses {names}, which platterfs cannot read; try the kernel's driver"
            )))
        })
    }

    /// The features whose consistency rules our check does not know.
    fn uncheckable(self) -> Self {
        self & (Self::SNAPSHOT | Self::REPLICA) | self.unknown_in(RO_COMPAT)
    }

    pub fn require_checkable(self) -> Result<()> {
        self.uncheckable().listed().map_or(Ok(()), |names| {
            Err(Error::Unsupported(format!(
                "the volume uses {names}, which platterfs cannot check; use e2fsck"
            )))
        })
    }

    pub fn why_read_only(self) -> Option<String> {
        let known = Self::READ_ONLY | Self::SHARED_BLOCKS | Self::SNAPSHOT | Self::REPLICA;
        let unwritable = self & known | self.unknown_in(RO_COMPAT);
        unwritable.listed().map(|names| {
            format!("the volume uses {names}, which platterfs reads but does not write")
        })
    }

    pub fn format(self) -> Format {
        let ext3 = Self::FILETYPE
            | Self::NEEDS_RECOVERY
            | Self::META_BG
            | Self::SPARSE_SUPER
            | Self::LARGE_FILE;
        if (self - ext3).bits() >> INCOMPAT != 0 {
            Format::EXT4
        } else if self.contains(Self::HAS_JOURNAL) {
            Format::EXT3
        } else {
            Format::EXT2
        }
    }
}
