//! The clusters of a node: finding them, adding to them and freeing them.

use std::sync::Arc;

use super::chain::{Allocation, Chain, Ending, Link};
use super::codec::{Layout, Variant};
use super::volume::Volume;
use crate::allocator::{AllocRequest, Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};

impl<F: Variant> Volume<F> {
    /// As many clusters of an allocation as can be found.
    pub fn chain(&self, allocation: Allocation) -> Result<Arc<Chain>> {
        let len = self.geometry.clusters_for(allocation.size);
        if allocation.is_contiguous || len == 0 {
            return self.table.chain(allocation).map(Arc::new);
        }
        // On a damaged volume, files of different sizes may start at one cluster.
        let held = self.chains.get(allocation.first).filter(|chain| {
            chain.len() == len || chain.len() < len && chain.ending != Ending::Overlong
        });
        held.map_or_else(
            || Ok(self.chains.put(allocation.first, self.table.chain(allocation)?)),
            Ok,
        )
    }

    /// The clusters of an allocation that is sound enough to be changed.
    pub fn whole_chain(&self, allocation: Allocation) -> Result<Arc<Chain>> {
        let chain = self.chain(allocation)?;
        let is_whole = chain.len() == self.geometry.clusters_for(allocation.size)
            && matches!(chain.ending, Ending::Proper | Ending::Overlong);
        if is_whole { Ok(chain) } else { Err(chain.damage()) }
    }

    /// Frees clusters of one allocation.
    pub fn free(&mut self, is_contiguous: bool, runs: impl IntoIterator<Item = Run>) -> Result<()> {
        runs.into_iter().try_for_each(|run| {
            self.pool.free(run)?;
            if is_contiguous { Ok(()) } else { self.table.clear(run) }
        })
    }

    pub fn free_all(&mut self, allocation: Allocation) -> Result<()> {
        let chain = self.whole_chain(allocation)?;
        self.chains.remove(allocation.first);
        self.free(allocation.is_contiguous, chain.runs())
    }

    /// Takes a cluster whose FAT entry no power cut can tear, if there is one. A directory needs
    /// that on FAT12, because it has no size to say where it ends.
    pub fn take_untearable(&mut self, goal: Cluster) -> Result<Chain> {
        let packing = self.geometry.packing();
        let mut skipped = Vec::new();
        let found = loop {
            match self.pool.take(AllocRequest { goal, len: 1, growing: None }) {
                Ok(one) if one.first().is_some_and(|at| packing.straddles(at)) => skipped.push(one),
                Err(error) if error.is(Errno::NOSPC) => break skipped.pop().ok_or(error),
                result => break result,
            }
        };
        skipped.iter().for_each(|one| self.pool.give_back(one));
        found
    }

    /// Fills clusters that were just taken with zeros, or gives them back if that fails.
    pub fn zero_taken(&mut self, fresh: &Chain) -> Result<()> {
        let zeroed = fresh.runs().try_for_each(|run| {
            let bytes = self.geometry.bytes_of(run);
            self.cache.zero_data(bytes.start, bytes.end - bytes.start)
        });
        zeroed.inspect_err(|_| self.pool.give_back(fresh))
    }

    /// Records `fresh` as the end of a chain in the FAT, after `tail` if there is one.
    pub fn extend_chain(&mut self, tail: Option<Cluster>, fresh: &Chain) -> Result<()> {
        self.pool.record(fresh)?;
        self.table.link(fresh.runs(), Link::End)?;
        match tail.zip(fresh.first()) {
            Some((tail, start)) => self.table.set(tail, Link::Next(start), Phase::Map),
            None => Ok(()),
        }
    }

    /// Records `fresh` as the end of an allocation that has the clusters `chain`. The caller
    /// stores the result, with its new size.
    pub fn append(&mut self, old: Allocation, chain: &Chain, fresh: &Chain) -> Result<Allocation> {
        let Some(start) = fresh.first() else { return Ok(old) };
        let first = chain.first().unwrap_or(start);
        let tail = chain.last();
        let follows = tail.is_none_or(|tail| old.is_contiguous && tail + 1 == start);
        let is_contiguous = F::HAS_CONTIGUOUS_FILES && follows && !fresh.is_fragmented();
        self.seal_if(|pending| !is_contiguous && pending.relinked.contains(&first));
        if is_contiguous {
            self.pool.record(fresh)?;
        } else if old.is_contiguous {
            self.pool.record(fresh)?;
            self.table.link(chain.runs().chain(fresh.runs()), Link::End)?;
        } else {
            self.extend_chain(tail, fresh)?;
        }
        Ok(Allocation { first, is_contiguous, ..old })
    }
}
