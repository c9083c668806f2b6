//! The file allocation table, with entries of 12, 16 or 32 bits, in one or more copies.

use std::ops::Range;
use std::sync::Arc;

use super::chain::{Allocation, Chain, Ending, Link, Links};
use super::codec::Layout;
use crate::allocator::{Cluster, Run};
use crate::cache::{Cache, Phase};
use crate::device::SECTOR;
use crate::error::{Error, Result};

/// The number of entries read at a time to follow a chain, and to go through the whole table.
const SHORT_WINDOW: u64 = 128;
pub const LONG_WINDOW: u64 = 32768;

/// The encoding of a FAT's entries.
#[derive(Clone, Copy)]
pub struct Packing {
    pub bits: u64,
    /// The bits of an entry that are not reserved. An entry with all of them set ends a chain.
    pub mask: u32,
}

impl Packing {
    /// The mark of a bad cluster. Linux takes every higher value as the end of a chain.
    pub fn bad(self) -> u32 {
        self.mask - 8
    }

    pub fn encode(self, link: Link) -> u32 {
        match link {
            Link::Free => 0,
            Link::Next(cluster) => cluster.0 as u32,
            Link::End => self.mask,
            Link::Bad => self.bad(),
            Link::Invalid(value) => value,
        }
    }

    /// The bytes of the table that hold `entries`.
    pub fn bytes(self, entries: Run) -> Range<u64> {
        entries.start.0 * self.bits / 8..(entries.end().0 * self.bits).div_ceil(8)
    }

    /// Whether the entry of `cluster` lies in two sectors, where a power cut can tear it.
    pub fn straddles(self, cluster: Cluster) -> bool {
        let bytes = self.bytes(Run::new(cluster, 1));
        bytes.start / SECTOR as u64 != (bytes.end - 1) / SECTOR as u64
    }

    /// Entry `index` of a part of the table that starts at an even entry.
    #[inline]
    pub fn get(self, bytes: &[u8], index: usize) -> u32 {
        let pair = |at: usize| u32::from(u16::from_le_bytes([bytes[at], bytes[at + 1]]));
        self.mask
            & match self.bits {
                12 => pair(index * 3 / 2) >> (index % 2 * 4),
                16 => pair(index * 2),
                _ => pair(index * 4) | pair(index * 4 + 2) << 16,
            }
    }

    /// Sets as much of an entry as lies in `part`, which starts at byte `start` of the table.
    pub fn put(self, part: &mut [u8], start: u64, entry: Cluster, value: u32) {
        let shift = entry.0 * self.bits % 8;
        let value = (value << shift).to_le_bytes();
        let mask = (self.mask << shift).to_le_bytes();
        for (i, at) in self.bytes(Run::new(entry, 1)).enumerate() {
            if let Some(byte) = at.checked_sub(start).and_then(|at| part.get_mut(at as usize)) {
                *byte = *byte & !mask[i] | value[i];
            }
        }
    }
}

#[derive(Clone)]
pub struct Table<G> {
    cache: Arc<Cache>,
    pub geometry: G,
    /// The copies in use. Reads go to the first, and writes to all.
    pub copies: Vec<u8>,
}

impl<G: Layout> Table<G> {
    pub fn with_copies(cache: Arc<Cache>, geometry: G, copies: Vec<u8>) -> Self {
        Self { cache, geometry, copies }
    }

