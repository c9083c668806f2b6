//! Checking the entries of one directory, apart from the clusters that they own.

use std::ops::ControlFlow;

use rustc_hash::FxHashMap;
use zerocopy::transmute;

use super::lost::FOUND;
use super::owners::{Claims, Standing};
use super::survey::{DirNumber, ROOT_DIR, Spot, Survey};
use crate::error::Result;
use crate::formats::exfat::dir::folder::Group;
use crate::formats::exfat::dir::index::Key;
use crate::formats::exfat::dir::lookup::MAX_DIRECTORY_SIZE;
use crate::formats::exfat::dir::rename::is_spare;
use crate::formats::exfat::disk::entry::{
    Allocation, Entry, Head, LabelEntry, NAME_PART, Slot, Type,
};
use crate::formats::exfat::disk::name::{self, MAX_NAME};
use crate::formats::exfat::disk::set::{self, Set};
use crate::formats::exfat::node::can_tear;
use crate::formats::exfat::volume::Volume;
use crate::fs::Severity::{self, Bookkeeping, Harmless, Unsafe};

struct Reading<'a> {
    survey: &'a mut Survey,
    claims: &'a mut Claims,
    /// For each name: what its first set owns.
    names: FxHashMap<Key, Allocation>,
    duplicates: Vec<(Spot, Set)>,
    /// The entries that the root directory has one of.
    singles: Vec<Type>,
}

pub fn check_directory(survey: &mut Survey, claims: &mut Claims, dir: DirNumber) -> Result<()> {
    let (folder, cache) = (survey.dirs[dir].folder.clone(), survey.volume.cache.clone());
    let (names, duplicates, singles) = Default::default();
    let mut reading = Reading { survey, claims, names, duplicates, singles };
    let end = folder.groups(&cache, 0, |group| {
        reading.group(Spot { dir, slot: group.start }, &group);
        ControlFlow::Continue(())
    })?;
    reading.rename_duplicates();
    let (slot, stop) = (end.unwrap_or_default(), ControlFlow::Break(()));
    let in_use =
        |_, entry: &Entry| if entry.kind.is_in_use() { stop } else { ControlFlow::Continue(()) };
    if folder.scan(&cache, slot, in_use)? {
        let message =
            "it has entries after its end; repair brings back those that own lost clusters";
        survey.note((dir, ""), "entries-after-end", Bookkeeping, message);
        survey.work.tails.push(Spot { dir, slot });
    }
    Ok(())
}

/// The name that a file's entries hold. Its length may be wrong where its hash is not.
fn recover_name(volume: &Volume, head: &Head, entries: &[Entry]) -> Option<Vec<u16>> {
    let units: Vec<u16> = set::name_units(entries).take(MAX_NAME).collect();
    let counted = units.get(..head.stream.name_len.into());
    let names = [counted, units.split(|unit| *unit == 0).next()];
    let mut names = names.into_iter().flatten().filter(|name| !name.is_empty());
    let hashed = names.clone().find(|name| head.stream.name_hash == volume.upcase.hash(name));
    hashed.or(names.next()).map(<[u16]>::to_vec)
}

/// The name without what no path can hold. Other characters that Windows forbids stay.
fn usable(name: &[u16]) -> Vec<u16> {
    let [dot, slash, space, stand_in] = b"./ _".map(u16::from);
    let is_dots = name.len() <= 2 && name.iter().all(|unit| *unit == dot);
    name.iter()
        .map(|&it| if is_dots || it < space || it == slash { stand_in } else { it })
        .collect()
}

/// Of a set with a wrong checksum, the size is believed only if the checksum bears it out, and
/// the valid size is not believed enough to hide anything.
fn settle_sizes(mut head: Head, entries: &[Entry]) -> Head {
    let mut restored = entries.to_vec();
    let mut stream = head.stream;
    stream.size = stream.valid_size;
    restored[1] = transmute!(stream);
    if set::is_sealed(&restored) {
        head.stream = stream;
    }
    head.stream.valid_size = head.stream.size;
    head
}

