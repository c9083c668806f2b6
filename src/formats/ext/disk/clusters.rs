//! With `bigalloc`, blocks are allocated in aligned clusters. Without it, a cluster is one block.

use std::ops::Range;

use super::FileBlock;
use super::extent::Extent;
use super::geometry::Geometry;
use crate::allocator::{Cluster, Run};

impl Geometry {
    /// `run`, widened to the clusters that it touches.
    pub fn whole_clusters(&self, run: Run) -> Run {
        let size = self.blocks_per_bit;
        let start = run.start.0;
        Run::between(Cluster(start - start % size), Cluster(run.end().0.next_multiple_of(size)))
    }

    /// The numbers of the clusters that `run` touches, which is what bitmaps and the allocator count.
    pub fn bits_for(&self, run: Run) -> Run {
        let shift = self.blocks_per_bit.trailing_zeros();
        Run::between(
            Cluster(run.start.0 >> shift),
            Cluster((run.end().0 + self.blocks_per_bit - 1) >> shift),
        )
    }

    pub fn blocks_for(&self, bits: Run) -> Run {
        Run::new(Cluster(bits.start.0 * self.blocks_per_bit), bits.len * self.blocks_per_bit)
    }

    /// The blocks of a file that share a cluster with `at`.
    pub fn cluster_around(&self, at: FileBlock) -> Range<FileBlock> {
        let first = FileBlock(at.0 & !(self.blocks_per_bit - 1));
        first..first + self.blocks_per_bit
    }

    /// Whether `next` starts in the cluster of the file that `extent` ends in.
    fn meet_in_cluster(&self, extent: Extent, next: Extent) -> bool {
        (extent.end().0 - 1) / self.blocks_per_bit == next.first.0 / self.blocks_per_bit
    }

    /// The clusters that a file's extents occupy. A cluster shared by two adjacent extents counts
    /// once.
    pub fn runs_taken(&self, extents: &[Extent]) -> impl Iterator<Item = Run> {
        extents.iter().enumerate().map(|(i, extent)| {
            let run = self.whole_clusters(extent.run);
            let is_counted = extents[..i].last().is_some_and(|last| {
                self.meet_in_cluster(*last, *extent)
                    && self.whole_clusters(last.run).end() == run.start + self.blocks_per_bit
            });
            if is_counted { run.split(self.blocks_per_bit).1 } else { run }
        })
    }

    pub fn blocks_taken(&self, extents: &[Extent]) -> u64 {
        self.runs_taken(extents).map(|run| run.len).sum()
    }

    /// Whether each logical cluster of the file maps to one physical cluster, with its blocks at
    /// the same offsets.
    pub fn keeps_clusters_whole(&self, extents: &[Extent]) -> bool {
        let shift = |extent: &Extent| extent.run.start.0.wrapping_sub(extent.first.0);
        extents.iter().all(|extent| shift(extent).is_multiple_of(self.blocks_per_bit))
            && extents.is_sorted_by(|a, b| !self.meet_in_cluster(*a, *b) || shift(a) == shift(b))
    }
}