    /// A reader for following chains. It must not outlive a change to the table.
    pub fn reader(&self) -> Reader<'_, G> {
        Reader { table: self, step: SHORT_WINDOW, held: Run::default(), bytes: Vec::new() }
    }

    /// A reader for going through much of the table in order, without filling the cache.
    pub fn sweeper(&self) -> Reader<'_, G> {
        Reader { step: LONG_WINDOW, ..self.reader() }
    }

    /// Reads from the first copy that can be read.
    pub fn read(&self, at: u64, buf: &mut [u8], keep_in_cache: bool) -> Result<()> {
        let mut result = Ok(());
        for copy in &self.copies {
            let at = self.geometry.table_bytes(*copy).start + at;
            if keep_in_cache && self.cache.read(at, buf).is_ok() {
                return Ok(());
            }
            result = self.cache.read_data(at, buf);
            match &result {
                Err(error) if self.copies.len() > 1 => {
                    log::warn!("copy {} of the FAT cannot be read: {error}", u32::from(*copy) + 1)
                }
                _ => break,
            }
        }
        result
    }

    /// The clusters of an allocation, as far as they can be found.
    pub fn chain(&self, allocation: Allocation) -> Result<Chain> {
        let all = self.geometry.clusters();
        let len = self.geometry.clusters_for(allocation.size);
        if !allocation.is_contiguous || !all.contains(allocation.first) {
            return Chain::load(&mut self.reader(), allocation.first, len);
        }
        let mut chain: Chain = Run::new(allocation.first, len).overlap(all).into_iter().collect();
        if chain.len() < len {
            chain.ending = Ending::OutOfRange(all.end().0);
        }
        Ok(chain)
    }

    pub fn set(&self, cluster: Cluster, link: Link, phase: Phase) -> Result<()> {
        self.set_value(cluster, self.geometry.packing().encode(link), phase)
    }

    pub fn set_value(&self, entry: Cluster, value: u32, phase: Phase) -> Result<()> {
        self.fill(Run::new(entry, 1), phase, |_| value)
    }

    /// Makes `runs` one chain, whose last entry is `last`. Nothing on disk may lead into it yet.
    pub fn link(&self, runs: impl IntoIterator<Item = Run>, last: Link) -> Result<()> {
        let mut runs = runs.into_iter().peekable();
        while let Some(run) = runs.next() {
            let after = runs.peek().map_or(last, |next| Link::Next(next.start));
            let after = self.geometry.packing().encode(after);
            let value = |at: Cluster| if at + 1 == run.end() { after } else { at.0 as u32 + 1 };
            self.fill(run, Phase::Allocate, value)?;
        }
        Ok(())
    }

    pub fn clear(&self, run: Run) -> Result<()> {
        self.fill(run, Phase::Free, |_| 0)
    }

    fn fill(&self, entries: Run, phase: Phase, value: impl Fn(Cluster) -> u32) -> Result<()> {
        let packing = self.geometry.packing();
        let bytes = packing.bytes(entries);
        for copy in &self.copies {
            let base = self.geometry.table_bytes(*copy).start;
            let mut start = bytes.start;
            while start < bytes.end {
                let end = bytes.end.min(self.geometry.unit_end(base + start) - base);
                let first = Cluster(start * 8 / packing.bits).max(entries.start);
                let last = Cluster((end * 8).div_ceil(packing.bits)).min(entries.end());
                let update = || {
                    self.cache.update(base + start, (end - start) as usize, phase, |part| {
                        for entry in Run::between(first, last).clusters() {
                            packing.put(part, start, entry, value(entry));
                        }
                    })
                };
                update()
                    .or_else(|error| self.restore(*copy, start, error).and_then(|()| update()))?;
                start = end;
            }
        }
        Ok(())
    }

    /// Rewrites the unreadable cache unit at byte `at` of one copy from another, or returns
    /// `error`.
    fn restore(&self, copy: u8, at: u64, error: Error) -> Result<()> {
        let table = self.geometry.table_bytes(copy);
        let end = self.geometry.unit_end(table.start + at);
        let start = end.saturating_sub(self.geometry.unit_size());
        if self.copies.len() == 1 || start < table.start || end > table.end {
            return Err(error);
        }
        let mut bytes = vec![0; (end - start) as usize];
        self.read(start - table.start, &mut bytes, false)?;
        // The other copy may hold changes of late phases, which must not reach the disk early.
        self.cache.seal();
        self.cache.write(start, &bytes, Phase::Prepare)
    }
}

/// A window on the table.
pub struct Reader<'a, G> {
    table: &'a Table<G>,
    step: u64,
    held: Run,
    bytes: Vec<u8>,
}

impl<G: Layout> Reader<'_, G> {
    /// `entry` is 0, 1 or a cluster of the volume.
    #[inline]
    pub fn value(&mut self, entry: Cluster) -> Result<u32> {
        if !self.held.contains(entry) {
            self.move_to(entry)?;
        }
        Ok(self.table.geometry.packing().get(&self.bytes, (entry - self.held.start) as usize))
    }

    fn move_to(&mut self, entry: Cluster) -> Result<()> {
        let start = Cluster(entry.0 / self.step * self.step);
        let window = Run::between(start, (start + self.step).min(self.clusters().end()));
        let bytes = self.table.geometry.packing().bytes(window);
        self.held = Run::default();
        self.bytes.resize((bytes.end - bytes.start) as usize, 0);
        self.table.read(bytes.start, &mut self.bytes, self.step == SHORT_WINDOW)?;
        self.held = window;
        Ok(())
    }
}

impl<G: Layout> Links for Reader<'_, G> {
    fn clusters(&self) -> Run {
        self.table.geometry.clusters()
    }

    #[inline]
    fn link(&mut self, cluster: Cluster) -> Result<Link> {
        let value = self.value(cluster)?;
        let bad = self.table.geometry.packing().bad();
        Ok(match Cluster(value.into()) {
            next if self.clusters().contains(next) => Link::Next(next),
            _ if value == 0 => Link::Free,
            _ if value == bad => Link::Bad,
            _ if value > bad => Link::End,
            _ => Link::Invalid(value),
        })
    }
}
