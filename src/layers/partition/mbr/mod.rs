//! The master boot record, and the chain of logical partitions in an extended one.
//!
//! Section 5.2.1 of the UEFI specification defines the record:
//! <https://uefi.org/specs/UEFI/2.10/05_GUID_Partition_Table_Format.html#legacy-master-boot-record-mbr>.
//! A comment gives the specification's name of each field.

mod chs;
mod model;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

pub use model::{Mbr, PRIMARIES};

use super::{MAX_PARTITIONS, Partition, Scheme, Sectors, Table};
use crate::device::Device;

pub const PROTECTIVE: u8 = 0xee;
const EXTENDED: u8 = 0x05;
const BOOTABLE: u8 = 0x80;
const SIGNATURE: [u8; 2] = [0x55, 0xaa];
/// How much boot code a record holds.
pub const BOOT_CODE: usize = 440;

#[derive(Clone, Copy, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Entry {
    /// `BootIndicator`
    status: u8,
    /// `StartingCHS`
    first_chs: [u8; 3],
    /// `OSType`
    pub kind: u8,
    /// `EndingCHS`
    last_chs: [u8; 3],
    /// `StartingLBA`
    first: U32,
    /// `SizeInLBA`
    sectors: U32,
}

#[derive(Clone, PartialEq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Record {
    /// `BootCode`
    code: [u8; BOOT_CODE],
    /// `UniqueMBRDiskSignature`
    disk_id: U32,
    reserved: [u8; 2],
    /// `PartitionRecord`
    pub entries: [Entry; 4],
    signature: [u8; 2],
}

impl Record {
    /// A record with no entries. Code beyond [`BOOT_CODE`] bytes is left out.
    pub fn new(code: &[u8], disk_id: u32) -> Self {
        let mut record =
            Self { disk_id: disk_id.into(), signature: SIGNATURE, ..Self::new_zeroed() };
        record.code.iter_mut().zip(code).for_each(|(to, from)| *to = *from);
        record
    }

    pub fn read(device: &dyn Device, sector: u64, sector_size: u64) -> Option<Self> {
        let mut record = Self::new_zeroed();
        device.read_at(sector * sector_size, record.as_mut_bytes()).ok()?;
        (record.signature == SIGNATURE).then_some(record)
    }

    /// The slots of a record at `sector` that hold logical partitions.
    fn logical_slots(&self, sector: u64, disk_sectors: u64) -> impl Iterator<Item = usize> {
        (0..4).filter(move |slot| {
            let entry = &self.entries[*slot];
            // Some tools leave garbage in the last two slots.
            let is_real = *slot < 2 || entry.span(sector).end <= disk_sectors;
            entry.is_used() && !entry.is_extended() && is_real
        })
    }
}

impl Entry {
    /// An entry for `span` that counts from `base`. The numbers must fit in 32 bits.
    pub fn new(kind: u8, span: Sectors, base: u64) -> Self {
        let geometry = chs::Geometry::USUAL;
        Self {
            status: 0,
            first_chs: geometry.encode(span.start),
            kind,
            last_chs: geometry.encode(span.end - 1),
            first: ((span.start - base) as u32).into(),
            sectors: ((span.end - span.start) as u32).into(),
        }
    }

    /// `base` is the sector that the entry counts from.
    pub fn span(&self, base: u64) -> Sectors {
        let start = base + u64::from(self.first.get());
        start..start + u64::from(self.sectors.get())
    }

    /// Moves the ends as far as 32 bits allow, and keeps the entry's CHS geometry.
    pub fn set_span(&mut self, span: Sectors, base: u64) {
        let old = self.span(base);
        let known = [(old.start, self.first_chs), (old.end.saturating_sub(1), self.last_chs)];
        let geometry = chs::Geometry::matching(known);
        let clamp = |sectors: u64| u32::try_from(sectors).unwrap_or(u32::MAX);
        if span.start != old.start {
            self.first.set(clamp(span.start - base));
            self.first_chs = geometry.encode(span.start);
        }
        self.sectors.set(clamp(span.end - span.start));
        if span.end != old.end && self.last_chs != chs::UNKNOWN {
            self.last_chs = geometry.encode(span.end - 1);
        }
    }

    pub fn is_used(&self) -> bool {
        self.sectors.get() != 0
    }

    fn is_extended(&self) -> bool {
        self.is_used() && is_extended(self.kind)
    }

