//! An MBR with its extended records, each kept byte for byte.

use std::io;

use zerocopy::IntoBytes;

use super::{BOOTABLE, EXTENDED, Entry, Record, chain};
use crate::device::Device;
use crate::layers::partition::model::{Editable, Obstacle};
use crate::layers::partition::new::{NewDisk, NewPartition};
use crate::layers::partition::{MAX_PARTITIONS, Sectors};

/// How many entries the first record has.
pub const PRIMARIES: usize = 4;
/// How far before a logical partition its record goes, if there is space.
const RECORD_LEAD: u64 = 1 << 20;

/// An entry: the index of its record, and its slot there.
#[derive(Clone, Copy, PartialEq)]
struct Slot(usize, usize);

struct Listed {
    number: u32,
    slot: Slot,
    /// For a logical partition, the extended one.
    container: Option<Slot>,
}

pub struct Mbr {
    sector_size: u64,
    disk_sectors: u64,
    /// The records, each with its sector. The first is the MBR itself.
    records: Vec<(u64, Record)>,
    listed: Vec<Listed>,
    /// The indexes of the records to write, in a safe order.
    changed: Vec<usize>,
}

impl Mbr {
    pub fn load(device: &dyn Device, sector_size: u64) -> Option<Self> {
        let first = Record::read(device, 0, sector_size)?;
        let disk_sectors = device.size() / sector_size;
        let used: Vec<usize> =
            (0..PRIMARIES).filter(|slot| first.entries[*slot].is_used()).collect();
        let primary = |slot: &usize| Listed {
            number: *slot as u32 + 1,
            slot: Slot(0, *slot),
            container: None,
        };
        let mut listed: Vec<Listed> = used.iter().map(primary).collect();
        let mut records = vec![(0, first.clone())];
        let mut numbers = (5..).take(MAX_PARTITIONS);
        for outer in used.into_iter().filter(|slot| first.entries[*slot].is_extended()) {
            for (sector, record) in chain(device, first.entries[outer].span(0).start, sector_size) {
                for (slot, number) in record.logical_slots(sector, disk_sectors).zip(&mut numbers) {
                    let slot = Slot(records.len(), slot);
                    let container = Some(Slot(0, outer));
                    listed.push(Listed { number, slot, container });
                }
                records.push((sector, record));
            }
        }
        Some(Self { sector_size, disk_sectors, records, listed, changed: Vec::new() })
    }

    /// Writes a new table. With more than four partitions, the fourth and later are logical.
    pub fn create(disk: &NewDisk<'_>, device: &dyn Device) -> io::Result<()> {
        let unit = disk.sector_size;
        let entry = |new: &NewPartition, base| Entry {
            status: if new.is_bootable { BOOTABLE } else { 0 },
            ..Entry::new(new.kind.byte().unwrap_or_default(), new.span(unit), base)
        };
        let (primary, logical) =
            disk.partitions.split_at(disk.scheme.primaries(disk.partitions.len()));
        let mut first = Record::new(disk.boot_code, disk.id.as_fields().0);
        primary.iter().for_each(|new| first.entries[new.number - 1] = entry(new, 0));
        let mut end = primary.iter().map(|new| new.span(unit).end).max().unwrap_or(1);
        let mut with_record = |new: &NewPartition| {
            let span = new.span(unit);
            let free = std::mem::replace(&mut end, span.end);
            span.start.saturating_sub(RECORD_LEAD / unit).max(free)..span.end
        };
        let spans: Vec<Sectors> = logical.iter().map(&mut with_record).collect();
        if let Some(outer) = spans.first().map(|span| span.start..end) {
            for (index, (new, span)) in logical.iter().zip(&spans).enumerate() {
                let mut record = Record::new(&[], 0);
                record.entries[0] = entry(new, span.start);
                if let Some(next) = spans.get(index + 1) {
                    record.entries[1] = Entry::new(EXTENDED, next.clone(), outer.start);
                }
                device.write_at(span.start * unit, record.as_bytes())?;
            }
            first.entries[PRIMARIES - 1] = Entry::new(EXTENDED, outer, 0);
        }
        device.write_at(0, first.as_bytes())
    }

