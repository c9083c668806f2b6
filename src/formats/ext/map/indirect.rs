//! Twelve direct pointers, then trees of pointers one, two and three levels deep.

use std::ops::Range;

use super::{Extent, Mapping, Walk};
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::ext::Ext;
use crate::formats::ext::commit::Safety;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::{FileBlock, le32, put};

const DIRECT: u64 = 12;
/// The most blocks to map between two chances to commit. Their index blocks fit any journal.
pub const MAX_STEP: u64 = 16384;

fn fanout(geo: &Geometry) -> u64 {
    geo.bytes(1) / 4
}

/// How many blocks a file can have.
pub fn capacity(geo: &Geometry) -> u64 {
    roots(geo)[3].end(geo).0
}

/// At least as many index blocks as a new `range` in a growing file needs.
pub fn index_blocks_for(geo: &Geometry, range: Range<FileBlock>) -> u64 {
    let tables = |end: FileBlock| end.0.saturating_sub(DIRECT).div_ceil(fanout(geo));
    match tables(range.end) - tables(range.start) {
        leaves if range.end.0 <= DIRECT + fanout(geo) => leaves,
        leaves => leaves + leaves / fanout(geo) + 2,
    }
}

/// Pointers side by side, in the inode or in a block.
#[derive(Clone, Copy)]
struct Table {
    home: Option<Cluster>,
    /// The index of the first pointer, and how many there are.
    start: usize,
    len: usize,
    /// The first file block that they lead to.
    first: FileBlock,
    /// How many tables lie between them and data.
    depth: u32,
}

fn roots(geo: &Geometry) -> [Table; 4] {
    let mut next =
        Table { home: None, start: 0, len: DIRECT as usize, first: FileBlock(0), depth: 0 };
    std::array::from_fn(|_| {
        let table = next;
        next = Table {
            start: table.start + table.len,
            len: 1,
            first: table.end(geo),
            depth: table.depth + 1,
            ..table
        };
        table
    })
}

impl Table {
    /// File blocks under one pointer.
    fn reach(self, geo: &Geometry) -> u64 {
        fanout(geo).pow(self.depth)
    }

    fn first_of(self, geo: &Geometry, slot: usize) -> FileBlock {
        self.first + slot as u64 * self.reach(geo)
    }

    fn end(self, geo: &Geometry) -> FileBlock {
        self.first_of(geo, self.len)
    }

    fn slot_of(self, geo: &Geometry, at: FileBlock) -> usize {
        ((at - self.first) / self.reach(geo)) as usize
    }

    fn child(self, geo: &Geometry, slot: usize, block: Cluster) -> Self {
        let first = self.first_of(geo, slot);
        Self {
            home: Some(block),
            start: 0,
            len: fanout(geo) as usize,
            first,
            depth: self.depth - 1,
        }
    }
}

fn pointer(pointers: &[u8], slot: usize) -> Option<Cluster> {
    Some(Cluster(le32(pointers, 4 * slot).into())).filter(|block| block.0 != 0)
}

impl Ext {
    fn with_pointers<T>(
        &self,
        inode: &Inode,
        table: Table,
        look: impl FnOnce(&[u8]) -> T,
    ) -> Result<T> {
        Ok(match table.home {
            Some(block) => look(&self.block(inode, block)?),
            None => look(&inode.map[4 * table.start..][..4 * table.len]),
        })
    }

    fn set_pointers(
        &self,
        inode: &mut Inode,
        table: Table,
        slot: usize,
        pointers: &[u8],
    ) -> Result<()> {
        match table.home {
            Some(block) => {
                return self.cache.write(
                    self.geo.offset(block) + 4 * slot as u64,
                    pointers,
                    Phase::Map,
                );
            }
            None => put(&mut inode.map, 4 * (table.start + slot), pointers),
        }
        Ok(())
    }

    fn point_at(&self, inode: &mut Inode, table: Table, slot: usize, run: Run) -> Result<()> {
        if run.end().0 > 1 << 32 {
            return Err(Errno::NOSPC.into());
        }
        let pointers: Vec<_> =
            run.clusters().flat_map(|block| (block.0 as u32).to_le_bytes()).collect();
        self.set_pointers(inode, table, slot, &pointers)
    }

