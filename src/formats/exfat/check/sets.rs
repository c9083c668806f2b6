//! Checking the entries of one directory, apart from the clusters that they own.

use std::ops::ControlFlow;

use rustc_hash::FxHashMap;
use zerocopy::transmute;

use super::owners::{ClaimPriority, Claims};
use super::survey::{DirNumber, ROOT_DIR, SetPosition, Survey};
use crate::error::Result;
use crate::formats::exfat::dir::lookup::MAX_DIRECTORY_SIZE;
use crate::formats::exfat::dir::sets::Group;
use crate::formats::exfat::disk::entry::{
    Allocation, Entry, Head, LabelEntry, NAME_PART, Slot, Type,
};
use crate::formats::exfat::disk::name;
use crate::formats::exfat::disk::set::{self, Set};
use crate::formats::exfat::node::can_tear;
use crate::formats::exfat::volume::Volume;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::directory::stop_if;
use crate::formats::fat_shared::index::Key;
use crate::formats::fat_shared::lost::FOUND;
use crate::formats::fat_shared::name::MAX_NAME;
use crate::formats::fat_shared::node::Attributes;
use crate::formats::fat_shared::rename::is_temporary_name;
use crate::fs::Severity::{self, Bookkeeping, Harmless, Unsafe};

struct Reading<'a> {
    survey: &'a mut Survey,
    claims: &'a mut Claims,
    /// The allocation of the first set with each name.
    names: FxHashMap<Key, Allocation>,
    duplicates: Vec<(SetPosition, Set)>,
    /// The types seen so far of which the root directory may have only one entry.
    singles: Vec<Type>,
}

pub fn check_directory(survey: &mut Survey, claims: &mut Claims, dir: DirNumber) -> Result<()> {
    let directory = survey.dirs[dir].directory.clone();
    let cache = survey.volume.cache.clone();
    let (names, duplicates, singles) = Default::default();
    let mut reading = Reading { survey, claims, names, duplicates, singles };
    directory.groups(&cache, 0, |group| {
        reading.group(SetPosition { dir, slot: group.start }, &group);
        ControlFlow::Continue(())
    })?;
    reading.rename_duplicates();
    Ok(())
}

/// Looks for entries in use after a directory's end mark.
pub fn check_after_end(survey: &mut Survey, dir: DirNumber) -> Result<()> {
    let directory = &survey.dirs[dir].directory;
    let cache = &survey.volume.cache;
    let slot = directory.groups(cache, 0, |_| ControlFlow::Continue(()))?.unwrap_or_default();
    if directory.scan(cache, slot, |_, _, entry| stop_if(entry.kind.is_in_use()))? {
        let message =
            "it has entries after its end mark; repair recovers those that own lost clusters";
        survey.note((dir, ""), "entries-after-end", Bookkeeping, message);
        survey.work.tails.push(SetPosition { dir, slot });
    }
    Ok(())
}

/// The name in a file's entries. If NameLength is damaged, NameHash may still show the length.
fn recover_name(volume: &Volume, head: &Head, entries: &[Entry]) -> Option<Vec<u16>> {
    let units: Vec<u16> = set::name_units(entries).take(MAX_NAME).collect();
    let counted = units.get(..head.stream.name_len.into());
    let names = [counted, units.split(|unit| *unit == 0).next()];
    let mut names = names.into_iter().flatten().filter(|name| !name.is_empty());
    let hashed =
        names.clone().find(|name| head.stream.name_hash == volume.format.upcase.hash(name));
    hashed.or(names.next()).map(<[u16]>::to_vec)
}

/// Replaces the characters that no path can hold. Others that Windows forbids stay.
fn usable(name: &[u16]) -> Vec<u16> {
    let [dot, slash, space, stand_in] = b"./ _".map(u16::from);
    let is_dots = name.len() <= 2 && name.iter().all(|unit| *unit == dot);
    name.iter()
        .map(|&it| if is_dots || it < space || it == slash { stand_in } else { it })
        .collect()
}

