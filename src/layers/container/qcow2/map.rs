//! Looks up the L2 entry of a guest cluster, among the pending entries and the cached slices.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;
use zerocopy::big_endian::U64;

use super::super::support::{read_struct, read_table, require};
use super::Qcow2;
use super::header::Header;
use super::layout::{DiskCluster, Entry};
use crate::device::ByteOffset;

/// L2 tables are read and cached in slices of this many entries, at most.
const SLICE: u64 = 256;
const CACHED_SLICES: NonZeroUsize = NonZeroUsize::new(512).unwrap();

/// A new entry that is not yet in the file.
#[derive(Clone)]
pub struct Pending {
    pub entry: Entry,
    /// The entry that the file had when the rest of the cluster was copied.
    pub replaces: Entry,
    /// A range that covers every byte that we have written within the cluster.
    pub written: Range<u64>,
}

pub struct Map {
    pub pending: BTreeMap<DiskCluster, Pending>,
    /// The cached slices, by their first cluster.
    slices: LruCache<DiskCluster, Vec<Entry>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lookup {
    Cached,
    /// Reads the file again, to see the changes of other processes.
    Fresh,
}

impl Map {
    pub fn new() -> Self {
        Self { pending: BTreeMap::new(), slices: LruCache::new(CACHED_SLICES) }
    }

    pub fn forget_slices(&mut self) {
        self.slices.clear();
    }
}

impl Qcow2 {
    fn slice_entries(&self) -> u64 {
        SLICE.min(self.layout.entries_per_table())
    }

    /// The part of `bytes` that lies in the same slice as its first byte.
    pub(super) fn within_slice(&self, bytes: Range<ByteOffset>) -> Range<ByteOffset> {
        bytes.start
            ..bytes
                .end
                .min((bytes.start + 1).next_multiple_of(self.slice_entries() << self.layout.bits))
    }

    /// The file offset and the value of a cluster's L1 entry.
    pub(super) fn l1_entry(
        &self,
        header: &Header,
        cluster: DiskCluster,
    ) -> io::Result<(ByteOffset, u64)> {
        let index = cluster.0 / self.layout.entries_per_table();
        require(index < header.l1_entries.get().into(), "its L1 table has shrunk")?;
        let at = self.layout.aligned(header.l1_table.get())? + index * 8;
        Ok((at, read_struct::<U64>(&*self.file, at)?.get()))
    }

    /// The L2 table of a cluster. The header is read each time, as the L1 table may have moved.
    pub(super) fn l2_table(&self, cluster: DiskCluster) -> io::Result<Option<ByteOffset>> {
        self.layout.table(self.l1_entry(&Header::read(&*self.file)?, cluster)?.1)
    }

    /// The offset of a cluster's entry within its L2 table.
    pub(super) fn slot(&self, cluster: DiskCluster) -> u64 {
        cluster.0 % self.layout.entries_per_table() * self.layout.entry_len()
    }

    fn read_slice(&self, first: DiskCluster) -> io::Result<Vec<Entry>> {
        let Some(table) = self.l2_table(first)? else {
            return Ok(vec![Entry::default(); self.slice_entries() as usize]);
        };
        let len = self.slice_entries() * self.layout.entry_len();
        let bytes: Vec<u8> = read_table(&*self.file, table + self.slot(first), len)?;
        Ok(self.layout.decode(&bytes).collect())
    }

    /// The entries of the clusters that `bytes` touch, all within one slice.
    pub(super) fn entries(
        &self,
        bytes: &Range<ByteOffset>,
        lookup: Lookup,
    ) -> io::Result<Vec<Entry>> {
        let first = self.layout.cluster_of(bytes.start);
        let last = self.layout.cluster_of(bytes.end - 1);
        let key = DiskCluster(first.0 - first.0 % self.slice_entries());
        let Map { pending, slices } = &mut *self.map.lock();
        if lookup == Lookup::Fresh && self.shared.is_some() {
            slices.pop(&key);
        }
        let slice = slices.try_get_or_insert(key, || self.with_growth(|| self.read_slice(key)))?;
        let mut entries = slice[(first.0 - key.0) as usize..=(last.0 - key.0) as usize].to_vec();
        for (cluster, new) in pending.range(first..=last) {
            entries[(cluster.0 - first.0) as usize] = new.entry;
        }
        Ok(entries)
    }

    /// Tries a read again if it failed, as another process may have made the file longer.
    pub(super) fn with_growth<T>(&self, mut read: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        read().or_else(|_| self.file.refresh().and_then(|()| read()))
    }
}
