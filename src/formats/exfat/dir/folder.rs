//! Where the slots of one directory lie, and reading them in order.

use std::ops::{ControlFlow, Range};

use zerocopy::{FromZeros, IntoBytes};

use crate::allocator::Cluster;
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::Result;
use crate::formats::exfat::disk::boot::Geometry;
use crate::formats::exfat::disk::entry::{Entry, Slot, Type};
use crate::formats::exfat::disk::set::{self, Set};
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::chain::{Chain, Ending, Heap};
use crate::formats::fat_shared::memo::Weigh;

/// Slots read at a time.
const BATCH: Slot = 32;

#[derive(Clone)]
pub struct Folder {
    geometry: Geometry,
    /// Its ending is proper if it has all the clusters that the directory's size calls for.
    pub chain: Chain,
    /// Filled in by those who need it.
    pub subdirectories: u32,
}

/// Entries in use: a primary one with as many of its secondary ones as there are, or a stray one.
pub struct Group<'a> {
    pub start: Slot,
    pub entries: &'a [Entry],
}

impl Group<'_> {
    pub fn slots(&self) -> Range<Slot> {
        self.start..self.start + self.entries.len() as Slot
    }

    /// Whether it is a sound set of a kind that drivers may pass by, such as the volume's GUID.
    pub fn is_benign_set(&self) -> bool {
        let first = self.entries[0];
        let is_primary = first.kind.is_benign() && !first.kind.is_secondary();
        is_primary && set::is_sealed(self.entries) || first == Entry::new(Type::PADDING)
    }
}

fn secondaries_of(entry: &Entry) -> usize {
    let has_count = entry.kind == Type::FILE
        || entry.kind.is_benign() && !entry.kind.is_secondary() && entry.kind != Type::PADDING;
    if has_count { entry.count_or_flags.into() } else { 0 }
}

impl Folder {
    pub fn new(geometry: Geometry, chain: Chain) -> Self {
        Self { geometry, chain, subdirectories: 0 }
    }

    pub fn dir(&self) -> Cluster {
        self.chain.first().unwrap_or_default()
    }

    pub fn slots(&self) -> Slot {
        (self.chain.len() * self.geometry.cluster_size / SLOT) as Slot
    }

    /// `slot` is less than [`Folder::slots`].
    pub fn position(&self, slot: Slot) -> ByteOffset {
        let (offset, size) = (u64::from(slot) * SLOT, self.geometry.cluster_size);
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
        mut visit: impl FnMut(Slot, &Entry) -> ControlFlow<()>,
    ) -> Result<bool> {
        let step = BATCH.min((self.geometry.cluster_size / SLOT) as Slot);
        let (mut buffer, mut slot) = ([Entry::new_zeroed(); BATCH as usize], from);
        while slot < self.slots() {
            let batch = &mut buffer[..(step - slot % step) as usize];
            cache.read(self.position(slot), batch.as_mut_bytes())?;
            if (slot..).zip(&*batch).any(|(slot, entry)| visit(slot, entry).is_break()) {
                return Ok(true);
            }
            slot += batch.len() as Slot;
        }
        Ok(false)
    }

    /// Visits the groups from `from` on. Returns the slot of the end mark, or the count of slots
    /// if there is no mark, or `None` if it was stopped.
    pub fn groups(
        &self,
        cache: &Cache,
        from: Slot,
        mut visit: impl FnMut(Group<'_>) -> ControlFlow<()>,
    ) -> Result<Option<Slot>> {
        let (mut held, mut end) = (Vec::<Entry>::new(), None);
        let mut flush = |held: &mut Vec<Entry>, end: Slot| {
            if !held.is_empty() {
                visit(Group { start: end - held.len() as Slot, entries: held })?;
                held.clear();
            }
            ControlFlow::Continue(())
        };
        let stopped = self.scan(cache, from, |slot, entry| {
            if !entry.kind.is_secondary() {
                flush(&mut held, slot)?;
            }
            if entry.kind == Type::END {
                end = Some(slot);
                return ControlFlow::Break(());
            }
            held.extend(entry.kind.is_in_use().then_some(entry));
            match held.first() {
                Some(first) if held.len() > secondaries_of(first) => flush(&mut held, slot + 1),
                _ => ControlFlow::Continue(()),
            }
        })?;
        if !stopped && flush(&mut held, self.slots()).is_continue() {
            end = Some(self.slots());
        }
        Ok(end)
    }

    /// The first thing that `test` makes of a file or subdirectory that starts at `from` or later.
    pub fn find<T>(
        &self,
        cache: &Cache,
        from: Slot,
        mut test: impl FnMut(Slot, Set) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut found = None;
        let end = self.groups(cache, from, |group| {
            found = Set::parse(group.entries).and_then(|set| test(group.start, set));
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        if end == Some(self.slots()) {
            self.ensure_sound()?;
        }
        Ok(found)
    }
}

impl Weigh for Folder {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.chain.weight()
    }
}
