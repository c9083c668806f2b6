//! The partition table as a layer: decides which table a disk has, and how certain that is.
//!
//! An MBR does not record the size of its sectors, and a reused disk keeps the signatures of its
//! earlier contents. Reading takes the likeliest answer. A [`Doubt`] stops writes that rest on it.

use std::io;
use std::sync::Arc;

use super::{Partition, Scheme, Table};
use crate::device::{Device, Watched, Window};
use crate::error::Result;
use crate::layers::{Child, Class, Context, Host, Layer, Mapping, Occupancy, Opened, Probe};

const USUAL_SECTOR: u64 = 512;
/// Partitioning tools start partitions at multiples of this.
const ALIGNMENT: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// The table makes as much sense with another sector size.
    SectorSize,
    /// Only the volumes in the partitions show the sector size. That is enough to write inside
    /// them, but not to replace them, because they may be leftovers.
    SectorSizeFromVolumes,
    /// A volume starts at byte 0, and a table with blank partitions lies over it.
    Liveness,
}

pub struct PartitionTable;

impl Layer for PartitionTable {
    fn name(&self) -> &'static str {
        "partitions"
    }

    fn what(&self) -> &'static str {
        "a partition table"
    }

    fn class(&self) -> Class {
        Class::PartitionTable
    }

    fn probe(&self, device: &dyn Device) -> io::Result<Option<Probe>> {
        // A table that was found is worth more than the error of a read beyond it.
        let (tables, error) = Watched::observe(device, super::readings);
        match error {
            Some(error) if tables.is_empty() => Err(error),
            _ => Ok((!tables.is_empty()).then(Probe::default)),
        }
    }

    fn open(
        &self,
        members: &[Arc<dyn Device>],
        context: &mut Context<'_>,
    ) -> Result<Option<Opened>> {
        let disk = Disk { device: &members[0], host: context.host, native: context.sector_size };
        let Some(table) = disk.table_in_use() else { return Ok(None) };
        let child = |partition: &Partition| Child {
            size: partition.size,
            partition: Some(partition.clone()),
            ..Child::new(
                partition.number.to_string(),
                disk.window(partition),
                Mapping::Window(partition.start),
            )
        };
        let notices =
            table.from_backup.then(|| "the primary GPT is damaged: using its backup".into());
        Ok(Some(Opened {
            children: table.partitions.iter().map(child).collect(),
            notices: notices.into_iter().collect(),
            table: Some(table),
            ..Opened::default()
        }))
    }
}

/// One way to read the table.
struct Reading {
    table: Table,
    /// The partitions, apart from any at byte 0, that hold something that we recognise.
    recognised: Vec<Partition>,
}

/// The evidence for one reading of the table. More is better, and the first field counts most.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Evidence {
    /// Volumes that have about the size of their partitions.
    filled: usize,
    recognised: usize,
}

impl Reading {
    fn end(&self) -> u64 {
        let ends = self.table.partitions.iter().map(|it| it.start.saturating_add(it.size));
        ends.max().unwrap_or(0)
    }

    fn is_aligned(&self) -> bool {
        self.table.partitions.iter().all(|partition| partition.start % ALIGNMENT == 0)
    }
}

struct Disk<'a> {
    device: &'a Arc<dyn Device>,
    host: &'a dyn Host,
    /// The sector size that a block device or a container reports.
    native: Option<u64>,
}

impl Disk<'_> {
    fn window(&self, partition: &Partition) -> Arc<dyn Device> {
        let size = if partition.is_container { 0 } else { partition.size };
        Arc::new(Window::new(self.device.clone(), partition.start, size))
    }

    fn reading(&self, table: Table) -> Reading {
        let is_recognised = |partition: &&Partition| {
            partition.start > 0
                && self.host.occupancy(&self.window(partition)) != Occupancy::Unknown
        };
        let recognised = table.partitions.iter().filter(is_recognised).cloned().collect();
        Reading { table, recognised }
    }

    fn evidence(&self, reading: &Reading) -> Evidence {
        let is_filled = |partition: &&Partition| {
            let size = self.host.volume_size(&self.window(partition));
            size.is_some_and(|size| (partition.size / 2 + 1..=partition.size).contains(&size))
        };
        Evidence {
            filled: reading.recognised.iter().filter(is_filled).count(),
            recognised: reading.recognised.len(),
        }
    }

    fn table_in_use(&self) -> Option<Table> {
        let at_start = self.host.occupancy(self.device);
        let stands_alone = !matches!(at_start, Occupancy::Unknown | Occupancy::BackupOnly);
        let mut fallback = None;
        for mut reading in self.candidates() {
            let Table { from_backup, is_convincing, .. } = reading.table;
            // Formatting a whole disk leaves the backup of its GPT behind.
            let is_leftover = stands_alone && from_backup && !is_convincing;
            if !reading.recognised.is_empty() && !is_leftover {
                return Some(reading.table);
            } else if !is_convincing || fallback.is_some() {
                continue;
            }
            if !stands_alone {
                fallback = Some(reading.table);
            } else if at_start != Occupancy::Foreign && reading.end() <= self.device.size() {
                reading.table.doubt.get_or_insert(Doubt::Liveness);
                fallback = Some(reading.table);
            }
        }
        fallback
    }

    /// At most one GPT and one MBR, the likelier first.
    fn candidates(&self) -> Vec<Reading> {
        let stated = self.host.stated_sector_size();
        let (mut mbrs, gpts): (Vec<Reading>, Vec<Reading>) =
            super::readings_with(&**self.device, stated.or(self.native))
                .into_iter()
                .filter(|table| {
                    table.scheme == Scheme::Gpt || stated.is_none_or(|n| n == table.sector_size)
                })
                .map(|table| self.reading(table))
                .partition(|reading| reading.table.scheme == Scheme::Mbr);
        let expected = stated.or(self.native).unwrap_or(USUAL_SECTOR);
        mbrs.sort_by_key(|reading| reading.table.sector_size != expected);
        let mut mbrs = mbrs.into_iter();
        let mbr = match (mbrs.next(), mbrs.next()) {
            (Some(expected), Some(other)) => Some(self.weigh(expected, other)),
            (only, _) => only,
        };
        gpts.into_iter().chain(mbr).collect()
    }

    /// Chooses between two readings of one MBR. `expected` has the usual or the reported sector size.
    fn weigh(&self, mut expected: Reading, mut other: Reading) -> Reading {
        let size = self.device.size();
        let is_reported = self.native.is_some();
        let other_fits = other.end() <= size;
        let for_other = self.evidence(&other);
        let is_blank = for_other == Evidence::default();
        if is_blank && !expected.recognised.is_empty() {
            return expected;
        }
        let for_expected = self.evidence(&expected);
        let spans_disk = (size / 2..=size).contains(&expected.end());
        if for_other > for_expected && (other_fits || for_other.filled > 0 || !spans_disk) {
            let is_confirmed = other_fits && for_other.filled > for_expected.filled && !is_reported;
            other.table.doubt =
                Some(if is_confirmed { Doubt::SectorSizeFromVolumes } else { Doubt::SectorSize });
            return other;
        }
        let looks_intended = other.end() == size || other.is_aligned() && !expected.is_aligned();
        let is_tie = other_fits && for_other == for_expected && (!is_blank || looks_intended);
        if is_tie && !is_reported {
            expected.table.doubt = Some(Doubt::SectorSize);
        }
        expected
    }
}
