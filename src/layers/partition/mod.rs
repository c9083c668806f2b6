//! Partition tables. Nothing here knows what a partition holds.

mod gpt;
pub mod mbr;
mod model;
pub mod new;
#[cfg(test)]
mod tests;
mod weighing;

use std::ops::Range;

pub use gpt::{backup_at as backup_gpt_at, end_of_backup as end_of_backup_gpt};
pub use model::{Model, Obstacle};
pub use weighing::{Doubt, PartitionTable};

use crate::device::{ByteOffset, Device};

/// A range of a disk, in its own sectors.
type Sectors = Range<u64>;

/// Linux shows no more than this many either.
const MAX_PARTITIONS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Mbr,
    Gpt,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partition {
    /// As Linux counts: logical partitions start at 5.
    pub number: u32,
    pub start: ByteOffset,
    pub size: u64,
    /// The type byte in hex, or the type GUID.
    pub kind: String,
    /// GPT only; not yet escaped.
    pub name: String,
    /// As `PARTUUID=` names it in an fstab.
    pub uuid: String,
    /// The attribute bits of a GPT entry, or the status byte of an MBR entry.
    pub attributes: u64,
    /// An extended partition, which holds others.
    pub is_container: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    pub scheme: Scheme,
    pub sector_size: u64,
    /// The disk's GUID or signature, as sfdisk prints it.
    pub disk_id: String,
    pub partitions: Vec<Partition>,
    /// It has the marks of a table in use, rather than of boot code or of a leftover.
    pub is_convincing: bool,
    /// The primary GPT is damaged.
    pub from_backup: bool,
    /// Set when the table is weighed against the disk's content.
    pub doubt: Option<Doubt>,
}

impl Table {
    /// The bytes that the table itself takes on the device that it was read from.
    pub fn footprint(&self, device: &dyn Device) -> Vec<Range<ByteOffset>> {
        let unit = self.sector_size;
        let more = match self.scheme {
            Scheme::Mbr => mbr::footprint(device, unit),
            Scheme::Gpt => gpt::footprint(device, unit, mbr::protected_sectors(device)),
        };
        let bytes = |span: Sectors| span.start.saturating_mul(unit)..span.end.saturating_mul(unit);
        std::iter::once(0..1).chain(more).map(bytes).filter(|range| !range.is_empty()).collect()
    }
}

/// Every way to read a table off the device, the likeliest first. An image does not say how large
/// its disk's sectors were, so an MBR has two readings.
pub fn readings(device: &dyn Device) -> Vec<Table> {
    readings_with(device, None)
}

/// As [`readings`], with one more sector size to try.
pub fn readings_with(device: &dyn Device, sector_size: Option<u64>) -> Vec<Table> {
    let unusual = sector_size.filter(|size| ![512, 4096].contains(size));
    let protected = mbr::protected_sectors(device);
    let gpt =
        [512, 4096, 2048, 1024].into_iter().find_map(|size| gpt::read(device, size, protected));
    let mut tables: Vec<Table> =
        [512, 4096].into_iter().chain(unusual).filter_map(|size| mbr::read(device, size)).collect();
    if let Some(gpt) = gpt {
        match protected {
            Some(_) => return vec![gpt],
            // A GPT beside an ordinary MBR is a leftover.
            None if tables.iter().any(|table| table.is_convincing) => {}
            None => tables.insert(0, gpt),
        }
    }
    tables
}
