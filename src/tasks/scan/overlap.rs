//! Decides what each header is when volumes overlap: a copy, an image file, an older volume, or one
//! that is in use.

use std::cmp::{Ordering, Reverse};

use super::evidence::{Evidence, Opened, Use};
use super::{ScannedVolume, State};
use crate::device::{ByteOffset, SECTOR};
use crate::error::Result;
use crate::files::Job;
use crate::image::ImageTree;
use crate::signatures::Kind;

const MIB: u64 = 1 << 20;
const TRACK: u64 = 63 * SECTOR as u64;
/// FAT rounds its times to this many seconds.
const TIME_RESOLUTION: u64 = 2;

/// `volumes` are in the order of their offsets, and so is the result.
pub(super) fn resolve(
    tree: &ImageTree,
    mut volumes: Vec<ScannedVolume>,
    job: &Job<'_>,
) -> Result<Vec<ScannedVolume>> {
    for volume in &mut volumes {
        job.proceed()?;
        if let Some(opened) = Opened::new(tree, volume) {
            opened.complete(volume);
        }
    }
    let mut volumes = without_copies(volumes);
    let judge = Judge { tree, job };
    for index in 0..volumes.len() {
        let Some((outer, later)) = volumes[index..].split_first_mut() else { break };
        let mut inner: Vec<_> = later.iter_mut().take_while(|it| it.offset < outer.end()).collect();
        inner.retain(|it| it.state == State::Current);
        if outer.state == State::Current && !inner.is_empty() {
            judge.settle(outer, &mut inner)?;
        }
    }
    Ok(volumes)
}

/// Keeps one of the overlapping headers of a volume. The others lie in its journal, or were left
/// when it was moved. Two trees of one disc count as one volume too.
fn without_copies(mut volumes: Vec<ScannedVolume>) -> Vec<ScannedVolume> {
    let is_disc = |it: &ScannedVolume| ["iso9660", "udf"].contains(&it.signature.name);
    volumes.sort_by_key(|it| (Reverse(it.opens), it.is_from_backup && it.opens, it.offset));
    let mut kept: Vec<ScannedVolume> = Vec::new();
    for volume in volumes {
        let is_original = |other: &ScannedVolume| {
            let is_same = other.signature == volume.signature && other.uuid == volume.uuid;
            let overlaps = other.offset < volume.end() && volume.offset < other.end();
            // An image file may have the UUID of the volume that holds it, but it opens by itself.
            is_same
                && overlaps
                && !volume.uuid.is_empty()
                && (!volume.opens || volume.is_from_backup)
                || other.offset == volume.offset && is_disc(other) && is_disc(&volume)
        };
        if !kept.iter().any(is_original) {
            kept.push(volume);
        }
    }
    kept.sort_by_key(|it| (it.offset, it.is_from_backup));
    kept
}

/// Whether a partitioning tool would start a partition here. A file seldom starts at such a place.
fn is_aligned(offset: ByteOffset) -> bool {
    offset.is_multiple_of(MIB) || offset.is_multiple_of(TRACK) || offset < MIB
}

struct Judge<'a> {
    tree: &'a ImageTree,
    job: &'a Job<'a>,
}

impl Judge<'_> {
    fn evidence(&self, volume: &ScannedVolume, offsets: &[ByteOffset]) -> Result<Evidence> {
        match Opened::new(self.tree, volume) {
            Some(opened) => opened.examine(offsets, self.job),
            None => Ok(Evidence::none(offsets)),
        }
    }

    fn is_listed(&self, volume: &ScannedVolume) -> bool {
        volume.partition_in(self.tree.table()).is_some()
    }

    /// Sets the states of `outer` and of the volumes that start in its space.
    fn settle(&self, outer: &mut ScannedVolume, inner: &mut [&mut ScannedVolume]) -> Result<()> {
        // The first bytes of an image file may be a hole, but its header is stored.
        inner.sort_by_key(|it| it.header);
        let offsets: Vec<_> = inner.iter().map(|it| it.header - outer.offset).collect();
        let evidence = self.evidence(outer, &offsets)?;
        let mut states = Vec::new();
        for (volume, found) in inner.iter_mut().zip(&evidence.uses) {
            let is_within = volume.offset > outer.offset && volume.end() <= outer.end();
            let fits_file = matches!(found, Use::File(size) if volume.size.unwrap_or(0) <= *size);
            let is_mapped =
                is_within && outer.signature.kind == Kind::Member && !self.is_listed(volume);
            if fits_file || is_mapped {
                volume.state = State::Inside(outer.offset);
                states.push(volume.state);
                continue;
            }
            let (order, is_guess) = self.compare(outer, &evidence, volume, *found)?;
            if order == Ordering::Less && outer.state == State::Current {
                outer.state = State::Older { under: volume.offset, is_guess };
            }
            states.push(match found {
                Use::File(_) => State::Inside(outer.offset),
                Use::Unknown if is_within => State::Inside(outer.offset),
                _ => State::Older { under: outer.offset, is_guess },
            });
        }
        if outer.state == State::Current {
            inner.iter_mut().zip(states).for_each(|(volume, state)| volume.state = state);
        }
        Ok(())
    }

    /// Whether `outer` is newer than `inner`, whose header lies in bytes that `outer` has this use
    /// for. Also returns whether that is a guess.
    fn compare(
        &self,
        outer: &ScannedVolume,
        of_outer: &Evidence,
        inner: &ScannedVolume,
        found: Use,
    ) -> Result<(Ordering, bool)> {
        // A whole volume of a format that we do not open is as good as one that opens.
        let is_usable = |it: &ScannedVolume| {
            it.opens
                || !it.is_from_backup
                    && !crate::formats::FAMILIES
                        .iter()
                        .any(|family| family.signature() == it.signature.name)
        };
        let rank = |it: &ScannedVolume| (self.is_listed(it) && is_usable(it), is_usable(it));
        let order = rank(outer).cmp(&rank(inner));
        if order.is_ne() {
            return Ok((order, false));
        } else if !is_aligned(inner.offset) && inner.offset != outer.offset {
            return Ok((Ordering::Greater, false));
        }
        let of_inner = self.evidence(inner, &[])?;
        let order = inner.is_from_backup.cmp(&outer.is_from_backup);
        let is_damaged = |it| Opened::new(self.tree, it).is_some_and(|it| it.is_damaged());
        let order = order.then_with(|| is_damaged(inner).cmp(&is_damaged(outer)));
        Ok(match of_outer.last_change.zip(of_inner.last_change) {
            _ if order.is_ne() => (order, false),
            // Bytes that are in use are more likely to hold an image than to have been overwritten.
            _ if found == Use::Unknown && inner.end() <= outer.end() => (Ordering::Greater, true),
            Some((own, other)) if own.abs_diff(other) > TIME_RESOLUTION => (own.cmp(&other), true),
            // Formatting leaves free space as it is, but overwrites most of the metadata's.
            _ if found == Use::Free => (Ordering::Greater, true),
            _ => (Ordering::Less, true),
        })
    }
}
