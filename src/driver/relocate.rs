//! The calls of [`Relocatable`], for the formats that have them.

use std::ops::Range;

use super::Driver;
use crate::allocator::{Cluster, Run};
use crate::device::ByteOffset;
use crate::error::{Error, Result};
use crate::fs::{DataArea, NodeId, Piece, Relocatable};

/// Where the clusters of a volume lie.
#[derive(Clone, Copy)]
pub struct ClusterPlaces {
    first: Cluster,
    offset: ByteOffset,
    cluster_size: u64,
}

impl ClusterPlaces {
    /// The bytes of the volume that `run` takes.
    pub fn bytes(&self, run: Run) -> Range<ByteOffset> {
        let start = |cluster: Cluster| {
            let index = cluster.0.saturating_sub(self.first.0);
            self.offset.saturating_add(index.saturating_mul(self.cluster_size))
        };
        start(run.start)..start(run.end())
    }
}

impl Driver {
    fn no_map(&self) -> Error {
        let format = self.capabilities.names.format;
        Error::Unsupported(format!("the clusters of {format} volumes cannot be mapped or moved"))
    }

    fn view_map<T>(&self, look: impl FnOnce(&dyn Relocatable) -> Result<T>) -> Result<T> {
        self.view(|fs| look(fs.relocatable().ok_or_else(|| self.no_map())?))
    }

    pub fn layout(&self, node: NodeId) -> Result<Vec<Piece>> {
        self.view_map(|fs| fs.layout(node))
    }

    pub fn is_pinned(&self, node: NodeId) -> Result<bool> {
        self.view_map(|fs| fs.is_pinned(node))
    }

    pub fn data_area(&self) -> Result<DataArea> {
        self.view_map(|fs| fs.data_area())
    }

    pub fn cluster_places(&self) -> Result<ClusterPlaces> {
        let (first, offset) = self.view_map(|fs| Ok(fs.first_cluster()))?;
        Ok(ClusterPlaces { first, offset, cluster_size: self.capabilities.cluster_size.into() })
    }

    /// The clusters that are marked as bad, in order. Most formats have no such mark.
    pub fn bad_clusters(&self) -> Result<Vec<Run>> {
        self.view(|fs| fs.relocatable().map_or(Ok(Vec::new()), Relocatable::bad_clusters))
    }

    /// The allocator's list of free clusters, once everything that was freed has returned to it.
    pub fn free_runs(&self) -> Result<Vec<Run>> {
        self.sync()?;
        let mut inner = self.inner.write();
        let fs = inner.fs.writable().and_then(|fs| fs.relocatable_mut());
        fs.ok_or_else(|| self.no_map())?.free_runs()
    }

    /// The free byte ranges of a volume of any format, in order.
    pub fn free_bytes(&self) -> Result<Vec<Range<ByteOffset>>> {
        if self.view(|fs| Ok(fs.relocatable().is_none()))? {
            return self.listed_free_ranges();
        }
        let places = self.cluster_places()?;
        Ok(self.free_runs()?.into_iter().map(|run| places.bytes(run)).collect())
    }

    /// The ranges of [`crate::fs::FileSystem::free_ranges`], sorted and joined.
    fn listed_free_ranges(&self) -> Result<Vec<Range<ByteOffset>>> {
        let mut ranges = Vec::new();
        self.view(|fs| fs.free_ranges(&mut |range| ranges.push(range)))?;
        ranges.retain(|range| !range.is_empty());
        ranges.sort_unstable_by_key(|range| range.start);
        if let Some(pair) = ranges.windows(2).find(|pair| pair[1].start < pair[0].end) {
            let place = format_args!("byte {}", pair[1].start);
            return Err(Error::damage(place, "the free-space records overlap"));
        }
        ranges.dedup_by(|next, previous| {
            let touches = previous.end == next.start;
            if touches {
                previous.end = next.end;
            }
            touches
        });
        Ok(ranges)
    }

    pub fn relocate(&self, node: NodeId, moves: &[(Run, Cluster)]) -> Result<()> {
        self.change(|fs| fs.relocatable_mut().ok_or_else(|| self.no_map())?.relocate(node, moves))
    }
}
