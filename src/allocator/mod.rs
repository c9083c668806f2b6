//! Hands out runs of free clusters near a goal.
//!
//! The allocator is only an index of the format's own record of free space (the FAT or the block
//! bitmaps). [`Space`] loads the index one zone at a time, and decides when a freed cluster may be
//! used again.

mod bitmap;
pub mod bits;
mod freelist;
pub mod runs;
mod space;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::{Add, Sub};

pub use space::{AllocRequest, Owner, Record, Space};

/// The number of a cluster on the volume. ext calls it a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cluster(pub u64);

impl Add<u64> for Cluster {
    type Output = Self;
    fn add(self, count: u64) -> Self {
        Self(self.0 + count)
    }
}

impl Sub for Cluster {
    type Output = u64;
    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

impl fmt::Display for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A range of consecutive clusters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Run {
    pub start: Cluster,
    pub len: u64,
}

impl Run {
    pub fn new(start: Cluster, len: u64) -> Self {
        Self { start, len }
    }

    /// Empty if `end` is not after `start`.
    pub fn between(start: Cluster, end: Cluster) -> Self {
        Self { start, len: end.0.saturating_sub(start.0) }
    }

    pub fn end(self) -> Cluster {
        self.start + self.len
    }

    pub fn contains(self, cluster: Cluster) -> bool {
        (self.start..self.end()).contains(&cluster)
    }

    pub fn overlap(self, other: Self) -> Option<Self> {
        Some(Self::between(self.start.max(other.start), self.end().min(other.end())))
            .filter(|run| run.len > 0)
    }

    /// The first `len` clusters, or all if there are fewer, and the rest.
    pub fn split(self, len: u64) -> (Self, Self) {
        let head = Self::new(self.start, len.min(self.len));
        (head, Self::between(head.end(), self.end()))
    }

    pub fn clusters(self) -> impl Iterator<Item = Cluster> {
        (self.start.0..self.end().0).map(Cluster)
    }

    /// Appends this run to `runs`, as part of the last one if they touch.
    pub fn append_to(self, runs: &mut Vec<Self>) {
        match runs.last_mut() {
            Some(last) if last.end() == self.start => last.len += self.len,
            _ if self.len > 0 => runs.push(self),
            _ => {}
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// Next fit: the first run after the goal that is long enough.
    #[default]
    Bitmap,
    /// Best fit: the shortest run that is long enough.
    FreeList,
}

/// A set of free clusters, with a way to choose among them.
trait Allocator: Send + Sync {
    /// Adds a run, none of which is in the set.
    fn insert(&mut self, run: Run);

    /// Removes a run, all of which is in the set.
    fn remove(&mut self, run: Run);

    /// How many clusters in a row are free from `start`, up to `most`.
    fn free_from(&self, start: Cluster, most: u64) -> u64;

    fn holds_any(&self, run: Run) -> bool;

    /// Chooses a run of `want` clusters, or a shorter one if it finds none that long.
    fn choose(&self, goal: Cluster, want: u64) -> Option<Run>;

    /// Everything in the set, in order.
    fn runs(&self) -> Vec<Run>;
}
