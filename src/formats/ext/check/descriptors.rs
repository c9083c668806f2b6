//! The group descriptors: where each group's bitmaps and inode table really are.

use super::Checker;
use super::findings::Problem;
use crate::allocator::bits;
use crate::error::Result;
use crate::formats::ext::disk::descriptor::{Descriptor, Pool};
use crate::formats::ext::disk::{Group, Ino};
use crate::fs::Severity;

/// How many inodes of a table are compared with its bitmap.
const SAMPLE: u32 = 64;

impl Checker<'_> {
    /// Other descriptors for `group` with sound places: its backups, and the usual layout if two
    /// of the three places agree with that.
    fn spares(&self, group: Group) -> Result<Vec<Descriptor>> {
        let (geo, mut raw) = (&self.fs.vol.geo, vec![0; self.fs.vol.geo.descriptor_size]);
        let mut spares = Vec::new();
        for at in self.fs.vol.groups.places(group).skip(1).take(2) {
            self.fs.vol.cache.read(at, &mut raw)?;
            spares.extend(
                Descriptor::checksum_is_right(geo, group, &raw).then(|| Descriptor::decode(&raw)),
            );
        }
        let (held, start) = (self.fs.vol.groups.get(group), geo.overhead(group).end());
        let places = |d: &Descriptor| [d.bitmap(Pool::Blocks), d.bitmap(Pool::Inodes), d.table()];
        let agreement = |other: &Descriptor| {
            places(other).iter().zip(places(&held)).filter(|(a, b)| **a == *b).count()
        };
        let usual =
            [1, 16].map(|step| Descriptor::new(geo, [start, start + step], start + 2 * step));
        let broken = held.metadata(geo, group).is_none()
            || self.fs.vol.groups.is_overlapping()
            || !self.fs.vol.groups.checksum_is_right(group)
            || group == Group(0) && !self.has_root_at(held.table())?;
        spares.extend(usual.into_iter().filter(|guess| broken && agreement(guess) == 2));
        spares.retain(|spare| agreement(spare) < 3 && spare.metadata(geo, group).is_some());
        Ok(spares)
    }

    /// How well the blocks that `candidate` points at fit the group's counts, and each other.
    fn credibility(&self, group: Group, candidate: &Descriptor) -> Result<u32> {
        let (fs, geo, mut score) = (&self.fs, &self.fs.vol.geo, 0);
        let bitmap = |pool| fs.vol.cache.unit(geo.offset(candidate.bitmap(pool)));
        for pool in [Pool::Blocks, Pool::Inodes] {
            let (bitmap, len) = (bitmap(pool)?, pool.bits(geo, group));
            score += u32::from(
                bits::count(&bitmap, 0..len, false)
                    == u64::from(fs.vol.groups.get(group).free(pool)),
            );
            score += u32::from(bits::find(&bitmap, len..8 * geo.bytes(1), false).is_none());
        }
        let in_use = bitmap(Pool::Inodes)?;
        for index in 0..SAMPLE.min(geo.inodes_per_group) {
            let inode = self.inode_at(group, candidate.table(), index)?;
            let live = inode.links.get() > 0 && inode.validate(geo).is_ok();
            score += match inode.ino {
                Ino::ROOT => SAMPLE * u32::from(live && inode.is_dir()),
                _ if bits::get(&in_use, index.into()) => live.into(),
                _ => (inode.links.get() == 0).into(),
            };
        }
        Ok(score)
    }

    /// A descriptor that is more likely right than the primary. A backup can be damaged too, so it
    /// replaces a primary that could be right only on evidence.
    fn better_descriptor(&self, group: Group) -> Result<Option<Descriptor>> {
        let (geo, groups, held) =
            (&self.fs.vol.geo, &self.fs.vol.groups, self.fs.vol.groups.get(group));
        let possible = held.metadata(geo, group).is_some();
        let suspect = !groups.checksum_is_right(group) || groups.is_overlapping();
        if possible && !suspect && geo.has_group_checksums() {
            return Ok(None);
        }
        let mut best = None;
        let mut to_beat = None;
        for spare in self.spares(group)? {
            if to_beat.is_none() && possible {
                // A tie goes to the primary, unless there is something against it.
                to_beat = Some(2 * self.credibility(group, &held)? + 2 * u32::from(!suspect));
            }
            let score = Some(2 * self.credibility(group, &spare)? + 1);
            if score > to_beat {
                (best, to_beat) = (Some(spare), score);
            }
        }
        Ok(best)
    }

    pub(super) fn mend_descriptors(&mut self) -> Result<()> {
        let geo = self.fs.vol.geo;
        for group in geo.each_group() {
            let mut held = self.fs.vol.groups.get(group);
            if !self.fs.vol.groups.checksum_is_right(group) {
                self.doubted_groups.insert(group);
            }
            let problem = if let Some(better) = self.better_descriptor(group)? {
                held.take_places_from(&better);
                "puts its bitmaps or inode table in the wrong place; repair restores it"
            } else if !self.fs.vol.groups.checksum_is_right(group) {
                "has a wrong checksum; repair recomputes it"
            } else if held.clear_stray_flags(&geo) {
                "calls the group uninitialised, which this volume cannot have; repair corrects that"
            } else {
                continue;
            };
            self.findings.add(
                Problem::Descriptor,
                Severity::Unsafe,
                None,
                format!("the descriptor of {group} {problem}"),
            );
            self.fs.vol.groups.set(group, &held)?;
        }
        self.fs.vol.groups.survey();
        if self.fs.vol.groups.first_fault().is_some() {
            self.place_lost_metadata()?;
        }
        self.fs.vol.groups.first_fault().map_or(Ok(()), Err)
    }
}
