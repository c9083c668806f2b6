//! A chain of clusters as a list of runs, so that a seek is a binary search.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use super::codec::Layout;
use super::memo::Weigh;
use crate::allocator::{Cluster, Run};
use crate::device::ByteOffset;
use crate::error::{Error, Result};
use crate::formats::census::Fault;
use crate::fs::FileOffset;

/// The meaning of one cluster's FAT entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Free,
    Next(Cluster),
    End,
    Bad,
    /// A number that is no cluster of this volume.
    Invalid(u32),
}

/// A table to follow chains in.
pub trait Links {
    /// The clusters of the volume.
    fn clusters(&self) -> Run;

    fn link(&mut self, cluster: Cluster) -> Result<Link>;
}

/// The clusters that an entry owns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    pub first: Cluster,
    /// In bytes.
    pub size: u64,
    /// exFAT's NoFatChain: the clusters follow each other, and their FAT entries mean nothing.
    pub is_contiguous: bool,
}

/// The reason why a chain ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ending {
    #[default]
    Proper,
    /// It has all the clusters that were asked for, and no end mark.
    Overlong,
    /// The last cluster is marked as free.
    Free,
    /// The last cluster is marked as bad.
    Bad,
    OutOfRange(u64),
    Loop,
    /// It continues into a cluster that the caller refused.
    Refused,
}

impl Ending {
    /// The `kind` of the finding for a chain that ends in this way.
    pub fn finding_kind(self) -> &'static str {
        match self {
            Self::Proper | Self::Free => "chain-too-short",
            Self::Overlong => "chain-too-long",
            Self::Bad => "bad-cluster",
            Self::OutOfRange(_) => "out-of-range",
            Self::Loop => "loop",
            Self::Refused => Fault::CrossLinked.kind(),
        }
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Proper => f.write_str("ends too early"),
            Self::Overlong => f.write_str("is too long"),
            Self::Free => f.write_str("leads into a free cluster"),
            Self::Bad => f.write_str("leads into a bad cluster"),
            Self::OutOfRange(to) => write!(f, "leads to cluster {to}, which does not exist"),
            Self::Refused => f.write_str("leads into a cluster of another file or directory"),
            Self::Loop => f.write_str("is circular"),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Chain {
    /// For each run: its first cluster, and the length of the chain up to its end.
    runs: Vec<(u32, u32)>,
    pub ending: Ending,
}

impl Chain {
    /// Follows a chain for at most `limit` clusters, or as far as it is sound.
    pub fn load(table: &mut impl Links, first: Cluster, limit: u64) -> Result<Self> {
        Self::load_while(table, first, limit, |_| Ok(true))
    }

    /// Also stops before the first cluster that `admit` refuses.
    pub fn load_while(
        table: &mut impl Links,
        first: Cluster,
        limit: u64,
        mut admit: impl FnMut(Cluster) -> Result<bool>,
    ) -> Result<Self> {
        let mut chain = Self::default();
        if limit == 0 {
            return Ok(chain);
        }
        if !table.clusters().contains(first) {
            return Ok(Self { ending: Ending::OutOfRange(first.0), ..chain });
        }
        // Brent's cycle search: `landmark` moves up each time the length doubles.
        let mut at = first;
        let mut landmark = first;
        chain.ending = loop {
            if !admit(at)? {
                break Ending::Refused;
            }
            chain.push(Run::new(at, 1));
            if chain.len().is_power_of_two() {
                landmark = at;
            }
            match table.link(at)? {
                Link::End => break Ending::Proper,
                Link::Free => break Ending::Free,
                Link::Bad => break Ending::Bad,
                _ if chain.len() == limit => break Ending::Overlong,
                Link::Invalid(value) => break Ending::OutOfRange(value.into()),
                Link::Next(next) if next == landmark => break Ending::Loop,
                Link::Next(next) => at = next,
            }
        };
        if matches!(chain.ending, Ending::Overlong | Ending::Loop | Ending::Refused) {
            chain.cut_at_first_repeat();
        }
        Ok(chain)
    }

