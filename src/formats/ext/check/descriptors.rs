//! The group descriptors: finding out where each group's bitmaps and inode table really are.

use super::bad_blocks::BadBlocks;
use super::findings::{Findings, Problem};
use super::hidden::HiddenInodes;
use super::placement::{self, has_root_at, inode_at};
use crate::allocator::bits;
use crate::error::Result;
use crate::formats::ext::disk::descriptor::{Descriptor, Pool};
use crate::formats::ext::disk::{Group, Ino};
use crate::formats::ext::volume::Volume;

/// The number of inodes of a table that are compared with its bitmap.
const SAMPLE: u32 = 64;

pub fn repair(vol: &mut Volume, findings: &mut Findings, hidden: &mut HiddenInodes) -> Result<()> {
    let geo = vol.geo;
    for group in geo.each_group() {
        let mut descriptor = vol.groups.get(group);
        let checksum_is_right = vol.groups.checksum_is_right(group);
        if !checksum_is_right {
            hidden.suspect(group);
        }
        let problem = if let Some(better) = better_descriptor(vol, group)? {
            descriptor.take_places_from(&better);
            "has a wrong location for a bitmap or the inode table; repair restores it"
        } else if !checksum_is_right {
            "has a wrong checksum; repair recomputes it"
        } else if descriptor.clear_stray_flags(&geo) {
            "is marked uninitialised without uninit_bg or metadata_csum; repair clears the mark"
        } else {
            continue;
        };
        let message = format!("the descriptor of {group} {problem}");
        findings.add_unsafe(Problem::Descriptor, None, message);
        vol.groups.set(group, &descriptor)?;
    }
    vol.groups.survey();
    if vol.groups.first_fault().is_some() {
        placement::relocate(vol, findings, hidden, &BadBlocks::default())?;
    }
    vol.groups.first_fault().map_or(Ok(()), Err)
}

/// A descriptor that is more likely to be right than the primary one. A backup can be damaged too,
/// so it replaces a possible primary only if it fits the blocks on disk better.
fn better_descriptor(vol: &Volume, group: Group) -> Result<Option<Descriptor>> {
    let primary = vol.groups.get(group);
    let is_possible = primary.metadata(&vol.geo, group).is_some();
    let is_suspect = !vol.groups.checksum_is_right(group) || vol.groups.is_overlapping();
    if is_possible && !is_suspect && vol.geo.has_group_checksums() {
        return Ok(None);
    }
    let mut best = None;
    let mut best_score = None;
    for candidate in candidates(vol, group, is_suspect || !is_possible)? {
        if best_score.is_none() && is_possible {
            // The primary wins a tie, unless it is suspect.
            best_score = Some(2 * score(vol, group, &primary)? + 2 * u32::from(!is_suspect));
        }
        let score = Some(2 * score(vol, group, &candidate)? + 1);
        if score > best_score {
            best = Some(candidate);
            best_score = score;
        }
    }
    Ok(best)
}

/// Descriptors with valid locations that differ from the primary's: its backups, and for a suspect
/// primary, a usual layout of mke2fs that shares two of the three locations with it.
fn candidates(vol: &Volume, group: Group, is_suspect: bool) -> Result<Vec<Descriptor>> {
    let geo = &vol.geo;
    let mut raw = vec![0; geo.descriptor_size];
    let mut found = Vec::new();
    for at in vol.groups.places(group).skip(1).take(2) {
        vol.cache.read(at, &mut raw)?;
        if Descriptor::checksum_is_right(geo, group, &raw) {
            found.push(Descriptor::decode(&raw));
        }
    }
    let primary = vol.groups.get(group);
    let locations = |d: &Descriptor| [d.bitmap(Pool::Blocks), d.bitmap(Pool::Inodes), d.table()];
    let shared_locations = |other: &Descriptor| {
        locations(other).iter().zip(locations(&primary)).filter(|(a, b)| **a == *b).count()
    };
    if is_suspect || group == Group(0) && !has_root_at(vol, primary.table())? {
        let start = geo.overhead(group).end();
        let usual =
            [1, 16].map(|step| Descriptor::new(geo, [start, start + step], start + 2 * step));
        found.extend(usual.into_iter().filter(|guess| shared_locations(guess) == 2));
    }
    found.retain(|other| shared_locations(other) < 3 && other.metadata(geo, group).is_some());
    Ok(found)
}

/// Rates how well the blocks that `candidate` points to match the group's counts, and each other.
fn score(vol: &Volume, group: Group, candidate: &Descriptor) -> Result<u32> {
    let geo = &vol.geo;
    let bitmap = |pool| vol.cache.unit(geo.offset(candidate.bitmap(pool)));
    let mut score = 0;
    for pool in [Pool::Blocks, Pool::Inodes] {
        let bitmap = bitmap(pool)?;
        let len = pool.bits(geo, group);
        let free = u64::from(vol.groups.get(group).free(pool));
        score += u32::from(bits::count(&bitmap, 0..len, false) == free);
        score += u32::from(bits::find(&bitmap, len..8 * geo.bytes(1), false).is_none());
    }
    let in_use = bitmap(Pool::Inodes)?;
    for index in 0..SAMPLE.min(geo.inodes_per_group) {
        let inode = inode_at(vol, group, candidate.table(), index)?;
        let is_live = inode.links > 0 && inode.validate(geo).is_ok();
        score += match inode.ino {
            Ino::ROOT => SAMPLE * u32::from(is_live && inode.is_dir()),
            _ if bits::get(&in_use, index.into()) => is_live.into(),
            _ => (inode.links == 0).into(),
        };
    }
    Ok(score)
}
