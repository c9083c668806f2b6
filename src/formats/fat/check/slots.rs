//! The slots of one directory: short names, long names, labels and the end mark.

use std::hash::{BuildHasher, RandomState};
use std::ops::{ControlFlow, Range};

use rustc_hash::FxHashSet;
use zerocopy::FromZeros;

use super::paths::{DirNumber, EntryPath, Paths};
use super::survey::{EntryAt, Survey};
use crate::allocator::{Cluster, Run};
use crate::device::ByteOffset;
use crate::error::Result;
use crate::formats::fat::dir::slots::Directory;
use crate::formats::fat::disk::codepage::Codepage;
use crate::formats::fat::disk::entry::{Assembler, DELETED, END, Entry, ShortName, Slot};
use crate::formats::fat::disk::name;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::name::is_forbidden;
use crate::fs::Severity::{Bookkeeping, Harmless, Unsafe};

/// A bit of [`Entry::case`] with which some drivers say that only the long name counts.
pub const NO_SHORT_NAME: u8 = 0x20;

fn is_bad_name(name: &ShortName, codepage: Codepage) -> bool {
    let bad = |c: char| is_forbidden(c) || matches!(c, '.' | '\x7f');
    if name.iter().all(|byte| (b' '..0x80).contains(byte)) {
        return name[0] == b' ' || name.iter().any(|byte| bad(char::from(*byte)));
    }
    name[0] == b' ' || !codepage.any_reading(&name::unescaped(*name), |text| !text.contains(bad))
}

struct Scan<'a> {
    survey: &'a mut Survey,
    number: DirNumber,
    path: EntryPath,
    /// The long-name slots since the last slot of another kind.
    parts: Vec<(ByteOffset, Entry)>,
    has_label: bool,
    nodes: Vec<EntryAt>,
    /// Names that are sound in themselves, each with its slots. A long one is known by its hash.
    short_names: Vec<(ShortName, Slot, Slot)>,
    long_names: Vec<(u64, Slot, Slot)>,
}

/// Returns the files and subdirectories.
pub fn check(
    survey: &mut Survey,
    number: DirNumber,
    path: EntryPath,
    directory: &Directory,
) -> Result<Vec<EntryAt>> {
    let cache = survey.volume.cache.clone();
    let hasher = RandomState::new();
    let mut assembler = Assembler::default();
    let mut end = None;
    let mut scan = Scan {
        survey,
        number,
        path,
        parts: Vec::new(),
        has_label: false,
        nodes: Vec::new(),
        short_names: Vec::new(),
        long_names: Vec::new(),
    };
    let hides_something = directory.scan(&cache, 0, |slot, at, entry| {
        if entry.name[0] == END {
            end.get_or_insert(slot);
        } else if end.is_some() {
            return ControlFlow::Break(());
        } else if let Some((slots, long)) = assembler.feed(slot, entry) {
            if !long.is_empty() {
                scan.long_names.push((hasher.hash_one(long), slot, slots.start));
            }
            scan.node(slots, at, *entry);
        } else if entry.is_long() {
            scan.parts.push((at, *entry));
        } else {
            scan.other(slot, at, *entry);
        }
        ControlFlow::Continue(())
    })?;
    scan.drop_orphans(0);
    if let Some(end) = end.filter(|_| hides_something) {
        let message = "it has entries after its end mark; repair recovers those that are files";
        scan.survey.note(path, "entries-after-end", Bookkeeping, message);
        scan.survey.work.tails.push((scan.dir(), end));
    }
    scan.find_duplicates(directory)?;
    Ok(scan.nodes)
}

/// Pairs of entries with the same name, as their slots: an earlier entry and the next one.
fn repeats<T: Ord>(mut names: Vec<(T, Slot, Slot)>) -> Vec<[Range<Slot>; 2]> {
    names.sort_unstable();
    let pairs = names.windows(2).filter(|pair| pair[0].0 == pair[1].0);
    let mut slots: Vec<_> = pairs.map(|pair| [0, 1].map(|n| pair[n].2..pair[n].1 + 1)).collect();
    slots.sort_unstable_by_key(|[_, later]| later.start);
    slots
}

