//! Taking and freeing clusters, and the count of free ones that FSInfo records.

use std::sync::{Arc, OnceLock};

use zerocopy::{FromZeros, IntoBytes};

use super::disk::geometry::FIRST_CLUSTER;
use super::disk::parameters::FsInfo;
use super::table::{LONG_WINDOW, Table};
use crate::allocator::{AllocRequest, Cluster, Owner, Run, Space};
use crate::cache::{Cache, Phase};
use crate::error::{Errno, Result};
use crate::formats::fat_shared::chain::Link;
use crate::fs::Options;

/// Up to this many clusters the table is quick to read, so FSInfo's hints are not relied on.
const SMALL: u64 = 1 << 20;

pub struct Pool {
    table: Arc<Table>,
    cache: Arc<Cache>,
    space: Space,
    /// How many entries of the table are free, once that is known.
    free: OnceLock<u64>,
    info: Option<FsInfo>,
    /// FSInfo says that there is little to find before this.
    floor: Cluster,
    last_taken: Option<Cluster>,
    changed: bool,
    discards: bool,
}

pub fn read_info(table: &Table, cache: &Cache) -> Option<FsInfo> {
    let mut info = FsInfo::new_zeroed();
    cache.read_data(table.geometry.info_at?, info.as_mut_bytes()).ok()?;
    info.is_valid().then_some(info)
}

impl Pool {
    pub fn new(table: Arc<Table>, cache: Arc<Cache>, options: &Options, clean: bool) -> Self {
        let all = table.geometry.clusters;
        let info = read_info(&table, &cache);
        let hints = info.filter(|_| all.len > SMALL);
        let free = hints.map(|info| u64::from(info.free.get())).filter(|n| clean && *n <= all.len);
        let floor = hints.map(|info| Cluster(info.next_free.get().into()));
        Self {
            space: Space::new(options.policy, all, LONG_WINDOW),
            free: free.map_or_else(OnceLock::new, OnceLock::from),
            floor: floor.filter(|floor| all.contains(*floor)).unwrap_or(FIRST_CLUSTER),
            last_taken: None,
            changed: false,
            discards: options.discard,
            table,
            cache,
            info,
        }
    }

    pub fn free_count(&self) -> Result<u64> {
        match self.free.get() {
            Some(free) => Ok(*free),
            None => self.table.count_free().map(|free| *self.free.get_or_init(|| free)),
        }
    }

    fn count(&mut self, change: i64) {
        self.changed = true;
        let most = self.table.geometry.clusters.len;
        // A count that leaves its range came from a stale FSInfo.
        let free = self.free.take().and_then(|free| free.checked_add_signed(change));
        self.free = free.filter(|free| *free <= most).map_or_else(OnceLock::new, OnceLock::from);
    }

    /// Takes `len` clusters or none. Hand them to [`Pool::record`] or [`Pool::give_back`].
    pub fn take(&mut self, mut request: AllocRequest) -> Result<Vec<Run>> {
        self.space.reclaim(self.cache.durable());
        if request.growing.is_none() {
            request.goal = request.goal.max(self.floor);
        }
        let mut runs = Vec::new();
        while request.len > 0 {
            let run = self.space.allocate(request, &*self.table);
            let run = run.inspect_err(|_| self.give_back(&runs))?;
            run.append_to(&mut runs);
            request = AllocRequest { goal: run.end(), len: request.len - run.len, ..request };
        }
        Ok(runs)
    }

    /// Takes a cluster whose link no power cut can tear, if there is one. A directory needs that,
    /// as it has no size to say where it ends.
    pub fn take_within_sector(&mut self, goal: Cluster) -> Result<Run> {
        let mut passed = Vec::new();
        let found = loop {
            match self.take(AllocRequest { goal, len: 1, growing: None }) {
                Ok(runs) if self.table.geometry.width.straddles(runs[0].start) => {
                    passed.extend(runs)
                }
                Ok(runs) => break Ok(runs[0]),
                Err(error) if error.is(Errno::NOSPC) => break passed.pop().ok_or(error),
                Err(error) => break Err(error),
            }
        };
        self.give_back(&passed);
        found
    }

    pub fn claim(&mut self, run: Run) -> Result<()> {
        self.space.reclaim(self.cache.durable());
        self.space.claim(run, &*self.table)
    }

    pub fn give_back(&mut self, runs: &[Run]) {
        runs.iter().for_each(|run| self.space.give_back(*run));
    }

    /// Enters clusters that were taken into the table, as a chain that ends with `last`.
    pub fn record(&mut self, runs: &[Run], last: Link) -> Result<()> {
        for run in runs {
            self.count(-(run.len as i64));
            self.last_taken = Some(run.start + (run.len - 1));
        }
        self.table.link(runs, last, Phase::Allocate)
    }

    /// Records clusters as the end of a chain, after `tail` if there is one.
    pub fn append(&mut self, tail: Option<Cluster>, runs: &[Run]) -> Result<()> {
        self.record(runs, Link::End)?;
        tail.map_or(Ok(()), |tail| self.table.set(tail, Link::Next(runs[0].start), Phase::Map))
    }

    pub fn free(&mut self, runs: impl IntoIterator<Item = Run>) -> Result<()> {
        runs.into_iter().try_for_each(|run| {
            self.space.free(run, &*self.table)?;
            self.count(run.len as i64);
            self.table.clear(run)
        })
    }

    pub fn stop_growing(&mut self, owner: Owner) {
        self.space.close_window(owner);
    }

    pub fn has_pending_frees(&self) -> bool {
        self.space.has_pending_frees()
    }

    pub fn listed(&mut self) -> Result<Vec<Run>> {
        self.space.reclaim(self.cache.durable());
        self.space.listed(&*self.table)
    }

    pub fn prepare_commit(&mut self) -> Result<()> {
        let geometry = &self.table.geometry;
        if self.discards {
            let freed = self.space.newly_freed().iter();
            self.cache
                .discard(freed.map(|run| geometry.offset(run.start)..geometry.offset(run.end())));
        }
        self.space.stamp(self.cache.epoch());
        let Some((mut info, at)) = self.info.zip(geometry.info_at).filter(|_| self.changed) else {
            return Ok(());
        };
        if geometry.clusters.len <= SMALL {
            self.free_count()?;
        }
        info.free.set(self.free.get().map_or(FsInfo::UNKNOWN, |free| *free as u32));
        if let Some(last) = self.last_taken {
            info.next_free.set(last.0 as u32);
        }
        // Nobody relies on it while the volume is marked as in use, so it needs no barrier.
        self.cache.write(at, info.as_bytes(), Phase::Prepare)?;
        self.changed = false;
        Ok(())
    }
}
