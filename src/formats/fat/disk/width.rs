//! The three widths of a FAT entry.

use std::ops::RangeInclusive;

use crate::formats::fat_shared::table::Packing;
use crate::fs::Format;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Width {
    Fat12,
    Fat16,
    Fat32,
}

impl Width {
    pub fn format(self) -> Format {
        [Format::FAT12, Format::FAT16, Format::FAT32][self as usize]
    }

    pub fn bits(self) -> u64 {
        [12, 16, 32][self as usize]
    }

    /// The bits of an entry that are not reserved. All of them set is the end of a chain.
    pub fn mask(self) -> u32 {
        [0xfff, 0xffff, 0x0fff_ffff][self as usize]
    }

    pub fn packing(self) -> Packing {
        Packing { bits: self.bits(), mask: self.mask() }
    }

    pub fn max_clusters(self) -> u64 {
        [4084, 65524, 0x0fff_fff5][self as usize]
    }

    /// The cluster counts at which every driver agrees on the width.
    pub fn legal_counts(self) -> RangeInclusive<u64> {
        [1, 4087, 65525][self as usize]..=self.max_clusters()
    }

    /// The value of entry 0.
    pub fn head(self, media: u8) -> u32 {
        self.mask() & !0x0f | u32::from(media & 0x0f)
    }

    /// The bits of entry 1 that are set after a clean unmount, and while no I/O error was met.
    pub fn health_bits(self) -> (u32, u32) {
        [(0, 0), (0x8000, 0x4000), (0x0800_0000, 0x0400_0000)][self as usize]
    }
}
