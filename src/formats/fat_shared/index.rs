//! The in-memory index of a directory: the slots of each name, and the free slots.

use std::collections::hash_map::Entry as MapEntry;
use std::hash::{BuildHasher, Hash, RandomState};
use std::ops::Range;
use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use super::Slot;
use super::memo::Weigh;
use crate::allocator::bits;

/// The most slots that a name takes without a vendor's entries.
const USUAL_SLOTS: usize = 21;

/// A 64-bit hash of a name without its case. The hash is keyed, so an image cannot make names
/// collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(u32, u32);

impl Key {
    pub fn new(folded: impl Hash) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let hash = HASHER.hash_one(folded);
        Self((hash >> 32) as u32, hash as u32)
    }
}

/// The first slot of a name in 24 bits, and the number of further slots in 8.
#[derive(Clone, Copy)]
struct PackedSlots(u32);

#[derive(Clone, Default)]
pub struct Index {
    names: FxHashMap<Key, PackedSlots>,
    /// Two names have the same key, and only the first is in `names`.
    pub ambiguous: bool,
    /// On exFAT, the slot of the end mark.
    pub end: Slot,
    /// On FAT, the slot of an end mark with old entries after it, which a new name would uncover.
    pub stale_tail: Option<Slot>,
    /// One bit for each slot. The slots past the last bit are free.
    used: Vec<u8>,
    /// For each length, a slot before which no name of that length fits.
    search_from: [Slot; USUAL_SLOTS + 1],
}

impl Index {
    pub fn get(&self, key: Key) -> Option<Range<Slot>> {
        self.names.get(&key).map(|PackedSlots(bits)| bits >> 8..(bits >> 8) + (bits & 0xff) + 1)
    }

    pub fn insert(&mut self, keys: impl IntoIterator<Item = Key>, slots: Range<Slot>) {
        let packed = PackedSlots(slots.start << 8 | (slots.end - slots.start - 1));
        for key in keys {
            match self.names.entry(key) {
                MapEntry::Occupied(_) => self.ambiguous = true,
                MapEntry::Vacant(vacant) => _ = vacant.insert(packed),
            }
        }
        self.occupy(slots);
    }

    /// Forgets a name. Its slots stay occupied.
    pub fn remove(&mut self, keys: &[Key]) {
        keys.iter().for_each(|key| _ = self.names.remove(key));
    }

    pub fn occupy(&mut self, slots: Range<Slot>) {
        self.mark(slots, true);
    }

    pub fn vacate(&mut self, slots: Range<Slot>) {
        for (len, from) in (0..).zip(&mut self.search_from) {
            *from = slots.start.saturating_sub(len).min(*from);
        }
        self.mark(slots, false);
    }

    fn mark(&mut self, slots: Range<Slot>, used: bool) {
        self.end = self.end.max(slots.end);
        self.used.resize(self.used.len().max(slots.end.div_ceil(8) as usize), 0);
        bits::fill(&mut self.used, slots.start.into()..slots.end.into(), used);
    }

    /// The first `len` free slots in a row whose start `align` accepts. They may lie past the end
    /// of the directory.
    pub fn find_free(&mut self, len: Slot, align: impl Fn(Slot, Slot) -> Slot) -> Range<Slot> {
        let end = self.used.len() as Slot * 8;
        let mut from_start = 0;
        let from = self.search_from.get_mut(len as usize).unwrap_or(&mut from_start);
        let found = bits::stretches(&self.used, u64::from(*from)..end.into(), false)
            .map(|free| (align(free.start as Slot, len), free.end as Slot))
            .find(|(start, stop)| start + len <= *stop || *stop == end);
        *from = found.map_or(align(end.max(*from), len), |(start, _)| start);
        *from..*from + len
    }
}

impl Weigh for Index {
    fn weight(&self) -> usize {
        // The map fills seven of eight buckets, and has a control byte for each.
        let names = self.names.capacity() * 8 / 7 * (size_of::<(Key, PackedSlots)>() + 1);
        size_of::<Self>() + names + self.used.capacity()
    }
}
