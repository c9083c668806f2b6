//! `alloc=freelist`: merged free runs, indexed by position and by length.

use std::collections::{BTreeMap, BTreeSet};

use super::{Allocator, Cluster, Run};

/// A fit among the first `NEAR_RUNS` runs within `NEAR_CLUSTERS` of the goal is preferred to a
/// better fit far away.
const NEAR_RUNS: usize = 64;
const NEAR_CLUSTERS: u64 = 32768;

#[derive(Default)]
pub struct FreeList {
    by_start: BTreeMap<Cluster, u64>,
    by_len: BTreeSet<(u64, Cluster)>,
}

impl FreeList {
    fn add(&mut self, run: Run) {
        if run.len > 0 {
            self.by_start.insert(run.start, run.len);
            self.by_len.insert((run.len, run.start));
        }
    }

    fn take(&mut self, run: Run) {
        self.by_start.remove(&run.start);
        self.by_len.remove(&(run.len, run.start));
    }

    /// The last run that starts before `end`.
    fn before(&self, end: Cluster) -> Option<Run> {
        self.by_start.range(..end).next_back().map(|(start, len)| Run::new(*start, *len))
    }

    fn around(&self, cluster: Cluster) -> Option<Run> {
        self.before(cluster + 1).filter(|run| run.contains(cluster))
    }
}

impl Allocator for FreeList {
    fn insert(&mut self, mut run: Run) {
        if let Some(left) = self.before(run.start).filter(|left| left.end() == run.start) {
            self.take(left);
            run = Run::between(left.start, run.end());
        }
        if let Some(&len) = self.by_start.get(&run.end()) {
            self.take(Run::new(run.end(), len));
            run.len += len;
        }
        self.add(run);
    }

    fn remove(&mut self, run: Run) {
        if let Some(whole) = self.around(run.start).filter(|_| run.len > 0) {
            self.take(whole);
            self.add(Run::between(whole.start, run.start));
            self.add(Run::between(run.end(), whole.end()));
        }
    }

    fn free_from(&self, start: Cluster, most: u64) -> u64 {
        self.around(start).map_or(0, |run| (run.end() - start).min(most))
    }

    fn holds_any(&self, run: Run) -> bool {
        self.before(run.end()).is_some_and(|last| last.overlap(run).is_some())
    }

    fn choose(&self, goal: Cluster, want: u64) -> Option<Run> {
        let at_goal = self.around(goal).map(|run| (run.end() - goal, goal));
        let after = self.by_start.range(goal..goal + NEAR_CLUSTERS).take(NEAR_RUNS);
        let near = at_goal.into_iter().chain(after.map(|(start, len)| (*len, *start)));
        let (len, start) = near.filter(|(len, _)| *len >= want).min().or_else(|| {
            self.by_len.range((want, Cluster(0))..).next().or(self.by_len.last()).copied()
        })?;
        Some(Run::new(start, len.min(want)))
    }

    fn runs(&self) -> Vec<Run> {
        self.by_start.iter().map(|(start, len)| Run::new(*start, *len)).collect()
    }
}
