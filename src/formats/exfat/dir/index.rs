//! The index of a directory in use: where its names start, and which slots are free.

use std::collections::hash_map::Entry as MapEntry;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use crate::allocator::bits;
use crate::device::SECTOR;
use crate::formats::exfat::disk::entry::Slot;
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::memo::Weigh;

pub const SECTOR_SLOTS: Slot = (SECTOR as u64 / SLOT) as Slot;
/// The longest set that has a name and nothing else.
const USUAL_SLOTS: usize = 19;

/// A hash of what all spellings of a name have in common. No image can choose names that collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(u64);

impl Key {
    pub fn new(folded: &[u16]) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(HASHER.hash_one(folded))
    }
}

#[derive(Clone, Default)]
pub struct Index {
    names: FxHashMap<Key, Slot>,
    /// Two sets answer to one key, and only the first is in `names`.
    pub ambiguous: bool,
    /// The slot of the end mark.
    pub end: Slot,
    /// One bit a slot. Those past its end are free.
    used: Vec<u8>,
    /// For each length: no room for it starts before this slot.
    search_from: [Slot; USUAL_SLOTS + 1],
}

impl Index {
    pub fn get(&self, key: Key) -> Option<Slot> {
        self.names.get(&key).copied()
    }

    pub fn insert(&mut self, key: Key, slots: Range<Slot>) {
        match self.names.entry(key) {
            MapEntry::Occupied(_) => self.ambiguous = true,
            MapEntry::Vacant(vacant) => _ = vacant.insert(slots.start),
        }
        self.occupy(slots);
    }

    /// Forgets a name. Its slots stay occupied.
    pub fn remove(&mut self, key: Key) {
        self.names.remove(&key);
    }

    pub fn occupy(&mut self, slots: Range<Slot>) {
        self.end = self.end.max(slots.end);
        self.used.resize(self.used.len().max(slots.end.div_ceil(8) as usize), 0);
        bits::fill(&mut self.used, slots.start.into()..slots.end.into(), true);
    }

    pub fn vacate(&mut self, slots: Range<Slot>) {
        for (len, from) in (0..).zip(&mut self.search_from) {
            *from = slots.start.saturating_sub(len).min(*from);
        }
        self.occupy(slots.clone());
        bits::fill(&mut self.used, slots.start.into()..slots.end.into(), false);
    }

    /// The first `len` free slots in a row whose first two share a sector, and which span no more
    /// sectors than they must: other drivers read no set across three clusters. They may lie past
    /// the directory's end.
    pub fn find_room(&mut self, len: Slot) -> Range<Slot> {
        let latest = (2 * SECTOR_SLOTS).saturating_sub(len).min(SECTOR_SLOTS - len.min(2));
        let align = |start: Slot| match start % SECTOR_SLOTS > latest {
            true => start.next_multiple_of(SECTOR_SLOTS),
            false => start,
        };
        let (mut unusual, end) = (0, self.used.len() as Slot * 8);
        let from = self.search_from.get_mut(len as usize).unwrap_or(&mut unusual);
        let room = bits::stretches(&self.used, u64::from(*from)..end.into(), false)
            .map(|free| (align(free.start as Slot), free.end as Slot))
            .find(|(start, stop)| start + len <= *stop || *stop == end);
        *from = room.map_or(align(end.max(*from)), |(start, _)| start);
        *from..*from + len
    }
}

impl Weigh for Index {
    fn weight(&self) -> usize {
        size_of::<Self>()
            + self.names.capacity() * (size_of::<(Key, Slot)>() + 1)
            + self.used.capacity()
    }
}
