//! The FAT. It holds only the chains of what is fragmented, and does not say what is free.

use std::sync::Arc;

use super::disk::boot::Geometry;
use super::disk::entry::Allocation;
use crate::allocator::{Cluster, Run};
use crate::cache::{Cache, Phase};
use crate::device::ByteOffset;
use crate::error::Result;
use crate::formats::fat_shared::chain::{Chain, Ending, Link, Links};

const BAD: u32 = 0xffff_fff7;
const END: u32 = 0xffff_ffff;
/// Entries 0 and 1: the media type, and nothing.
pub const HEADER: [u8; 8] = [0xf8, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff];
const ENTRY: u64 = 4;
/// Entries read at a time to follow a chain, and to go through much of the table.
const SHORT_WINDOW: u64 = 128;
const LONG_WINDOW: u64 = 32768;

pub struct Table {
    cache: Arc<Cache>,
    geometry: Geometry,
}

pub fn encode(link: Link) -> [u8; ENTRY as usize] {
    u32::to_le_bytes(match link {
        Link::Free => 0,
        Link::Next(cluster) => cluster.0 as u32,
        Link::End => END,
        Link::Bad => BAD,
        Link::Invalid(value) => value,
    })
}

impl Table {
    pub fn new(cache: Arc<Cache>, geometry: Geometry) -> Self {
        Self { cache, geometry }
    }

    fn position(&self, cluster: Cluster) -> ByteOffset {
        self.geometry.table_start + cluster.0 * ENTRY
    }

    /// For following chains. It must not outlive a change to the table.
    pub fn reader(&self) -> Reader<'_> {
        Reader { table: self, step: SHORT_WINDOW, held: Run::default(), entries: Vec::new() }
    }

    /// For going through much of the table in order, which is not worth caching.
    pub fn sweeper(&self) -> Reader<'_> {
        Reader { step: LONG_WINDOW, ..self.reader() }
    }

    /// The clusters of an allocation, as far as they can be found.
    pub fn chain(&self, allocation: Allocation) -> Result<Chain> {
        let (all, len) = (self.geometry.clusters, self.geometry.clusters_for(allocation.size));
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
        self.fill(Run::new(cluster, 1), phase, |_| link)
    }

    /// Makes `runs` one chain, whose last entry is `last`. Nothing on disk may lead into it yet.
    pub fn link(&self, runs: impl IntoIterator<Item = Run>, last: Link) -> Result<()> {
        let mut runs = runs.into_iter().peekable();
        while let Some(run) = runs.next() {
            let after = runs.peek().map_or(last, |next| Link::Next(next.start));
            let link = |at: Cluster| if at + 1 == run.end() { after } else { Link::Next(at + 1) };
            self.fill(run, Phase::Allocate, link)?;
        }
        Ok(())
    }

    pub fn clear(&self, run: Run) -> Result<()> {
        self.fill(run, Phase::Free, |_| Link::Free)
    }

    fn fill(&self, mut rest: Run, phase: Phase, link: impl Fn(Cluster) -> Link) -> Result<()> {
        while rest.len > 0 {
            let (at, part);
            at = self.position(rest.start);
            (part, rest) = rest.split((self.geometry.unit_end(at) - at) / ENTRY);
            self.cache.update(at, (part.len * ENTRY) as usize, phase, |bytes| {
                for (entry, cluster) in bytes.as_chunks_mut().0.iter_mut().zip(part.clusters()) {
                    *entry = encode(link(cluster));
                }
            })?;
        }
        Ok(())
    }
}

/// A window on the table.
pub struct Reader<'a> {
    table: &'a Table,
    step: u64,
    held: Run,
    entries: Vec<[u8; ENTRY as usize]>,
}

impl Reader<'_> {
    fn move_to(&mut self, cluster: Cluster) -> Result<()> {
        let start = Cluster(cluster.0 / self.step * self.step);
        let window = Run::between(start, (start + self.step).min(self.clusters().end()));
        self.held = Run::default();
        self.entries.resize(window.len as usize, [0; ENTRY as usize]);
        let (at, bytes) = (self.table.position(start), self.entries.as_flattened_mut());
        match self.step {
            SHORT_WINDOW => self.table.cache.read(at, bytes)?,
            _ => self.table.cache.read_data(at, bytes)?,
        }
        self.held = window;
        Ok(())
    }
}

impl Links for Reader<'_> {
    fn clusters(&self) -> Run {
        self.table.geometry.clusters
    }

    #[inline]
    fn link(&mut self, cluster: Cluster) -> Result<Link> {
        if !self.held.contains(cluster) {
            self.move_to(cluster)?;
        }
        Ok(match u32::from_le_bytes(self.entries[(cluster - self.held.start) as usize]) {
            0 => Link::Free,
            BAD => Link::Bad,
            END => Link::End,
            next if self.clusters().contains(Cluster(next.into())) => {
                Link::Next(Cluster(next.into()))
            }
            value => Link::Invalid(value),
        })
    }
}
