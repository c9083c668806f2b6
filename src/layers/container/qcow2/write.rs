//! Writing and zeroing the disk. A cluster that cannot be written in place gets a new one, whose
//! entry is pending until the next commit.

use std::io::{self, IoSlice};
use std::ops::Range;

use super::layout::{DiskCluster, Entry, FileCluster, Source};
use super::map::{Lookup, Pending};
use super::refcounts::Allocation;
use super::{Qcow2, Writer};
use crate::device::{ByteOffset, Device, is_zero, total_len};

/// With this many pending entries a commit starts without a barrier, which bounds memory.
const MAX_PENDING: usize = 1 << 16;

/// The way in which a range is cleared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clearing {
    /// It must read as zeros.
    Zero,
    /// It may keep its content where removing that would free nothing.
    Discard,
}

/// Hands out the bytes of a vectored write in order.
struct Parts<'a> {
    current: &'a [u8],
    rest: std::slice::Iter<'a, IoSlice<'a>>,
}

impl<'a> Parts<'a> {
    fn take(&mut self, mut len: u64) -> Vec<IoSlice<'a>> {
        let mut taken = Vec::new();
        while len > 0 {
            let part;
            (part, self.current) = self.current.split_at(self.current.len().min(len as usize));
            len -= part.len() as u64;
            taken.extend((!part.is_empty()).then(|| IoSlice::new(part)));
            if len > 0 {
                let Some(next) = self.rest.next() else { break };
                self.current = next;
            }
        }
        taken
    }
}

impl Qcow2 {
    /// The entries of `bytes`, for a write. No other process changes the entry of a cluster that
    /// can be written in place, so only the other entries are read again.
    fn entries_to_write(&self, bytes: &Range<ByteOffset>) -> io::Result<Vec<Entry>> {
        let cached = self.entries(bytes, Lookup::Cached)?;
        let is_in_place = cached.iter().all(|entry| self.layout.in_place(*entry).is_some());
        if is_in_place { Ok(cached) } else { self.entries(bytes, Lookup::Fresh) }
    }

