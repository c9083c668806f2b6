//! Walks all tables of a file, to detect truncation, to verify the refcounts, or to rebuild them.

use std::io;
use std::ops::Range;

use zerocopy::big_endian::U64;

use super::super::support::{read_table, require, require_within};
use super::header::DIRTY;
use super::layout::{EXCLUSIVE, Entry, FileCluster, Source};
use super::refcounts::{Counts, Refcounts};
use crate::device::{ByteOffset, SECTOR};

/// The number of clusters whose references are counted in one walk, at four bytes each.
const WINDOW: u64 = 4 << 20;
const MAX_WALKS: u64 = 256;
/// Snapshots share tables, so a walk may read more than the file holds, but not this many times.
const MAX_REREADS: u64 = 64;
/// A bit in a tally: some entry marks the cluster as having exactly one reference.
const CLAIMED: u32 = 1 << 31;

type Visit<'a> = &'a mut dyn FnMut(Range<FileCluster>, bool);

struct Walk<'a> {
    of: &'a Refcounts<'a>,
    /// Called for each reference, with whether it claims to be the only one.
    visit: Visit<'a>,
    /// The number of bytes of tables that may still be read.
    budget: u64,
    found_compressed: bool,
}

/// Places in a file where old data of the disk can survive, although the disk is overwritten.
#[derive(Default)]
pub struct Remnants {
    /// Several compressed clusters share a cluster of the file, so replacing one erases nothing.
    pub has_compressed: bool,
    /// Some clusters that nothing references are not holes.
    pub has_unreferenced_data: bool,
}

impl Walk<'_> {
    fn metadata(&mut self, at: ByteOffset, len: u64, is_exclusive: bool) -> io::Result<()> {
        if len > 0 {
            require_within(self.of.file, self.of.layout.aligned(at)?, len)?;
            require(len <= self.budget, "its tables are referenced too many times")?;
            self.budget -= len;
            (self.visit)(self.of.layout.clusters(&(at..at + len)), is_exclusive);
        }
        Ok(())
    }

    /// Walks one L1 table. `size` is `None` for a snapshot, whose COPIED flags are not maintained.
    fn disk(&mut self, l1_table: ByteOffset, entries: u64, size: Option<u64>) -> io::Result<()> {
        let Refcounts { file, layout, .. } = *self.of;
        self.metadata(l1_table, entries * 8, true)?;
        let l1: Vec<U64> =
            if entries == 0 { Vec::new() } else { read_table(file, l1_table, entries)? };
        for (index, l1_entry) in (0..).zip(l1) {
            let Some(table) = layout.table(l1_entry.get())? else { continue };
            self.metadata(
                table,
                layout.cluster_size(),
                size.is_some() && l1_entry & EXCLUSIVE != 0,
            )?;
            let table: Vec<u8> = read_table(file, table, layout.cluster_size())?;
            for (cluster, entry) in
                (index * layout.entries_per_table()..).zip(layout.decode(&table))
            {
                let Some(bytes) = layout.referenced(entry)? else { continue };
                let shown = size.map_or(0, |size| size.saturating_sub(cluster << layout.bits));
                self.found_compressed |= entry.is_compressed();
                self.require_data(entry, shown.min(layout.cluster_size()))?;
                (self.visit)(layout.clusters(&bytes), size.is_some() && entry.is_exclusive());
            }
        }
        Ok(())
    }

    /// Fails unless the file holds the first `len` bytes of a cluster.
    fn require_data(&self, entry: Entry, len: u64) -> io::Result<()> {
        let mut within = 0;
        while within < len {
            let (source, same) = self.of.layout.source(entry, within)?;
            match source {
                Source::Stored(at) => require_within(self.of.file, at, same.min(len - within))?,
                Source::Compressed(bytes) => {
                    require_within(self.of.file, bytes.end - SECTOR as u64, 1)?
                }
                Source::Backing | Source::Zero => {}
            }
            within += same;
        }
        Ok(())
    }
}

