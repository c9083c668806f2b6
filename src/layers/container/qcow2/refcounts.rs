//! The refcounts of the file's clusters, and the allocation of free clusters.
//!
//! Nothing is cached: every change goes to the file at once, under the lock on its metadata. A
//! count may be too high after a power cut, but never too low.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use zerocopy::IntoBytes;
use zerocopy::big_endian::U64;

use super::super::support::{read_struct, read_table, require, unsupported};
use super::header::{Header, MAX_REFCOUNT_TABLE};
use super::layout::{FileCluster, Layout};
use crate::device::{ByteOffset, Device, is_zero, write_zeros};

/// The number of extra counts that are read at a time in the search for a free cluster.
const SEARCH: u64 = 256;

/// The counts of some neighbouring clusters, as the file stores them.
pub struct Counts {
    order: u32,
    at: ByteOffset,
    /// The cluster that the first byte starts with.
    first: FileCluster,
    bytes: Vec<u8>,
}

impl Counts {
    /// Reads the counts of `clusters` from an array at `at` that starts with the cluster `base`.
    pub fn read(
        file: &dyn Device,
        layout: Layout,
        at: ByteOffset,
        base: FileCluster,
        clusters: &Range<FileCluster>,
    ) -> io::Result<Self> {
        let order = layout.refcount_order;
        let bytes =
            ((clusters.start - base) << order) / 8..((clusters.end - base) << order).div_ceil(8);
        let at = at + bytes.start;
        let first = base + ((bytes.start * 8) >> order);
        Ok(Self { order, at, first, bytes: read_table(file, at, bytes.end - bytes.start)? })
    }

    pub fn write(&self, file: &dyn Device) -> io::Result<()> {
        file.write_at(self.at, &self.bytes)
    }

    fn max(&self) -> u64 {
        u64::MAX >> (64 - (1 << self.order))
    }

    /// A count's bytes, and where it starts in them. Narrow counts fill a byte from the low end.
    fn place(&self, cluster: FileCluster) -> (Range<usize>, u32) {
        let bit = (cluster - self.first) << self.order;
        ((bit / 8) as usize..(bit + (1 << self.order)).div_ceil(8) as usize, (bit % 8) as u32)
    }

    fn word(&self, bytes: Range<usize>) -> u64 {
        self.bytes[bytes].iter().fold(0, |word, byte| word << 8 | u64::from(*byte))
    }

    pub fn get(&self, cluster: FileCluster) -> u64 {
        let (bytes, shift) = self.place(cluster);
        self.word(bytes) >> shift & self.max()
    }

    /// Whether all of `clusters` are free. The range must extend to the end of these counts.
    pub fn are_free(&self, clusters: Range<FileCluster>) -> bool {
        let whole_bytes = clusters.start.next_multiple_of(8);
        (clusters.start..whole_bytes).all(|cluster| self.get(cluster) == 0)
            && is_zero(&self.bytes[self.place(whole_bytes).0.start..])
    }

    pub fn set(&mut self, cluster: FileCluster, count: u64) -> io::Result<()> {
        require(count <= self.max(), "a cluster has more references than a refcount can hold")?;
        let (bytes, shift) = self.place(cluster);
        let word = self.word(bytes.clone()) & !(self.max() << shift) | count << shift;
        let len = bytes.len();
        self.bytes[bytes].copy_from_slice(&word.to_be_bytes()[8 - len..]);
        Ok(())
    }
}

/// Clusters that were just allocated.
pub struct Allocation {
    pub clusters: Range<FileCluster>,
    /// The clusters lay beyond the end of the file, and so hold zeros.
    pub is_blank: bool,
}

pub struct Refcounts<'a> {
    pub file: &'a dyn Device,
    pub layout: Layout,
    pub header: Header,
    /// Set when a flush of the file fails.
    pub flush_failed: &'a AtomicBool,
}