impl Reading<'_> {
    fn group(&mut self, spot: Spot, group: &Group<'_>) {
        let first = group.entries[0];
        let is_single = spot.dir == ROOT_DIR
            && [Type::BITMAP, Type::UPCASE, Type::LABEL].contains(&first.kind)
            && (first.kind != Type::BITMAP || first.count_or_flags & 1 == 0)
            && !self.singles.contains(&first.kind);
        if is_single {
            self.singles.push(first.kind);
            if first.kind == Type::LABEL {
                self.label(spot, transmute!(first));
            }
        } else if group.is_benign_set() {
            let owned = group.entries.iter().filter_map(Entry::allocation);
            self.claims.foreign.extend(owned.map(|it| (spot, group.entries.to_vec(), it)));
        } else if self.file(spot, group.entries).is_none() {
            let (kind, severity, what) = match first.kind {
                kind if kind.is_secondary() => ("stray-entries", Harmless, "belongs to no name"),
                Type::FILE => ("broken-entry", Unsafe, "lacks its name or its stream entry"),
                _ => ("unknown-entry", Unsafe, "has no meaning there"),
            };
            let message = format!("entry {} {what}; repair removes it", spot.slot);
            self.survey.note((spot.dir, ""), kind, severity, message);
            self.survey.delete(spot, group.entries.len());
        }
    }

    fn label(&mut self, spot: Spot, mut label: LabelEntry) {
        let held = label.units.iter().take_while(|unit| **unit != 0).count();
        if usize::from(label.len) > held.max(LabelEntry::MAX_LEN) {
            label.len = held.min(LabelEntry::MAX_LEN) as u8;
            self.survey.report.add("label", Bookkeeping, None, "the label's length is wrong");
            self.survey.work.patches.insert(spot, vec![transmute!(label)]);
        }
    }

    /// `None` if the entries are not enough for a file.
    fn file(&mut self, spot: Spot, entries: &[Entry]) -> Option<()> {
        let volume = &self.survey.volume;
        let found = set::head_of(entries).filter(Head::is_node)?;
        let stored = recover_name(volume, &found, entries)?;
        let is_named = Set::is_whole(entries) && stored.len() == usize::from(found.stream.name_len);
        let is_hashed = is_named && found.stream.name_hash == volume.upcase.hash(&stored);
        let is_sealed = set::is_sealed(entries);
        let is_torn = is_hashed
            && volume.health.unclean
            && usize::from(found.file.secondaries) + 1 == entries.len()
            && can_tear(self.survey.dirs[spot.dir].folder.position(spot.slot));
        let trusted = is_sealed || is_torn;

        let mut head = if trusted { found } else { settle_sizes(found, entries) };
        let mut allocation = head.allocation();
        if head.is_dir() {
            let size = allocation.size.min(MAX_DIRECTORY_SIZE);
            allocation.size = size.next_multiple_of(volume.geometry.cluster_size);
        }
        head.set_allocation(allocation);
        let sizes = |head: &Head| (head.allocation(), head.stream.valid_size, head.stream.first);
        let name = usable(&stored);
        let fault: Option<(_, Severity, _)> = if !is_sealed {
            let severity = if is_torn { Harmless } else { Unsafe };
            Some(("checksum", severity, "its entry's checksum is wrong; repair keeps the file"))
        } else if !is_hashed {
            Some(("name-hash", Harmless, "its name's hash or length is wrong"))
        } else if name != stored {
            Some(("bad-name", Harmless, "no path can hold its name; repair puts in underscores"))
        } else if sizes(&head) != sizes(&found) {
            Some(("size", Harmless, "its sizes and its first cluster disagree"))
        } else {
            None
        };
        let extras = if trusted && is_named { &entries[set::slots_for(name.len())..] } else { &[] };
        let set = match fault {
            None => Set::parse(entries)?,
            Some(_) => Set::new(head, &name, extras, &volume.upcase)?,
        };
        if let Some((kind, severity, message)) = fault {
            self.survey.note_set((spot, &set), kind, severity, message);
            self.survey.patch(spot, &set, entries.len());
        }
        self.admit(spot, set, trusted);
        Some(())
    }

    fn admit(&mut self, spot: Spot, set: Set, trusted: bool) {
        let (head, key) = (set.head(), self.survey.volume.key_of(&set));
        match self.names.get(&key) {
            None => _ = self.names.insert(key, head.allocation()),
            Some(first) if *first == head.allocation() => {
                let message = "it is listed twice; repair removes one entry";
                self.survey.note_set((spot, &set), "duplicate-name", Unsafe, message);
                return self.survey.delete(spot, set.entries().len());
            }
            Some(_) => self.duplicates.push((spot, set.clone())),
        }
        let name = name::text(&set.name());
        let standing = match () {
            () if !trusted => Standing::Unverified,
            () if self.survey.dirs[spot.dir].is_salvaged => Standing::Salvaged,
            () if spot.dir == ROOT_DIR && name.starts_with(FOUND) => Standing::Salvaged,
            () if is_spare(&name) => Standing::Spare,
            () if !head.is_dir() && !head.has(Head::ARCHIVE) => Standing::NotArchive,
            () => Standing::Usual,
        };
        self.survey.report.files += 1;
        self.claims.add(spot, &head, standing);
        self.claims
            .foreign
            .extend(set.extra_allocations().map(|it| (spot, set.entries().to_vec(), it)));
    }

    /// Gives each a tail such as `~1`, within the slots that it has.
    fn rename_duplicates(&mut self) {
        let mut number: Slot = 0;
        for (spot, set) in std::mem::take(&mut self.duplicates) {
            let (volume, name) = (&self.survey.volume, set.name());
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
                    &volume.upcase,
                )
            })
            .find(|set| !self.names.contains_key(&volume.key_of(set)));
            let Some(renamed) = renamed else { continue };
            self.names.insert(volume.key_of(&renamed), set.head().allocation());
            let message = "another entry has its name; repair adds a number to this one";
            self.survey.note_set((spot, &set), "duplicate-name", Unsafe, message);
            self.survey.patch(spot, &renamed, set.entries().len());
        }
    }
}