    fn cut_at_first_repeat(&mut self) {
        let mut seen = BTreeMap::<Cluster, Run>::new();
        let mut len = 0;
        let repeats = self.runs().any(|run| {
            let before = seen.range(..=run.start).next_back();
            let near = before.into_iter().chain(seen.range(run.start..).next());
            let repeat = near.filter_map(|(_, old)| old.overlap(run)).min();
            len += repeat.map_or(run.len, |repeat| repeat.start - run.start);
            seen.insert(run.start, run);
            repeat.is_some()
        });
        if repeats {
            self.split_off(len);
            self.ending = Ending::Loop;
        }
    }

    pub fn len(&self) -> u64 {
        self.runs.last().map_or(0, |(_, end)| u64::from(*end))
    }

    pub fn is_fragmented(&self) -> bool {
        self.runs.len() > 1
    }

    pub fn first(&self) -> Option<Cluster> {
        self.get(0)
    }

    pub fn last(&self) -> Option<Cluster> {
        self.get(self.len().checked_sub(1)?)
    }

    pub fn get(&self, index: u64) -> Option<Cluster> {
        self.slice(index..index + 1).next().map(|run| run.start)
    }

    pub fn runs(&self) -> impl Iterator<Item = Run> {
        self.slice(0..self.len())
    }

    /// The clusters at the positions `range`, as far as there are any.
    pub fn slice(&self, range: Range<u64>) -> impl Iterator<Item = Run> {
        let first = self.runs.partition_point(|(_, end)| u64::from(*end) <= range.start);
        let mut before = first.checked_sub(1).map_or(0, |i| u64::from(self.runs[i].1));
        self.runs[first..].iter().map_while(move |&(start, end)| {
            let from = before.max(range.start);
            let to = range.end.min(end.into());
            let start = Cluster(u64::from(start) + from - before);
            before = end.into();
            (from < to).then(|| Run::new(start, to - from))
        })
    }

    /// Where the bytes `range` of the chain lie, and which bytes each part holds.
    pub fn extents(
        &self,
        heap: &impl Layout,
        range: Range<FileOffset>,
    ) -> impl Iterator<Item = (ByteOffset, Range<FileOffset>)> {
        let size = heap.cluster_size();
        let mut at = range.start;
        let end = if range.is_empty() { 0 } else { range.end.0.div_ceil(size) };
        self.slice(at.block(size)..end).map(move |run| {
            let start = at;
            let skip = at.within_block(size);
            at = range.end.min(at + (run.len * size - skip));
            (heap.offset(run.start) + skip, start..at)
        })
    }

    pub fn push(&mut self, run: Run) {
        let end = (self.len() + run.len) as u32;
        let before = self.runs.len().checked_sub(2).map_or(0, |i| self.runs[i].1);
        match self.runs.last_mut() {
            Some(last) if u64::from(last.0 + (last.1 - before)) == run.start.0 => last.1 = end,
            _ => self.runs.push((run.start.0 as u32, end)),
        }
    }

    /// Keeps `len` clusters, and returns the rest.
    pub fn split_off(&mut self, len: u64) -> Vec<Run> {
        let rest: Vec<Run> = self.slice(len..self.len()).collect();
        if !rest.is_empty() {
            let whole = self.runs.partition_point(|(_, end)| u64::from(*end) < len);
            self.runs[whole].1 = len as u32;
            self.runs.truncate(if len == 0 { 0 } else { whole + 1 });
        }
        rest
    }

    /// The error for a chain that ends badly or too early.
    pub fn damage(&self) -> Error {
        match (self.first(), self.last()) {
            (Some(first), Some(last)) => Error::damage(
                format_args!("the chain from cluster {first}"),
                format_args!("at cluster {last} it {}", self.ending),
            ),
            _ => Error::damage("a directory entry", format_args!("it {}", self.ending)),
        }
    }
}

impl FromIterator<Run> for Chain {
    fn from_iter<I: IntoIterator<Item = Run>>(runs: I) -> Self {
        let mut chain = Self::default();
        chain.extend(runs);
        chain
    }
}

impl From<Run> for Chain {
    fn from(run: Run) -> Self {
        Self::from_iter([run])
    }
}

impl Extend<Run> for Chain {
    fn extend<I: IntoIterator<Item = Run>>(&mut self, runs: I) {
        runs.into_iter().for_each(|run| self.push(run));
    }
}

impl Weigh for Chain {
    fn weight(&self) -> usize {
        self.runs.capacity() * size_of::<(u32, u32)>()
    }
}
