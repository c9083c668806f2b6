//! The cluster census: how often each cluster is used, and how often it is listed as free.
//!
//! On a sound volume the two counts add up to one. Counts stop at two, so a cluster costs four
//! bits, and pages of bits that stay zero are never touched.

use std::ops::Range;

use crate::allocator::{Cluster, Run, bits};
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

/// A count of 0, 1 or more for each cluster.
struct Tally {
    once: Vec<u8>,
    twice: Vec<u8>,
    any_twice: bool,
}

impl Tally {
    fn new(len: u64) -> Self {
        let bytes = len.div_ceil(8) as usize;
        Self { once: vec![0; bytes], twice: vec![0; bytes], any_twice: false }
    }

    /// Returns whether all of `range` was at zero.
    fn add(&mut self, range: Range<u64>) -> bool {
        let mut first = true;
        for again in bits::stretches(&self.once, range.clone(), true) {
            bits::fill(&mut self.twice, again, true);
            (first, self.any_twice) = (false, true);
        }
        bits::fill(&mut self.once, range, true);
        first
    }
}

pub struct Census {
    all: Run,
    used: Tally,
    free: Tally,
}

impl Census {
    /// Clusters outside `all` are ignored.
    pub fn new(all: Run) -> Self {
        Self { all, used: Tally::new(all.len), free: Tally::new(all.len) }
    }

    fn bits(&self, run: Run) -> Range<u64> {
        run.overlap(self.all)
            .map_or(0..0, |run| run.start - self.all.start..run.end() - self.all.start)
    }

    fn run(&self, bits: Range<u64>) -> Run {
        Run::new(self.all.start + bits.start, bits.end - bits.start)
    }

    /// Counts a use of each cluster, and returns whether it was the first for all of them.
    pub fn add_use(&mut self, run: Run) -> bool {
        self.used.add(self.bits(run))
    }

    pub fn add_free(&mut self, run: Run) {
        self.free.add(self.bits(run));
    }

    pub fn is_used(&self, cluster: Cluster) -> bool {
        self.any_used(Run::new(cluster, 1))
    }

    pub fn any_used(&self, run: Run) -> bool {
        bits::find(&self.used.once, self.bits(run), true).is_some()
    }

    pub fn any_shared(&self, run: Run) -> bool {
        self.used.any_twice && bits::find(&self.used.twice, self.bits(run), true).is_some()
    }

    pub fn any_free(&self, run: Run) -> bool {
        bits::find(&self.free.once, self.bits(run), true).is_some()
    }

    /// The runs in `within` that nothing uses.
    pub fn unused(&self, within: Run) -> impl Iterator<Item = Run> {
        bits::stretches(&self.used.once, self.bits(within), false).map(|range| self.run(range))
    }

    pub fn used_count(&self) -> u64 {
        bits::count(&self.used.once, 0..self.all.len, true)
    }

    /// The runs that have `fault`, in order.
    pub fn find(&self, fault: Fault) -> Vec<Run> {
        let all = 0..self.all.len;
        let twice = |tally: &Tally| match tally.any_twice {
            true => bits::stretches(&tally.twice, all.clone(), true)
                .map(|range| self.run(range))
                .collect(),
            false => Vec::new(),
        };
        let both = |value| {
            bits::stretches(&self.used.once, all.clone(), value)
                .flat_map(|range| bits::stretches(&self.free.once, range, value))
                .map(|range| self.run(range))
                .collect()
        };
        match fault {
            Fault::CrossLinked => twice(&self.used),
            Fault::FreeTwice => twice(&self.free),
            Fault::UsedButFree => both(true),
            Fault::Leaked => both(false),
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
}
