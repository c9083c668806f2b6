//! The results of reading a block map.

use rustc_hash::FxHashSet;

use crate::allocator::{Cluster, Run};
use crate::formats::ext::disk::extent::Extent;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::{FileBlock, Flaw};
use crate::formats::ext::volume::Volume;

const MAX_OVERLAPPING_EXTENTS: usize = 64;

#[derive(Clone, Copy, Debug)]
pub enum Mapping {
    Mapped(Extent),
    /// A hole that extends at least to this block.
    Hole(FileBlock),
}

impl Mapping {
    pub fn end(self) -> FileBlock {
        match self {
            Self::Mapped(extent) => extent.end(),
            Self::Hole(end) => end,
        }
    }
}

/// The contents of a file's block map, without the invalid parts.
#[derive(Clone, Default)]
pub struct Walk {
    pub extents: Vec<Extent>,
    /// Each index block, and how many blocks of data come before it.
    pub index: Vec<(Cluster, u64)>,
    pub flaw: Option<Flaw>,
    pub data_blocks: u64,
    /// The first few extents that were left out for overlapping the volume's metadata.
    pub strays: Vec<Extent>,
    pub(super) seen: FxHashSet<Cluster>,
}

impl Walk {
    pub(super) fn note(&mut self, flaw: Flaw) {
        self.flaw.get_or_insert(flaw);
    }

    pub(super) fn add_data(&mut self, vol: &Volume, extent: Extent) {
        if extent.run.len == 0 || !vol.groups.is_ownable(extent.run) {
            self.note("it has blocks outside the volume or inside the volume's metadata");
            let is_inside = extent.run.overlap(vol.geo.all) == Some(extent.run);
            self.strays.extend(
                (is_inside && self.strays.len() < MAX_OVERLAPPING_EXTENTS).then_some(extent),
            );
        } else if self.extents.last().is_some_and(|last| last.end() > extent.first) {
            self.note("its extents overlap or are out of order");
        } else if self.data_blocks >= vol.geo.all.len && !vol.geo.has(Features::SHARED_BLOCKS) {
            self.note("it has more blocks than the volume");
        } else {
            self.data_blocks += extent.run.len;
            match self.extents.last_mut() {
                Some(last) if last.leads_to(extent) => last.run.len += extent.run.len,
                _ => self.extents.push(extent),
            }
        }
    }

    /// Whether the walk may go into `block`.
    pub(super) fn may_enter(&mut self, vol: &Volume, block: Cluster) -> bool {
        if !vol.groups.is_ownable(Run::new(block, 1)) {
            self.note("it has blocks outside the volume or inside the volume's metadata");
            false
        } else if !self.seen.insert(block) {
            self.note("its block map has a loop");
            false
        } else {
            true
        }
    }

    /// The space that the file occupies, in whole clusters. A cluster that is mapped twice is
    /// listed twice.
    pub fn runs_taken(&self, geo: &Geometry) -> impl Iterator<Item = Run> {
        let index = self.index.iter().map(|(block, _)| geo.whole_clusters(Run::new(*block, 1)));
        geo.runs_taken(&self.extents).chain(index)
    }

    pub fn blocks_taken(&self, geo: &Geometry) -> u64 {
        self.runs_taken(geo).map(|run| run.len).sum()
    }

    pub fn runs(&self) -> impl Iterator<Item = Run> {
        self.extents
            .iter()
            .map(|extent| extent.run)
            .chain(self.index.iter().map(|(block, _)| Run::new(*block, 1)))
    }
}