    /// The deepest table that exists on the way to `at`, and the slot there.
    fn descend(&self, inode: &Inode, at: FileBlock) -> Result<Option<(Table, usize)>> {
        let geo = &self.geo;
        let Some(mut table) = roots(geo).into_iter().find(|root| at < root.end(geo)) else {
            return Ok(None);
        };
        loop {
            let slot = table.slot_of(geo, at);
            match table.depth {
                0 => return Ok(Some((table, slot))),
                _ => match self.with_pointers(inode, table, |pointers| pointer(pointers, slot))? {
                    Some(block) => table = table.child(geo, slot, block),
                    None => return Ok(Some((table, slot))),
                },
            }
        }
    }

    /// A hole goes on from table to table, so that whoever fills it asks for one run.
    pub(super) fn map_indirect(&self, inode: &Inode, range: Range<FileBlock>) -> Result<Mapping> {
        let mut mapping = self.map_in_table(inode, range.clone())?;
        while let Mapping::Hole(end) = mapping
            && end < range.end.min(range.start + MAX_STEP)
            && let longer @ Mapping::Hole(_) = self.map_in_table(inode, end..range.end)?
        {
            mapping = longer;
        }
        Ok(mapping)
    }

    fn map_in_table(&self, inode: &Inode, range: Range<FileBlock>) -> Result<Mapping> {
        let Some((table, slot)) = self.descend(inode, range.start)? else {
            return Ok(Mapping::Hole(range.end));
        };
        let last = table.slot_of(&self.geo, FileBlock(range.end.0 - 1)).min(table.len - 1);
        self.with_pointers(inode, table, |pointers| {
            let first = pointer(pointers, slot);
            let follows = |next: &usize| {
                pointer(pointers, *next) == first.map(|block| block + (next - slot) as u64)
            };
            let count = (slot..=last).take_while(follows).count();
            match first {
                Some(block) => {
                    Mapping::Mapped(Extent::new(range.start, Run::new(block, count as u64)))
                }
                None => Mapping::Hole(table.first_of(&self.geo, slot + count)),
            }
        })
    }

    /// Adds the tables that `at` lacks, from the front of `supply`. Returns how many pointers the
    /// last has from `at` on, or 0 if the supply ran out.
    pub(super) fn build_path(
        &mut self,
        inode: &mut Inode,
        at: FileBlock,
        supply: &mut Run,
    ) -> Result<u64> {
        loop {
            let (table, slot) = self.descend(inode, at)?.ok_or(Errno::FBIG)?;
            if table.depth == 0 {
                return Ok((table.len - slot) as u64);
            }
            let (block, rest) = supply.split(1);
            if block.len == 0 {
                return Ok(0);
            }
            self.put_block(block.start, &vec![0; self.geo.block_size])?;
            self.point_at(inode, table, slot, block)?;
            *supply = rest;
            self.adopt(inode, block)?;
        }
    }

    /// Copies the tables on the way to `at`, so that changing them shows only when the inode is written.
    fn make_path_private(&mut self, inode: &mut Inode, at: FileBlock) -> Result<()> {
        let geo = self.geo;
        let mut table =
            roots(&geo).into_iter().find(|root| at < root.end(&geo)).ok_or(Errno::FBIG)?;
        while table.depth > 0 {
            let slot = table.slot_of(&geo, at);
            let Some(mut block) =
                self.with_pointers(inode, table, |pointers| pointer(pointers, slot))?
            else {
                break;
            };
            if !self.recent().private_blocks.contains(&block) {
                let (old, content) = (Run::new(block, 1), self.block(inode, block)?);
                block = self.take_block(inode)?;
                self.adopt(inode, Run::new(block, 1))?;
                self.put_block(block, &content)?;
                self.point_at(inode, table, slot, Run::new(block, 1))?;
                self.free_blocks(inode, old)?;
                self.recent().private_blocks.insert(block);
            }
            table = table.child(&geo, slot, block);
        }
        Ok(())
    }

    /// Points one block of a directory elsewhere, in a way that shows only when the inode is written.
    pub(in crate::formats::ext) fn remap_privately(
        &mut self,
        inode: &mut Inode,
        extent: Extent,
    ) -> Result<Vec<Run>> {
        if self.safety == Safety::Phases && !inode.has(Flags::EXTENTS) {
            self.make_path_private(inode, extent.first)?;
        }
        self.remap(inode, extent)
    }