/// Chooses the sizes of a set with a wrong checksum. DataLength is replaced by ValidDataLength if
/// that makes the checksum right. All bytes count as valid, so that none are hidden.
fn recover_sizes(mut head: Head, entries: &[Entry]) -> Head {
    let mut restored = entries.to_vec();
    let mut stream = head.stream;
    stream.size = stream.valid_size;
    restored[1] = transmute!(stream);
    if set::has_valid_checksum(&restored) {
        head.stream = stream;
    }
    head.stream.valid_size = head.stream.size;
    head
}

impl Reading<'_> {
    fn group(&mut self, position: SetPosition, group: &Group<'_>) {
        let first = group.entries[0];
        let is_single = position.dir == ROOT_DIR
            && [Type::BITMAP, Type::UPCASE, Type::LABEL].contains(&first.kind)
            && (first.kind != Type::BITMAP || first.count_or_flags & 1 == 0)
            && !self.singles.contains(&first.kind);
        if is_single {
            self.singles.push(first.kind);
            if first.kind == Type::LABEL {
                self.label(position, transmute!(first));
            }
        } else if group.is_benign_set() {
            let owned = group.entries.iter().filter_map(Entry::allocation);
            self.claims.foreign.extend(owned.map(|it| (position, group.entries.to_vec(), it)));
        } else if self.file(position, group.entries).is_none() {
            let (kind, severity, what) = match first.kind {
                kind if kind.is_secondary() => {
                    ("stray-entries", Harmless, "is a secondary entry without a primary entry")
                }
                Type::FILE => (
                    "broken-entry",
                    Unsafe,
                    "is a File entry without its Stream Extension or File Name entries",
                ),
                _ => ("unknown-entry", Unsafe, "has an unknown or misplaced entry type"),
            };
            let message = format!("entry {} {what}; repair removes it", position.slot);
            self.survey.note((position.dir, ""), kind, severity, message);
            self.survey.delete(position, group.entries.len());
        }
    }

    fn label(&mut self, position: SetPosition, mut label: LabelEntry) {
        let held = label.units.iter().take_while(|unit| **unit != 0).count();
        if usize::from(label.len) > held.max(LabelEntry::MAX_LEN) {
            label.len = held.min(LabelEntry::MAX_LEN) as u8;
            self.survey.report.add(
                "label",
                Bookkeeping,
                None,
                "the volume label's CharacterCount is too large; repair corrects it",
            );
            self.survey.work.patches.insert(position, vec![transmute!(label)]);
        }
    }

    /// `None` if the entries are not enough for a file.
    fn file(&mut self, position: SetPosition, entries: &[Entry]) -> Option<()> {
        let volume = &self.survey.volume;
        let found = set::head_of(entries).filter(Head::is_node)?;
        let stored = recover_name(volume, &found, entries)?;
        let is_named = Set::is_whole(entries) && stored.len() == usize::from(found.stream.name_len);
        let is_hashed = is_named && found.stream.name_hash == volume.format.upcase.hash(&stored);
        let has_valid_checksum = set::has_valid_checksum(entries);
        let is_torn = is_hashed
            && volume.health.unclean
            && usize::from(found.file.secondaries) + 1 == entries.len()
            && can_tear(self.survey.dirs[position.dir].directory.position(position.slot));
        let trusted = has_valid_checksum || is_torn;

        let mut head = if trusted { found } else { recover_sizes(found, entries) };
        let mut allocation = head.allocation();
        if head.is_dir() {
            let size = allocation.size.min(MAX_DIRECTORY_SIZE);
            allocation.size = size.next_multiple_of(volume.geometry.cluster_size);
        }
        head.set_allocation(allocation);
        let sizes = |head: &Head| (head.allocation(), head.stream.valid_size, head.stream.first);
        let name = usable(&stored);
        let fault: Option<(_, Severity, _)> = if !has_valid_checksum {
            let severity = if is_torn { Harmless } else { Unsafe };
            Some((
                "checksum",
                severity,
                "the checksum of its entry set is wrong; repair keeps the file and corrects it",
            ))
        } else if !is_hashed {
            Some(("name-hash", Harmless, "its NameHash or NameLength is wrong; repair corrects it"))
        } else if name != stored {
            Some((
                "bad-name",
                Harmless,
                "its name has invalid characters; repair replaces them with underscores",
            ))
        } else if sizes(&head) != sizes(&found) {
            Some((
                "size",
                Harmless,
                "its DataLength, ValidDataLength and FirstCluster disagree; repair corrects them",
            ))
        } else {
            None
        };
        let extras = if trusted && is_named { &entries[set::slots_for(name.len())..] } else { &[] };
        let set = match fault {
            None => Set::parse(entries)?,
            Some(_) => Set::new(head, &name, extras, &volume.format.upcase)?,
        };
        if let Some((kind, severity, message)) = fault {
            self.survey.note_set((position, &set), kind, severity, message);
            self.survey.patch(position, &set, entries.len());
        }
        self.admit(position, set, trusted);
        Some(())
    }

    fn admit(&mut self, position: SetPosition, set: Set, trusted: bool) {
        let head = set.head();
        let key = self.survey.volume.key_of(&set);
        match self.names.get(&key) {
            None => _ = self.names.insert(key, head.allocation()),
            Some(first) if *first == head.allocation() => {
                let message =
                    "duplicate directory entry for the same file; repair removes the second entry";
                self.survey.note_set((position, &set), "duplicate-name", Unsafe, message);
                return self.survey.delete(position, set.entries().len());
            }
            Some(_) => self.duplicates.push((position, set.clone())),
        }
        let name = name::text(&set.name());
        let is_temporary =
            |(stem, end): (&str, &str)| is_temporary_name(stem.as_bytes(), end.as_bytes());
        let priority = match () {
            () if !trusted => ClaimPriority::Unverified,
            () if self.survey.dirs[position.dir].is_salvaged => ClaimPriority::Salvaged,
            () if position.dir == ROOT_DIR && name.starts_with(FOUND) => ClaimPriority::Salvaged,
            () if name.split_once('.').is_some_and(is_temporary) => ClaimPriority::Temporary,
            () if !head.is_dir() && !head.has(Attributes::ARCHIVE) => ClaimPriority::NotArchive,
            () => ClaimPriority::Usual,
        };
        self.survey.report.files += 1;
        self.claims.add(position, &head, priority);
        self.claims
            .foreign
            .extend(set.extra_allocations().map(|it| (position, set.entries().to_vec(), it)));
    }

    /// Adds a suffix such as `~1` to each duplicate name, within the slots that it already has.
    fn rename_duplicates(&mut self) {
        let mut number: Slot = 0;
        for (position, set) in std::mem::take(&mut self.duplicates) {
            let volume = &self.survey.volume;
            let name = set.name();
            let room = name.len().next_multiple_of(NAME_PART).min(MAX_NAME);
            let dot = name.iter().rposition(|unit| *unit == u16::from(b'.'));
            let (stem, extension) =
                name.split_at(dot.filter(|at| name.len() - at <= 5).unwrap_or(name.len()));
            let renamed = std::iter::from_fn(|| {
                number += 1;
                let tail: Vec<u16> = format!("~{number}").encode_utf16().collect();
                let stem = &stem[..stem.len().min(room - tail.len() - extension.len())];
                Set::new(
                    set.head(),
                    &[stem, &tail, extension].concat(),
                    set.extras(),
                    &volume.format.upcase,
                )
            })
            .find(|set| !self.names.contains_key(&volume.key_of(set)));
            let Some(renamed) = renamed else { continue };
            self.names.insert(volume.key_of(&renamed), set.head().allocation());
            let message = "another entry has the same name; repair adds a number to this one";
            self.survey.note_set((position, &set), "duplicate-name", Unsafe, message);
            self.survey.patch(position, &renamed, set.entries().len());
        }
    }
}
