//! Puts pending entries into the file, in an order that a power cut cannot harm.
//!
//! | step | writes | a cut leaves |
//! |---|---|---|
//! | before | data and refcounts of new clusters | leaks |
//! | 1 | new L2 tables, as copies of the old; barrier | leaks |
//! | 2 | L2 and L1 entries; barrier | each cluster old or new, and leaks |
//! | 3 | lower refcounts of what was replaced | leaks |

use std::io;
use std::ops::Range;

use super::super::support::{damaged, read_table};
use super::layout::{DiskCluster, EXCLUSIVE, FileCluster};
use super::map::Pending;
use super::refcounts::Refcounts;
use super::{Qcow2, Writer};
use crate::device::ByteOffset;

/// The pending entries of one L2 table.
struct Batch<'a> {
    entries: &'a mut [(DiskCluster, Pending)],
    table: ByteOffset,
    /// If `table` is new: the file offset of its L1 entry, and the table that it replaces.
    link: Option<(ByteOffset, Option<ByteOffset>)>,
}

impl Qcow2 {
    pub(super) fn commit(&self, writer: &mut Writer) -> io::Result<()> {
        let mut pending: Vec<_> =
            self.map.lock().pending.iter().map(|(cluster, new)| (*cluster, new.clone())).collect();
        self.with_refcounts(|counts| {
            let table_of = |cluster: &DiskCluster| cluster.0 / self.layout.entries_per_table();
            let mut batches: Vec<Batch<'_>> = Vec::new();
            let prepared = pending
                .chunk_by_mut(|(a, _), (b, _)| table_of(a) == table_of(b))
                .try_for_each(|entries| {
                    batches.push(self.writable_table(writer, counts, entries)?);
                    io::Result::Ok(())
                });
            if prepared.is_err() {
                // Nothing points at the new tables, so the next commit can start again.
                let new = batches.iter().filter(|batch| batch.link.is_some());
                writer
                    .unused
                    .extend(new.map(|batch| self.layout.clusters(&(batch.table..batch.table + 1))));
                return prepared;
            }
            let known_unused = writer.unused.len();
            if let Err(error) = self.link_all(writer, &mut batches) {
                // It is unknown which entries were written. A leak is safe, and a second release
                // of the same cluster is not.
                writer.unused.truncate(known_unused);
                return Err(error);
            }
            let mut map = self.map.lock();
            map.pending.clear();
            map.forget_slices();
            drop(map);
            self.release_unused(writer, counts)
        })
    }

