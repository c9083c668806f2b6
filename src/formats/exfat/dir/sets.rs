//! Reading the entry sets of one directory.

use std::ops::{ControlFlow, Range};

use crate::cache::Cache;
use crate::error::Result;
use crate::formats::exfat::disk::boot::Geometry;
use crate::formats::exfat::disk::entry::{Entry, Slot, Type};
use crate::formats::exfat::disk::set::{self, Set};
use crate::formats::fat_shared::directory::{self, stop_if};

pub type Directory = directory::Directory<Geometry>;

/// A primary entry with those of its secondary entries that are present, or one stray secondary
/// entry.
pub struct Group<'a> {
    pub start: Slot,
    pub entries: &'a [Entry],
}

impl Group<'_> {
    pub fn slots(&self) -> Range<Slot> {
        self.start..self.start + self.entries.len() as Slot
    }

    /// Whether it is a valid set of a type that drivers may ignore, such as the volume's GUID.
    pub fn is_benign_set(&self) -> bool {
        let first = self.entries[0];
        let is_primary = first.kind.is_benign() && !first.kind.is_secondary();
        is_primary && set::has_valid_checksum(self.entries) || first == Entry::new(Type::PADDING)
    }
}

fn secondaries_of(entry: &Entry) -> usize {
    let has_count = entry.kind == Type::FILE
        || entry.kind.is_benign() && !entry.kind.is_secondary() && entry.kind != Type::PADDING;
    if has_count { entry.count_or_flags.into() } else { 0 }
}

impl Directory {
    /// Visits the groups from `from` on. Returns the slot of the end mark, or the count of slots
    /// if there is no mark, or `None` if it was stopped.
    pub fn groups(
        &self,
        cache: &Cache,
        from: Slot,
        mut visit: impl FnMut(Group<'_>) -> ControlFlow<()>,
    ) -> Result<Option<Slot>> {
        let mut held = Vec::<Entry>::new();
        let mut end = None;
        let mut flush = |held: &mut Vec<Entry>, end: Slot| {
            if !held.is_empty() {
                visit(Group { start: end - held.len() as Slot, entries: held })?;
                held.clear();
            }
            ControlFlow::Continue(())
        };
        let stopped = self.scan(cache, from, |slot, _, entry| {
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

    /// The first result of `test` that is not `None`, among the nodes that start at `from` or
    /// later.
    pub fn find<T>(
        &self,
        cache: &Cache,
        from: Slot,
        mut test: impl FnMut(Slot, Set) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut found = None;
        let end = self.groups(cache, from, |group| {
            found = Set::parse(group.entries).and_then(|set| test(group.start, set));
            stop_if(found.is_some())
        })?;
        if end == Some(self.slots()) {
            self.ensure_sound()?;
        }
        Ok(found)
    }
}
