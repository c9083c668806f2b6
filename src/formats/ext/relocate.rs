//! Where a node's blocks are, and moving them, for `info` and `defrag`.

use super::Ext;
use super::disk::descriptor::Pool;
use super::disk::features::Features;
use super::disk::inode::Inode;
use super::disk::{Ino, le32};
use super::map::Extent;
use crate::allocator::{Cluster, Run};
use crate::error::{Errno, Result};
use crate::fs::{DataArea, NodeId, Piece};

/// The most blocks to move between two chances to commit.
const STEP: u64 = 8192;

impl Ext {
    pub(super) fn pieces(&self, inode: &Inode) -> Result<Vec<Piece>> {
        if self.visible_journal() == Some(inode.ino) {
            return Ok(Vec::new());
        }
        let walk = self.walk(inode)?;
        let mut index = walk.index.iter().peekable();
        let index_piece =
            |(block, _): &(Cluster, u64)| Piece { run: Run::new(*block, 1), is_index: true };
        let (mut pieces, mut done) = (Vec::new(), 0);
        for mut run in walk.extents.iter().map(|extent| extent.run) {
            while run.len > 0 {
                pieces.extend(
                    std::iter::from_fn(|| index.next_if(|(_, before)| *before <= done))
                        .map(index_piece),
                );
                let (part, rest) =
                    run.split(index.peek().map_or(run.len, |(_, before)| before - done));
                pieces.push(Piece { run: part, is_index: false });
                (run, done) = (rest, done + part.len);
            }
        }
        pieces.extend(index.map(index_piece));
        Ok(pieces)
    }

    /// The inodes that the volume itself owns, apart from the resize inode.
    pub(super) fn system_inodes(&self) -> Vec<Ino> {
        let when = |feature, number: u32| if self.geo.has(feature) { number } else { 0 };
        let numbers = [
            Ino::BAD_BLOCKS.0,
            when(Features::HAS_JOURNAL, self.sb.journal_inode.get()),
            when(Features::ORPHAN_FILE, self.sb.orphan_file_inode.get()),
            when(Features::QUOTA, self.sb.quota_inodes[0].get()),
            when(Features::QUOTA, self.sb.quota_inodes[1].get()),
            when(Features::QUOTA, self.sb.project_quota_inode.get()),
        ];
        numbers.into_iter().filter(|number| *number != 0).map(Ino).collect()
    }

    /// The one block of the resize inode that is not among the reserved descriptor blocks.
    pub(super) fn resize_block(inode: &Inode) -> Option<Run> {
        Some(Run::new(Cluster(le32(&inode.map, 13 * 4).into()), 1)).filter(|run| run.start.0 != 0)
    }

    pub(super) fn immovable(&self) -> Result<DataArea> {
        let mut runs = self.groups.fixed().to_vec();
        for ino in self.system_inodes() {
            runs.extend(self.salvage_map(&self.load_unchecked(ino)?)?.runs());
        }
        if self.geo.has(Features::RESIZE_INODE) {
            runs.extend(Self::resize_block(&self.load_unchecked(Ino::RESIZE)?));
        }
        // Attribute blocks are no part of any layout, since several nodes may share one.
        let has_inodes =
            |group: &_| self.groups.get(*group).free(Pool::Inodes) < self.geo.inodes_per_group;
        for group in self.geo.each_group().filter(has_inodes) {
            let mut scan = self.scan_table(group)?;
            while let Some(inode) = scan.next(self)? {
                let in_use = inode.links.get() > 0 || self.orphans.contains(&inode.ino);
                runs.extend(
                    inode.xattr_block(&self.geo).filter(|_| in_use).map(|block| Run::new(block, 1)),
                );
            }
        }
        runs.sort_unstable();
        let mut fixed: Vec<Run> = Vec::new();
        for run in runs.into_iter().filter_map(|run| run.overlap(self.geo.all)) {
            Run::between(
                fixed.last().map_or(run.start, |last| last.end().max(run.start)),
                run.end(),
            )
            .append_to(&mut fixed);
        }
        Ok(DataArea {
            all: self.geo.all,
            fixed,
            index_floats: self.geo.features.format() == crate::fs::Format::EXT4,
        })
    }

    pub(super) fn move_blocks(&mut self, id: NodeId, moves: &[(Run, Cluster)]) -> Result<()> {
        let mut inode = self.node_by_id(id)?;
        let mut extents = self.walk(&inode)?.extents;
        extents.sort_unstable_by_key(|extent| extent.run);
        // All targets are taken first, so that no new index block lands on one.
        self.space.reclaim(self.cache.durable());
        let mut claimed = Vec::new();
        let claim = moves.iter().try_for_each(|(from, to)| {
            self.space
                .claim(Run::new(*to, from.len), &self.groups)
                .map(|()| claimed.push((*from, Run::new(*to, from.len))))
        });
        // Index blocks move first: changing an extent tree may drop or copy them.
        let data_at = |block| {
            extents[..extents.partition_point(|e| e.run.start <= block)]
                .last()
                .filter(|e| e.run.contains(block))
        };
        claimed.sort_by_key(|(from, _)| data_at(from.start).is_none());
        // The copy of a directory must not show names ahead of their inodes.
        self.fence();
        let result = claim.and_then(|()| {
            while let Some((from, to)) = claimed.last_mut() {
                let len = match data_at(from.start) {
                    Some(extent) => {
                        let first = extent.first + (from.start - extent.run.start);
                        let part =
                            extent.clip(first..first + from.len.min(STEP)).ok_or(Errno::INVAL)?;
                        self.move_extent(&mut inode, part, to.start)?;
                        part.run.len
                    }
                    None => self.move_index_block(&mut inode, from.start, to.start).map(|()| 1)?,
                };
                (*from, *to) = (from.split(len).1, to.split(len).1);
                claimed.pop_if(|(from, _)| from.len == 0);
                self.store(&mut inode)?;
                if self.wants_commit_midway() {
                    self.commit_midway()?;
                }
            }
            Ok(())
        });
        claimed.into_iter().for_each(|(_, to)| self.space.give_back(to));
        result
    }

    fn move_extent(&mut self, inode: &mut Inode, old: Extent, to: Cluster) -> Result<()> {
        let new = Extent { run: Run::new(to, old.run.len), ..old };
        if !old.unwritten {
            self.cache.copy_data(
                self.geo.offset(old.run.start),
                self.geo.offset(to),
                self.geo.bytes(old.run.len),
            )?;
        }
        let replaced = self.remap(inode, new)?;
        self.adopt(inode, new.run)?;
        replaced.into_iter().try_for_each(|run| self.free_blocks(inode, run))
    }
}
