//! Indirect block maps: twelve direct pointers, then trees of pointers one, two and three levels
//! deep.
//!
//! <https://docs.kernel.org/filesystems/ext4/dynamic.html#direct-indirect-block-addressing>

use std::ops::Range;

use super::walk::{Mapping, Walk};
use crate::allocator::{Cluster, Run};
use crate::error::Result;
use crate::formats::ext::disk::extent::Extent;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::{FileBlock, words};
use crate::formats::ext::volume::Volume;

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

/// An upper bound on the indirect blocks needed to append `range` to a file.
pub fn index_blocks_for(geo: &Geometry, range: Range<FileBlock>) -> u64 {
    let tables = |end: FileBlock| end.0.saturating_sub(DIRECT).div_ceil(fanout(geo));
    match tables(range.end) - tables(range.start) {
        leaves if range.end.0 <= DIRECT + fanout(geo) => leaves,
        leaves => leaves + leaves / fanout(geo) + 2,
    }
}

/// An array of block pointers, in the inode or in an indirect block.
#[derive(Clone, Copy)]
pub struct Table {
    pub home: Option<Cluster>,
    /// The index of the first pointer, and how many there are.
    pub start: usize,
    pub len: usize,
    /// The first file block that they lead to.
    pub first: FileBlock,
    /// How many tables lie between them and data.
    pub depth: u32,
}

pub fn roots(geo: &Geometry) -> [Table; 4] {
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
    pub fn reach(self, geo: &Geometry) -> u64 {
        fanout(geo).pow(self.depth)
    }

    pub fn first_of(self, geo: &Geometry, slot: usize) -> FileBlock {
        self.first + slot as u64 * self.reach(geo)
    }

    pub fn end(self, geo: &Geometry) -> FileBlock {
        self.first_of(geo, self.len)
    }

    pub fn slot_of(self, geo: &Geometry, at: FileBlock) -> usize {
        ((at - self.first) / self.reach(geo)) as usize
    }

    pub fn child(self, geo: &Geometry, slot: usize, block: Cluster) -> Self {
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

pub fn pointer(pointers: &[u8], slot: usize) -> Option<Cluster> {
    Some(Cluster(words(pointers)[slot].into())).filter(|block| block.0 != 0)
}

pub fn with_pointers<T>(
    vol: &Volume,
    inode: &Inode,
    table: Table,
    look: impl FnOnce(&[u8]) -> T,
) -> Result<T> {
    Ok(match table.home {
        Some(block) => look(&vol.block(inode, block)?),
        None => look(&inode.map[4 * table.start..][..4 * table.len]),
    })
}

/// The deepest table that exists on the way to `at`, and the slot there.
pub fn descend(vol: &Volume, inode: &Inode, at: FileBlock) -> Result<Option<(Table, usize)>> {
    let geo = &vol.geo;
    let Some(mut table) = roots(geo).into_iter().find(|root| at < root.end(geo)) else {
        return Ok(None);
    };
    loop {
        let slot = table.slot_of(geo, at);
        match table.depth {
            0 => return Ok(Some((table, slot))),
            _ => match with_pointers(vol, inode, table, |pointers| pointer(pointers, slot))? {
                Some(block) => table = table.child(geo, slot, block),
                None => return Ok(Some((table, slot))),
            },
        }
    }
}

/// The mapping at the start of `range`. A hole is extended across tables, so that filling it
/// allocates one run.
pub fn map_indirect(vol: &Volume, inode: &Inode, range: Range<FileBlock>) -> Result<Mapping> {
    let mut mapping = map_in_table(vol, inode, range.clone())?;
    while let Mapping::Hole(end) = mapping
        && end < range.end.min(range.start + MAX_STEP)
        && let longer @ Mapping::Hole(_) = map_in_table(vol, inode, end..range.end)?
    {
        mapping = longer;
    }
    Ok(mapping)
}

fn map_in_table(vol: &Volume, inode: &Inode, range: Range<FileBlock>) -> Result<Mapping> {
    let Some((table, slot)) = descend(vol, inode, range.start)? else {
        return Ok(Mapping::Hole(range.end));
    };
    let last = table.slot_of(&vol.geo, FileBlock(range.end.0 - 1)).min(table.len - 1);
    with_pointers(vol, inode, table, |pointers| {
        let first = pointer(pointers, slot);
        let follows = |next: &usize| {
            pointer(pointers, *next) == first.map(|block| block + (next - slot) as u64)
        };
        let count = (slot..=last).take_while(follows).count();
        match first {
            Some(block) => Mapping::Mapped(Extent::new(range.start, Run::new(block, count as u64))),
            None => Mapping::Hole(table.first_of(&vol.geo, slot + count)),
        }
    })
}

pub fn walk_indirect(vol: &Volume, inode: &Inode, walk: &mut Walk) -> Result<()> {
    roots(&vol.geo).into_iter().try_for_each(|root| walk_table(vol, inode, root, walk))
}

fn walk_table(vol: &Volume, inode: &Inode, table: Table, walk: &mut Walk) -> Result<()> {
    with_pointers(vol, inode, table, |pointers| {
        for (slot, block) in
            (0..table.len).filter_map(|slot| Some((slot, pointer(pointers, slot)?)))
        {
            let first = table.first_of(&vol.geo, slot);
            if first >= FileBlock::END {
                walk.note("it has blocks past the maximum file size");
            } else if table.depth == 0 {
                walk.add_data(vol, Extent::new(first, Run::new(block, 1)));
            } else if walk.may_enter(vol, block) {
                walk.index.push((block, walk.data_blocks));
                walk_table(vol, inode, table.child(&vol.geo, slot, block), walk)?;
            }
        }
        Ok(())
    })?
}