impl Refcounts<'_> {
    /// Visits every reference, and returns whether any cluster is compressed.
    fn walk(&self, with_refcounts: bool, visit: Visit<'_>) -> io::Result<bool> {
        let header = &self.header;
        let cluster = self.layout.cluster_size();
        let mut walk = Walk {
            of: self,
            visit,
            budget: self.file.size().saturating_mul(MAX_REREADS),
            found_compressed: false,
        };
        walk.metadata(0, 1, true)?;
        walk.disk(header.l1_table.get(), header.l1_entries.get().into(), Some(header.size.get()))?;
        let (snapshots, listing) = header.snapshots(self.file)?;
        walk.metadata(listing.start, listing.end - listing.start, true)?;
        for snapshot in snapshots {
            walk.disk(snapshot.l1_table.get(), snapshot.l1_entries.get().into(), None)?;
        }
        if with_refcounts {
            walk.metadata(
                header.refcount_table.get(),
                header.refcount_table_len(self.layout),
                true,
            )?;
            for block in self.table()?.iter().filter(|block| **block != 0) {
                walk.metadata(block.get(), cluster, true)?;
            }
        }
        Ok(walk.found_compressed)
    }

    /// Hands `each` the tallies of one window of clusters after the other. Returns the cluster
    /// after the last that is in use, and whether any cluster is compressed.
    fn tally(
        &self,
        with_refcounts: bool,
        mut each: impl FnMut(Range<FileCluster>, &[u32]) -> io::Result<()>,
    ) -> io::Result<(FileCluster, bool)> {
        let mut has_compressed = false;
        let mut first = 0;
        let mut end = 1;
        while first < end {
            let mut tallies: Vec<u32> = Vec::new();
            has_compressed = self.walk(with_refcounts, &mut |clusters, is_exclusive| {
                end = end.max(clusters.end);
                for cluster in clusters.start.max(first)..clusters.end.min(first + WINDOW) {
                    let index = (cluster - first) as usize;
                    tallies.resize(tallies.len().max(index + 1), 0);
                    let count = ((tallies[index] & !CLAIMED) + 1).min(!CLAIMED);
                    tallies[index] =
                        tallies[index] & CLAIMED | count | if is_exclusive { CLAIMED } else { 0 };
                }
            })?;
            require(end <= WINDOW * MAX_WALKS, "it has too many clusters to be checked")?;
            require(tallies.iter().all(|tally| *tally <= CLAIMED + 1), "a cluster has two owners")?;
            tallies.iter_mut().for_each(|tally| *tally &= !CLAIMED);
            each(first..first + tallies.len() as u64, &tallies)?;
            first += WINDOW;
        }
        Ok((end, has_compressed))
    }

    /// Fails if the file is cut short. That takes a walk only if the refcounts suggest it.
    pub fn check_length(&self) -> io::Result<()> {
        if !self.header.is_dirty()
            && self.nothing_counted_from(self.file.size() >> self.layout.bits)
        {
            return Ok(());
        }
        let mut walk = Walk {
            of: self,
            visit: &mut |_, _| (),
            budget: self.file.size().saturating_mul(2),
            found_compressed: false,
        };
        walk.disk(
            self.header.l1_table.get(),
            self.header.l1_entries.get().into(),
            Some(self.header.size.get()),
        )
    }

    fn nothing_counted_from(&self, cluster: FileCluster) -> bool {
        let rest = self.within_block(&(cluster..u64::MAX));
        let later = (rest.end / self.layout.refcounts_per_block()) as usize;
        self.table().is_ok_and(|table| table.iter().skip(later).all(|block| *block == 0))
            && self
                .load(&rest)
                .is_ok_and(|counts| counts.is_none_or(|counts| counts.are_free(rest.clone())))
    }

    /// Fails if writing could overwrite something that is in use.
    pub fn verify(&self) -> io::Result<Remnants> {
        if self.header.is_dirty() {
            let (_, has_compressed) = self.tally(false, |_, _| Ok(()))?;
            // The rebuild will abandon the old refcount blocks and any leaked clusters.
            return Ok(Remnants { has_compressed, has_unreferenced_data: true });
        }
        let bits = self.layout.bits;
        let mut has_unreferenced_data = false;
        let compare = |window: Range<FileCluster>, tallies: &[u32]| {
            let mut start = window.start;
            for run in tallies.chunk_by(|a, b| (*a == 0) == (*b == 0)) {
                let end = start + run.len() as u64;
                if run[0] == 0 && !has_unreferenced_data {
                    has_unreferenced_data = self.file.has_data(start << bits..end << bits)?;
                }
                start = end;
            }
            let mut rest = window.clone();
            while !rest.is_empty() {
                let part = self.within_block(&rest);
                let counts = self.load(&part)?;
                rest.start = part.end;
                for cluster in part {
                    let count = counts.as_ref().map_or(0, |counts| counts.get(cluster));
                    let tally = tallies[(cluster - window.start) as usize];
                    require(count >= tally.into(), "a cluster in use is counted as free")?;
                }
            }
            Ok(())
        };
        let (end, has_compressed) = self.tally(true, compare)?;
        has_unreferenced_data |= self.file.has_data(end << bits..self.file.size())?;
        Ok(Remnants { has_compressed, has_unreferenced_data })
    }

    /// Replaces all refcounts with true ones, and only then clears the dirty bit.
    pub fn rebuild(&mut self) -> io::Result<()> {
        let old = Self { header: self.header.clone(), ..*self };
        // The old blocks stay readable until the switch, if they can be found.
        let end_of_use = |with_refcounts| old.tally(with_refcounts, |_, _| Ok(()));
        let (start, _) = end_of_use(true).or_else(|_| end_of_use(false))?;
        self.replace_table(Vec::new(), start, |array| {
            let store = |window: Range<FileCluster>, tallies: &[u32]| {
                let mut counts = Counts::read(old.file, old.layout, array, 0, &window)?;
                window
                    .zip(tallies)
                    .try_for_each(|(cluster, tally)| counts.set(cluster, (*tally).into()))?;
                counts.write(old.file)
            };
            old.tally(false, store).map(drop)
        })?;
        self.header.incompatible &= !DIRTY;
        self.header.write(self.file)?;
        self.file.barrier()
    }
}
