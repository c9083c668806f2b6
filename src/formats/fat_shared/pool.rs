//! Allocating and freeing clusters, and reserving them for a file.

use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashMap;

use super::chain::Chain;
use crate::allocator::{AllocRequest, Cluster, Owner, Policy, Record, Run, Space};
use crate::cache::Cache;
use crate::error::{Errno, Result};
use crate::fs::NodeId;

/// The record of free clusters on disk: the FAT itself, or exFAT's allocation bitmap.
pub trait FreeMap: Record + Send + Sync {
    /// The number of clusters whose state is read at a time.
    const ZONE: u64;
    /// Whether [`FreeMap::count_free`] is cheap enough to call before the first allocation.
    const IS_CHEAP_TO_COUNT: bool;

    fn count_free(&self) -> Result<u64>;

    /// Records a change. The caller updates the FAT.
    fn mark(&mut self, run: Run, used: bool) -> Result<()>;
}

/// Divides a run into parts whose state can be read at once.
pub fn zones<M: FreeMap>(run: Run) -> impl Iterator<Item = Run> {
    (0..run.len).step_by(M::ZONE as usize).map(move |done| run.split(done).1.split(M::ZONE).0)
}

pub struct Pool<M> {
    pub map: M,
    cache: Arc<Cache>,
    space: Space,
    all: Run,
    /// The number of free clusters, once it is known.
    free: OnceLock<u64>,
    /// The search for a new file's clusters starts here at the earliest.
    search_from: Cluster,
    /// Clusters reserved past the end of a file. The disk does not record them.
    reserved: FxHashMap<NodeId, Chain>,
}

impl<M: FreeMap> Pool<M> {
    pub fn new(map: M, cache: Arc<Cache>, policy: Policy, all: Run) -> Self {
        Self {
            map,
            cache,
            space: Space::new(policy, all, M::ZONE),
            all,
            free: OnceLock::new(),
            search_from: all.start,
            reserved: FxHashMap::default(),
        }
    }

    /// Uses the hints of FAT32's FSInfo sector, if they are in range.
    pub fn use_hints(&mut self, free: Option<u64>, next_free: Cluster) {
        self.set_free_count(free);
        if self.all.contains(next_free) {
            self.search_from = next_free;
        }
    }

    /// A count that is out of range came from a stale hint, and is forgotten.
    fn set_free_count(&mut self, free: Option<u64>) {
        let free = free.filter(|free| *free <= self.all.len);
        self.free = free.map_or_else(OnceLock::new, OnceLock::from);
    }

    pub fn known_free_count(&self) -> Option<u64> {
        self.free.get().copied()
    }

    pub fn free_count(&self) -> Result<u64> {
        match self.free.get() {
            Some(free) => Ok(*free),
            None => self.map.count_free().map(|free| *self.free.get_or_init(|| free)),
        }
    }

    /// The number of clusters that are free and not reserved.
    pub fn available(&self) -> Result<u64> {
        Ok(self.free_count()?.saturating_sub(self.reserved.values().map(Chain::len).sum()))
    }

    fn mark(&mut self, run: Run, used: bool) -> Result<()> {
        let change = if used { -(run.len as i64) } else { run.len as i64 };
        self.set_free_count(self.known_free_count().and_then(|it| it.checked_add_signed(change)));
        self.map.mark(run, used)
    }

    /// Takes `len` clusters or none. Pass them on to [`Pool::record`] or [`Pool::give_back`].
    pub fn take(&mut self, mut request: AllocRequest) -> Result<Chain> {
        if M::IS_CHEAP_TO_COUNT && request.len > self.free_count()? {
            return Err(Errno::NOSPC.into());
        }
        self.space.reclaim(self.cache.durable());
        if request.growing.is_none() {
            request.goal = request.goal.max(self.search_from);
        }
        let mut taken = Chain::default();
        while taken.len() < request.len {
            let goal = taken.last().map_or(request.goal, |last| last + 1);
            let rest = AllocRequest { goal, len: request.len - taken.len(), ..request };
            let run = self.space.allocate(rest, &self.map);
            taken.push(run.inspect_err(|_| self.give_back(&taken))?);
        }
        Ok(taken)
    }

    pub fn claim(&mut self, run: Run) -> Result<()> {
        self.space.reclaim(self.cache.durable());
        self.space.claim(run, &self.map)
    }

    pub fn give_back(&mut self, taken: &Chain) {
        taken.runs().for_each(|run| self.space.give_back(run));
    }

    /// Marks clusters that were taken as used.
    pub fn record(&mut self, taken: &Chain) -> Result<()> {
        taken.runs().try_for_each(|run| self.mark(run, true))
    }

    pub fn free(&mut self, run: Run) -> Result<()> {
        self.space.free(run, &self.map)?;
        self.mark(run, false)
    }

    pub fn reserved_for(&self, file: NodeId) -> u64 {
        self.reserved.get(&file).map_or(0, Chain::len)
    }

    /// Makes sure that `len` clusters are reserved after `chain`, or near `home` if it is empty.
    pub fn reserve(&mut self, file: NodeId, chain: &Chain, len: u64, home: Cluster) -> Result<()> {
        let len = len.saturating_sub(self.reserved_for(file));
        if len > 0 {
            let last = self.reserved.get(&file).and_then(Chain::last).or(chain.last());
            // Most files are written once, and are best packed with no gap after them.
            let growing = last.map(|_| (Owner(file.0), chain.len()));
            let taken =
                self.take(AllocRequest { goal: last.map_or(home, |it| it + 1), len, growing })?;
            self.reserved.entry(file).or_default().extend(taken.runs());
        }
        Ok(())
    }

    /// Takes the first `len` of the clusters that are reserved for a file.
    pub fn take_reserved(&mut self, file: NodeId, len: u64) -> Chain {
        if len == 0 {
            return Chain::default();
        }
        let mut taken = self.reserved.remove(&file).unwrap_or_default();
        let rest = taken.split_off(len);
        if !rest.is_empty() {
            self.reserved.insert(file, rest.into_iter().collect());
        }
        taken
    }

    /// Releases all reservations past the end of a file.
    pub fn unreserve(&mut self, file: NodeId) {
        self.space.close_window(Owner(file.0));
        let reserved = self.reserved.remove(&file).unwrap_or_default();
        self.give_back(&reserved);
    }

    pub fn has_pending_frees(&self) -> bool {
        self.space.has_pending_frees()
    }

    /// All free runs, in order. This cancels every reservation.
    pub fn listed(&mut self) -> Result<Vec<Run>> {
        std::mem::take(&mut self.reserved).values().for_each(|chain| self.give_back(chain));
        self.space.reclaim(self.cache.durable());
        self.space.listed(&self.map)
    }

    pub fn newly_freed(&self) -> &[Run] {
        self.space.newly_freed()
    }

    /// Holds back the clusters freed so far until the open batch is on disk.
    pub fn stamp_frees(&mut self) {
        self.space.stamp(self.cache.epoch());
    }
}
