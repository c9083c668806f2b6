//! The file allocation table: three widths as one kind of link, in every copy.

use std::ops::Range;
use std::sync::Arc;

use super::disk::geometry::Geometry;
use super::disk::width::Width;
use crate::allocator::{Cluster, Record, Run};
use crate::cache::{Cache, Phase};
use crate::device::ByteOffset;
use crate::error::{Error, Result};
use crate::formats::fat_shared::chain::{Link, Links};

/// Entries read at a time to follow a chain, and to go through the whole table.
const SHORT_WINDOW: u64 = 128;
pub const LONG_WINDOW: u64 = 32768;

pub struct Table {
    cache: Arc<Cache>,
    pub geometry: Geometry,
    /// The copies in use, starting with the one that is believed.
    pub copies: Vec<u8>,
}

impl Table {
    /// Believes the copy `preferred`, or else the first that looks intact.
    pub fn new(cache: Arc<Cache>, geometry: Geometry, preferred: Option<u8>) -> Self {
        let mut copies: Vec<u8> = match geometry.active {
            Some(active) => vec![active],
            None => (0..geometry.copies).collect(),
        };
        // A copy whose first entry is gone has been overwritten. One that cannot be read keeps
        // its place, since each read falls back by itself.
        let intact = |copy: &u8| {
            let mut head = [0; 2];
            let read = cache.read_data(geometry.copy_start(*copy), &mut head);
            read.is_err() || Width::Fat12.get(&head, 0) >= 0xff0
        };
        let best =
            preferred.map(usize::from).or_else(|| copies.iter().position(intact)).unwrap_or(0);
        copies.swap(0, best);
        Self { cache, geometry, copies }
    }

    /// Whether the first copy was passed over as damaged.
    pub fn uses_mirror(&self) -> bool {
        self.geometry.active.is_none() && self.copies[0] != 0
    }

    /// For following chains. It must not outlive a change to the table.
    pub fn reader(&self) -> Reader<'_> {
        Reader { table: self, step: SHORT_WINDOW, held: Run::default(), bytes: Vec::new() }
    }

    /// For going through much of the table in order, which is not worth caching.
    pub fn sweeper(&self) -> Reader<'_> {
        Reader { step: LONG_WINDOW, ..self.reader() }
    }

    /// Reads from the first copy that can be read.
    pub fn read(&self, at: u64, buf: &mut [u8], keep: bool) -> Result<()> {
        let mut result = Ok(());
        for copy in &self.copies {
            let at = self.geometry.copy_start(*copy) + at;
            if keep && self.cache.read(at, buf).is_ok() {
                return Ok(());
            }
            result = self.cache.read_data(at, buf);
            match &result {
                Ok(()) => break,
                Err(error) => log::warn!("copy {} of the FAT cannot be read: {error}", copy + 1),
            }
        }
        result
    }

    pub fn set(&self, cluster: Cluster, link: Link, phase: Phase) -> Result<()> {
        self.set_value(cluster, self.encode(link), phase)
    }

    pub fn set_value(&self, entry: Cluster, value: u32, phase: Phase) -> Result<()> {
        self.fill(Run::new(entry, 1), phase, |_| value)
    }

    /// Makes `runs` one chain, whose last entry is `last`.
    pub fn link(&self, runs: &[Run], last: Link, phase: Phase) -> Result<()> {
        runs.iter().enumerate().try_for_each(|(i, run)| {
            let after = self.encode(runs.get(i + 1).map_or(last, |next| Link::Next(next.start)));
            self.fill(*run, phase, |at| if at + 1 == run.end() { after } else { at.0 as u32 + 1 })
        })
    }

    pub fn clear(&self, run: Run) -> Result<()> {
        self.fill(run, Phase::Free, |_| 0)
    }

    pub fn encode(&self, link: Link) -> u32 {
        match link {
            Link::Free => 0,
            Link::Next(cluster) => cluster.0 as u32,
            Link::End => self.geometry.width.mask(),
            Link::Bad => self.geometry.width.mask() - 8,
            Link::Invalid(value) => value,
        }
    }

    fn fill(&self, entries: Run, phase: Phase, value: impl Fn(Cluster) -> u32) -> Result<()> {
        let (width, bytes) = (self.geometry.width, self.geometry.width.bytes(entries));
        for copy in &self.copies {
            let base = self.geometry.copy_start(*copy);
            let mut start = bytes.start;
            while start < bytes.end {
                let end = bytes.end.min(self.unit_at(base + start).end - base);
                let first = Cluster(start * 8 / width.bits()).max(entries.start);
                let last = Cluster((end * 8).div_ceil(width.bits())).min(entries.end());
                let update = || {
                    self.cache.update(base + start, (end - start) as usize, phase, |part| {
                        for entry in Run::between(first, last).clusters() {
                            width.put(part, start, entry, value(entry));
                        }
                    })
                };
                update()
                    .or_else(|error| self.restore(base, start, error).and_then(|()| update()))?;
                start = end;
            }
        }
        Ok(())
    }

    fn unit_at(&self, at: ByteOffset) -> Range<ByteOffset> {
        let size = self.geometry.unit_size();
        let into = at.wrapping_sub(self.geometry.data_start) % size;
        at.saturating_sub(into)..at + (size - into)
    }

    /// Rewrites an unreadable unit of the copy at `base` from a mirror, or passes `error` on.
    fn restore(&self, base: ByteOffset, at: u64, error: Error) -> Result<()> {
        let unit = self.unit_at(base + at);
        if unit.start < base || unit.end > base + self.geometry.table_size {
            return Err(error);
        }
        let mut bytes = vec![0; (unit.end - unit.start) as usize];
        self.read(unit.start - base, &mut bytes, false)?;
        // The mirror may hold changes of late phases, which must not be hurried.
        self.cache.seal();
        self.cache.write(unit.start, &bytes, Phase::Prepare)
    }

    pub fn count_free(&self) -> Result<u64> {
        let mut sweeper = self.sweeper();
        let mut all = self.geometry.clusters.clusters();
        all.try_fold(0, |free, cluster| Ok(free + u64::from(sweeper.value(cluster)? == 0)))
    }

    /// Whether entry 1 tells of a missed unmount or of an I/O error.
    pub fn is_dirty(&self) -> Result<bool> {
        let (clean, sound) = self.geometry.width.health_bits();
        Ok(!self.reader().value(Cluster(1))? & (clean | sound) != 0)
    }
}

