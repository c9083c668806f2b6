//! Block maps with `bigalloc`. Each logical cluster of a file maps to one physical cluster, with
//! its blocks at the same offsets. The cluster stays allocated while any of its blocks is mapped.

use std::ops::Range;

use super::editor::MapEditor;
use super::read::mapping_at;
use super::walk::Mapping;
use crate::allocator::{Cluster, Run};
use crate::error::{Errno, Result};
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::extent::{Extent, MAX_UNWRITTEN};
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::volume::Volume;

/// The first block of the physical cluster for file block `at`, if any block of that cluster is
/// mapped.
pub fn cluster_at(vol: &Volume, inode: &Inode, at: FileBlock) -> Result<Option<Cluster>> {
    let mut blocks = vol.geo.cluster_around(at);
    let first = blocks.start;
    while !blocks.is_empty() {
        match mapping_at(vol, inode, blocks.clone())? {
            Mapping::Hole(end) => blocks.start = end,
            Mapping::Mapped(Extent { first: found, run, .. }) => {
                let cluster = vol.geo.whole_clusters(run);
                return match run.start - cluster.start == found - first
                    && vol.groups.is_ownable(cluster)
                {
                    true => Ok(Some(cluster.start)),
                    false => Err(inode.damage("its blocks are not aligned with their clusters")),
                };
            }
        }
    }
    Ok(None)
}

/// The clusters to free after `removed` was unmapped from `range`. Each is listed once, and those
/// that the file still uses at either end are left out.
pub fn unshared(
    vol: &Volume,
    inode: &Inode,
    range: Range<FileBlock>,
    mut removed: Vec<Run>,
) -> Result<Vec<Run>> {
    let size = vol.geo.blocks_per_bit;
    if size == 1 || removed.is_empty() {
        return Ok(removed);
    }
    let kept =
        [cluster_at(vol, inode, range.start)?, cluster_at(vol, inode, FileBlock(range.end.0 - 1))?];
    removed.sort_unstable();
    let mut free = Vec::new();
    let mut done = Cluster(0);
    for run in removed.into_iter().map(|run| vol.geo.whole_clusters(run)) {
        let mut start = run.start.max(done);
        let mut end = run.end();
        done = done.max(end);
        if kept.contains(&Some(start)) {
            start = start + size;
        }
        if kept.iter().flatten().any(|cluster| *cluster + size == end) {
            end = Cluster(end.0 - size);
        }
        Run::between(start, end).append_to(&mut free);
    }
    Ok(free)
}

impl MapEditor<'_> {
    /// [`MapEditor::fill_hole`] for a volume with clusters.
    pub(super) fn fill_clusters(
        &mut self,
        inode: &mut Inode,
        range: Range<FileBlock>,
        unwritten: bool,
        reached: &mut FileBlock,
        mut fill: impl FnMut(&Volume, Extent) -> Result<()>,
    ) -> Result<()> {
        if !inode.has(Flags::EXTENTS) {
            return Err(Errno::OPNOTSUPP.into());
        }
        let first = range.start;
        let own = self.vol.geo.cluster_around(range.start);
        let mut end = range.end.min(first + MAX_UNWRITTEN);
        let (supply, is_new) = match cluster_at(self.vol, inode, first)? {
            Some(start) => (Run::new(start, own.end - own.start), false),
            None => {
                let last = self.vol.geo.cluster_around(FileBlock(end.0 - 1)).start;
                if last > first && cluster_at(self.vol, inode, last)?.is_some() {
                    end = last;
                }
                let before =
                    own.start.0.checked_sub(1).map(|at| cluster_at(self.vol, inode, FileBlock(at)));
                (
                    self.blocks.take(
                        self.vol,
                        inode,
                        before.transpose()?.flatten(),
                        end - own.start,
                    )?,
                    true,
                )
            }
        };
        let extent = Extent {
            first,
            run: supply.split(first - own.start).1.split(end - first).0,
            unwritten,
        };
        let mapped = fill(self.vol, extent).and_then(|()| self.remap(inode, extent));
        match mapped {
            Ok(_) if is_new => self.blocks.adopt(self.vol, inode, supply)?,
            Err(_) if is_new => self.blocks.give_back(self.vol, supply),
            _ => {}
        }
        mapped.map(|_| *reached = extent.end())
    }
}