    /// `base` is the sector that the entry counts from.
    fn partition(&self, number: u32, base: u64, sector_size: u64) -> Partition {
        Partition {
            number,
            start: (base + u64::from(self.first.get())) * sector_size,
            size: u64::from(self.sectors.get()) * sector_size,
            kind: format!("{:02x}", self.kind),
            name: String::new(),
            uuid: String::new(),
            attributes: self.status.into(),
            is_container: self.is_extended(),
        }
    }
}

pub fn is_extended(kind: u8) -> bool {
    matches!(kind, EXTENDED | 0x0f | 0x85)
}

/// The length of the protective entry of a GPT, if there is one.
pub fn protected_sectors(device: &dyn Device) -> Option<u64> {
    let entry =
        Record::read(device, 0, 0)?.entries.into_iter().find(|entry| entry.kind == PROTECTIVE)?;
    Some(entry.sectors.get().into())
}

pub fn read(device: &dyn Device, sector_size: u64) -> Option<Table> {
    let Record { entries: primary, disk_id, .. } = Record::read(device, 0, sector_size)?;
    let mut partitions: Vec<Partition> = (1..)
        .zip(&primary)
        .filter(|(_, entry)| entry.is_used() && entry.kind != PROTECTIVE)
        .map(|(number, entry)| entry.partition(number, 0, sector_size))
        .collect();
    let is_convincing = primary.iter().all(|entry| matches!(entry.status, 0 | BOOTABLE))
        && partitions.iter().any(|partition| partition.start > 0);
    let logical = primary
        .iter()
        .filter(|entry| entry.is_extended())
        .flat_map(|extended| chain(device, extended.first.get().into(), sector_size))
        .flat_map(|(sector, record)| {
            let slots = record.logical_slots(sector, device.size() / sector_size);
            slots.map(|slot| (sector, record.entries[slot])).collect::<Vec<_>>()
        });
    partitions.extend(
        (5..)
            .zip(logical)
            .take(MAX_PARTITIONS)
            .map(|(number, (base, entry))| entry.partition(number, base, sector_size)),
    );
    for partition in &mut partitions {
        partition.uuid = format!("{:08x}-{:02x}", disk_id.get(), partition.number);
    }
    let table = Table {
        scheme: Scheme::Mbr,
        sector_size,
        disk_id: format!("{:#010x}", disk_id.get()),
        partitions,
        is_convincing,
        from_backup: false,
        doubt: None,
    };
    (!table.partitions.is_empty()).then_some(table)
}

/// The records in an extended partition, each with its sector. A loop ends the chain.
fn chain(device: &dyn Device, extended: u64, sector_size: u64) -> Vec<(u64, Record)> {
    let mut found: Vec<(u64, Record)> = Vec::new();
    let mut next = Some(extended);
    while let Some(sector) = next.filter(|at| *at != 0 && found.iter().all(|(seen, _)| seen != at))
        && found.len() < MAX_PARTITIONS
        && let Some(record) = Record::read(device, sector, sector_size)
    {
        let link = record.entries.iter().find(|entry| entry.is_extended());
        next = link.map(|link| link.span(extended).start);
        found.push((sector, record));
    }
    found
}

/// The sectors of the records in extended partitions.
pub fn footprint(device: &dyn Device, sector_size: u64) -> Vec<Sectors> {
    let entries =
        Record::read(device, 0, sector_size).into_iter().flat_map(|record| record.entries);
    entries
        .filter(Entry::is_extended)
        .flat_map(|extended| chain(device, extended.span(0).start, sector_size))
        .map(|(sector, _)| sector..sector + 1)
        .collect()
}

/// Some formatters put a table into a volume's boot sector, whose one entry is the volume itself.
/// This sets that entry's length, and leaves a sector without such a table unchanged.
pub fn resize_own_entry(boot_sector: &mut [u8], sectors: u64) {
    let Ok((mut record, _)) = Record::read_from_prefix(boot_sector) else { return };
    let [own, others @ ..] = &mut record.entries;
    if record.signature == SIGNATURE
        && matches!(own.status, 0 | BOOTABLE)
        && own.kind != 0
        && own.first.get() == 0
        && own.is_used()
        && others.iter().all(|entry| *entry == Entry::new_zeroed())
    {
        own.set_span(0..sectors, 0);
        boot_sector[..size_of::<Record>()].copy_from_slice(record.as_bytes());
    }
}
