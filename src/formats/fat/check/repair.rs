//! Making the repairs that a survey lists, one kind at a time.

use std::ops::{ControlFlow, Range};

use zerocopy::IntoBytes;

use super::lost;
use super::survey::{Broken, CrossLink, Dots, EntryAt, Survey};
use crate::allocator::{AllocRequest, Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::census::Census;
use crate::formats::fat::dir::slots::read_slot;
use crate::formats::fat::disk::entry::{Assembler, DELETED, MAX_SLOTS, SLOT, Slot, checksum};
use crate::formats::fat::disk::name;
use crate::formats::fat::table::Table;
use crate::formats::fat::volume::Volume;
use crate::formats::fat_shared::chain::{Chain, Ending, Link};
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::lost::is_lost;
use crate::formats::fat_shared::moves;
use crate::fs::State;

/// Makes the most basic kind of repair that is still needed. Returns false if none is possible.
pub fn next_step(mut survey: Survey) -> Result<bool> {
    let Survey { volume, work, header, census, .. } = &mut survey;
    if volume.is_truncated() {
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
    } else if !work.cross_links.is_empty() {
        // Copy cross-linked clusters first: cutting a chain would also shorten the other file.
        work.cross_links
            .iter()
            .try_for_each(|cross_link| unshare(volume, cross_link, &mut work.temporary))?;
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
            .try_for_each(|(dir, end)| recover_after_end(volume, *dir, *end, &work.lost))?;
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

/// Rescues chains from a copy of the FAT that is about to be overwritten. A chain is taken if it is
/// broken in the chosen copy, whole in this one, and nothing else uses its clusters.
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
        volume.table.link(chain.runs(), Link::End)?;
        volume.flush_if_full()?;
    }
    volume.cache.flush()
}

/// Gives a directory a new, empty cluster, for which the next survey writes `.` and `..`. Without
/// space for the cluster, its entry is removed.
fn make_empty(volume: &mut Volume, dir: &EntryAt) -> Result<()> {
    let mut entry = dir.entry;
    match volume.add_empty_cluster(Cluster(0), None) {
        Err(error) if error.is(Errno::NOSPC) => entry.name[0] = DELETED,
        added => entry.set_first(volume.geometry.width, added?),
    }
    volume.cache.write(dir.at, entry.as_bytes(), Phase::Inode)?;
    volume.flush_if_full()
}

/// Gives a cross-linked file its own copy of the shared clusters. Without space for the copy, the
/// file is truncated before them, or is removed if it is only a second name of the other file.
fn unshare(
    volume: &mut Volume,
    CrossLink { file, chain, own, is_second_name }: &CrossLink,
    temporary: &mut Option<EntryAt>,
) -> Result<()> {
    let geometry = volume.geometry;
    let mut entry = file.entry;
    let tail = own.checked_sub(1).and_then(|last| chain.get(last));
    let request =
        AllocRequest { goal: tail.unwrap_or_default(), len: chain.len() - own, growing: None };
    let fits = chain.ending != Ending::Refused && request.len <= volume.pool.free_count()?;
    if fits {
        let copy = volume.pool.take(request)?;
        moves::copy(&volume.cache, &geometry, chain, *own, &copy)?;
        volume.extend_chain(tail, &copy)?;
        if tail.is_none() {
            entry.set_first(geometry.width, copy.first().unwrap_or_default());
        }
    } else if tail.is_some() {
        entry.size.set((own * geometry.cluster_size) as u32);
    } else if !is_second_name {
        entry.size.set(0);
        entry.set_first(geometry.width, Cluster::default());
    } else if let Some(temporary) = temporary.take() {
        // A power cut interrupted an exchange. The name goes to the file with the temporary name.
        volume.cache.write(file.at, temporary.entry.named_as(&entry).as_bytes(), Phase::Inode)?;
        return volume.cache.write(temporary.at, &[DELETED], Phase::Unlink);
    } else {
        entry.name[0] = DELETED;
    }
    if !fits {
        log::warn!(
            "no space to copy the shared clusters from {}: only one file keeps them",
            chain.get(*own).unwrap_or_default()
        );
    }
    volume.cache.write(file.at, entry.as_bytes(), Phase::Inode)?;
    volume.flush_if_full()
}

/// Recovers entries after an end mark: files that own lost clusters, empty files and a label.
fn recover_after_end(volume: &Volume, dir: Cluster, end: Slot, lost: &[Run]) -> Result<()> {
    let directory = volume.directory(dir)?;
    let mut assembler = Assembler::default();
    let mut kept = Vec::new();
    directory.scan(&volume.cache, end, |slot, _, entry| {
        let named = assembler.feed(slot, entry).map(|(slots, _)| slots);
        let is_label = entry.is_label() && dir == volume.geometry.root;
        let first = volume.first(entry);
        let is_empty = !entry.is_dir() && entry.size() == 0 && first == Cluster(0);
        let is_live = entry.is_well_formed() && (is_empty || is_lost(lost, first));
        kept.extend(named.or(is_label.then_some(slot..slot + 1)).filter(|_| is_live));
        ControlFlow::Continue(())
    })?;
    let mut next = end;
    for slots in kept {
        for slot in next..slots.start {
            // The end mark is removed last, because it hides the entries that are being deleted.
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
    let directory = volume.directory(dir)?;
    let index = volume.index(&directory)?;
    let codepage = volume.format.codepage;
    let named = directory.find(&volume.cache, slots.end - 1, |listed| {
        Some((listed.at, *listed.entry, name::text(listed.entry, listed.long, codepage)))
    });
    let Some((at, mut entry, text)) = named? else { return Ok(()) };
    entry.name =
        name::alias(&text, codepage, |short| index.get(name::short_key(short, codepage)).is_some());
    drop(index);
    volume
        .indexes
        .edit(dir, |index| index.insert([name::short_key(&entry.name, codepage)], slots.clone()));
    for at in (slots.start..slots.end - 1).map(|slot| directory.position(slot)) {
        let mut part = read_slot(&volume.cache, at)?;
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
    volume.write_dots(entry, parent, Phase::Unlink)?;
    volume.flush_if_full()
}

/// Moves a name within its directory. Without space it is removed, and its clusters are saved as
/// lost.
fn move_slots(volume: &mut Volume, dir: Cluster, slots: Range<Slot>) -> Result<()> {
    let room = volume.edit_index(&*volume.directory(dir)?, |index| {
        index.occupy(0..2);
        let room = index.find_free(slots.len() as Slot, |start, _| start);
        index.occupy(room.clone());
        room
    })?;
    let room = match volume.grow_directory(dir, room.end) {
        Err(error) if error.is(Errno::NOSPC) => 0..0,
        grown => grown.map(|()| room)?,
    };
    let directory = volume.directory(dir)?;
    for (from, to) in slots.clone().zip(room) {
        let entry = read_slot(&volume.cache, directory.position(from))?;
        volume.cache.write(directory.position(to), entry.as_bytes(), Phase::Link)?;
    }
    slots.into_iter().try_for_each(|slot| {
        volume.cache.write(directory.position(slot), &[DELETED], Phase::Unlink)
    })
}
