//! What a new volume would overwrite, and what lies after it.

use std::ops::Range;

use super::recognise::{self, is_blank};
use crate::device::{ByteOffset, Device};
use crate::fs::Match;
use crate::image::{Contents, Disk, Place, Selector};

/// Volumes that no table lists are looked for at this many multiples of the step.
const SEARCHES: usize = 1024;
const SEARCH_STEP: u64 = 1 << 20;

pub struct Survey<'a> {
    pub device: &'a dyn Device,
    pub disk: &'a Disk,
    pub place: &'a Place,
}

impl Survey<'_> {
    /// The other partitions, and the table's own sectors.
    fn listed(&self) -> Vec<(Range<ByteOffset>, String)> {
        let Some(table) = &self.disk.table else { return Vec::new() };
        let others = self.disk.places.iter().filter(|other| {
            let holds_place = other.is_container() && self.place.partition.is_some();
            other.number() != self.place.number() && !holds_place
        });
        let partitions = others.map(|other| {
            (other.start..other.end(), format!("partition {}", other.number().unwrap_or(0)))
        });
        let own = table.footprint(self.device).into_iter();
        partitions.chain(own.map(|range| (range, "the partition table".into()))).collect()
    }

    /// The first volume after the place's own, in a file that has no table.
    fn unlisted(&self) -> Option<(ByteOffset, String)> {
        if self.disk.table.is_some() || !self.device.is_resizable() {
            return None;
        }
        let own = self.place.is_volume().then(|| self.disk.describe(self.place).ok()).flatten();
        let after = self.place.start
            + own.map_or(SEARCH_STEP - self.place.start % SEARCH_STEP, |own| own.size);
        let steps =
            (after.next_multiple_of(SEARCH_STEP)..self.device.size()).step_by(SEARCH_STEP as usize);
        let mut starts = std::iter::once(after).chain(steps.take(SEARCHES));
        starts.find_map(|start| {
            let has_data = !is_blank(self.device, start..self.device.size(), 2048);
            let other = has_data.then(|| self.disk.place(Selector::Offset(start)).ok())??;
            let is_volume = other.contents == Contents::Volume(Match::Primary);
            is_volume.then(|| (start, format!("the volume at offset {start}")))
        })
    }

    /// What ends the room of a volume at an offset, and where it begins.
    pub fn next_neighbour(&self) -> Option<(ByteOffset, String)> {
        let start = self.place.start;
        if start == 0 || self.place.partition.is_some() {
            return None;
        }
        let listed = self.listed().into_iter().map(|(range, what)| (range.start, what));
        listed
            .chain(self.unlisted())
            .filter(|(at, _)| (start + 1..self.device.size()).contains(at))
            .min()
    }

    /// What the first `size` bytes of the place hold, if it is something that we know.
    pub fn occupant(&self, size: u64) -> Option<String> {
        let (disk, place) = (self.disk, self.place);
        let lost = place.start..place.start.saturating_add(size.max(1));
        if disk.table.is_some() && place.partition.is_none() && place.start == 0 {
            return Some("a partition table (--partition N formats one partition)".into());
        }
        let mut listed = self.listed().into_iter();
        if let Some((_, what)) =
            listed.find(|(range, _)| range.start < lost.end && lost.start < range.end)
        {
            return Some(format!("a part of {what}"));
        }
        match place.contents {
            Contents::Volume(_) => Some(format!("a volume ({})", disk.summary(place))),
            Contents::Foreign(thing) => Some(thing.what.into()),
            Contents::Unknown => recognise::content(self.device, place.start)
                .or_else(|| self.surrounding(&lost).map(|what| format!("a part of {what}")))
                .or_else(|| self.unlisted().filter(|(at, _)| *at < lost.end).map(|(_, what)| what)),
        }
    }

    /// What starts at byte 0 and reaches into `lost`.
    fn surrounding(&self, lost: &Range<ByteOffset>) -> Option<String> {
        let first = self.disk.volume(Selector::Offset(0)).ok();
        if let Some(first) = first {
            return (first.size > lost.start)
                .then(|| format!("a volume ({})", self.disk.summary(&first)));
        }
        // Its length is unknown: blank space after a boot loader is free to use.
        if self.disk.table.is_some() || is_blank(self.device, lost.clone(), 16 << 20) {
            return None;
        }
        match self.disk.place(Selector::Offset(0)).ok()?.contents {
            Contents::Foreign(thing) => Some(thing.what.into()),
            _ => recognise::content(self.device, 0),
        }
    }
}