impl Scan<'_> {
    fn dir(&self) -> Cluster {
        self.survey.paths.holder(EntryPath::In(self.number, 0))
    }

    fn delete(&mut self, at: ByteOffset, mut entry: Entry) {
        entry.name[0] = DELETED;
        self.survey.work.patches.push((at, entry));
    }

    /// All but the last `keep` of the long-name slots just seen belong to no entry.
    fn drop_orphans(&mut self, keep: usize) {
        if self.parts.len() > keep {
            let message = "it has an orphaned long file name part; repair removes it";
            self.survey.note(self.path, "orphaned-long-name", Bookkeeping, message);
            let orphans: Vec<_> = self.parts.drain(..self.parts.len() - keep).collect();
            orphans.into_iter().for_each(|(at, entry)| self.delete(at, entry));
        }
    }

    fn node(&mut self, slots: Range<Slot>, at: ByteOffset, entry: Entry) {
        let path = EntryPath::In(self.number, slots.end - 1);
        self.drop_orphans(slots.len() - 1);
        let mut untidy: Vec<_> =
            self.parts.drain(..).filter(|(_, part)| !part.is_well_formed()).collect();
        untidy.iter_mut().for_each(|(_, part)| *part = part.tidied_long());
        let hidden = entry.case & NO_SHORT_NAME != 0;
        let is_continued = matches!(self.survey.volume.format.codepage, Codepage::Human68k);
        if hidden && !is_continued && slots.len() == 1 {
            let mut entry = entry;
            entry.case &= !NO_SHORT_NAME;
            untidy.push((at, entry));
        }
        if !untidy.is_empty() {
            let message = "reserved fields of its long file name are not zero; repair clears them";
            self.survey.note(path, "reserved-fields", Bookkeeping, message);
            self.survey.work.patches.extend(untidy);
        }
        if !hidden && is_bad_name(&entry.name, self.survey.volume.format.codepage) {
            self.survey.note(
                path,
                "bad-name",
                Harmless,
                "it has a bad short file name; repair generates a new one",
            );
            self.survey.work.renames.push((self.dir(), slots));
        } else if !hidden && !is_continued {
            self.short_names.push((entry.name, slots.end - 1, slots.start));
        }
        self.nodes.push(EntryAt { path, at, entry });
    }

    /// How many of the long-name slots just seen are the label's. mtools gives one a long name.
    fn parts_of_label(&self, mut label: Entry) -> usize {
        let mut assembler = Assembler::default();
        self.parts.iter().for_each(|(_, part)| _ = assembler.feed(0, part));
        label.attributes &= !Entry::LABEL;
        assembler.feed(self.parts.len() as Slot, &label).map_or(0, |(slots, _)| slots.len() - 1)
    }

    /// Whether an entry with ATTR_VOLUME_ID has content of its own. Some firmware, such as UF2
    /// boot loaders, leaves a meaningless start cluster in the real label.
    fn is_mislabelled_file(&self, entry: &Entry) -> bool {
        let volume = &self.survey.volume;
        let first = volume.first(entry);
        let is_allocated = volume.geometry.clusters.contains(first)
            && !self.survey.census.any_free(Run::new(first, 1));
        let is_boot_label = volume.format.boot.identity().is_some_and(|it| it.label == entry.name);
        is_allocated && (entry.size() > 0 || entry.is_dir()) && !is_boot_label
    }

    /// Checks a slot that is free, a dot entry or a label.
    fn other(&mut self, slot: Slot, at: ByteOffset, mut entry: Entry) {
        let in_root = self.number == Paths::ROOT;
        let own_parts = if in_root && entry.is_label() { self.parts_of_label(entry) } else { 0 };
        self.drop_orphans(own_parts);
        self.parts.clear();
        if entry.is_free() || entry.is_dot() && !in_root && slot < 2 {
            return;
        }
        if entry.is_dot() {
            let message = "it has a `.` or `..` entry in the wrong place; repair removes it";
            self.survey.note(self.path, "dot-entries", Harmless, message);
            return self.delete(at, entry);
        }
        if self.is_mislabelled_file(&entry) {
            let message =
                "a file in it has the volume label attribute; repair clears the attribute";
            self.survey.note(self.path, "label", Bookkeeping, message);
            entry.attributes &= !Entry::LABEL;
            self.survey.work.patches.push((at, entry));
        } else if self.survey.volume.first(&entry) != Cluster(0) || entry.size() > 0 {
            let message = "its volume label has a start cluster or a size; repair sets both to 0";
            self.survey.note(self.path, "label", Bookkeeping, message);
            entry.set_first(self.survey.volume.geometry.width, Cluster(0));
            entry.size.set(0);
            self.survey.work.patches.push((at, entry));
        } else if !in_root
            || entry.is_dir()
            || !self.has_label
                && !is_legal_label(&padded(entry), self.survey.volume.format.codepage)
        {
            let message = "it has a volume label that is invalid or outside the root directory; \
                     repair removes it";
            self.survey.note(self.path, "label", Bookkeeping, message);
            self.delete(at, entry);
        } else {
            if !self.has_label && padded(entry) != entry {
                let message = "its volume label is padded with NULs; repair pads it with spaces";
                self.survey.note(self.path, "label", Bookkeeping, message);
                self.survey.work.patches.push((at, padded(entry)));
            }
            self.has_label = true;
        }
    }

    /// Whether two entries with the same short name describe the same file. A power cut during a
    /// rename to another case leaves such a pair. Names that differ only in case prove nothing
    /// by themselves: Linux makes them with `check=s`, but gives each its own short name.
    fn is_listed_twice(&self, directory: &Directory, pair: &[Range<Slot>; 2]) -> Result<bool> {
        let volume = &self.survey.volume;
        let read = |slots: &Range<Slot>| {
            directory.find(&volume.cache, slots.end - 1, |listed| {
                let long = Some(listed.long).filter(|long| !long.is_empty());
                let key = long.map(|long| name::key(&String::from_utf16_lossy(long)));
                Some((listed.entry.named(listed.entry.name, 0), key))
            })
        };
        let both = read(&pair[0])?.zip(read(&pair[1])?);
        Ok(both.is_some_and(|((entry, key), (other_entry, other_key))| {
            entry == other_entry && key.zip(other_key).is_none_or(|(key, other)| key == other)
        }))
    }

    fn find_duplicates(&mut self, directory: &Directory) -> Result<()> {
        let mut removed = FxHashSet::default();
        for pair in repeats(std::mem::take(&mut self.short_names)) {
            let is_listed_twice = self.is_listed_twice(directory, &pair)?;
            let [_, slots] = pair;
            let path = EntryPath::In(self.number, slots.end - 1);
            let message = if is_listed_twice {
                removed.insert(directory.position(slots.end - 1));
                slots
                    .rev()
                    .for_each(|slot| self.delete(directory.position(slot), Entry::new_zeroed()));
                "duplicate directory entry for the same file; repair removes the second entry"
            } else {
                self.survey.work.renames.push((self.dir(), slots));
                "another entry has the same short name; repair generates a new one for this entry"
            };
            self.survey.note(path, "duplicate-name", Unsafe, message);
        }
        self.nodes.retain(|node| !removed.contains(&node.at));
        for pair in repeats(std::mem::take(&mut self.long_names)) {
            if pair.iter().any(|slots| removed.contains(&directory.position(slots.end - 1))) {
                continue;
            }
            let [_, slots] = pair;
            let message = "another entry has the same long name; repair removes this long name, \
                           and the file keeps its short name";
            let path = EntryPath::In(self.number, slots.end - 1);
            self.survey.note(path, "duplicate-name", Unsafe, message);
            for slot in slots.start..slots.end - 1 {
                self.delete(directory.position(slot), Entry::new_zeroed());
            }
        }
        Ok(())
    }
}

fn is_legal_label(label: &Entry, codepage: Codepage) -> bool {
    let is_legal = |text: &str| text.chars().all(name::is_label_char);
    label.is_well_formed()
        && label.name[0] != b' '
        && codepage.any_reading(&name::unescaped(label.name), is_legal)
}

/// The label with spaces after it in place of NULs.
fn padded(mut label: Entry) -> Entry {
    let len = name::unpadded(&label.name).len();
    label.name[len..].fill(b' ');
    label
}
