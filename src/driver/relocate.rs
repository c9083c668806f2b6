//! The calls of [`Relocatable`], for the formats that have them.

use std::ops::Range;

use super::Driver;
use crate::allocator::{Cluster, Run};
use crate::device::ByteOffset;
use crate::error::{Error, Result};
use crate::fs::{DataArea, NodeId, Piece, Relocatable};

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
        let DataArea { all, offset, .. } = self.data_area()?;
        let size = u64::from(self.capabilities.cluster_size);
        let start = |cluster: Cluster| offset + (cluster.0 - all.start.0) * size;
        Ok(self.free_runs()?.into_iter().map(|run| start(run.start)..start(run.end())).collect())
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
