//! A table that can be changed. Everything else is written back as it was read: ids, names,
//! attributes, boot code, and fields that we do not know.

use std::ops::Range;
use std::{fmt, io};

use super::gpt::Gpt;
use super::mbr::Mbr;
use super::{Scheme, Sectors, Table};
use crate::device::{ByteOffset, Device, Watched};
use crate::error::{Error, Result};
use crate::text::human_size;

/// The thing that limits a partition's growth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Partition(u32),
    EndOfDisk,
    /// A part of the table, such as a backup GPT that is not at the end of the disk.
    Table,
    /// A partition that only the hybrid MBR lists.
    Hybrid,
    /// An MBR counts sectors in 32 bits.
    Addressing,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Partition(number) => write!(f, "partition {number}"),
            Self::EndOfDisk => f.write_str("the end of the disk"),
            Self::Table => f.write_str("a part of the partition table"),
            Self::Hybrid => f.write_str("a partition of the hybrid MBR"),
            Self::Addressing => f.write_str("the most that an MBR can describe"),
        }
    }
}

/// How far a partition can grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    /// The largest size in bytes. If something overlaps the partition, that is its present size.
    pub size: u64,
    pub obstacle: Obstacle,
}

/// The operations that differ between MBR and GPT. The [`Model`] checks the arguments.
pub(super) trait Editable {
    /// The sectors of a partition. `None` if it is missing or is an extended partition.
    fn span(&self, number: u32) -> Option<Sectors>;

    /// The ranges that a partition must not overlap, the clearest reason first.
    fn obstacles(&self, number: u32) -> Vec<(Sectors, Obstacle)>;

    fn set_partition_end(&mut self, number: u32, end: u64);

    fn least_disk_sectors(&self) -> u64;

    fn set_disk_sectors(&mut self, sectors: u64);

    /// Where the backup copy of the table will be, if the scheme has one.
    fn backup(&self) -> Option<Sectors> {
        None
    }

    /// Fails if the table would lie outside a disk of this size, or over anything else.
    fn check_layout(&self, _disk_sectors: u64) -> io::Result<()> {
        Ok(())
    }

    fn write(&mut self, device: &dyn Device) -> io::Result<()>;
}

/// Changes stay in memory until [`Model::write`].
pub struct Model {
    sector_size: u64,
    table: Box<dyn Editable>,
}

impl Model {
    /// `table` must have been read from `device`.
    pub fn load(device: &dyn Device, table: &Table) -> Result<Self> {
        // A record that cannot be read must not count as missing, or its partitions would be lost.
        match Watched::observe(device, |device| Self::load_readable(device, table)) {
            (_, Some(error)) => Err(Error::io("cannot read the partition table", error)),
            (model, None) => model,
        }
    }

    fn load_readable(device: &dyn Device, table: &Table) -> Result<Self> {
        let sector_size = table.sector_size;
        let damaged = || {
            Error::Invalid(
                "the primary partition table is damaged: repair it with gdisk or fdisk".into(),
            )
        };
        let table: Box<dyn Editable> = match table.scheme {
            Scheme::Mbr => Box::new(Mbr::load(device, sector_size).ok_or_else(damaged)?),
            Scheme::Gpt => {
                let gpt = Gpt::load(device, sector_size).ok_or_else(damaged)?;
                if let Some(at) = gpt.foreign_data(device).map_err(cannot_write)? {
                    return Err(Error::Invalid(format!(
                        "the primary GPT's entries hold other data at offset {at}, perhaps a boot \
                         loader, which writing the table would destroy: if it is only damage, \
                         repair the table with gdisk"
                    )));
                }
                Box::new(gpt)
            }
        };
        Ok(Self { sector_size, table })
    }

    fn span(&self, number: u32) -> Result<Sectors> {
        let missing = || Error::Invalid(format!("there is no partition {number} that holds data"));
        self.table.span(number).ok_or_else(missing)
    }

    fn in_bytes(&self, span: Sectors) -> Range<ByteOffset> {
        span.start.saturating_mul(self.sector_size)..span.end.saturating_mul(self.sector_size)
    }

    /// Where a partition lies.
    pub fn bytes(&self, number: u32) -> Result<Range<ByteOffset>> {
        self.span(number).map(|span| self.in_bytes(span))
    }

    /// Where [`Model::write`] puts the backup GPT.
    pub fn backup(&self) -> Option<Range<ByteOffset>> {
        self.table.backup().map(|span| self.in_bytes(span))
    }

    /// Fails if [`Model::write`] would refuse on a disk of `size` bytes.
    pub fn check_layout(&self, size: u64) -> Result<()> {
        self.table.check_layout(size / self.sector_size).map_err(cannot_write)
    }

    /// An extended partition grows with its logical ones, so it is no obstacle to them.
    pub fn limit(&self, number: u32) -> Result<Limit> {
        let own = self.span(number)?;
        let ahead = self.table.obstacles(number).into_iter().filter(|(span, _)| span.end > own.end);
        let nearest = ahead
            .map(|(span, obstacle)| (span.start.max(own.end), obstacle))
            .min_by_key(|(at, _)| *at);
        let (end, obstacle) = nearest.unwrap_or((own.end, Obstacle::EndOfDisk));
        Ok(Limit { size: (end - own.start).saturating_mul(self.sector_size), obstacle })
    }

    /// Moves the end of a partition. `size` is in bytes, and is rounded up to whole sectors.
    pub fn resize(&mut self, number: u32, size: u64) -> Result<()> {
        let start = self.span(number)?.start;
        let limit = self.limit(number)?;
        if size > limit.size {
            return Err(Error::Invalid(format!(
                "partition {number} cannot grow beyond {}, where it meets {}: `--size max` stops there",
                human_size(limit.size),
                limit.obstacle
            )));
        }
        self.table.set_partition_end(number, start + size.div_ceil(self.sector_size).max(1));
        Ok(())
    }

    /// The size in bytes of the smallest disk that holds the partitions and the table.
    pub fn least_disk_size(&self) -> u64 {
        self.table.least_disk_sectors().saturating_mul(self.sector_size)
    }

    /// Fits the table to a disk of `size` bytes, which moves a backup GPT to its end. Make the
    /// device larger before [`Model::write`], and smaller after it.
    pub fn set_disk_size(&mut self, size: u64) -> Result<()> {
        let least = self.least_disk_size();
        if size < least || least == u64::MAX {
            let (size, least) = (human_size(size), human_size(least));
            return Err(Error::Invalid(format!(
                "the partitions need a disk of {least}, not {size}"
            )));
        }
        self.table.set_disk_sectors(size / self.sector_size);
        Ok(())
    }

    /// Stores the changes durably. A power cut at any point leaves the old table or the new one.
    pub fn write(&mut self, device: &dyn Device) -> Result<()> {
        self.table.write(device).map_err(cannot_write)
    }
}

pub(super) fn cannot_write(error: io::Error) -> Error {
    Error::io("cannot write the partition table", error)
}
