//! The choice among the copies of the FAT, and the FAT as the record of free clusters.

use std::sync::Arc;

use zerocopy::{FromZeros, IntoBytes};

use super::disk::geometry::Geometry;
use super::disk::parameters::FsInfo;
use super::disk::width::Width;
use crate::allocator::{Cluster, Record, Run};
use crate::cache::Cache;
use crate::error::Result;
use crate::formats::fat_shared::pool::FreeMap;
use crate::formats::fat_shared::table::{self, LONG_WINDOW};

pub type Table = table::Table<Geometry>;
pub type Reader<'a> = table::Reader<'a, Geometry>;

/// Whether a copy of the FAT was overwritten, so that it does not start with a media byte. A copy
/// that cannot be read does not count, because each read falls back to another copy by itself.
pub fn is_overwritten(cache: &Cache, geometry: &Geometry, copy: u8) -> bool {
    let mut head = [0; 2];
    let read = cache.read_data(geometry.copy_start(copy), &mut head);
    read.is_ok() && Width::Fat12.packing().get(&head, 0) < 0xff0
}

/// `None` if the FSInfo sector is absent, unreadable or damaged. It only holds hints.
pub fn read_info(table: &Table, cache: &Cache) -> Option<FsInfo> {
    let mut info = FsInfo::new_zeroed();
    let read = cache.read_data(table.geometry.info_at?, info.as_mut_bytes());
    read.inspect_err(|error| log::warn!("the FSInfo sector is ignored: {error}")).ok()?;
    info.is_valid().then_some(info)
}

impl Table {
    /// Reads from the copy `preferred`, or else from the first that looks intact.
    pub fn new(cache: Arc<Cache>, geometry: Geometry, preferred: Option<u8>) -> Self {
        let mut copies: Vec<u8> = match geometry.active {
            Some(active) => vec![active],
            None => (0..geometry.copies).collect(),
        };
        let first_intact = || copies.iter().position(|it| !is_overwritten(&cache, &geometry, *it));
        let best = preferred.map(usize::from).or_else(first_intact).unwrap_or(0);
        copies.swap(0, best);
        Self::with_copies(cache, geometry, copies)
    }

    /// Whether the first copy was skipped because it is damaged.
    pub fn uses_mirror(&self) -> bool {
        self.geometry.active.is_none() && self.copies[0] != 0
    }

    pub fn count_free(&self) -> Result<u64> {
        let mut sweeper = self.sweeper();
        let mut all = self.geometry.clusters.clusters();
        all.try_fold(0, |free, cluster| Ok(free + u64::from(sweeper.value(cluster)? == 0)))
    }

    /// Whether entry 1 records a missed unmount (ClnShutBitMask) or an I/O error (HrdErrBitMask).
    pub fn is_dirty(&self) -> Result<bool> {
        let (clean, no_errors) = self.geometry.width.health_bits();
        Ok(!self.reader().value(Cluster(1))? & (clean | no_errors) != 0)
    }
}

/// The free entries of the FAT, and what FSInfo must learn about them.
pub struct FreeEntries {
    pub table: Table,
    pub last_taken: Option<Cluster>,
    /// FSInfo is out of date.
    pub changed: bool,
}

impl Record for FreeEntries {
    fn free_runs(&self, zone: Run) -> Result<Vec<Run>> {
        let mut sweeper = self.table.sweeper();
        let mut runs = Vec::new();
        for cluster in zone.clusters() {
            // A damaged FAT may mark the root directory as free.
            if sweeper.value(cluster)? == 0 && cluster != self.table.geometry.root {
                Run::new(cluster, 1).append_to(&mut runs);
            }
        }
        Ok(runs)
    }
}

impl FreeMap for FreeEntries {
    const ZONE: u64 = LONG_WINDOW;
    const IS_CHEAP_TO_COUNT: bool = false;

    fn count_free(&self) -> Result<u64> {
        self.table.count_free()
    }

    fn mark(&mut self, run: Run, used: bool) -> Result<()> {
        self.changed = true;
        if used {
            self.last_taken = Some(run.start + (run.len - 1));
        }
        Ok(())
    }
}