impl Refcounts<'_> {
    pub fn flush(&self) -> io::Result<()> {
        self.file.barrier().inspect_err(|_| self.flush_failed.store(true, Ordering::Relaxed))
    }

    fn table_entries(&self) -> u64 {
        self.header.refcount_table_len(self.layout) / 8
    }

    pub fn table(&self) -> io::Result<Vec<U64>> {
        read_table(self.file, self.header.refcount_table.get(), self.table_entries())
    }

    /// The part of `clusters` that lies in the same refcount block as the first of them.
    pub fn within_block(&self, clusters: &Range<FileCluster>) -> Range<FileCluster> {
        clusters.start
            ..clusters
                .end
                .min((clusters.start + 1).next_multiple_of(self.layout.refcounts_per_block()))
    }

    /// The counts of `clusters`, which lie in one block. `None` if it is missing: all are then free.
    pub fn load(&self, clusters: &Range<FileCluster>) -> io::Result<Option<Counts>> {
        let per_block = self.layout.refcounts_per_block();
        let index = clusters.start / per_block;
        if index >= self.table_entries() {
            return Ok(None);
        }
        let block: U64 = read_struct(self.file, self.header.refcount_table.get() + index * 8)?;
        let block = Some(self.layout.aligned(block.get())?).filter(|at| *at != 0);
        block
            .map(|at| Counts::read(self.file, self.layout, at, index * per_block, clusters))
            .transpose()
    }

    /// Grows the file up to the cluster `end`.
    fn reach(&self, end: FileCluster) -> io::Result<()> {
        match end << self.layout.bits {
            size if size <= self.file.size() => Ok(()),
            size if self.file.is_resizable() => self.file.set_size(size),
            _ => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
        }
    }

    /// Takes the first free run from `search` on, of at least `least` and at most `most` clusters.
    pub fn allocate(
        &mut self,
        search: &mut FileCluster,
        least: u64,
        most: u64,
    ) -> io::Result<Allocation> {
        if least >= self.layout.refcounts_per_block() {
            return Err(unsupported(
                "the qcow2 file's clusters are too small for a table of that size: use `qemu-img resize`",
            ));
        }
        loop {
            let window = self.within_block(&(*search..*search + SEARCH + 2 * most));
            let Some(mut counts) = self.load(&window)? else {
                self.add_block(*search / self.layout.refcounts_per_block())?;
                continue;
            };
            let is_free = |cluster: &FileCluster| counts.get(*cluster) == 0;
            let Some(first) = window.clone().find(is_free) else {
                *search = window.end;
                continue;
            };
            *search =
                first + (first..window.end.min(first + most)).take_while(is_free).count() as u64;
            let clusters = first..*search;
            if clusters.end - first >= least {
                let is_blank = first << self.layout.bits >= self.file.size();
                self.reach(clusters.end)?;
                clusters.clone().try_for_each(|cluster| counts.set(cluster, 1))?;
                return counts.write(self.file).map(|()| Allocation { clusters, is_blank });
            }
        }
    }

    /// Drops a reference to each of `clusters`, and tells `freed` of the runs that have none left.
    pub fn release(
        &self,
        mut clusters: Range<FileCluster>,
        mut freed: impl FnMut(Range<FileCluster>),
    ) -> io::Result<()> {
        while !clusters.is_empty() {
            let part = self.within_block(&clusters);
            clusters.start = part.end;
            let Some(mut counts) = self.load(&part)? else { continue };
            for cluster in part.clone() {
                counts.set(cluster, counts.get(cluster).saturating_sub(1))?;
            }
            counts.write(self.file)?;
            let free: Vec<FileCluster> = part.filter(|cluster| counts.get(*cluster) == 0).collect();
            free.chunk_by(|a, b| a + 1 == *b)
                .for_each(|run| freed(run[0]..run[0] + run.len() as u64));
        }
        Ok(())
    }

    /// Adds a refcount block. It goes in the first cluster that it covers, which must be free.
    fn add_block(&mut self, index: u64) -> io::Result<()> {
        let per_block = self.layout.refcounts_per_block();
        if index >= self.table_entries() {
            let table = self.header.refcount_table.get();
            let old =
                self.layout.clusters(&(table..table + self.header.refcount_table_len(self.layout)));
            self.replace_table(self.table()?, self.table_entries() * per_block, |_| Ok(()))?;
            return self.release(old, |_| ());
        }
        let own = index * per_block;
        let at = own << self.layout.bits;
        self.reach(own + 1)?;
        write_zeros(self.file, at, self.layout.cluster_size())?;
        let mut counts = Counts::read(self.file, self.layout, at, own, &(own..own + 1))?;
        counts.set(own, 1)?;
        counts.write(self.file)?;
        self.flush()?;
        self.file.write_at(self.header.refcount_table.get() + index * 8, &at.to_be_bytes())
    }

    /// Switches to a new table, which starts with the entries `kept` and continues with new blocks.
    /// The blocks and the table are put at `start`, beyond all that is in use. The blocks form one array
    /// of counts, and `fill` is given its offset.
    pub fn replace_table(
        &mut self,
        mut kept: Vec<U64>,
        start: FileCluster,
        fill: impl FnOnce(ByteOffset) -> io::Result<()>,
    ) -> io::Result<()> {
        let layout = self.layout;
        let per_block = self.layout.refcounts_per_block();
        let base = kept.len() as u64 * per_block;
        let mut blocks = 0;
        let mut table_clusters = 0;
        loop {
            let entries = (start + blocks + table_clusters + 1).div_ceil(per_block);
            if entries * 8 > MAX_REFCOUNT_TABLE {
                return Err(io::Error::from_raw_os_error(libc::EFBIG));
            }
            let doubled = (entries * 8 * 2).min(MAX_REFCOUNT_TABLE).div_ceil(layout.cluster_size());
            if (blocks, table_clusters) == (entries - kept.len() as u64, doubled) {
                break;
            }
            (blocks, table_clusters) = (entries - kept.len() as u64, doubled);
        }
        let own = start..start + blocks + table_clusters;
        let array = start << layout.bits;
        self.reach(own.end)?;
        write_zeros(self.file, array, (own.end - start) << layout.bits)?;
        fill(array)?;
        let mut counts = Counts::read(self.file, layout, array, base, &own)?;
        own.into_iter().try_for_each(|cluster| counts.set(cluster, 1))?;
        counts.write(self.file)?;
        kept.extend((start..start + blocks).map(|block| U64::new(block << layout.bits)));
        let table = (start + blocks) << layout.bits;
        self.file.write_at(table, kept.as_bytes())?;
        self.flush()?;
        self.header.refcount_table.set(table);
        self.header.refcount_table_clusters.set(table_clusters as u32);
        self.header.write(self.file)?;
        self.flush()
    }
}
