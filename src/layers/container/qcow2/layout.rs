//! The sizes that follow from the header, and what the entries of the tables mean.

use std::io;
use std::ops::Range;

use super::super::support::{MAX_DISK_SIZE, require};
use crate::device::{ByteOffset, SECTOR};

/// The COPIED flag of an L1 or L2 entry: the refcount is 1, so the cluster may be written in place.
pub const EXCLUSIVE: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
const ZERO: u64 = 1;
const OFFSET: u64 = 0x00ff_ffff_ffff_fe00;
const SUBCLUSTERS: u64 = 32;
/// The low half of a bitmap marks subclusters that are stored, and the high half those of zeros.
const ALL_STORED: u64 = u32::MAX as u64;

/// The number of a cluster of the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DiskCluster(pub u64);

/// The number of a cluster of the file.
pub type FileCluster = u64;

#[derive(Clone, Copy)]
pub struct Layout {
    /// The cluster size, as a power of two.
    pub bits: u32,
    /// The bits in a refcount, as a power of two.
    pub refcount_order: u32,
    /// L2 entries have a bitmap of subclusters.
    pub is_extended: bool,
    pub has_zero_flag: bool,
}

/// An L2 entry. The default leaves the cluster to the backing file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    word: u64,
    bitmap: u64,
}

/// The source of a range of the virtual disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Backing,
    Zero,
    Stored(ByteOffset),
    /// The whole cluster is packed into these bytes of the file, which may include some padding.
    Compressed(Range<ByteOffset>),
}

impl Entry {
    pub fn is_exclusive(self) -> bool {
        self.word & (EXCLUSIVE | COMPRESSED) == EXCLUSIVE
    }

    pub fn is_compressed(self) -> bool {
        self.word & COMPRESSED != 0
    }
}

impl Layout {
    pub fn cluster_size(self) -> u64 {
        1 << self.bits
    }

    pub fn cluster_of(self, at: ByteOffset) -> DiskCluster {
        DiskCluster(at >> self.bits)
    }

    pub fn start_of(self, cluster: DiskCluster) -> ByteOffset {
        cluster.0 << self.bits
    }

    /// The clusters of the file that `bytes` touch.
    pub fn clusters(self, bytes: &Range<ByteOffset>) -> Range<FileCluster> {
        bytes.start >> self.bits..bytes.end.div_ceil(self.cluster_size())
    }

    pub fn entry_len(self) -> u64 {
        if self.is_extended { 16 } else { 8 }
    }

    pub fn entries_per_table(self) -> u64 {
        self.cluster_size() / self.entry_len()
    }

    pub fn l1_entries(self, size: u64) -> u64 {
        size.div_ceil(self.entries_per_table() << self.bits)
    }

    pub fn refcounts_per_block(self) -> u64 {
        (self.cluster_size() * 8) >> self.refcount_order
    }

    pub fn aligned(self, at: ByteOffset) -> io::Result<ByteOffset> {
        let is_valid = at.is_multiple_of(self.cluster_size()) && at <= MAX_DISK_SIZE;
        require(is_valid, format_args!("a table points at {at}, where no cluster starts"))
            .map(|()| at)
    }

    /// The L2 table that an L1 entry points at.
    pub fn table(self, l1_entry: u64) -> io::Result<Option<ByteOffset>> {
        Ok(Some(self.aligned(l1_entry & OFFSET)?).filter(|at| *at != 0))
    }

    pub fn decode(self, table: &[u8]) -> impl Iterator<Item = Entry> {
        table.chunks_exact(self.entry_len() as usize).map(|entry| {
            let word = |index: usize| {
                entry.as_chunks().0.get(index).copied().map_or(0, u64::from_be_bytes)
            };
            Entry { word: word(0), bitmap: word(1) }
        })
    }

    pub fn encode(self, entry: Entry, slot: &mut [u8]) {
        let words = slot[..self.entry_len() as usize].as_chunks_mut().0;
        words
            .iter_mut()
            .zip([entry.word, entry.bitmap])
            .for_each(|(to, word)| *to = word.to_be_bytes());
    }

    /// The entry of a cluster that is fully stored at `at`, with a refcount of 1.
    pub fn stored(self, at: ByteOffset) -> Entry {
        Entry { word: at | EXCLUSIVE, bitmap: if self.is_extended { ALL_STORED } else { 0 } }
    }

    /// The entry of a cluster that is compressed into these bytes of the file.
    pub fn packed(self, bytes: Range<ByteOffset>) -> Entry {
        let sector = SECTOR as u64;
        let further_sectors = (bytes.end - 1) / sector - bytes.start / sector;
        let word = COMPRESSED | further_sectors << self.compressed_offset_bits() | bytes.start;
        Entry { word, bitmap: 0 }
    }

    fn compressed_offset_bits(self) -> u32 {
        62 - (self.bits - 8)
    }

    /// The entry that hides the backing file with zeros. Version 2 has none.
    pub fn zero(self) -> Option<Entry> {
        match self {
            Self { is_extended: true, .. } => Some(Entry { word: 0, bitmap: !ALL_STORED }),
            Self { has_zero_flag, .. } => has_zero_flag.then_some(Entry { word: ZERO, bitmap: 0 }),
        }
    }

    /// The cluster's file offset, if it can be written in place.
    pub fn in_place(self, entry: Entry) -> Option<ByteOffset> {
        let at = self.aligned(entry.word & OFFSET).ok()?;
        (at != 0 && entry == self.stored(at)).then_some(at)
    }

    /// The bytes of the file that an entry holds a reference to.
    pub fn referenced(self, entry: Entry) -> io::Result<Option<Range<ByteOffset>>> {
        if entry.is_compressed() {
            return Ok(Some(self.compressed(entry)));
        }
        Ok(self.table(entry.word)?.map(|at| at..at + self.cluster_size()))
    }

    fn compressed(self, entry: Entry) -> Range<ByteOffset> {
        let offset_bits = self.compressed_offset_bits();
        let sector = SECTOR as u64;
        let at = entry.word & ((1 << offset_bits) - 1);
        let further_sectors = (entry.word & (COMPRESSED - 1)) >> offset_bits;
        at..(at / sector + 1 + further_sectors) * sector
    }

    /// The source of the byte `within` a cluster, and for how many bytes it stays the same.
    pub fn source(self, entry: Entry, within: u64) -> io::Result<(Source, u64)> {
        let mut end = self.cluster_size();
        if entry.is_compressed() {
            return Ok((Source::Compressed(self.compressed(entry)), end - within));
        }
        let start = self.table(entry.word)?;
        let (is_stored, is_zero) = if self.is_extended {
            let size = end / SUBCLUSTERS;
            let state = |index: u64| {
                (entry.bitmap >> index & 1 == 1, entry.bitmap >> (SUBCLUSTERS + index) & 1 == 1)
            };
            let first = within / size;
            end = (first..SUBCLUSTERS)
                .find(|index| state(*index) != state(first))
                .unwrap_or(SUBCLUSTERS)
                * size;
            state(first)
        } else {
            let is_zero = entry.word & ZERO != 0;
            require(self.has_zero_flag || !is_zero, "a version 2 file has a zero cluster")?;
            (start.is_some() && !is_zero, is_zero)
        };
        require(
            !is_stored || start.is_some() && !is_zero,
            "a bitmap of subclusters contradicts itself",
        )?;
        let source = match start {
            Some(start) if is_stored => Source::Stored(start + within),
            _ if is_zero => Source::Zero,
            _ => Source::Backing,
        };
        Ok((source, end - within))
    }
}