    /// Steps 1 and 2. A failed write can be repeated by the next commit, but a failed flush cannot.
    fn link_all(&self, writer: &mut Writer, batches: &mut [Batch<'_>]) -> io::Result<()> {
        batches.iter_mut().try_for_each(|batch| self.merge_conflicts(writer, batch))?;
        self.file.barrier().inspect_err(|_| writer.has_failed = true)?;
        if !batches.is_empty() {
            batches.iter().try_for_each(|batch| self.link(writer, batch))?;
            self.file.barrier().inspect_err(|_| writer.has_failed = true)?;
        }
        Ok(())
    }

    /// Finds the table for `entries`, or makes one if it is absent or shared with a snapshot.
    fn writable_table<'a>(
        &self,
        writer: &mut Writer,
        counts: &mut Refcounts<'_>,
        entries: &'a mut [(DiskCluster, Pending)],
    ) -> io::Result<Batch<'a>> {
        let (l1_slot, l1_entry) = self.l1_entry(&counts.header, entries[0].0)?;
        let old = self.layout.table(l1_entry)?;
        if let Some(table) = old.filter(|_| l1_entry & EXCLUSIVE != 0) {
            return Ok(Batch { entries, table, link: None });
        }
        let len = self.layout.cluster_size();
        let content =
            old.map_or_else(|| Ok(vec![0; len as usize]), |old| read_table(&*self.file, old, len))?;
        let new = counts.allocate(&mut writer.search, 1, 1)?.clusters;
        let table = new.start << self.layout.bits;
        self.file.write_at(table, &content).inspect_err(|_| writer.unused.push(new))?;
        Ok(Batch { entries, table, link: Some((l1_slot, old)) })
    }

    /// The part of its table that a batch changes, and where that starts.
    fn read_slots(&self, batch: &Batch<'_>) -> io::Result<(u64, Vec<u8>)> {
        let first = self.slot(batch.entries[0].0);
        let end = self.slot(batch.entries[batch.entries.len() - 1].0) + self.layout.entry_len();
        Ok((first, read_table(&*self.file, batch.table + first, end - first)?))
    }

    /// Two volumes can share a cluster at their boundary. If the other volume's writer has already
    /// replaced that cluster, our bytes are copied into its new cluster, and ours is freed.
    fn merge_conflicts(&self, writer: &mut Writer, batch: &mut Batch<'_>) -> io::Result<()> {
        let (first, slots) = self.read_slots(batch)?;
        for (cluster, new) in batch.entries.iter_mut() {
            let found = self
                .layout
                .decode(&slots[(self.slot(*cluster) - first) as usize..])
                .next()
                .unwrap_or_default();
            if found == new.replaces
                || found == new.entry
                || new.written == (0..self.layout.cluster_size())
            {
                continue;
            }
            let places = self.layout.in_place(new.entry).zip(self.layout.in_place(found));
            let (ours, theirs) =
                places.ok_or_else(|| damaged("another program has changed the qcow2 file"))?;
            let Range { start, end } = new.written;
            self.file.write_at(
                theirs + start,
                &read_table::<u8>(&*self.file, ours + start, end - start)?,
            )?;
            writer.unused.push(self.layout.clusters(&(ours..ours + 1)));
            new.entry = found;
        }
        Ok(())
    }

    fn link(&self, writer: &mut Writer, batch: &Batch<'_>) -> io::Result<()> {
        let (first, mut slots) = self.read_slots(batch)?;
        for (cluster, new) in batch.entries.iter() {
            let slot = &mut slots[(self.slot(*cluster) - first) as usize..];
            let old = self.layout.decode(slot).next().unwrap_or_default();
            if old != new.entry {
                writer
                    .unused
                    .extend(self.layout.referenced(old)?.map(|bytes| self.layout.clusters(&bytes)));
                self.layout.encode(new.entry, slot);
            }
        }
        self.file.write_at(batch.table + first, &slots)?;
        if let Some((l1_slot, old)) = batch.link {
            self.file.write_at(l1_slot, &(batch.table | EXCLUSIVE).to_be_bytes())?;
            writer.unused.extend(old.map(|old| self.layout.clusters(&(old..old + 1))));
        }
        Ok(())
    }

    /// Drops the references in `writer.unused`, and gives what becomes free back to the host.
    pub(super) fn release_unused(
        &self,
        writer: &mut Writer,
        counts: &Refcounts<'_>,
    ) -> io::Result<()> {
        let mut unused = std::mem::take(&mut writer.unused);
        if unused.is_empty() {
            return Ok(());
        }
        // Wait for the reads that began before the entries changed.
        drop(self.readers.write());
        unused.sort_by_key(|run| run.start);
        let mut freed: Vec<Range<FileCluster>> = Vec::new();
        for runs in unused.chunk_by(|a, b| a.end == b.start) {
            counts.release(runs[0].start..runs[runs.len() - 1].end, |run| freed.push(run))?;
        }
        for run in freed {
            writer.search = writer.search.min(run.start);
            let start = run.start << self.layout.bits;
            let end = self.file.size().min(run.end << self.layout.bits);
            if start < end {
                // Unlike a discard, this leaves no deleted content behind on any host.
                self.file.zero(start, end - start)?;
            }
        }
        Ok(())
    }
}