    pub(super) fn write(
        &self,
        writer: &mut Writer,
        mut at: ByteOffset,
        parts: &[IoSlice<'_>],
    ) -> io::Result<()> {
        let layout = self.layout;
        let end = at + total_len(parts);
        let mut parts = Parts { current: &[], rest: parts.iter() };
        while at < end {
            let bytes = self.within_slice(at..end);
            let entries = self.entries_to_write(&bytes)?;
            let go_together = |a: &Entry, b: &Entry| {
                layout.in_place(*a).map(|start| start + layout.cluster_size())
                    == layout.in_place(*b)
            };
            for mut run in entries.chunk_by(go_together) {
                while let [first, ..] = *run {
                    let up_to = |clusters: u64| {
                        bytes
                            .end
                            .min(layout.start_of(layout.cluster_of(at)) + (clusters << layout.bits))
                    };
                    let (done, until);
                    if let Some(start) = layout.in_place(first) {
                        (done, until) = (run.len(), up_to(run.len() as u64));
                        self.write_in_place(start, at..until, &mut parts.take(until - at))?;
                    } else {
                        let most = run.len() as u64;
                        let new = self.with_refcounts(|counts| {
                            counts.allocate(&mut writer.search, 1, most)
                        })?;
                        done = (new.clusters.end - new.clusters.start) as usize;
                        until = up_to(done as u64);
                        self.write_to_new_clusters(
                            writer,
                            &new,
                            &run[..done],
                            at..until,
                            &mut parts.take(until - at),
                        )?;
                    }
                    (at, run) = (until, &run[done..]);
                }
            }
            self.commit_if_full(writer)?;
        }
        Ok(())
    }

    fn commit_if_full(&self, writer: &mut Writer) -> io::Result<()> {
        let is_full = self.map.lock().pending.len() + writer.unused.len() >= MAX_PENDING;
        if is_full { self.commit(writer) } else { Ok(()) }
    }

    /// The part of `bytes` that lies in `cluster`, counted from the cluster's start.
    fn part_of(&self, cluster: DiskCluster, bytes: &Range<ByteOffset>) -> Range<u64> {
        let start = self.layout.start_of(cluster);
        bytes.start.saturating_sub(start)..self.layout.cluster_size().min(bytes.end - start)
    }

    fn note_written(&self, bytes: &Range<ByteOffset>) {
        let clusters = self.layout.cluster_of(bytes.start)..=self.layout.cluster_of(bytes.end - 1);
        for (cluster, Pending { written, .. }) in self.map.lock().pending.range_mut(clusters) {
            let part = self.part_of(*cluster, bytes);
            *written = written.start.min(part.start)..written.end.max(part.end);
        }
    }

    /// Writes to allocated clusters. `start` is the file offset of the first of them.
    fn write_in_place(
        &self,
        start: ByteOffset,
        bytes: Range<ByteOffset>,
        parts: &mut [IoSlice<'_>],
    ) -> io::Result<()> {
        let at = start + bytes.start % self.layout.cluster_size();
        if at + (bytes.end - bytes.start) > self.file.size() {
            self.file.refresh()?;
        }
        self.note_written(&bytes);
        self.file.write_vectored_at(at, parts)
    }

    /// Writes `bytes` to `new` clusters, with what the `old` ones held around them.
    fn write_to_new_clusters(
        &self,
        writer: &mut Writer,
        new: &Allocation,
        old: &[Entry],
        bytes: Range<ByteOffset>,
        parts: &mut [IoSlice<'_>],
    ) -> io::Result<()> {
        let layout = self.layout;
        let first = self.layout.cluster_of(bytes.start);
        let in_file =
            |at: ByteOffset| (new.clusters.start << layout.bits) + (at - layout.start_of(first));
        let copy = |range: Range<ByteOffset>, entry: Entry| {
            let known_zeros = || -> io::Result<bool> {
                let sources = self.sources(&range, &[entry])?;
                sources.iter().try_fold(true, |all, (source, part)| {
                    Ok(all && !self.has_data_in(source, part)?)
                })
            };
            if range.is_empty() || new.is_blank && known_zeros()? {
                return Ok(());
            }
            let mut content = vec![0; (range.end - range.start) as usize];
            let within_disk = range.end.min(self.size()).saturating_sub(range.start);
            self.read(range.start, &mut content[..within_disk as usize])?;
            match is_zero(&content) {
                true if new.is_blank => Ok(()),
                true => self.file.zero(in_file(range.start), content.len() as u64),
                false => self.file.write_at(in_file(range.start), &content),
            }
        };
        copy(layout.start_of(first)..bytes.start, old[0])
            .and_then(|()| self.file.write_vectored_at(in_file(bytes.start), parts))
            .and_then(|()| {
                copy(
                    bytes.end..bytes.end.next_multiple_of(layout.cluster_size()),
                    old[old.len() - 1],
                )
            })
            .inspect_err(|_| writer.unused.push(new.clusters.clone()))?;
        for ((cluster, stored), old) in
            (first.0..).map(DiskCluster).zip(new.clusters.clone()).zip(old)
        {
            let entry = layout.stored(stored << layout.bits);
            let written = self.part_of(cluster, &bytes);
            self.set_pending(writer, cluster, Pending { entry, replaces: *old, written });
        }
        Ok(())
    }

    fn set_pending(&self, writer: &mut Writer, cluster: DiskCluster, mut new: Pending) {
        let mut map = self.map.lock();
        if let Some(earlier) = map.pending.remove(&cluster) {
            // A cluster gets a second pending entry only if one of the two covers all of it.
            (new.replaces, new.written) = (earlier.replaces, 0..self.layout.cluster_size());
            let stored: Option<FileCluster> =
                self.layout.in_place(earlier.entry).map(|at| at >> self.layout.bits);
            writer.unused.extend(stored.map(|stored| stored..stored + 1));
        }
        map.pending.insert(cluster, new);
    }

    pub(super) fn clear(
        &self,
        writer: &mut Writer,
        mut rest: Range<ByteOffset>,
        how: Clearing,
    ) -> io::Result<()> {
        while !rest.is_empty() {
            let bytes = self.within_slice(rest.clone());
            let entries = self.entries(&bytes, Lookup::Fresh)?;
            let is_blank =
                self.backing.is_none() && entries.iter().all(|entry| *entry == Entry::default());
            let first = self.layout.cluster_of(bytes.start);
            for (cluster, entry) in (first.0..).map(DiskCluster).zip(entries).filter(|_| !is_blank)
            {
                self.clear_cluster(writer, cluster, entry, self.part_of(cluster, &bytes), how)?;
            }
            rest.start = bytes.end;
            self.commit_if_full(writer)?;
        }
        Ok(())
    }

    fn clear_cluster(
        &self,
        writer: &mut Writer,
        cluster: DiskCluster,
        entry: Entry,
        part: Range<u64>,
        how: Clearing,
    ) -> io::Result<()> {
        let layout = self.layout;
        let start = self.layout.start_of(cluster);
        let bytes = start + part.start..start + part.end;
        let len = part.end - part.start;
        let is_whole =
            part.start == 0 && (len == layout.cluster_size() || bytes.end == self.size());
        let holds_space = layout.referenced(entry)?.is_some();
        if how == Clearing::Discard && !holds_space {
            return Ok(());
        }
        let hides_backing =
            self.has_data_in(&Source::Backing, &(start..start + layout.cluster_size()))?;
        let blank = if hides_backing { layout.zero() } else { Some(Entry::default()) };
        if let Some(blank) = blank.filter(|_| is_whole) {
            if entry != blank && (holds_space || hides_backing) {
                self.set_pending(
                    writer,
                    cluster,
                    Pending { entry: blank, replaces: entry, written: 0..layout.cluster_size() },
                );
            }
        } else if let Some(stored) = layout.in_place(entry) {
            self.note_written(&bytes);
            self.with_growth(|| match how {
                Clearing::Zero => self.file.zero(stored + part.start, len),
                Clearing::Discard => self.file.discard(stored + part.start, len),
            })?;
        } else if how == Clearing::Zero && (holds_space || hides_backing) {
            let mut content = vec![0; len as usize];
            self.read(bytes.start, &mut content)?;
            if !is_zero(&content) {
                content.fill(0);
                self.write(writer, bytes.start, &[IoSlice::new(&content)])?;
            }
        }
        Ok(())
    }
}
