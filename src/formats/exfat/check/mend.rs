//! Doing the work that a survey lists, one kind at a time.

use std::ops::{ControlFlow, Range};

use zerocopy::IntoBytes;

use super::survey::{DirNumber, Sharer, Spot, Survey};
use super::{lost, tables};
use crate::allocator::AllocRequest;
use crate::cache::Phase;
use crate::error::Result;
use crate::formats::exfat::disk::entry::{Allocation, Entry, Slot, Type};
use crate::formats::exfat::disk::set::{self, Set};
use crate::formats::exfat::volume::Volume;
use crate::formats::fat_shared::chain::{Chain, Link};
use crate::formats::fat_shared::moves;
use crate::fs::State;

/// Does the most basic work that is outstanding. Returns false if nothing can be done.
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
        work.unmarked.iter().try_for_each(|run| volume.pool.bitmap.set(*run, true))?;
    } else if !work.sharers.is_empty() {
        // This comes before any chain is cut or any slot is changed, which a sharer would feel.
        std::mem::take(&mut work.sharers).iter().try_for_each(|it| unshare(&mut survey, it))?;
    } else if work.patches.len() + work.deletions.len() + work.ends.len() + work.chains.len() > 0 {
        apply_patches(&survey)?;
    } else if !work.tails.is_empty() {
        survey.work.tails.iter().try_for_each(|end| sift_tail(&survey, *end))?;
    } else if work.upcase {
        tables::rewrite_upcase(volume, &work.lost)?;
    } else if !work.lost.is_empty() {
        lost::save(&mut survey)?;
    } else {
        tables::finish(volume)?;
    }
    survey.volume.cache.flush().map(|()| true)
}

/// Keeps the cache within its bound during long work.
pub fn flush_if_full(volume: &Volume) -> Result<()> {
    if volume.cache.is_batch_full() { volume.cache.flush() } else { Ok(()) }
}

fn write_entries(survey: &Survey, spot: Spot, entries: &[Entry]) -> Result<()> {
    for (slot, entry) in (spot.slot..).zip(entries) {
        let at = survey.dirs[spot.dir].folder.position(slot);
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
    let folder = &survey.dirs[dir].folder;
    slots.into_iter().try_for_each(|slot| {
        survey.volume.cache.write(folder.position(slot), kind.as_bytes(), phase)
    })
}

fn remove(survey: &Survey, Spot { dir, slot }: Spot, len: usize) -> Result<()> {
    set_types(survey, dir, slot..slot + 1, Type::FILLER, Phase::Unlink)?;
    set_types(survey, dir, slot + 1..slot + len as Slot, Type::FILLER, Phase::Unmap)
}

fn apply_patches(survey: &Survey) -> Result<()> {
    let Survey { volume, work, .. } = survey;
    work.chains.iter().try_for_each(|chain| volume.table.link(chain.runs(), Link::End))?;
    for (spot, entries) in &work.patches {
        write_entries(survey, *spot, entries).and_then(|()| flush_if_full(volume))?;
    }
    for (dir, slots) in &work.deletions {
        remove(survey, Spot { dir: *dir, slot: slots.start }, slots.len())?;
        flush_if_full(volume)?;
    }
    work.ends.iter().try_for_each(|last| volume.table.set(*last, Link::End, Phase::Unmap))
}

/// Gives a file a copy of what it shares. With no room for that it loses those clusters, which
/// the other file still has. A mere second name of that file goes.
fn unshare(survey: &mut Survey, &Sharer { spot, own, is_second_name }: &Sharer) -> Result<()> {
    let Some(mut set) = survey.set_at(spot)? else { return Ok(()) };
    let (volume, mut head) = (&mut survey.volume, set.head());
    let (old, cluster_size, free) =
        (head.allocation(), volume.geometry.cluster_size, volume.pool.free_count()?);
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
        log::warn!("there is no room to copy the shared clusters of the file at {}", old.first);
        head.set_allocation(Allocation { size: own * cluster_size, ..old });
    } else if let Some(at) = survey.work.spare.take()
        && let Some(spare) = survey.set_at(at)?
    {
        // A power cut stopped an exchange halfway. The name goes to the file that is without one.
        set.set_head(spare.head());
        write_entries(survey, spot, set.entries())?;
        return remove(survey, at, spare.entries().len());
    } else {
        log::warn!("there is no room to copy the file at cluster {}, so one name goes", old.first);
        return remove(survey, spot, set.entries().len());
    }
    set.set_head(head);
    write_entries(survey, spot, set.entries()).and_then(|()| flush_if_full(&survey.volume))
}

/// Of the entries after an end mark, brings back those that explain lost clusters.
fn sift_tail(survey: &Survey, Spot { dir, slot: end }: Spot) -> Result<()> {
    let (folder, cache) = (&survey.dirs[dir].folder, &survey.volume.cache);
    let (mut kept, mut next, mut last) = (Vec::new(), end, end);
    folder.scan(cache, end, |slot, entry| {
        last = if entry.kind == Type::END { last } else { slot };
        ControlFlow::Continue(())
    })?;
    while next <= last {
        let mark = folder.groups(cache, next, |group| {
            let set = Set::parse(group.entries).filter(|_| set::is_sealed(group.entries));
            let is_lost =
                |set: &Set| lost::is_lost(&survey.work.lost, set.head().allocation().first);
            kept.extend(set.filter(is_lost).map(|_| group.slots()));
            ControlFlow::Continue(())
        })?;
        next = mark.unwrap_or(last) + 1;
    }
    // The end mark goes last, since it hides the entries that are on their way out.
    next = end + 1;
    for slots in &kept {
        set_types(survey, dir, next..slots.start, Type::FILLER, Phase::Prepare)?;
        next = slots.end;
    }
    set_types(survey, dir, next..last + 1, Type::END, Phase::Prepare)?;
    if !kept.is_empty() {
        set_types(survey, dir, end..end + 1, Type::FILLER, Phase::Link)?;
    }
    flush_if_full(&survey.volume)
}
