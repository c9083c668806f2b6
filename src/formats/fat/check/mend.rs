//! Doing the work that a survey lists, one kind at a time.

use std::ops::{ControlFlow, Range};

use zerocopy::IntoBytes;

use super::lost::{self, is_lost};
use super::survey::{Broken, CrossLink, Dots, EntryAt, Survey};
use crate::allocator::{AllocRequest, Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::census::Census;
use crate::formats::fat::dir::slots::read_entry;
use crate::formats::fat::disk::entry::{
    Assembler, DELETED, DOT, DOT_DOT, Entry, MAX_SLOTS, SLOT, Slot, checksum,
};
use crate::formats::fat::disk::name::{self, Key};
use crate::formats::fat::table::Table;
use crate::formats::fat::volume::Volume;
use crate::formats::fat_shared::chain::{Chain, Ending, Link};
use crate::fs::State;

/// Does the most basic work that is outstanding. Returns false if nothing can be done.
pub fn next_step(mut survey: Survey) -> Result<bool> {
    let Survey { volume, work, header, census, .. } = &mut survey;
    if volume.cache.device().size() < volume.geometry.end() {
        return Ok(false);
    }
    for copy in &header.stale_copies {
        take_whole_chains(volume, *copy, &mut work.broken, census)?;
    }
    if header.restore(volume)? {
        return Ok(true);
    }
    volume.set_state(State::InUse)?;
    if !work.claims.is_empty() {
        work.claims.iter().try_for_each(|at| volume.table.set(*at, Link::End, Phase::Allocate))?;
    } else if !work.respelt.is_empty() {
        // Once each has its own copy, nothing would show that the two were one file.
        work.respelt.iter().try_for_each(|at| volume.cache.write(*at, &[DELETED], Phase::Inode))?;
    } else if !work.cross_links.is_empty() {
        // This comes before any chain is cut or any other slot is changed, which a sharer would feel.
        work.cross_links
            .iter()
            .try_for_each(|cross_link| unshare(volume, cross_link, &mut work.spare))?;
    } else if !work.patches.is_empty() || !work.ends.is_empty() {
        for (at, entry) in &work.patches {
            volume.cache.write(*at, entry.as_bytes(), Phase::Inode)?;
        }
        work.ends.iter().try_for_each(|at| volume.table.set(*at, Link::End, Phase::Unmap))?;
    } else if !work.emptied.is_empty() {
        work.emptied.iter().try_for_each(|dir| make_empty(volume, dir))?;
    } else if !work.tails.is_empty() {
        work.tails
            .iter()
            .try_for_each(|(dir, end)| recover_tail(volume, *dir, *end, &work.lost))?;
    } else if !work.renames.is_empty() {
        work.renames.iter().try_for_each(|(dir, slots)| rename(volume, *dir, slots.clone()))?;
    } else if !work.dots.is_empty() {
        work.dots.iter().try_for_each(|dots| write_dots(volume, dots))?;
    } else if !work.lost.is_empty() {
        lost::save(&mut survey)?;
    } else {
        header.finish(volume)?;
    }
    survey.volume.cache.flush().map(|()| true)
}

/// Takes from a copy of the FAT that is about to be overwritten the chains that only it has whole,
/// if nothing else uses their clusters.
fn take_whole_chains(
    volume: &Volume,
    copy: u8,
    broken: &mut Vec<Broken>,
    census: &mut Census,
) -> Result<()> {
    let geometry = volume.geometry;
    let other = Table::new(volume.cache.clone(), geometry, Some(copy));
    let most = geometry.clusters_for(u64::from(MAX_SLOTS) * SLOT);
    for Broken { first, len, own } in std::mem::take(broken) {
        let counted = &*census;
        let mut own_clusters = own.runs().flat_map(Run::clusters);
        let is_available = move |at| Ok(own_clusters.next() == Some(at) || !counted.is_used(at));
        let chain =
            Chain::load_while(&mut other.reader(), first, len.unwrap_or(most), is_available)?;
        if chain.ending != Ending::Proper || len.is_some_and(|len| chain.len() < len) {
            broken.push(Broken { first, len, own });
            continue;
        }
        chain.runs().for_each(|run| _ = census.add_use(run));
        volume.table.link(&chain.runs().collect::<Vec<_>>(), Link::End, Phase::Allocate)?;
        volume.flush_if_full()?;
    }
    volume.cache.flush()
}

/// Gives a directory a new, empty cluster, for which the next survey writes `.` and `..`. With no
/// room for one it loses its name.
fn make_empty(volume: &mut Volume, dir: &EntryAt) -> Result<()> {
    let mut entry = dir.entry;
    match volume.add_empty_cluster(Cluster(0), None) {
        Err(error) if error.is(Errno::NOSPC) => entry.name[0] = DELETED,
        added => entry.set_first(volume.geometry.width, added?.start),
    }
    volume.cache.write(dir.at, entry.as_bytes(), Phase::Inode)?;
    volume.flush_if_full()
}

/// Gives a file a copy of what it shares. With no room for that it loses those clusters, which
/// the other file still has. A mere second name of that file goes.
fn unshare(
    volume: &mut Volume,
    CrossLink { file, chain, own, is_second_name }: &CrossLink,
    spare: &mut Option<EntryAt>,
) -> Result<()> {
    let (geometry, mut entry) = (volume.geometry, file.entry);
    let tail = own.checked_sub(1).and_then(|last| chain.get(last));
    let request =
        AllocRequest { goal: tail.unwrap_or_default(), len: chain.len() - own, growing: None };
    let fits = chain.ending != Ending::Refused && request.len <= volume.pool.free_count()?;
    if fits {
        let runs = volume.pool.take(request)?;
        volume.copy_clusters(chain, *own, &runs.iter().copied().collect::<Chain>())?;
        volume.pool.append(tail, &runs)?;
        if tail.is_none() {
            entry.set_first(geometry.width, runs[0].start);
        }
    } else if tail.is_some() {
        entry.size.set((own * geometry.cluster_size) as u32);
    } else if !is_second_name {
        entry.size.set(0);
        entry.set_first(geometry.width, Cluster::default());
    } else if let Some(spare) = spare.take() {
        // A power cut stopped an exchange halfway. The name goes to the file that is without one.
        volume.cache.write(file.at, spare.entry.named_as(&entry).as_bytes(), Phase::Inode)?;
        return volume.cache.write(spare.at, &[DELETED], Phase::Unlink);
    } else {
        entry.name[0] = DELETED;
    }
    if !fits {
        log::warn!(
            "there is no room to copy the shared clusters from {}",
            chain.get(*own).unwrap_or_default()
        );
    }
    volume.cache.write(file.at, entry.as_bytes(), Phase::Inode)?;
    volume.flush_if_full()
}

/// Of the entries after an end mark, brings back those that explain lost clusters, empty files
/// and a label.
fn recover_tail(volume: &Volume, dir: Cluster, end: Slot, lost: &[Run]) -> Result<()> {
    let (directory, mut assembler, mut kept) =
        (volume.directory(dir)?, Assembler::default(), Vec::new());
    directory.scan(&volume.cache, end, |slot, _, entry| {
        let named = assembler.feed(slot, entry).map(|(slots, _)| slots);
        let is_label = entry.is_label() && dir == volume.geometry.root;
        let first = volume.first(entry);
        let is_empty = !entry.is_dir() && entry.len() == 0 && first == Cluster(0);
        let is_live = entry.is_well_formed() && (is_empty || is_lost(lost, first));
        kept.extend(named.or(is_label.then_some(slot..slot + 1)).filter(|_| is_live));
        ControlFlow::Continue(())
    })?;
    let mut next = end;
    for slots in kept {
        for slot in next..slots.start {
            // The end mark goes last, since it hides the entries that are on their way out.
            let phase = if slot == end { Phase::Link } else { Phase::Prepare };
            volume.cache.write(directory.position(slot), &[DELETED], phase)?;
        }
        next = slots.end;
    }
    volume.clear_tail(dir, next)?;
    volume.flush_if_full()
}

/// Gives an entry a legal short name of its own, like the name it has. A long name stays.
fn rename(volume: &mut Volume, dir: Cluster, slots: Range<Slot>) -> Result<()> {
    let (directory, index, codepage) =
        (volume.directory(dir)?, volume.index(dir)?, volume.codepage);
    let named = directory.find(&volume.cache, slots.end - 1, |listed| {
        Some((listed.at, *listed.entry, name::text(listed.entry, listed.long, codepage)))
    });
    let Some((at, mut entry, text)) = named? else { return Ok(()) };
    entry.name =
        name::alias(&text, codepage, |short| index.get(&Key::of_short(short, codepage)).is_some());
    drop(index);
    volume
        .indexes
        .edit(dir, |index| index.insert(vec![Key::of_short(&entry.name, codepage)], slots.clone()));
    for at in (slots.start..slots.end - 1).map(|slot| directory.position(slot)) {
        let mut part = read_entry(&volume.cache, at)?;
        part.birth_centis = checksum(&entry.name);
        volume.cache.write(at, part.as_bytes(), Phase::Link)?;
    }
    volume.cache.write(at, entry.as_bytes(), Phase::Link)?;
    volume.flush_if_full()
}

/// Writes `.` and `..`, after moving any names out of their slots.
fn write_dots(volume: &mut Volume, &Dots { dir, parent, entry }: &Dots) -> Result<()> {
    let mut in_the_way = Vec::new();
    volume.directory(dir)?.list(&volume.cache, 0, |listed| {
        if listed.slots.start >= 2 {
            return ControlFlow::Break(());
        }
        in_the_way.push(listed.slots);
        ControlFlow::Continue(())
    })?;
    for slots in in_the_way {
        move_slots(volume, dir, slots)?;
    }
    let geometry = volume.geometry;
    let dots = [(DOT, dir), (DOT_DOT, geometry.parent_link(parent))];
    let dots: [Entry; 2] = dots.map(|(name, target)| entry.dot(name, geometry.width, target));
    volume.cache.write(geometry.offset(dir), dots.as_bytes(), Phase::Unlink)?;
    volume.flush_if_full()
}

/// With no room elsewhere the name is dropped, and its clusters are found among the lost.
fn move_slots(volume: &mut Volume, dir: Cluster, slots: Range<Slot>) -> Result<()> {
    let room = volume.edit_index(dir, |index| {
        index.occupy(0..2);
        let room = index.find_room(slots.len() as Slot);
        index.occupy(room.clone());
        room
    })?;
    let room = match volume.grow(dir, room.end) {
        Err(error) if error.is(Errno::NOSPC) => 0..0,
        grown => grown.map(|()| room)?,
    };
    let directory = volume.directory(dir)?;
    for (from, to) in slots.clone().zip(room) {
        let entry = read_entry(&volume.cache, directory.position(from))?;
        volume.cache.write(directory.position(to), entry.as_bytes(), Phase::Link)?;
    }
    slots.into_iter().try_for_each(|slot| {
        volume.cache.write(directory.position(slot), &[DELETED], Phase::Unlink)
    })
}