    fn find(&self, number: u32) -> Option<&Listed> {
        self.listed.iter().find(|listed| listed.number == number)
    }

    fn entry(&self, Slot(record, slot): Slot) -> &Entry {
        &self.records[record].1.entries[slot]
    }

    fn span_of(&self, slot: Slot) -> Sectors {
        self.entry(slot).span(self.records[slot.0].0)
    }

    /// `base` is the sector that the entry counts from.
    fn set_end(&mut self, Slot(record, slot): Slot, base: u64, end: u64) {
        let entry = &mut self.records[record].1.entries[slot];
        entry.set_span(entry.span(base).start..end, base);
        self.changed.push(record);
    }
}

impl Editable for Mbr {
    fn span(&self, number: u32) -> Option<Sectors> {
        let slot = self.find(number)?.slot;
        (!self.entry(slot).is_extended()).then(|| self.span_of(slot))
    }

    fn obstacles(&self, number: u32) -> Vec<(Sectors, Obstacle)> {
        let Some(own) = self.find(number) else { return Vec::new() };
        let others = self
            .listed
            .iter()
            .filter(|other| other.slot != own.slot && Some(other.slot) != own.container);
        let mut found: Vec<_> = others
            .map(|other| (self.span_of(other.slot), Obstacle::Partition(other.number)))
            .collect();
        for (index, (sector, _)) in self.records.iter().enumerate().skip(1) {
            let owner = self.listed.iter().find(|listed| listed.slot.0 == index);
            let obstacle = owner.map_or(Obstacle::Table, |owner| Obstacle::Partition(owner.number));
            found.push((*sector..sector + 1, obstacle));
        }
        let outer = self.span_of(own.container.unwrap_or(own.slot));
        found.push((outer.start + u64::from(u32::MAX)..u64::MAX, Obstacle::Addressing));
        found.push((self.disk_sectors..u64::MAX, Obstacle::EndOfDisk));
        found
    }

    fn set_partition_end(&mut self, number: u32, end: u64) {
        let Some(&Listed { slot, container, .. }) = self.find(number) else { return };
        let own_sector = self.records[slot.0].0;
        let old_end = self.span_of(slot).end;
        // Growing changes the extended partition, then the link to the record, then the entry.
        // Shrinking goes in reverse, so that each always lies within the one before.
        let mut steps = Vec::new();
        if let Some(container) = container {
            let outer = self.span_of(container);
            let others = self
                .listed
                .iter()
                .filter(|other| other.container == Some(container) && other.slot != slot);
            let ends = others.map(|other| self.span_of(other.slot).end);
            let needed = ends
                .chain(self.records.iter().map(|(at, _)| at + 1).filter(|at| outer.contains(at)))
                .fold(end, u64::max);
            if end > outer.end || old_end == outer.end {
                steps.push((container, 0, needed));
            }
            let links = (0..PRIMARIES).map(|at| Slot(slot.0 - 1, at)).filter(|link| link.0 > 0);
            for link in links.filter(|link| self.entry(*link).is_extended()) {
                let linked = self.entry(link).span(outer.start);
                if linked.start == own_sector && (end > linked.end || old_end == linked.end) {
                    steps.push((link, outer.start, end));
                }
            }
        }
        steps.push((slot, own_sector, end));
        if end < old_end {
            steps.reverse();
        }
        steps.into_iter().for_each(|(slot, base, end)| self.set_end(slot, base, end));
    }

    fn least_disk_sectors(&self) -> u64 {
        let ends = self.listed.iter().map(|listed| self.span_of(listed.slot).end);
        ends.chain(self.records.iter().map(|(sector, _)| sector + 1)).max().unwrap_or(1)
    }

    fn set_disk_sectors(&mut self, sectors: u64) {
        self.disk_sectors = sectors;
    }

    fn write(&mut self, device: &dyn Device) -> io::Result<()> {
        for index in std::mem::take(&mut self.changed) {
            let (sector, record) = &self.records[index];
            device.write_at(sector * self.sector_size, record.as_bytes())?;
            device.barrier()?;
        }
        Ok(())
    }
}
