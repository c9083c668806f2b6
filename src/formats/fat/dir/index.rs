//! The index of a directory in use: its long names, short names and free slots.

use std::collections::HashMap;
use std::collections::hash_map::Entry as MapEntry;
use std::ops::{ControlFlow, Range};

use super::slots::Directory;
use crate::allocator::bits;
use crate::cache::Cache;
use crate::error::Result;
use crate::formats::fat::disk::codepage::Codepage;
use crate::formats::fat::disk::entry::{Assembler, END, Entry, MAX_LONG_SLOTS, Slot};
use crate::formats::fat::disk::name::{self, Key};
use crate::formats::fat_shared::memo::Weigh;

/// Bytes that a name costs beyond its text.
const NAME_OVERHEAD: usize = 64;

#[derive(Clone, Default)]
pub struct Index {
    names: HashMap<Key, Range<Slot>>,
    name_bytes: usize,
    /// Two entries answer to one key, and only the first is in `names`.
    pub ambiguous: bool,
    /// Slots past the end mark hold old bytes, which a new name could bring to light.
    pub stale_tail: Option<Slot>,
    /// One bit a slot. Those past its end are free.
    used: Vec<u8>,
    /// For each length: no free stretch that long starts before this slot.
    search_from: [Slot; MAX_LONG_SLOTS as usize + 2],
}

/// The keys under which an entry is found.
pub fn keys(entry: &Entry, long: &[u16], codepage: Codepage) -> Vec<Key> {
    let mut keys = vec![Key::of_short(&entry.name, codepage)];
    if !long.is_empty() || matches!(codepage, Codepage::Human68k) {
        keys.push(Key::new(&name::text(entry, long, codepage)));
        keys.dedup();
    }
    keys
}

impl Index {
    pub fn build(directory: &Directory, cache: &Cache, codepage: Codepage) -> Result<Self> {
        let (mut index, mut assembler, mut end) = (Self::default(), Assembler::default(), None);
        directory.scan(cache, 0, |slot, _, entry| {
            if entry.name[0] == END {
                end.get_or_insert(slot);
            } else if end.is_some() {
                index.stale_tail = end;
                return ControlFlow::Break(());
            } else if let Some((slots, long)) = assembler.feed(slot, entry) {
                index.insert(keys(entry, long, codepage), slots);
            } else if !entry.is_free() {
                index.occupy(slot..slot + 1);
            }
            ControlFlow::Continue(())
        })?;
        Ok(index)
    }

    pub fn get(&self, key: &Key) -> Option<Range<Slot>> {
        self.names.get(key).cloned()
    }

    pub fn insert(&mut self, keys: Vec<Key>, slots: Range<Slot>) {
        for key in keys {
            match self.names.entry(key) {
                MapEntry::Occupied(_) => self.ambiguous = true,
                MapEntry::Vacant(vacant) => {
                    self.name_bytes += NAME_OVERHEAD + vacant.key().len();
                    vacant.insert(slots.clone());
                }
            }
        }
        self.occupy(slots);
    }

    /// Forgets names. Their slots stay occupied.
    pub fn remove(&mut self, keys: &[Key]) {
        for key in keys {
            if self.names.remove(key).is_some() {
                self.name_bytes -= NAME_OVERHEAD + key.len();
            }
        }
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
        self.used.resize(self.used.len().max(slots.end.div_ceil(8) as usize), 0);
        bits::fill(&mut self.used, slots.start.into()..slots.end.into(), used);
    }

    /// The first `len` free slots in a row. They may lie past the directory's end.
    pub fn find_room(&mut self, len: Slot) -> Range<Slot> {
        let (from, end) = (&mut self.search_from[len as usize], self.used.len() as u64 * 8);
        let mut free = bits::stretches(&self.used, u64::from(*from)..end, false);
        let room = free.find(|room| room.end - room.start >= len.into() || room.end == end);
        *from = room.map_or(end, |room| room.start) as Slot;
        *from..*from + len
    }
}

impl Weigh for Index {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.name_bytes + self.used.capacity()
    }
}