impl Record for Table {
    fn free_runs(&self, zone: Run) -> Result<Vec<Run>> {
        let (mut sweeper, mut runs) = (self.sweeper(), Vec::new());
        for cluster in zone.clusters() {
            // A damaged table may call the root directory free.
            if sweeper.value(cluster)? == 0 && cluster != self.geometry.root {
                Run::new(cluster, 1).append_to(&mut runs);
            }
        }
        Ok(runs)
    }
}

/// A window on the table.
pub struct Reader<'a> {
    table: &'a Table,
    step: u64,
    held: Run,
    bytes: Vec<u8>,
}

impl Reader<'_> {
    pub fn geometry(&self) -> &Geometry {
        &self.table.geometry
    }

    /// `entry` is 0, 1 or a cluster of the volume.
    #[inline]
    pub fn value(&mut self, entry: Cluster) -> Result<u32> {
        if !self.held.contains(entry) {
            self.move_to(entry)?;
        }
        Ok(self.table.geometry.width.get(&self.bytes, (entry - self.held.start) as usize))
    }

    fn move_to(&mut self, entry: Cluster) -> Result<()> {
        let geometry = &self.table.geometry;
        let start = Cluster(entry.0 / self.step * self.step);
        let window = Run::between(start, (start + self.step).min(geometry.clusters.end()));
        let bytes = geometry.width.bytes(window);
        self.held = Run::default();
        self.bytes.resize((bytes.end - bytes.start) as usize, 0);
        self.table.read(bytes.start, &mut self.bytes, self.step == SHORT_WINDOW)?;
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
        let (value, geometry) = (self.value(cluster)?, &self.table.geometry);
        let bad = geometry.width.mask() - 8;
        Ok(match Cluster(value.into()) {
            next if geometry.clusters.contains(next) => Link::Next(next),
            _ if value == 0 => Link::Free,
            _ if value == bad => Link::Bad,
            _ if value > bad => Link::End,
            _ => Link::Invalid(value),
        })
    }
}
