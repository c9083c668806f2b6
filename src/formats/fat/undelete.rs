//! Reading FAT's deleted entries.
//!
//! Deleting a name overwrites the first byte of each of its slots. A long name survives that, and
//! its checksum gives the first byte of the short name back.

use rustc_hash::FxHashMap;

use super::disk::entry::{
    Assembler, DELETED, DOT, DOT_DOT, END, ESCAPED_E5, Entry, MAX_LONG_SLOTS, checksum,
};
use super::disk::name;
use super::disk::width::Width;
use super::volume::{Fat, Volume};
use crate::allocator::Cluster;
use crate::formats::fat_shared::codec::NodeEntry;
use crate::formats::fat_shared::name::is_forbidden;
use crate::formats::fat_shared::undelete::{DeletedEntries, DirectoryPart, FoundName};

const UNKNOWN_LETTER: u8 = b'_';

/// The slot as if it were in use, with `first_byte` in place of the mark.
fn unmarked(mut slot: Entry, first_byte: u8) -> Entry {
    if slot.name[0] == DELETED {
        slot.name[0] = first_byte;
    }
    slot
}

fn is_short_name_byte(byte: u8) -> bool {
    byte != b'.' && !is_forbidden(char::from(byte))
}

/// The long name in the deleted slots that end `before`, if it belongs to `entry`.
fn deleted_long_name(before: &[Entry], entry: &Entry) -> Option<Vec<u16>> {
    let sum = before.last()?.birth_centis;
    let mut units = Vec::new();
    let mut has_end = false;
    for slot in before.iter().rev().take(MAX_LONG_SLOTS as usize) {
        if has_end
            || slot.name[0] != DELETED
            || !unmarked(*slot, 1).is_long()
            || slot.birth_centis != sum
        {
            break;
        }
        let part = slot.long_units();
        let len = part.iter().position(|unit| matches!(unit, 0 | 0xffff));
        has_end = len.is_some();
        units.extend(&part[..len.unwrap_or(part.len())]);
    }
    // Exactly one first byte gives the checksum. It must fit the long name.
    let first = (0..=u8::MAX).find(|byte| checksum(&unmarked(*entry, *byte).name) == sum)?;
    let letter = *units.iter().find(|unit| !matches!(**unit, 0x20 | 0x2e))?;
    let fits = match u8::try_from(letter).ok().filter(u8::is_ascii_alphanumeric) {
        Some(letter) => first.eq_ignore_ascii_case(&letter),
        None => first == ESCAPED_E5 || is_short_name_byte(first),
    };
    // A newer name may have taken the slots that held the end of this one.
    let extension = name::unpadded(&entry.name[8..]);
    if !has_end && !units.iter().skip(1).any(|unit| *unit == 0x2e) && !extension.is_empty() {
        units.extend(b".".iter().chain(extension).map(|byte| u16::from(*byte)));
    }
    fits.then_some(units)
}

/// The part of a short name that numbered files share, such as `MG_` and `JPG`.
fn series_of(entry: &Entry) -> [u8; 6] {
    let [_, a, b, c, .., x, y, z] = entry.name;
    [a, b, c, x, y, z]
}

impl Volume {
    /// Whether a slot that is not the end mark could have been written by a driver.
    fn is_plausible(&self, slot: &Entry) -> bool {
        let slot = unmarked(*slot, UNKNOWN_LETTER);
        if slot.is_long() || slot.is_dot() {
            return slot.is_well_formed();
        }
        let text = slot.name.strip_prefix(&[ESCAPED_E5]).unwrap_or(&slot.name);
        let month = slot.modified.date.get() >> 5 & 15;
        slot.is_well_formed()
            && slot.case & !(Entry::LOWER_BASE | Entry::LOWER_EXTENSION) == 0
            && text.iter().all(|byte| *byte == b'\\' || *byte == b'|' || is_short_name_byte(*byte))
            && month <= 12
            && self.first(&slot) < self.geometry.clusters.end()
            && slot.size() <= self.geometry.size
    }
}

impl DeletedEntries<Fat> for Volume {
    fn found_names(&self, slots: &[Entry]) -> Vec<FoundName<Fat>> {
        let slots = &slots[..slots.iter().position(|it| it.name[0] == END).unwrap_or(slots.len())];
        let mut first_letters = FxHashMap::default();
        for slot in slots.iter().filter(|slot| slot.is_node()) {
            let letter = first_letters.entry(series_of(slot)).or_insert(slot.name[0]);
            if *letter != slot.name[0] {
                *letter = UNKNOWN_LETTER;
            }
        }
        let mut assembler = Assembler::default();
        let mut names = Vec::new();
        for (index, slot) in slots.iter().enumerate() {
            let is_marked = slot.name[0] == DELETED;
            let letter = first_letters.get(&series_of(slot)).copied().unwrap_or(UNKNOWN_LETTER);
            let entry = unmarked(*slot, letter);
            let long = match assembler.feed(index as u32, slot) {
                Some((_, long)) => long.to_vec(),
                None if is_marked && entry.is_node() && entry.is_well_formed() => {
                    deleted_long_name(&slots[..index], slot).unwrap_or_default()
                }
                None => continue,
            };
            let shown = entry.shown_in(self.options.fallbacks.short_case);
            let name = name::text(&shown, &long, self.format.codepage);
            names.push(FoundName { name, entry, is_marked, doubt: None });
        }
        names
    }

    fn directory_part(&self, cluster: Cluster, slots: &[Entry]) -> Option<DirectoryPart> {
        if let [dot, dot_dot, ..] = slots
            && dot.name == DOT
            && dot_dot.name == DOT_DOT
        {
            // The directories inside a deleted disk image name other clusters.
            let parent = self.first(dot_dot);
            return (self.first(dot) == cluster).then_some(DirectoryPart::First { parent });
        }
        let used = slots.iter().position(|slot| slot.name[0] == END).unwrap_or(slots.len());
        let (used, unused) = slots.split_at(used);
        let is_evidence = |slot: &Entry| {
            let slot = unmarked(*slot, UNKNOWN_LETTER);
            slot.is_long() || slot.is_node() && slot.modified.date != 0
        };
        let is_directory = used.iter().any(is_evidence)
            && used.iter().all(|slot| self.is_plausible(slot))
            && unused.iter().all(|slot| slot.name[0] == END);
        is_directory.then_some(DirectoryPart::Other)
    }

    fn may_lose_high_word(&self) -> bool {
        self.geometry.width == Width::Fat32
    }
}
