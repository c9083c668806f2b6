//! The way from an entry to its directory, and on to that directory's own entry. exFAT has no `..`
//! entries, so this is recorded in memory for each directory that is read.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::allocator::Cluster;
use crate::device::ByteOffset;
use crate::formats::exfat::disk::boot::Geometry;
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::chain::Chain;
use crate::formats::fat_shared::codec::*;

/// Neighbouring clusters of a directory.
#[derive(Clone, Copy)]
struct Fragment {
    end: Cluster,
    dir: Cluster,
    next: Option<Cluster>,
}

#[derive(Default)]
pub struct Tree {
    /// By their first clusters.
    fragments: BTreeMap<Cluster, Fragment>,
    /// The position of each directory's own entry.
    pub entry_positions: FxHashMap<Cluster, ByteOffset>,
}

impl Tree {
    /// Notes the clusters of a directory.
    pub fn add(&mut self, chain: &Chain) {
        let (Some(dir), mut runs) = (chain.first(), chain.runs().peekable()) else { return };
        while let Some(run) = runs.next() {
            let next = runs.peek().map(|next| next.start);
            self.fragments.insert(run.start, Fragment { end: run.end(), dir, next });
        }
    }

    pub fn remove(&mut self, chain: &Chain) {
        chain.runs().for_each(|run| _ = self.fragments.remove(&run.start));
        chain.first().map(|dir| self.entry_positions.remove(&dir));
    }

    fn fragment(&self, cluster: Cluster) -> Option<&Fragment> {
        let (_, fragment) = self.fragments.range(..=cluster).next_back()?;
        (cluster < fragment.end).then_some(fragment)
    }

    /// The directory that has a slot at `at`.
    pub fn dir_at(&self, geometry: &Geometry, at: ByteOffset) -> Option<Cluster> {
        self.fragment(geometry.cluster_at(at)).map(|fragment| fragment.dir)
    }

    /// The position of the slot after the one at `at`.
    pub fn after(&self, geometry: &Geometry, at: ByteOffset) -> Option<ByteOffset> {
        let fragment = self.fragment(geometry.cluster_at(at))?;
        match at + SLOT {
            next if next < geometry.offset(fragment.end) => Some(next),
            _ => fragment.next.map(|next| geometry.offset(next)),
        }
    }
}
