//! The three widths of a table entry, and how entries are packed.

use std::ops::{Range, RangeInclusive};

use crate::allocator::{Cluster, Run};
use crate::device::SECTOR;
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

    /// The bits of an entry that count. All of them set is the end of a chain.
    pub fn mask(self) -> u32 {
        [0xfff, 0xffff, 0x0fff_ffff][self as usize]
    }

    pub fn max_clusters(self) -> u64 {
        [4084, 65524, 0x0fff_fff5][self as usize]
    }

    /// The cluster counts at which every driver agrees on the width.
    pub fn legal_counts(self) -> RangeInclusive<u64> {
        [1, 4087, 65525][self as usize]..=self.max_clusters()
    }

    /// What entry 0 holds.
    pub fn head(self, media: u8) -> u32 {
        self.mask() & !0x0f | u32::from(media & 0x0f)
    }

    /// The bits of entry 1 that are set after a clean unmount, and while no I/O error was met.
    pub fn health_bits(self) -> (u32, u32) {
        [(0, 0), (0x8000, 0x4000), (0x0800_0000, 0x0400_0000)][self as usize]
    }

    /// The bytes of the table that hold `entries`.
    pub fn bytes(self, entries: Run) -> Range<u64> {
        entries.start.0 * self.bits() / 8..(entries.end().0 * self.bits()).div_ceil(8)
    }

    /// Whether a power cut can tear the entry of `cluster`.
    pub fn straddles(self, cluster: Cluster) -> bool {
        let bytes = self.bytes(Run::new(cluster, 1));
        bytes.start / SECTOR as u64 != (bytes.end - 1) / SECTOR as u64
    }

    /// Entry `index` of a part of the table that starts at an even entry.
    pub fn get(self, bytes: &[u8], index: usize) -> u32 {
        let pair = |at: usize| u32::from(u16::from_le_bytes([bytes[at], bytes[at + 1]]));
        self.mask()
            & match self {
                Self::Fat12 => pair(index * 3 / 2) >> (index % 2 * 4),
                Self::Fat16 => pair(index * 2),
                Self::Fat32 => pair(index * 4) | pair(index * 4 + 2) << 16,
            }
    }

    /// Sets as much of an entry as lies in `part`, which starts at byte `start` of the table.
    pub fn put(self, part: &mut [u8], start: u64, entry: Cluster, value: u32) {
        let shift = entry.0 * self.bits() % 8;
        let (value, mask) = ((value << shift).to_le_bytes(), (self.mask() << shift).to_le_bytes());
        for (i, at) in self.bytes(Run::new(entry, 1)).enumerate() {
            if let Some(byte) = at.checked_sub(start).and_then(|at| part.get_mut(at as usize)) {
                *byte = *byte & !mask[i] | value[i];
            }
        }
    }
}
