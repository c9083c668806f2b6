//! The cluster census: how often each cluster is used, and how often it is listed as free.
//!
//! On a sound volume the two counts add up to one. Counts stop at two and are stored as runs, so
//! time and memory follow the number of extents on the volume, not the size that it claims.

use std::collections::BTreeMap;

use crate::allocator::{Cluster, Run};
use crate::fs::Severity;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Used by more than one file.
    CrossLinked,
    UsedButFree,
    FreeTwice,
    /// Neither used nor free.
    Leaked,
}

impl Fault {
    pub fn kind(self) -> &'static str {
        ["cross-linked", "used-but-free", "free-twice", "leaked"][self as usize]
    }

    pub fn severity(self) -> Severity {
        if self == Self::Leaked { Severity::Harmless } else { Severity::Unsafe }
    }
}

/// A set of clusters. It maps the start of each run to its end, and no two runs touch.
#[derive(Default)]
struct RunSet(BTreeMap<Cluster, Cluster>);

impl RunSet {
    fn insert(&mut self, run: Run) {
        let mut end = run.end();
        while let Some((&start, other_end)) = self.0.range_mut(..=end).next_back()
            && *other_end >= run.start
        {
            end = end.max(*other_end);
            if start <= run.start {
                *other_end = end;
                return;
            }
            self.0.remove(&start);
        }
        self.0.insert(run.start, end);
    }

    fn overlaps(&self, run: Run) -> bool {
        let last = self.0.range(..run.end()).next_back();
        run.len > 0 && last.is_some_and(|(_, end)| *end > run.start)
    }

    /// The parts of `run` that are in the set, in order.
    fn within(&self, run: Run) -> impl Iterator<Item = Run> {
        let first = self.0.range(..=run.start).next_back().map_or(run.start, |(start, _)| *start);
        let runs = self.0.range(first..run.end()).map(|(start, end)| Run::between(*start, *end));
        runs.filter_map(move |other| other.overlap(run))
    }

    /// The parts of `run` that are not in the set, in order.
    fn gaps(&self, run: Run) -> impl Iterator<Item = Run> {
        let mut start = run.start;
        let borders = self.within(run).chain([Run::new(run.end(), 0)]);
        borders
            .map(move |next| Run::between(std::mem::replace(&mut start, next.end()), next.start))
            .filter(|gap| gap.len > 0)
    }
}

/// The clusters that were counted at least once, and at least twice.
#[derive(Default)]
struct Counts {
    once: RunSet,
    twice: RunSet,
}

impl Counts {
    /// Counts the clusters of `run`. Returns true if none of them had been counted before.
    fn add(&mut self, run: Run) -> bool {
        let is_first = !self.once.overlaps(run);
        if !is_first {
            self.once.within(run).for_each(|again| self.twice.insert(again));
        }
        self.once.insert(run);
        is_first
    }
}

#[derive(Default)]
pub struct Census {
    all: Run,
    used: Counts,
    free: Counts,
}

impl Census {
    /// Clusters outside `all` are ignored.
    pub fn new(all: Run) -> Self {
        Self { all, ..Self::default() }
    }

    /// Counts a use of each cluster, and returns whether it was the first for all of them.
    pub fn add_use(&mut self, run: Run) -> bool {
        run.overlap(self.all).is_none_or(|run| self.used.add(run))
    }

    /// Marks the clusters as used, without counting a second use of those that already are.
    pub fn add_use_once(&mut self, run: Run) {
        run.overlap(self.all).inspect(|run| self.used.once.insert(*run));
    }

    pub fn add_free(&mut self, run: Run) {
        run.overlap(self.all).inspect(|run| _ = self.free.add(*run));
    }

    pub fn is_used(&self, cluster: Cluster) -> bool {
        self.any_used(Run::new(cluster, 1))
    }

    pub fn any_used(&self, run: Run) -> bool {
        self.used.once.overlaps(run)
    }

    pub fn any_shared(&self, run: Run) -> bool {
        self.used.twice.overlaps(run)
    }

    pub fn any_free(&self, run: Run) -> bool {
        self.free.once.overlaps(run)
    }

    /// The runs in `within` that nothing uses.
    pub fn unused(&self, within: Run) -> impl Iterator<Item = Run> {
        self.used.once.gaps(within.overlap(self.all).unwrap_or_default())
    }

    pub fn used_count(&self) -> u64 {
        self.used.once.within(self.all).map(|run| run.len).sum()
    }

    /// The runs that have `fault`, in order.
    pub fn find(&self, fault: Fault) -> Vec<Run> {
        let Self { all, used, free } = self;
        match fault {
            Fault::CrossLinked => used.twice.within(*all).collect(),
            Fault::FreeTwice => free.twice.within(*all).collect(),
            Fault::UsedButFree => {
                used.once.within(*all).flat_map(|run| free.once.within(run)).collect()
            }
            Fault::Leaked => used.once.gaps(*all).flat_map(|run| free.once.gaps(run)).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_the_four_faults_is_found() {
        let run = |start, len| Run::new(Cluster(start), len);
        let mut census = Census::new(run(2, 100));
        assert!(census.add_use(run(2, 10)));
        assert!(!census.add_use(run(10, 5)));
        census.add_free(run(14, 30));
        census.add_free(run(40, 50));
        let faults = [Fault::CrossLinked, Fault::UsedButFree, Fault::FreeTwice, Fault::Leaked];
        let expected = [run(10, 2), run(14, 1), run(40, 4), run(90, 12)];
        assert_eq!(faults.map(|fault| census.find(fault)), expected.map(|run| vec![run]));
        assert_eq!(census.used_count(), 13);
    }

    #[test]
    fn agrees_with_an_array_of_counts_on_a_huge_volume() {
        const BASE: u64 = 1 << 60;
        let mut rng = fastrand::Rng::with_seed(1);
        let window = Run::new(Cluster(BASE), 200);
        for _ in 0..100 {
            let mut census = Census::new(Run::between(Cluster(0), window.end()));
            let mut counts = [0; 200];
            for _ in 0..30 {
                let run = Run::new(window.start + rng.u64(..210), rng.u64(..12));
                let touched = counts.iter_mut().skip((run.start.0 - BASE) as usize);
                let mut is_first = true;
                for count in touched.take(run.len as usize) {
                    is_first &= *count == 0;
                    *count += 1;
                }
                assert_eq!(census.add_use(run), is_first);
            }
            let runs_where = |wanted: fn(i32) -> bool| {
                let mut runs = Vec::new();
                let clusters = window.clusters().zip(counts).filter(|(_, count)| wanted(*count));
                clusters.for_each(|(cluster, _)| Run::new(cluster, 1).append_to(&mut runs));
                runs
            };
            assert_eq!(Vec::from_iter(census.unused(window)), runs_where(|count| count == 0));
            assert_eq!(census.find(Fault::CrossLinked), runs_where(|count| count > 1));
        }
    }
}
