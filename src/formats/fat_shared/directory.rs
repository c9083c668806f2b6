//! The places of one directory's slots, and reading them in order.

use std::ops::ControlFlow;

use zerocopy::{FromZeros, IntoBytes};

use super::chain::{Chain, Ending};
use super::codec::Layout;
use super::memo::Weigh;
use super::{SLOT, Slot};
use crate::allocator::Cluster;
use crate::cache::Cache;
use crate::device::{ByteOffset, SECTOR};
use crate::error::Result;

/// The number of slots read at a time.
const BATCH: Slot = 32;
pub const SECTOR_SLOTS: Slot = (SECTOR as u64 / SLOT) as Slot;

#[derive(Clone)]
pub struct Directory<G> {
    geometry: G,
    /// Its ending is proper if the directory has all its clusters.
    pub chain: Chain,
    /// The start and the slots of the root directory of FAT12 and FAT16, which has no clusters.
    fixed_root: Option<(ByteOffset, Slot)>,
    /// Counted only for the directories that the driver caches.
    pub subdirectories: u32,
}

pub fn stop_if(stop: bool) -> ControlFlow<()> {
    if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

pub fn same_sector(a: ByteOffset, b: ByteOffset) -> bool {
    a / SECTOR as u64 == b / SECTOR as u64
}

impl<G: Layout> Directory<G> {
    pub fn new(geometry: G, chain: Chain) -> Self {
        Self { geometry, chain, fixed_root: None, subdirectories: 0 }
    }

    pub fn fixed_root(geometry: G, start: ByteOffset, slots: Slot) -> Self {
        Self { fixed_root: Some((start, slots)), ..Self::new(geometry, Chain::default()) }
    }

    /// The first cluster, or 0 if there is none.
    pub fn first(&self) -> Cluster {
        self.chain.first().unwrap_or_default()
    }

    pub fn slots(&self) -> Slot {
        let in_chain = (self.chain.len() * self.geometry.cluster_size() / SLOT) as Slot;
        self.fixed_root.map_or(in_chain, |(_, slots)| slots)
    }

    /// `slot` must be less than [`Directory::slots`].
    pub fn position(&self, slot: Slot) -> ByteOffset {
        let offset = u64::from(slot) * SLOT;
        if let Some((start, _)) = self.fixed_root {
            return start + offset;
        }
        let size = self.geometry.cluster_size();
        self.geometry.offset(self.chain.get(offset / size).expect("a slot in range"))
            + offset % size
    }

    pub fn ensure_sound(&self) -> Result<()> {
        if self.chain.ending == Ending::Proper { Ok(()) } else { Err(self.chain.damage()) }
    }

    /// Visits every slot from `from` on, even past the end mark. Returns whether it was stopped.
    pub fn scan(
        &self,
        cache: &Cache,
        from: Slot,
        mut visit: impl FnMut(Slot, ByteOffset, &G::RawEntry) -> ControlFlow<()>,
    ) -> Result<bool> {
        let step = BATCH.min((self.geometry.cluster_size() / SLOT) as Slot);
        let mut buffer = [G::RawEntry::new_zeroed(); BATCH as usize];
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
}

impl<G> Weigh for Directory<G> {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.chain.weight()
    }
}
