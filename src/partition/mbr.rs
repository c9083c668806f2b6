//! The master boot record, and the chain of logical partitions in an extended one.

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::{MAX_PARTITIONS, Partition, Scheme, Table};
use crate::device::Device;

const PROTECTIVE: u8 = 0xee;

#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
struct Entry {
    status: u8,
    first_chs: [u8; 3],
    kind: u8,
    last_chs: [u8; 3],
    first: U32,
    sectors: U32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Record {
    code: [u8; 446],
    entries: [Entry; 4],
    signature: [u8; 2],
}

impl Entry {
    fn is_used(&self) -> bool {
        self.sectors.get() != 0
    }

    fn is_extended(&self) -> bool {
        self.is_used() && matches!(self.kind, 0x05 | 0x0f | 0x85)
    }

    /// `base` is the sector that the entry counts from.
    fn partition(&self, number: u32, base: u64, sector_size: u64) -> Partition {
        Partition {
            number,
            start: (base + u64::from(self.first.get())) * sector_size,
            size: u64::from(self.sectors.get()) * sector_size,
            kind: format!("{:02x}", self.kind),
            name: String::new(),
            is_container: self.is_extended(),
        }
    }
}

fn entries(device: &dyn Device, sector: u64, sector_size: u64) -> Option<[Entry; 4]> {
    let mut record = Record::new_zeroed();
    device.read_at(sector * sector_size, record.as_mut_bytes()).ok()?;
    (record.signature == [0x55, 0xaa]).then_some(record.entries)
}

/// The length of the entry that stands in for a GPT, if there is one.
pub fn protected_sectors(device: &dyn Device) -> Option<u64> {
    let entry = entries(device, 0, 0)?.into_iter().find(|entry| entry.kind == PROTECTIVE)?;
    Some(entry.sectors.get().into())
}

pub fn read(device: &dyn Device, sector_size: u64) -> Option<Table> {
    let primary = entries(device, 0, sector_size)?;
    let mut partitions: Vec<Partition> = (1..)
        .zip(&primary)
        .filter(|(_, entry)| entry.is_used() && entry.kind != PROTECTIVE)
        .map(|(number, entry)| entry.partition(number, 0, sector_size))
        .collect();
    let is_convincing = primary.iter().all(|entry| matches!(entry.status, 0 | 0x80))
        && partitions.iter().any(|partition| partition.start > 0);
    let logical = primary
        .iter()
        .filter(|entry| entry.is_extended())
        .flat_map(|extended| chain(device, extended.first.get().into(), sector_size));
    partitions.extend(
        (5..)
            .zip(logical)
            .take(MAX_PARTITIONS)
            .map(|(number, (base, entry))| entry.partition(number, base, sector_size)),
    );
    let table =
        Table { scheme: Scheme::Mbr, sector_size, partitions, is_convincing, from_backup: false };
    (!table.partitions.is_empty()).then_some(table)
}

/// The logical partitions, each with the sector of its record. A loop ends the chain.
fn chain(device: &dyn Device, extended: u64, sector_size: u64) -> Vec<(u64, Entry)> {
    let (mut found, mut seen) = (Vec::new(), vec![0]);
    let mut next = Some(extended);
    while let Some(sector) = next.filter(|at| !seen.contains(at) && seen.len() <= MAX_PARTITIONS) {
        seen.push(sector);
        let Some(record) = entries(device, sector, sector_size) else { break };
        let link = record.iter().find(|entry| entry.is_extended());
        next = link.map(|link| extended + u64::from(link.first.get()));
        // Some tools leave rubbish in the last two slots.
        let is_real = |slot: usize, entry: &Entry| {
            let end = sector + u64::from(entry.first.get()) + u64::from(entry.sectors.get());
            slot < 2 || end * sector_size <= device.size()
        };
        for (slot, entry) in record.into_iter().enumerate() {
            if entry.is_used() && !entry.is_extended() && is_real(slot, &entry) {
                found.push((sector, entry));
            }
        }
    }
    found
}
