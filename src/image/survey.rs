//! Decides which partition table a disk has, and how sure that is.
//!
//! An MBR does not say how large its sectors are, and a reused disk keeps the signatures of its
//! earlier lives. Reading takes the likeliest answer. A [`Doubt`] stops writes that rest on it.

use super::{Contents, Disk, Place};
use crate::fs::Match;
use crate::layers::partition::{self, Scheme, Table};

const USUAL_SECTOR: u64 = 512;
/// Where partitioning tools start partitions.
const ALIGNMENT: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// The table makes as much sense with another size of sector.
    SectorSize,
    /// Only the volumes in the partitions tell the size of a sector. That is enough to write
    /// inside them, but not to replace them: they may be leftovers.
    SectorSizeFromVolumes,
    /// A volume starts at byte 0, and a table with blank partitions lies over it.
    Liveness,
}

/// One way to read the table.
pub(super) struct Reading {
    pub table: Table,
    pub places: Vec<Place>,
    pub doubt: Option<Doubt>,
}

/// What speaks for a reading. More is better, and the first field counts most.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Evidence {
    /// Volumes that have about the size of their partitions.
    filled: usize,
    recognised: usize,
}

impl Reading {
    fn recognised(&self) -> impl Iterator<Item = &Place> {
        self.places.iter().filter(|place| place.start > 0 && place.contents != Contents::Unknown)
    }

    fn end(&self) -> u64 {
        self.places.iter().map(Place::end).max().unwrap_or(0)
    }

    fn evidence(&self, disk: &Disk) -> Evidence {
        let is_filled = |place: &&Place| {
            let size = place.is_volume().then(|| disk.describe(place).ok()).flatten();
            size.is_some_and(|volume| (place.size / 2 + 1..=place.size).contains(&volume.size))
        };
        Evidence {
            filled: self.recognised().filter(is_filled).count(),
            recognised: self.recognised().count(),
        }
    }
}

/// The table in use, if any. `whole` is what starts at byte 0, and `native` the sector size of a
/// block device.
pub(super) fn table(disk: &Disk, whole: &Place, native: Option<u64>) -> Option<Reading> {
    let stands_alone =
        matches!(whole.contents, Contents::Volume(Match::Primary) | Contents::Foreign(_));
    let mut fallback = None;
    for mut reading in candidates(disk, native) {
        let Table { from_backup, is_convincing, .. } = reading.table;
        // Formatting a whole disk leaves the backup of its GPT behind.
        let is_leftover = stands_alone && from_backup && !is_convincing;
        if reading.recognised().next().is_some() && !is_leftover {
            return Some(reading);
        } else if !is_convincing || fallback.is_some() {
            continue;
        }
        if !stands_alone {
            fallback = Some(reading);
        } else if whole.is_volume() && reading.end() <= disk.device.size() {
            reading.doubt = reading.doubt.or(Some(Doubt::Liveness));
            fallback = Some(reading);
        }
    }
    fallback
}

/// At most one GPT and one MBR, the likelier first.
fn candidates(disk: &Disk, native: Option<u64>) -> Vec<Reading> {
    let stated = disk.settings.sector_size;
    let (mut mbrs, gpts): (Vec<Reading>, Vec<Reading>) =
        partition::readings_with(&*disk.device, stated.or(native))
            .into_iter()
            .filter(|table| {
                table.scheme == Scheme::Gpt || stated.is_none_or(|n| n == table.sector_size)
            })
            .map(|table| {
                let places = table.partitions.iter().map(|entry| disk.examine_partition(entry));
                Reading { places: places.collect(), table, doubt: None }
            })
            .partition(|reading| reading.table.scheme == Scheme::Mbr);
    let expected = stated.or(native).unwrap_or(USUAL_SECTOR);
    mbrs.sort_by_key(|reading| reading.table.sector_size != expected);
    let mut mbrs = mbrs.into_iter();
    let mbr = match (mbrs.next(), mbrs.next()) {
        (Some(expected), Some(other)) => Some(weigh(disk, expected, other, native.is_some())),
        (only, _) => only,
    };
    gpts.into_iter().chain(mbr).collect()
}

/// Chooses between two readings of one MBR. `is_native` if the device vouches for `expected`.
fn weigh(disk: &Disk, mut expected: Reading, mut other: Reading, is_native: bool) -> Reading {
    let size = disk.device.size();
    let other_fits = other.end() <= size;
    let for_other = other.evidence(disk);
    let is_blank = for_other == Evidence::default();
    if is_blank && expected.recognised().next().is_some() {
        return expected;
    }
    let for_expected = expected.evidence(disk);
    let spans_disk = (size / 2..=size).contains(&expected.end());
    if for_other > for_expected && (other_fits || for_other.filled > 0 || !spans_disk) {
        let is_borne_out = other_fits && for_other.filled > for_expected.filled && !is_native;
        other.doubt =
            Some(if is_borne_out { Doubt::SectorSizeFromVolumes } else { Doubt::SectorSize });
        return other;
    }
    let is_aligned =
        |reading: &Reading| reading.places.iter().all(|place| place.start % ALIGNMENT == 0);
    let looks_meant = other.end() == size || is_aligned(&other) && !is_aligned(&expected);
    if !is_native && other_fits && for_other == for_expected && (!is_blank || looks_meant) {
        expected.doubt = Some(Doubt::SectorSize);
    }
    expected
}
