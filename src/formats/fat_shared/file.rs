//! The contents of files.
//!
//! A file owns as many clusters as its size needs. Its chain is never followed beyond them, because
//! a power cut may have left any link there. The bytes past its valid size are undefined on disk.
//! They read as zeros, and are zeroed when the valid size grows over them. On FAT the valid size
//! is always the size.

use std::ops::Range;
use std::sync::Arc;

use super::chain::{Allocation, Chain, Link};
use super::codec::*;
use super::ids::EntryPlace;
use super::node::{Attributes, Node};
use super::volume::Volume;
use crate::allocator::Cluster;
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::fs::{Fallocate, FileOffset, NodeId, Times};

/// A buffer, and where in a file it starts.
#[derive(Clone, Copy)]
struct Data<'a> {
    offset: FileOffset,
    bytes: &'a [u8],
}

impl Data<'_> {
    fn end(&self) -> FileOffset {
        self.offset + self.bytes.len() as u64
    }

    /// The part that lies in `range`.
    fn within(&self, range: &Range<FileOffset>) -> Self {
        let [start, end] = [self.offset, self.end()].map(|at| at.clamp(range.start, range.end));
        let index = |at: FileOffset| at.saturating_sub(self.offset) as usize;
        Self { offset: start, bytes: self.bytes.get(index(start)..index(end)).unwrap_or_default() }
    }
}

