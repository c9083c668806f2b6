//! Making the repairs that a survey lists, one kind at a time.

use std::ops::{ControlFlow, Range};

use zerocopy::IntoBytes;

use super::survey::{CrossLinkedFile, DirNumber, SetPosition, Survey};
use super::{lost, tables};
use crate::allocator::AllocRequest;
use crate::cache::Phase;
use crate::error::Result;
use crate::formats::exfat::disk::entry::{Allocation, Entry, Slot, Type};
use crate::formats::exfat::disk::set::{self, Set};
use crate::formats::fat_shared::chain::{Chain, Link};
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::lost::is_lost;
use crate::formats::fat_shared::moves;
use crate::fs::State;

/// Makes the most basic kind of repair that is still needed. Returns false if none is possible.
pub fn next_step(mut survey: Survey) -> Result<bool> {
    let Survey { volume, work, .. } = &mut survey;
    if volume.is_truncated() {
        return Ok(false);
    } else if work.boot {
        return tables::restore_boot(volume);
    }
    volume.set_state(State::InUse)?;
    if let Some(last) = work.root_end {
        volume.table.set(last, Link::End, Phase::Map)?;
    } else if work.bitmap {
        tables::rebuild_bitmap(&mut survey)?;
    } else if !work.unmarked.is_empty() {
        work.unmarked.iter().try_for_each(|run| volume.pool.map.set(*run, true))?;
    } else if !work.cross_linked.is_empty() {
        // Copy cross-linked clusters first: cutting a chain would also shorten the other file.
        std::mem::take(&mut work.cross_linked)
            .iter()
            .try_for_each(|it| unshare(&mut survey, it))?;
    } else if work.patches.len() + work.deletions.len() + work.ends.len() + work.chains.len() > 0 {
        apply_patches(&survey)?;
    } else if !work.tails.is_empty() {
        survey.work.tails.iter().try_for_each(|end| recover_after_end(&survey, *end))?;
    } else if work.upcase {
        tables::rewrite_upcase(volume, &work.lost)?;
    } else if !work.lost.is_empty() {
        lost::save(&mut survey)?;
    } else {
        tables::finish(volume)?;
    }
    survey.volume.cache.flush().map(|()| true)
}

fn write_entries(survey: &Survey, position: SetPosition, entries: &[Entry]) -> Result<()> {
    for (slot, entry) in (position.slot..).zip(entries) {
        let at = survey.dirs[position.dir].directory.position(slot);
        survey.volume.cache.write(at, entry.as_bytes(), Phase::Inode)?;
    }
    Ok(())
}

fn set_types(
    survey: &Survey,
    dir: DirNumber,
    slots: Range<Slot>,
    kind: Type,
    phase: Phase,
) -> Result<()> {
    let directory = &survey.dirs[dir].directory;
    slots.into_iter().try_for_each(|slot| {
        survey.volume.cache.write(directory.position(slot), kind.as_bytes(), phase)
    })
}

fn remove(survey: &Survey, SetPosition { dir, slot }: SetPosition, len: usize) -> Result<()> {
    set_types(survey, dir, slot..slot + 1, Type::FILLER, Phase::Unlink)?;
    set_types(survey, dir, slot + 1..slot + len as Slot, Type::FILLER, Phase::Unmap)
}

fn apply_patches(survey: &Survey) -> Result<()> {
    let Survey { volume, work, .. } = survey;
    work.chains.iter().try_for_each(|chain| volume.table.link(chain.runs(), Link::End))?;
    for (position, entries) in &work.patches {
        write_entries(survey, *position, entries).and_then(|()| volume.flush_if_full())?;
    }
    for (dir, slots) in &work.deletions {
        remove(survey, SetPosition { dir: *dir, slot: slots.start }, slots.len())?;
        volume.flush_if_full()?;
    }
    work.ends.iter().try_for_each(|last| volume.table.set(*last, Link::End, Phase::Unmap))
}

/// Gives a cross-linked file its own copy of the shared clusters. Without space for the copy, the
/// file is truncated before them, or is removed if it is only a second name of the other file.
fn unshare(
    survey: &mut Survey,
    &CrossLinkedFile { position, own, is_second_name }: &CrossLinkedFile,
) -> Result<()> {
    let Some(mut set) = survey.set_at(position)? else { return Ok(()) };
    let volume = &mut survey.volume;
    let mut head = set.head();
    let old = head.allocation();
    let cluster_size = volume.geometry.cluster_size;
    let free = volume.pool.free_count()?;
    let chain = volume
        .table
        .chain(Allocation { size: old.size.min((own + free + 1) * cluster_size), ..old })?;
    let len = chain.len().saturating_sub(own);
    if len <= free {
        let kept: Chain = chain.slice(0..own).collect();
        let goal = kept.last().unwrap_or_default();
        let fresh = volume.pool.take(AllocRequest { goal, len, growing: None })?;
        moves::copy(&volume.cache, &volume.geometry, &chain, own, &fresh)?;
        let size = old.size.min(chain.len() * cluster_size);
        head.set_allocation(Allocation { size, ..volume.append(old, &kept, &fresh)? });
    } else if own > 0 || !is_second_name {
        log::warn!(
            "no space to copy the shared clusters of the file at cluster {}: truncating it",
            old.first
        );
        head.set_allocation(Allocation { size: own * cluster_size, ..old });
    } else if let Some(at) = survey.work.temporary.take()
        && let Some(spare) = survey.set_at(at)?
    {
        // A power cut interrupted an exchange. The name goes to the file with the temporary name.
        set.set_head(spare.head());
        write_entries(survey, position, set.entries())?;
        return remove(survey, at, spare.entries().len());
    } else {
        log::warn!("no space to copy the file at cluster {}: removing its second name", old.first);
        return remove(survey, position, set.entries().len());
    }
    set.set_head(head);
    write_entries(survey, position, set.entries()).and_then(|()| survey.volume.flush_if_full())
}

/// Recovers the entries after an end mark that own lost clusters, and clears the others.
fn recover_after_end(survey: &Survey, SetPosition { dir, slot: end }: SetPosition) -> Result<()> {
    let directory = &survey.dirs[dir].directory;
    let cache = &survey.volume.cache;
    let mut kept = Vec::new();
    let mut next = end;
    let mut last = end;
    directory.scan(cache, end, |slot, _, entry| {
        last = if entry.kind == Type::END { last } else { slot };
        ControlFlow::Continue(())
    })?;
    while next <= last {
        let mark = directory.groups(cache, next, |group| {
            let set = Set::parse(group.entries).filter(|_| set::has_valid_checksum(group.entries));
            let owns_lost = |set: &Set| is_lost(&survey.work.lost, set.head().allocation().first);
            kept.extend(set.filter(owns_lost).map(|_| group.slots()));
            ControlFlow::Continue(())
        })?;
        next = mark.unwrap_or(last) + 1;
    }
    // The end mark is removed last, because it hides the entries that are being deleted.
    next = end + 1;
    for slots in &kept {
        set_types(survey, dir, next..slots.start, Type::FILLER, Phase::Prepare)?;
        next = slots.end;
    }
    set_types(survey, dir, next..last + 1, Type::END, Phase::Prepare)?;
    if !kept.is_empty() {
        set_types(survey, dir, end..end + 1, Type::FILLER, Phase::Link)?;
    }
    survey.volume.flush_if_full()
}
