//! The contents of files.
//!
//! A file owns the clusters that its size calls for. Whatever its chain holds beyond them is
//! never followed, since a power cut may have left any link there. The bytes after the end in the
//! last cluster are undefined, and are zeroed when the file grows over them.

use std::ops::Range;
use std::sync::Arc;

use super::disk::entry::Entry;
use super::volume::{NodeEntry, Volume};
use crate::allocator::{AllocRequest, Cluster, Owner, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::fat_shared::chain::{Chain, Ending, Link};
use crate::formats::fat_shared::ids::Place;
use crate::fs::{Fallocate, FileOffset, NodeId, Times};

pub const MAX_FILE_SIZE: u64 = u32::MAX as u64;

fn end_of(offset: FileOffset, len: u64) -> Result<FileOffset> {
    Ok(offset
        .checked_add(len)
        .filter(|end| *end <= FileOffset(MAX_FILE_SIZE))
        .ok_or(Errno::FBIG)?)
}

impl Volume {
    fn file(&self, id: NodeId) -> Result<NodeEntry> {
        let node = self.node(id)?;
        if node.entry.is_dir() { Err(Errno::ISDIR.into()) } else { Ok(node) }
    }

    /// As many of a file's clusters as can be found.
    fn chain(&self, entry: &Entry) -> Result<Arc<Chain>> {
        let (first, len) = (self.first(entry), self.geometry.clusters_for(entry.len()));
        if len == 0 {
            return Ok(Arc::default());
        }
        // On a damaged volume, files of different sizes may start at one cluster.
        let suits = |chain: &Arc<Chain>| {
            chain.len() == len || chain.len() < len && chain.ending != Ending::Overlong
        };
        match self.chains.get(first).filter(suits) {
            Some(chain) => Ok(chain),
            None => Ok(self.chains.put(first, Chain::load(&mut self.table.reader(), first, len)?)),
        }
    }

    /// The clusters of a file that is fit to be changed.
    pub fn whole_chain(&self, entry: &Entry) -> Result<Arc<Chain>> {
        let chain = self.chain(entry)?;
        let complete = chain.len() == self.geometry.clusters_for(entry.len());
        match chain.ending {
            Ending::Proper | Ending::Overlong if complete => Ok(chain),
            _ => Err(chain.damage()),
        }
    }

    pub fn read_file(&self, id: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        let entry = self.file(id)?.entry;
        let end = FileOffset(entry.len()).min(offset.saturating_add(buf.len() as u64));
        if offset >= end {
            return Ok(0);
        }
        let chain = self.chain(&entry)?;
        if chain.len() < self.geometry.clusters_for(end.0) {
            return Err(chain.damage());
        }
        for (at, part) in chain.extents(&self.geometry, offset..end) {
            self.cache.read_data(at, &mut buf[offset.indices_of(&part)])?;
        }
        Ok((end - offset) as usize)
    }

    pub fn write_file(
        &mut self,
        id: NodeId,
        offset: FileOffset,
        bytes: &[u8],
        times: Times,
    ) -> Result<()> {
        let node = self.file(id)?;
        if bytes.is_empty() { Ok(()) } else { self.put(node, offset, bytes, times) }
    }

    /// Writes `bytes`, which may be none, and zeros between the old end and `offset`.
    fn put(
        &mut self,
        mut node: NodeEntry,
        offset: FileOffset,
        bytes: &[u8],
        times: Times,
    ) -> Result<()> {
        let (end, mut entry) = (end_of(offset, bytes.len() as u64)?, node.entry);
        let chain = self.whole_chain(&entry)?;
        let fresh = self.take_for(&node, &chain, end.0)?;
        let written = self.fill(&chain, entry.len(), &fresh, offset, bytes);
        written.inspect_err(|_| self.pool.give_back(&fresh))?;

        if let Some(start) = fresh.first().map(|run| run.start) {
            let (first, tail) = (chain.first().unwrap_or(start), chain.last());
            drop(chain);
            self.seal_if(|pending| tail.is_some() && pending.cut.contains(&first));
            self.pool.append(tail, &fresh)?;
            if tail.is_none() {
                self.chains.put(first, Chain::default());
            }
            self.chains.edit(first, |chain| fresh.iter().for_each(|run| chain.push(*run)));
            entry.set_first(self.geometry.width, first);
        }
        entry.size.set(entry.len().max(end.0) as u32);
        self.store_modified(&mut node, entry, times)
    }

    fn store_modified(
        &mut self,
        node: &mut NodeEntry,
        mut entry: Entry,
        times: Times,
    ) -> Result<()> {
        entry.attributes |= Entry::ARCHIVE;
        if times == Times::Touch {
            entry.modified = self.now().0;
        }
        self.store(node, entry)
    }

    /// Writes to a file of `size` bytes in `chain`, which is about to gain the clusters `fresh`.
    fn fill(
        &self,
        chain: &Chain,
        size: u64,
        fresh: &[Run],
        offset: FileOffset,
        bytes: &[u8],
    ) -> Result<()> {
        let (geometry, end) = (&self.geometry, offset + bytes.len() as u64);
        self.zero(chain, FileOffset(size)..offset)?;
        for (at, part) in chain.extents(geometry, offset..end) {
            self.cache.write_data(at, &bytes[offset.indices_of(&part)])?;
        }
        let mut start = FileOffset(chain.len() * geometry.cluster_size);
        for run in fresh {
            let (at, stop) = (geometry.offset(run.start), start + run.len * geometry.cluster_size);
            let part = offset.clamp(start, stop)..end.min(stop);
            let data = if part.is_empty() { &[] } else { &bytes[offset.indices_of(&part)] };
            let used = (part.end - start).next_multiple_of(geometry.unit_size());
            self.cache.write_fresh(at..at + used, at + (part.start - start), data)?;
            start = stop;
        }
        Ok(())
    }

    fn zero(&self, chain: &Chain, range: Range<FileOffset>) -> Result<()> {
        let mut extents = chain.extents(&self.geometry, range);
        extents.try_for_each(|(at, part)| self.cache.zero_data(at, part.end - part.start))
    }

    pub fn reserved_for(&self, id: NodeId) -> u64 {
        self.reserved.get(&id).map_or(0, |runs| runs.iter().map(|run| run.len).sum())
    }

    /// Sets aside the clusters that a file lacks to hold `size` bytes, and returns how many it
    /// lacks, counting those that were set aside before.
    fn reserve(&mut self, node: &NodeEntry, chain: &Chain, size: u64) -> Result<u64> {
        let lacking = self.geometry.clusters_for(size).saturating_sub(chain.len());
        let len = lacking.saturating_sub(self.reserved_for(node.id));
        if len > 0 {
            let held = self.reserved.get(&node.id).and_then(|runs| runs.last());
            let end = held.map(|run| run.end()).or(chain.last().map(|last| last + 1));
            let goal = end.unwrap_or(match node.place {
                Place::At(at) => self.geometry.cluster_at(at),
                _ => Cluster(0),
            });
            // Most files are written once, and are best packed with no room to grow.
            let growing = end.map(|_| (Owner(node.id.0), chain.len()));
            let runs = self.pool.take(AllocRequest { goal, len, growing })?;
            self.reserved.entry(node.id).or_default().extend(runs);
        }
        Ok(lacking)
    }

    fn take_for(&mut self, node: &NodeEntry, chain: &Chain, size: u64) -> Result<Vec<Run>> {
        let lacking = self.reserve(node, chain, size)?;
        if lacking == 0 {
            return Ok(Vec::new());
        }
        let mut taken: Chain = self.reserved.remove(&node.id).into_iter().flatten().collect();
        let rest = taken.split_off(lacking);
        if !rest.is_empty() {
            self.reserved.insert(node.id, rest);
        }
        Ok(taken.runs().collect())
    }

    /// Gives up all room past the end of a file.
    pub fn unreserve(&mut self, id: NodeId) {
        self.pool.stop_growing(Owner(id.0));
        self.pool.give_back(&self.reserved.remove(&id).unwrap_or_default());
    }

    pub fn resize(&mut self, id: NodeId, size: u64) -> Result<()> {
        let mut node = self.file(id)?;
        if size > node.entry.len() {
            return self.put(node, FileOffset(size), &[], Times::Touch);
        }
        self.unreserve(id);
        if size == node.entry.len() {
            return Ok(());
        }
        let (first, keep) = (self.first(&node.entry), self.geometry.clusters_for(size));
        let chain = self.whole_chain(&node.entry)?;
        self.chains.remove(first);
        let (mut chain, mut entry) = (Arc::unwrap_or_clone(chain), node.entry);
        let rest = chain.split_off(keep);
        entry.size.set(size as u32);
        entry.set_first(self.geometry.width, chain.first().unwrap_or_default());
        self.store_modified(&mut node, entry, Times::Touch)?;
        if let Some(last) = chain.last() {
            if !rest.is_empty() {
                self.table.set(last, Link::End, Phase::Unmap)?;
                self.pending().cut.insert(first);
            }
            self.chains.put(first, chain);
        }
        self.pool.free(rest)
    }

    /// FAT has no holes, so punching one writes zeros and frees nothing.
    pub fn allocate(
        &mut self,
        id: NodeId,
        offset: FileOffset,
        len: u64,
        mode: Fallocate,
    ) -> Result<()> {
        let node = self.file(id)?;
        let (old_end, end) = (FileOffset(node.entry.len()), offset.saturating_add(len));
        match mode {
            Fallocate::Allocate { keep_size } | Fallocate::ZeroRange { keep_size }
                if end > old_end =>
            {
                if keep_size {
                    self.reserve(&node, &*self.whole_chain(&node.entry)?, end_of(offset, len)?.0)?;
                } else {
                    self.put(node, end, &[], Times::Touch)?;
                }
            }
            _ => {}
        }
        if matches!(mode, Fallocate::Allocate { .. }) || offset >= old_end {
            return Ok(());
        }
        let mut node = self.file(id)?;
        let entry = node.entry;
        self.zero(&*self.whole_chain(&entry)?, offset..end.min(old_end))?;
        self.store_modified(&mut node, entry, Times::Touch)
    }
}