impl<F: Variant> Volume<F>
where
    Self: Codec<F>,
{
    fn end_of(&self, offset: FileOffset, len: u64) -> Result<FileOffset> {
        Ok(offset
            .checked_add(len)
            .filter(|end| *end <= FileOffset(self.format_capabilities().max_file_size))
            .ok_or(Errno::FBIG)?)
    }

    fn file(&self, id: NodeId) -> Result<Node<F>> {
        Ok(Some(self.node(id)?).filter(|node| !node.entry.is_dir()).ok_or(Errno::ISDIR)?)
    }

    fn file_to_change(&self, id: NodeId) -> Result<Node<F>> {
        self.file(id).and_then(|node| self.ensure_trusted(&node).map(|()| node))
    }

    pub fn read_file(&self, id: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        let entry = self.file(id)?.entry;
        let end = FileOffset(entry.size()).min(offset.saturating_add(buf.len() as u64));
        if offset >= end {
            return Ok(0);
        }
        let chain = self.chain(self.allocation(&entry))?;
        if chain.len() < self.geometry.clusters_for(end.0) {
            return Err(chain.damage());
        }
        let valid = FileOffset(entry.valid_size()).clamp(offset, end);
        for (at, part) in chain.extents(&self.geometry, offset..valid) {
            self.cache.read_data(at, &mut buf[offset.indices_of(&part)])?;
        }
        buf[offset.indices_of(&(valid..end))].fill(0);
        Ok((end - offset) as usize)
    }

    pub fn write_file(
        &mut self,
        id: NodeId,
        offset: FileOffset,
        bytes: &[u8],
        times: Times,
    ) -> Result<()> {
        let node = self.file_to_change(id)?;
        if bytes.is_empty() { Ok(()) } else { self.put(node, Data { offset, bytes }, times) }
    }

    /// Extends the file to the end of `data`, and writes `data` unless it is empty.
    fn put(&mut self, mut node: Node<F>, data: Data<'_>, times: Times) -> Result<()> {
        let FileOffset(size) = self.end_of(data.offset, data.bytes.len() as u64)?;
        let mut entry = node.entry;
        let old = self.allocation(&entry);
        let chain = self.whole_chain(old)?;
        let lacking = self.reserve(&node, &chain, size)?;
        let fresh = self.pool.take_reserved(node.id, lacking);
        let must_write = !data.bytes.is_empty() || !F::HAS_VALID_SIZE;
        if must_write {
            let written = self.fill([&chain, &fresh], FileOffset(entry.valid_size()), data);
            written.inspect_err(|_| self.pool.give_back(&fresh))?;
        }
        let grown = self.append(old, &chain, &fresh)?;
        drop(chain);
        if old.is_contiguous || grown.is_contiguous {
            self.chains.remove(grown.first);
        } else if old.size == 0 {
            self.chains.put(grown.first, fresh);
        } else if lacking > 0 {
            self.chains.edit(grown.first, |chain| chain.extend(fresh.runs()));
        }
        self.set_allocation(&mut entry, Allocation { size: old.size.max(size), ..grown });
        if must_write {
            entry.set_valid_size(entry.valid_size().max(size));
        }
        self.store_modified(&mut node, entry, times)
    }

    fn store_modified(
        &mut self,
        node: &mut Node<F>,
        mut entry: F::Entry,
        times: Times,
    ) -> Result<()> {
        entry.set(Attributes::ARCHIVE, true);
        if times == Times::Touch {
            self.set_modified(&mut entry, self.options.clock.now());
        }
        self.store(node, entry)
    }

    /// Writes `data` to the clusters that a file has and is about to gain, with zeros between
    /// `valid` and its start.
    fn fill(&self, [chain, fresh]: [&Chain; 2], valid: FileOffset, data: Data<'_>) -> Result<()> {
        let geometry = &self.geometry;
        let unit = geometry.unit_size();
        // The cache units from here on hold no valid data, so they need not be read first.
        let blank = valid.next_multiple_of(unit);
        self.zero(chain, valid..data.offset.min(blank))?;
        for (at, part) in chain.extents(geometry, data.offset..data.end().min(blank)) {
            self.cache.write_data(at, data.within(&part).bytes)?;
        }
        let end = data.end().next_multiple_of(unit);
        for (chain, base) in [(chain, 0), (fresh, chain.len() * geometry.cluster_size())] {
            let in_chain = |at: FileOffset| FileOffset(at.saturating_sub(FileOffset(base)));
            for (at, part) in chain.extents(geometry, in_chain(blank)..in_chain(end)) {
                let part = part.start + base..part.end + base;
                let here = data.within(&part);
                let len = part.end - part.start;
                let skip = here.offset - part.start;
                self.cache.write_fresh(at..at + len, at + skip, here.bytes)?;
            }
        }
        Ok(())
    }

    fn zero(&self, chain: &Chain, range: Range<FileOffset>) -> Result<()> {
        chain
            .extents(&self.geometry, range)
            .try_for_each(|(at, part)| self.cache.zero_data(at, part.end - part.start))
    }

    /// Reserves the clusters that a file lacks to hold `size` bytes, and returns how many.
    fn reserve(&mut self, node: &Node<F>, chain: &Chain, size: u64) -> Result<u64> {
        let lacking = self.geometry.clusters_for(size).saturating_sub(chain.len());
        let home = match node.place {
            EntryPlace::At(at) => self.geometry.cluster_at(at),
            _ => Cluster(0),
        };
        self.pool.reserve(node.id, chain, lacking, home).map(|()| lacking)
    }

    pub fn resize(&mut self, id: NodeId, size: u64) -> Result<()> {
        let mut node = self.file_to_change(id)?;
        let mut entry = node.entry;
        let old = self.allocation(&entry);
        if size > old.size {
            return self.put(node, Data { offset: FileOffset(size), bytes: &[] }, Times::Touch);
        }
        self.pool.unreserve(id);
        if size == old.size {
            return Ok(());
        }
        let chain = self.whole_chain(old)?;
        self.chains.remove(old.first);
        let mut chain = Arc::unwrap_or_clone(chain);
        let rest = chain.split_off(self.geometry.clusters_for(size));
        self.set_allocation(&mut entry, Allocation { size, ..old });
        self.store_modified(&mut node, entry, Times::Touch)?;
        if let Some(last) = chain.last().filter(|_| !old.is_contiguous) {
            if !rest.is_empty() {
                self.table.set(last, Link::End, Phase::Unmap)?;
                self.pending().relinked.insert(old.first);
            }
            self.chains.put(old.first, chain);
        }
        self.free(old.is_contiguous, rest)
    }

    /// There are no holes, so punching one writes zeros and frees nothing.
    pub fn allocate(
        &mut self,
        id: NodeId,
        range: Range<FileOffset>,
        mode: Fallocate,
    ) -> Result<()> {
        let node = self.file_to_change(id)?;
        let old_end = FileOffset(node.entry.size());
        match mode {
            Fallocate::PunchHole => {}
            _ if range.end <= old_end => {}
            Fallocate::Allocate { keep_size: true } | Fallocate::ZeroRange { keep_size: true } => {
                let chain = self.whole_chain(self.allocation(&node.entry))?;
                self.reserve(&node, &chain, self.end_of(range.end, 0)?.0)?;
            }
            _ => self.resize(id, range.end.0)?,
        }
        if matches!(mode, Fallocate::Allocate { .. }) || range.start >= old_end {
            return Ok(());
        }
        let mut node = self.file(id)?;
        let entry = node.entry;
        let chain = self.whole_chain(self.allocation(&entry))?;
        self.zero(&chain, range.start..range.end.min(FileOffset(entry.valid_size())))?;
        self.store_modified(&mut node, entry, Times::Touch)
    }
}
