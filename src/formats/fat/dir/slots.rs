//! Where the slots of one directory lie, and reading them in order.

use std::ops::{ControlFlow, Range};

use zerocopy::{FromZeros, IntoBytes};

use crate::allocator::Cluster;
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::Result;
use crate::formats::fat::disk::entry::{
    Assembler, END, Entry, MAX_LONG_SLOTS, MAX_READ_SLOTS, SLOT, Slot,
};
use crate::formats::fat::disk::geometry::Geometry;
use crate::formats::fat::table::Reader;
use crate::formats::fat_shared::chain::{Chain, Ending};
use crate::formats::fat_shared::memo::Weigh;

/// Slots read at a time.
const BATCH: Slot = 128;

#[derive(Clone)]
pub struct Directory {
    geometry: Geometry,
    /// `None` for the fixed root directory.
    pub chain: Option<Chain>,
    /// Filled in by those who need it.
    pub subdirectories: u32,
}

/// A file or subdirectory, as its directory lists it.
pub struct Listed<'a> {
    /// The last of them holds `entry`, and lies at `at`.
    pub slots: Range<Slot>,
    pub at: ByteOffset,
    pub entry: &'a Entry,
    pub long: &'a [u16],
}

/// Where a directory's own entry was last seen.
#[derive(Clone, Copy)]
pub struct DirLocation {
    pub parent: Cluster,
    pub at: ByteOffset,
}

impl Weigh for DirLocation {
    fn weight(&self) -> usize {
        0
    }
}

impl Directory {
    pub fn new(geometry: Geometry, chain: Option<Chain>) -> Self {
        Self { geometry, chain, subdirectories: 0 }
    }

    pub fn load(table: &mut Reader<'_>, first: Cluster) -> Result<Self> {
        let geometry = *table.geometry();
        let fixed = first == geometry.root && first == Geometry::FIXED_ROOT;
        let limit = geometry.clusters_for(u64::from(MAX_READ_SLOTS) * SLOT);
        let chain = (!fixed).then(|| Chain::load(table, first, limit)).transpose()?;
        Ok(Self::new(geometry, chain))
    }

    pub fn slots(&self) -> Slot {
        let in_chain = |chain: &Chain| (chain.len() * self.geometry.cluster_size / SLOT) as Slot;
        self.chain.as_ref().map_or(self.geometry.root_slots, in_chain)
    }

    /// `slot` is less than [`Directory::slots`].
    pub fn position(&self, slot: Slot) -> ByteOffset {
        let (offset, size) = (u64::from(slot) * SLOT, self.geometry.cluster_size);
        match self.chain.as_ref().map(|chain| chain.get(offset / size)) {
            None => self.geometry.root_start() + offset,
            Some(cluster) => {
                self.geometry.offset(cluster.expect("a slot in range")) + offset % size
            }
        }
    }

    pub fn ensure_sound(&self) -> Result<()> {
        match &self.chain {
            Some(chain) if chain.ending != Ending::Proper => Err(chain.damage()),
            _ => Ok(()),
        }
    }

    /// Visits every slot from `from` on, even past the end mark. Returns whether it was stopped.
    pub fn scan(
        &self,
        cache: &Cache,
        from: Slot,
        mut visit: impl FnMut(Slot, ByteOffset, &Entry) -> ControlFlow<()>,
    ) -> Result<bool> {
        let step = BATCH.min((self.geometry.cluster_size / SLOT) as Slot);
        let mut buffer = [Entry::new_zeroed(); BATCH as usize];
        let mut slot = from;
        while slot < self.slots() {
            let batch = &mut buffer[..(step - slot % step).min(self.slots() - slot) as usize];
            let start = self.position(slot);
            cache.read(start, batch.as_mut_bytes())?;
            for (at, entry) in (start..).step_by(SLOT as usize).zip(batch) {
                if visit(slot, at, entry).is_break() {
                    return Ok(true);
                }
                slot += 1;
            }
        }
        Ok(false)
    }

    /// Visits the nodes whose short entries lie at `from` or later.
    pub fn list(
        &self,
        cache: &Cache,
        from: Slot,
        mut visit: impl FnMut(Listed<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut assembler = Assembler::default();
        let stopped = self.scan(
            cache,
            from.saturating_sub(MAX_LONG_SLOTS),
            |slot, at, entry| match assembler.feed(slot, entry) {
                Some((slots, long)) if slot >= from => visit(Listed { slots, at, entry, long }),
                _ if entry.name[0] == END => ControlFlow::Break(()),
                _ => ControlFlow::Continue(()),
            },
        )?;
        if stopped { Ok(()) } else { self.ensure_sound() }
    }

    /// The first thing that `test` makes of a node.
    pub fn find<T>(
        &self,
        cache: &Cache,
        from: Slot,
        mut test: impl FnMut(Listed<'_>) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut found = None;
        self.list(cache, from, |listed| {
            found = test(listed);
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(found)
    }
}

impl Weigh for Directory {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.chain.as_ref().map_or(0, Chain::weight)
    }
}

pub fn read_entry(cache: &Cache, at: ByteOffset) -> Result<Entry> {
    let mut entry = Entry::new_zeroed();
    cache.read(at, entry.as_mut_bytes()).map(|()| entry)
}
