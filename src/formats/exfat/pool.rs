//! Taking and freeing clusters, and setting them aside for a file.

use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashMap;

use super::bitmap::{Bitmap, ZONE};
use crate::allocator::{AllocRequest, Cluster, Owner, Policy, Run, Space};
use crate::cache::Cache;
use crate::error::{Errno, Result};
use crate::formats::fat_shared::chain::Chain;
use crate::fs::NodeId;

pub struct Pool {
    pub bitmap: Bitmap,
    cache: Arc<Cache>,
    space: Space,
    /// How many bits of the bitmap are clear, once that is known.
    free: OnceLock<u64>,
    /// Clusters set aside past the end of a file. Only memory knows of them.
    reserved: FxHashMap<NodeId, Chain>,
}

impl Pool {
    pub fn new(bitmap: Bitmap, cache: Arc<Cache>, policy: Policy, all: Run) -> Self {
        let space = Space::new(policy, all, ZONE);
        Self { bitmap, cache, space, free: OnceLock::new(), reserved: FxHashMap::default() }
    }

    pub fn free_count(&self) -> Result<u64> {
        match self.free.get() {
            Some(free) => Ok(*free),
            None => self.bitmap.count_free().map(|free| *self.free.get_or_init(|| free)),
        }
    }

    /// Free and not set aside.
    pub fn available(&self) -> Result<u64> {
        Ok(self.free_count()?.saturating_sub(self.reserved.values().map(Chain::len).sum()))
    }

    fn count(&mut self, change: i64) {
        if let Some(free) = self.free.get_mut() {
            *free = free.saturating_add_signed(change);
        }
    }

    /// Takes `len` clusters or none. Hand them to [`Pool::record`] or [`Pool::give_back`].
    pub fn take(&mut self, request: AllocRequest) -> Result<Chain> {
        if request.len > self.free_count()? {
            return Err(Errno::NOSPC.into());
        }
        self.space.reclaim(self.cache.durable());
        let mut taken = Chain::default();
        while taken.len() < request.len {
            let goal = taken.last().map_or(request.goal, |last| last + 1);
            let rest = AllocRequest { goal, len: request.len - taken.len(), ..request };
            let run = self.space.allocate(rest, &self.bitmap);
            taken.push(run.inspect_err(|_| self.give_back(&taken))?);
        }
        Ok(taken)
    }

    pub fn claim(&mut self, run: Run) -> Result<()> {
        self.space.reclaim(self.cache.durable());
        self.space.claim(run, &self.bitmap)
    }

    pub fn give_back(&mut self, taken: &Chain) {
        taken.runs().for_each(|run| self.space.give_back(run));
    }

    /// Marks clusters that were taken as used.
    pub fn record(&mut self, taken: &Chain) -> Result<()> {
        self.count(-(taken.len() as i64));
        taken.runs().try_for_each(|run| self.bitmap.set(run, true))
    }

    pub fn free(&mut self, run: Run) -> Result<()> {
        self.space.free(run, &self.bitmap)?;
        self.count(run.len as i64);
        self.bitmap.set(run, false)
    }

    pub fn reserved_for(&self, file: NodeId) -> u64 {
        self.reserved.get(&file).map_or(0, Chain::len)
    }

    /// Sees to it that `len` clusters are set aside after `chain`, or near `home` if it is empty.
    pub fn reserve(&mut self, file: NodeId, chain: &Chain, len: u64, home: Cluster) -> Result<()> {
        let len = len.saturating_sub(self.reserved_for(file));
        if len > 0 {
            let last = self.reserved.get(&file).and_then(Chain::last).or(chain.last());
            // Most files are written once, and are best packed with no room to grow.
            let growing = last.map(|_| (Owner(file.0), chain.len()));
            let taken =
                self.take(AllocRequest { goal: last.map_or(home, |it| it + 1), len, growing })?;
            let reserved = self.reserved.entry(file).or_default();
            taken.runs().for_each(|run| reserved.push(run));
        }
        Ok(())
    }

    /// Takes the first `len` of the clusters that are set aside for a file.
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

    /// Gives up all room past the end of a file.
    pub fn unreserve(&mut self, file: NodeId) {
        self.space.close_window(Owner(file.0));
        let reserved = self.reserved.remove(&file).unwrap_or_default();
        self.give_back(&reserved);
    }

    pub fn has_pending_frees(&self) -> bool {
        self.space.has_pending_frees()
    }

    /// Like the allocator's windows, what is set aside gives way.
    pub fn listed(&mut self) -> Result<Vec<Run>> {
        std::mem::take(&mut self.reserved).values().for_each(|chain| self.give_back(chain));
        self.space.reclaim(self.cache.durable());
        self.space.listed(&self.bitmap)
    }

    pub fn newly_freed(&self) -> &[Run] {
        self.space.newly_freed()
    }

    pub fn prepare_commit(&mut self) {
        self.space.stamp(self.cache.epoch());
    }
}
