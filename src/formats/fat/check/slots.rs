//! The slots of one directory: short names, long names, labels and the end mark.

use std::hash::{BuildHasher, RandomState};
use std::ops::{ControlFlow, Range};

use zerocopy::{FromZeros, IntoBytes};

use super::paths::{DirNumber, EntryPath, Paths};
use super::survey::{EntryAt, Survey};
use crate::allocator::Cluster;
use crate::device::ByteOffset;
use crate::error::Result;
use crate::formats::fat::dir::slots::Directory;
use crate::formats::fat::disk::codepage::Codepage;
use crate::formats::fat::disk::entry::{Assembler, DELETED, END, Entry, ShortName, Slot};
use crate::formats::fat::disk::name;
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
    /// Filled only on a volume that was not unmounted cleanly.
    spellings: Vec<Spelling>,
}

/// A long name, for finding a rename to another case that was cut short.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Spelling {
    /// A hash of the name without its case, and of the file's time of birth.
    key: u64,
    last: Slot,
    start: Slot,
    first: Cluster,
}

/// Returns the files and subdirectories.
pub fn check(
    survey: &mut Survey,
    number: DirNumber,
    path: EntryPath,
    directory: &Directory,
) -> Result<Vec<EntryAt>> {
    let (cache, hasher) = (survey.volume.cache.clone(), RandomState::new());
    let (mut assembler, mut end) = (Assembler::default(), None);
    let mut scan = Scan {
        survey,
        number,
        path,
        parts: Vec::new(),
        has_label: false,
        nodes: Vec::new(),
        short_names: Vec::new(),
        long_names: Vec::new(),
        spellings: Vec::new(),
    };
    let hides_something = directory.scan(&cache, 0, |slot, at, entry| {
        if entry.name[0] == END {
            end.get_or_insert(slot);
        } else if end.is_some() {
            return ControlFlow::Break(());
        } else if let Some((slots, long)) = assembler.feed(slot, entry) {
            if !long.is_empty() {
                scan.long_names.push((hasher.hash_one(long), slot, slots.start));
                if scan.survey.volume.health.unclean {
                    let folded = String::from_utf16_lossy(long).to_uppercase();
                    let key = hasher.hash_one((folded, entry.birth.as_bytes(), entry.birth_centis));
                    let first = scan.survey.volume.first(entry);
                    scan.spellings.push(Spelling { key, last: slot, start: slots.start, first });
                }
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
        let message =
            "there are entries after its end mark; repair brings back those that are files";
        scan.survey.note(path, "entries-after-end", Bookkeeping, message);
        scan.survey.work.tails.push((scan.dir(), end));
    }
    scan.find_duplicates(directory);
    Ok(scan.nodes)
}

/// The slots of each second spelling of one file. Two files whose names differ only in case are
/// healthy: Linux makes them with `check=s`.
fn respellings(mut names: Vec<Spelling>) -> Vec<Range<Slot>> {
    names.sort_unstable();
    let is_one_file = |a: &Spelling, b: &Spelling| {
        a.key == b.key && (a.first == b.first || a.first.min(b.first) == Cluster(0))
    };
    let pairs = names.windows(2).filter(|pair| is_one_file(&pair[0], &pair[1]));
    pairs.map(|pair| pair[1].start..pair[1].last + 1).collect()
}

/// The slots of each name that an earlier entry has too.
fn repeats<T: Ord>(mut names: Vec<(T, Slot, Slot)>) -> Vec<Range<Slot>> {
    names.sort_unstable();
    let pairs = names.windows(2).filter(|pair| pair[0].0 == pair[1].0);
    let mut slots: Vec<_> = pairs.map(|pair| pair[1].2..pair[1].1 + 1).collect();
    slots.sort_unstable_by_key(|slots| slots.start);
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
            let message = "it holds part of a long name that belongs to no file; repair removes it";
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
        let is_continued = matches!(self.survey.volume.codepage, Codepage::Human68k);
        if hidden && !is_continued && slots.len() == 1 {
            let mut entry = entry;
            entry.case &= !NO_SHORT_NAME;
            untidy.push((at, entry));
        }
        if !untidy.is_empty() {
            let message = "reserved fields of its name are not zero; repair clears them";
            self.survey.note(path, "reserved-fields", Bookkeeping, message);
            self.survey.work.patches.extend(untidy);
        }
        if !hidden && is_bad_name(&entry.name, self.survey.volume.codepage) {
            self.survey.note(
                path,
                "bad-name",
                Harmless,
                "its short name is not legal; repair gives it another",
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

    /// A slot that is free, a dot entry or a label.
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
        let has_clusters = self.survey.volume.first(&entry) != Cluster(0);
        if has_clusters || entry.len() > 0 {
            let message =
                "it has a file that is marked as a volume label; repair takes the mark off";
            self.survey.note(self.path, "label", Bookkeeping, message);
            if has_clusters {
                entry.attributes &= !Entry::LABEL;
            } else {
                entry.size.set(0);
            }
            self.survey.work.patches.push((at, entry));
        } else if !in_root
            || entry.is_dir()
            || !self.has_label && !is_legal_label(&padded(entry), self.survey.volume.codepage)
        {
            let message =
                "it has a volume label that is illegal or out of place; repair removes it";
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

    fn find_duplicates(&mut self, directory: &Directory) {
        for slots in repeats(std::mem::take(&mut self.short_names)) {
            let message = "another entry has the same short name; repair gives this one another";
            self.survey.note(
                EntryPath::In(self.number, slots.end - 1),
                "duplicate-name",
                Unsafe,
                message,
            );
            self.survey.work.renames.push((self.dir(), slots));
        }
        let mut long = repeats(std::mem::take(&mut self.long_names));
        for slots in respellings(std::mem::take(&mut self.spellings)) {
            let parts = (slots.start..slots.end - 1).map(|slot| directory.position(slot));
            self.survey.work.respelt.extend(parts);
            long.push(slots);
        }
        long.sort_unstable_by_key(|slots| slots.start);
        long.dedup();
        for slots in long {
            let message =
                "another entry has the same long name; repair leaves this one its short name";
            self.survey.note(
                EntryPath::In(self.number, slots.end - 1),
                "duplicate-name",
                Unsafe,
                message,
            );
            for slot in slots.start..slots.end - 1 {
                self.delete(directory.position(slot), Entry::new_zeroed());
            }
        }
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
