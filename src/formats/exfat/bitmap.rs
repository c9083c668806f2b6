//! The allocation bitmap: a bit for each cluster, set if it is in use. It may be fragmented.

use std::ops::Range;
use std::sync::Arc;

use super::disk::boot::{FIRST_CLUSTER, Geometry};
use crate::allocator::{Cluster, Record, Run, bits};
use crate::cache::{Cache, Phase};
use crate::error::{Error, Result};
use crate::formats::fat_shared::chain::Chain;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::pool::{FreeMap, zones};
use crate::fs::FileOffset;

pub struct Bitmap {
    cache: Arc<Cache>,
    geometry: Geometry,
    /// Empty if the volume has lost its bitmap.
    pub chain: Chain,
}

/// The bytes of the bitmap that hold `bits`.
fn bytes_holding(bits: Range<u64>) -> Range<FileOffset> {
    FileOffset(bits.start / 8)..FileOffset(bits.end.div_ceil(8))
}

impl Bitmap {
    pub fn new(cache: Arc<Cache>, geometry: Geometry, chain: Chain) -> Self {
        Self { cache, geometry, chain }
    }

    pub fn exists(&self) -> bool {
        self.chain.len() > 0
    }

    fn ensure_exists(&self) -> Result<()> {
        self.exists()
            .then_some(())
            .ok_or_else(|| Error::damage("the root directory", "it has no bitmap"))
    }

    /// The bytes that hold the bits of `run`, and the cluster of their first bit.
    fn read(&self, run: Run) -> Result<(Vec<u8>, Cluster)> {
        self.ensure_exists()?;
        let range = bytes_holding(run.start - FIRST_CLUSTER..run.end() - FIRST_CLUSTER);
        let mut bytes = vec![0; (range.end - range.start) as usize];
        for (at, part) in self.chain.extents(&self.geometry, range.clone()) {
            self.cache.read_data(at, &mut bytes[range.start.indices_of(&part)])?;
        }
        Ok((bytes, FIRST_CLUSTER + range.start.0 * 8))
    }

    /// All clusters, in parts whose bits are few enough to read at once.
    pub fn zones(&self) -> impl Iterator<Item = Run> + use<> {
        zones::<Self>(self.geometry.clusters)
    }

    pub fn is_used(&self, run: Run) -> Result<bool> {
        zones::<Self>(run)
            .try_fold(true, |used, zone| Ok(used && self.runs(zone, false)?.is_empty()))
    }

    /// The runs in `within` that are used, or else those that are free.
    pub fn runs(&self, within: Run, used: bool) -> Result<Vec<Run>> {
        let (bytes, base) = self.read(within)?;
        let stretches = bits::stretches(&bytes, within.start - base..within.end() - base, used);
        Ok(stretches.map(|bits| Run::between(base + bits.start, base + bits.end)).collect())
    }

    pub fn set(&self, run: Run, used: bool) -> Result<()> {
        self.ensure_exists()?;
        let phase = if used { Phase::Allocate } else { Phase::Free };
        let first = run.start - FIRST_CLUSTER;
        let end = run.end() - FIRST_CLUSTER;
        for (mut at, mut part) in self.chain.extents(&self.geometry, bytes_holding(first..end)) {
            while !part.is_empty() {
                let len = (part.end - part.start).min(self.geometry.unit_end(at) - at);
                let base = part.start.0 * 8;
                let range = first.saturating_sub(base)..(end - base).min(len * 8);
                let fill = |bytes: &mut [u8]| bits::fill(bytes, range.clone(), used);
                self.cache.update(at, len as usize, phase, fill)?;
                (at, part.start) = (at + len, part.start + len);
            }
        }
        Ok(())
    }
}

impl Record for Bitmap {
    fn free_runs(&self, zone: Run) -> Result<Vec<Run>> {
        self.runs(zone, false)
    }
}

impl FreeMap for Bitmap {
    const ZONE: u64 = 1 << 18;
    const IS_CHEAP_TO_COUNT: bool = true;

    fn count_free(&self) -> Result<u64> {
        self.zones().map(|zone| Ok(bits::count(&self.read(zone)?.0, 0..zone.len, false))).sum()
    }

    fn mark(&mut self, run: Run, used: bool) -> Result<()> {
        self.set(run, used)
    }
}
