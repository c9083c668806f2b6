//! Where a node's blocks are, and moving them, for `info` and `defrag`.

use crate::allocator::{Cluster, Run, runs};
use crate::error::{Errno, Error, Result};
use crate::formats::ext::blocks;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::extent::Extent;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::{Ext, commit, inodes, map};
use crate::fs::{DataArea, NodeId, Piece};

/// The most blocks to move between two chances to commit.
pub const STEP: u64 = 8192;

impl Ext {
    pub fn pieces(&self, inode: &Inode) -> Result<Vec<Piece>> {
        if self.vol.visible_journal() == Some(inode.ino) {
            return Ok(Vec::new());
        }
        let walk = map::walk(&self.vol, inode)?;
        let mut index = walk.index.iter().peekable();
        let index_piece =
            |(block, _): &(Cluster, u64)| Piece { run: Run::new(*block, 1), is_index: true };
        let mut pieces = Vec::new();
        let mut done = 0;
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

    /// The blocks that the bad-blocks inode lists, apart from any that hold metadata.
    pub fn listed_bad_blocks(&self) -> Result<Vec<Run>> {
        let list = map::salvage(&self.vol, &inodes::load_unchecked(&self.vol, Ino::BAD_BLOCKS)?)?;
        let listed = runs::union(list.extents.iter().map(|extent| extent.run));
        Ok(runs::difference(&listed, &runs::union(self.vol.groups.fixed().iter().copied())))
    }

    pub fn immovable(&self) -> Result<DataArea> {
        let mut runs = self.vol.groups.fixed().to_vec();
        for ino in self.vol.system_inodes() {
            runs.extend(map::salvage(&self.vol, &inodes::load_unchecked(&self.vol, ino)?)?.runs());
        }
        if self.vol.geo.has(Features::RESIZE_INODE) {
            runs.extend(inodes::resize_block(&inodes::load_unchecked(&self.vol, Ino::RESIZE)?));
        }
        runs.extend(self.vol.sb.mmp_block().map(|at| Run::new(Cluster(at.min(u64::MAX - 1)), 1)));
        // Attribute blocks and value inodes are never moved, because several inodes may share one.
        let has_inodes = |group: &_| {
            self.vol.groups.get(*group).free(Pool::Inodes) < self.vol.geo.inodes_per_group
        };
        for group in self.vol.geo.each_group().filter(has_inodes) {
            let mut scan = inodes::scan_table(&self.vol, group)?;
            while let Some(inode) = scan.next(&self.vol)? {
                let in_use = inode.links.get() > 0 || self.orphans.contains(&inode.ino);
                if in_use && inode.has(Flags::EA_INODE) {
                    runs.extend(map::salvage(&self.vol, &inode)?.runs());
                }
                runs.extend(
                    inode
                        .xattr_block(&self.vol.geo)
                        .filter(|_| in_use)
                        .map(|block| Run::new(block, 1)),
                );
            }
        }
        runs.sort_unstable();
        let mut fixed: Vec<Run> = Vec::new();
        for run in runs.into_iter().filter_map(|run| run.overlap(self.vol.geo.all)) {
            let run = self.vol.geo.whole_clusters(run);
            Run::between(
                fixed.last().map_or(run.start, |last| last.end().max(run.start)),
                run.end(),
            )
            .append_to(&mut fixed);
        }
        Ok(DataArea {
            all: self.vol.geo.all,
            fixed,
            index_floats: self.vol.geo.features.format() == crate::fs::Format::EXT4,
        })
    }

    pub fn move_blocks(&mut self, id: NodeId, moves: &[(Run, Cluster)]) -> Result<()> {
        if self.vol.geo.blocks_per_bit > 1 {
            return Err(Error::Unsupported(
                "files cannot be moved on a volume that uses bigalloc; use e4defrag under Linux"
                    .into(),
            ));
        }
        let mut inode = self.node_by_id(id)?;
        let reach = blocks::reach(&self.vol, &inode);
        if moves.iter().any(|(from, to)| *to + from.len > reach.end()) {
            return Err(Errno::NOSPC.into());
        }
        let mut extents = map::walk(&self.vol, &inode)?.extents;
        extents.sort_unstable_by_key(|extent| extent.run);
        // All targets are taken first, so that no new index block lands on one.
        self.blocks.space.reclaim(self.vol.cache.durable());
        let mut claimed = Vec::new();
        let claim = moves.iter().try_for_each(|(from, to)| {
            self.blocks
                .space
                .claim(Run::new(*to, from.len), &self.vol.groups)
                .map(|()| claimed.push((*from, Run::new(*to, from.len))))
        });
        // Index blocks move first: changing an extent tree may drop or copy them.
        let data_at = |block| {
            extents[..extents.partition_point(|e| e.run.start <= block)]
                .last()
                .filter(|e| e.run.contains(block))
        };
        claimed.sort_by_key(|(from, _)| data_at(from.start).is_none());
        // The copy of a directory block must not reach the disk before the inodes that its entries
        // point to.
        self.vol.fence();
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
                    None => self
                        .map_editor()
                        .move_index_block(&mut inode, from.start, to.start)
                        .map(|()| 1)?,
                };
                (*from, *to) = (from.split(len).1, to.split(len).1);
                claimed.pop_if(|(from, _)| from.len == 0);
                inodes::store(&self.vol, &mut inode)?;
                if self.vol.wants_commit_midway() {
                    commit::commit_midway(&mut self.vol, &mut self.blocks)?;
                }
            }
            Ok(())
        });
        claimed.into_iter().for_each(|(_, to)| self.blocks.space.give_back(to));
        result
    }

    fn move_extent(&mut self, inode: &mut Inode, old: Extent, to: Cluster) -> Result<()> {
        let new = Extent { run: Run::new(to, old.run.len), ..old };
        if !old.unwritten {
            self.vol.cache.copy_data(
                self.vol.geo.offset(old.run.start),
                self.vol.geo.offset(to),
                self.vol.geo.bytes(old.run.len),
            )?;
        }
        let replaced = self.map_editor().remap(inode, new)?;
        self.blocks.adopt(&mut self.vol, inode, new.run)?;
        replaced.into_iter().try_for_each(|run| self.blocks.free(&mut self.vol, inode, run))
    }
}