    pub(super) fn remap_indirect(
        &mut self,
        inode: &mut Inode,
        mut extent: Extent,
    ) -> Result<Vec<Run>> {
        let mut removed = Vec::new();
        while extent.run.len > 0 {
            let (table, slot) = self.descend(inode, extent.first)?.ok_or(Errno::FBIG)?;
            if table.depth > 0 {
                let mut block = Run::new(self.take_block(inode)?, 1);
                self.build_path(inode, extent.first, &mut block)?;
                continue;
            }
            let (run, rest) = extent.run.split((table.len - slot) as u64);
            self.with_pointers(inode, table, |pointers| {
                let old =
                    (slot..slot + run.len as usize).filter_map(|slot| pointer(pointers, slot));
                old.for_each(|block| Run::new(block, 1).append_to(&mut removed));
            })?;
            self.point_at(inode, table, slot, run)?;
            extent = Extent::new(extent.first + run.len, rest);
        }
        Ok(removed)
    }

    /// Clears the pointers in `range`, and returns the data and index blocks that this drops.
    pub(super) fn unmap_indirect(
        &mut self,
        inode: &mut Inode,
        range: Range<FileBlock>,
    ) -> Result<Vec<Run>> {
        // A map with a loop would otherwise be walked over and over.
        let mut walk = Walk::default();
        let mut removed = Vec::new();
        for root in roots(&self.geo) {
            self.prune(inode, root, &range, &mut walk, &mut removed)?;
        }
        walk.flaw.map_or(Ok(removed), |flaw| Err(inode.damage(flaw)))
    }

    /// Returns whether the table is now empty. An empty block is left as it is, to be dropped.
    fn prune(
        &self,
        inode: &mut Inode,
        table: Table,
        range: &Range<FileBlock>,
        walk: &mut Walk,
        removed: &mut Vec<Run>,
    ) -> Result<bool> {
        let geo = &self.geo;
        let (from, until) = (range.start.max(table.first), range.end.min(table.end(geo)));
        if from >= until {
            return Ok(false);
        }
        let before = self.with_pointers(inode, table, <[u8]>::to_vec)?;
        let mut pointers = before.clone();
        for slot in table.slot_of(geo, from)..=table.slot_of(geo, FileBlock(until.0 - 1)) {
            let Some(block) = pointer(&pointers, slot) else { continue };
            let dropped = table.depth == 0
                || walk.may_enter(self, block)
                    && self.prune(inode, table.child(geo, slot, block), range, walk, removed)?;
            if dropped {
                Run::new(block, 1).append_to(removed);
                put(&mut pointers, 4 * slot, &[0; 4]);
            }
        }
        let empty = pointers.iter().all(|byte| *byte == 0);
        if pointers != before && !(empty && table.home.is_some()) {
            self.set_pointers(inode, table, 0, &pointers)?;
        }
        Ok(empty)
    }

    pub(super) fn walk_indirect(&self, inode: &Inode, walk: &mut Walk) -> Result<()> {
        roots(&self.geo).into_iter().try_for_each(|root| self.walk_table(inode, root, walk))
    }

    fn walk_table(&self, inode: &Inode, table: Table, walk: &mut Walk) -> Result<()> {
        self.with_pointers(inode, table, |pointers| {
            for (slot, block) in
                (0..table.len).filter_map(|slot| Some((slot, pointer(pointers, slot)?)))
            {
                let first = table.first_of(&self.geo, slot);
                if first >= FileBlock::END {
                    walk.note("it has blocks past the largest size");
                } else if table.depth == 0 {
                    walk.add_data(self, Extent::new(first, Run::new(block, 1)));
                } else if walk.may_enter(self, block) {
                    walk.index.push((block, walk.data_blocks));
                    self.walk_table(inode, table.child(&self.geo, slot, block), walk)?;
                }
            }
            Ok(())
        })?
    }

    /// Changes the pointer to the index block `from`, and returns whether there was one.
    pub(super) fn repoint_indirect(
        &mut self,
        inode: &mut Inode,
        from: Cluster,
        to: Cluster,
    ) -> Result<bool> {
        let mut tables = roots(&self.geo)[1..].to_vec();
        while let Some(table) = tables.pop() {
            let pointers = self.with_pointers(inode, table, <[u8]>::to_vec)?;
            for (slot, block) in
                (0..table.len).filter_map(|slot| Some((slot, pointer(&pointers, slot)?)))
            {
                if block == from {
                    return self.point_at(inode, table, slot, Run::new(to, 1)).map(|()| true);
                }
                tables.extend((table.depth > 1).then(|| table.child(&self.geo, slot, block)));
            }
        }
        Ok(false)
    }
}
