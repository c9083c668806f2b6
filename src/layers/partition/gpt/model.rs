//! A GPT with its protective or hybrid MBR, each kept byte for byte.

use std::io;

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::{Entry, Header, SIGNATURE, backup_entries, header, headers, raw_array};
use crate::device::{ByteOffset, Device, is_zero};
use crate::layers::partition::Sectors;
use crate::layers::partition::mbr::{self, PROTECTIVE, Record};
use crate::layers::partition::model::{Editable, Obstacle};
use crate::layers::partition::new::{GPT_ENTRIES, NewDisk};

const REVISION: u32 = 0x0001_0000;
/// The attribute that marks the partition from which a BIOS's boot code starts.
const LEGACY_BOOTABLE: u64 = 1 << 2;
const NEW_ARRAY_BYTES: usize = GPT_ENTRIES * size_of::<Entry>();

/// The size of one copy of a new table: its header and its entries.
pub fn table_bytes(sector_size: u64) -> u64 {
    sector_size + (NEW_ARRAY_BYTES as u64).next_multiple_of(sector_size)
}

pub struct Gpt {
    sector_size: u64,
    disk_sectors: u64,
    mbr: Option<Record>,
    /// The primary header, with the fields of the valid copy.
    header: Header,
    /// The rest of the header's sector, after the known fields.
    header_rest: Vec<u8>,
    array: Vec<u8>,
    backup_array: u64,
    /// Where the backup header is on the device.
    stored_backup: Option<u64>,
}

impl Gpt {
    /// Returns `None` without a valid primary header, because only that says where the primary
    /// entries belong.
    pub fn load(device: &dyn Device, sector_size: u64) -> Option<Self> {
        let primary = header(device, 1, sector_size)?;
        let mut copies = headers(device, sector_size, mbr::protected_sectors(device));
        let (valid, array) = copies
            .find_map(|copy| raw_array(device, &copy, sector_size).map(|array| (copy, array)))?;
        let own = valid.own_sector.get();
        let mut header_rest = vec![0; sector_size as usize - size_of::<Header>()];
        device.read_at(own * sector_size + size_of::<Header>() as u64, &mut header_rest).ok()?;
        let backup_sector = if own == 1 { primary.other_sector.get() } else { own };
        let backup = header(device, backup_sector, sector_size).filter(|_| backup_sector > 1);
        let usual_place = backup_sector.saturating_sub((array.len() as u64).div_ceil(sector_size));
        Some(Self {
            sector_size,
            disk_sectors: device.size() / sector_size,
            mbr: Record::read(device, 0, sector_size),
            header: Header {
                own_sector: 1.into(),
                other_sector: backup_sector.into(),
                array_sector: primary.array_sector,
                ..valid
            },
            header_rest,
            array,
            backup_array: backup.as_ref().map_or(usual_place, |backup| backup.array_sector.get()),
            stored_backup: backup.map(|_| backup_sector),
        })
    }

    /// Writes a new table that spans the device.
    pub fn create(disk: &NewDisk<'_>, device: &dyn Device) -> io::Result<()> {
        let unit = disk.sector_size;
        let sectors = device.size() / unit;
        let mut array = vec![0; NEW_ARRAY_BYTES];
        for new in disk.partitions {
            let mut entry = Entry {
                kind: new.kind.guid().unwrap_or_default().to_bytes_le(),
                guid: new.id.to_bytes_le(),
                first: new.span(unit).start.into(),
                last: (new.span(unit).end - 1).into(),
                attributes: (new.attributes | if new.is_bootable { LEGACY_BOOTABLE } else { 0 })
                    .into(),
                ..Entry::new_zeroed()
            };
            entry.name.iter_mut().zip(new.name.encode_utf16()).for_each(|(to, unit)| to.set(unit));
            let slot = &mut array[(new.number - 1) * size_of::<Entry>()..][..size_of::<Entry>()];
            slot.copy_from_slice(entry.as_bytes());
        }
        let array_sector = disk.entries_start / unit;
        let mut mbr = Record::new(disk.boot_code, 0);
        mbr.entries[0] = mbr::Entry::new(PROTECTIVE, 1..sectors.min(1 << 32), 0);
        let header = Header {
            signature: SIGNATURE,
            revision: REVISION.into(),
            len: (size_of::<Header>() as u32).into(),
            own_sector: 1.into(),
            first_usable: (array_sector + (NEW_ARRAY_BYTES as u64).div_ceil(unit)).into(),
            disk_guid: disk.id.to_bytes_le(),
            array_sector: array_sector.into(),
            entries: (GPT_ENTRIES as u32).into(),
            entry_len: (size_of::<Entry>() as u32).into(),
            ..Header::new_zeroed()
        };
        let mut gpt = Self {
            sector_size: unit,
            disk_sectors: sectors,
            mbr: Some(mbr),
            header,
            header_rest: vec![0; unit as usize - size_of::<Header>()],
            array,
            backup_array: 0,
            stored_backup: None,
        };
        gpt.place_backup(sectors);
        gpt.write(device)
    }

    fn array_sectors(&self) -> u64 {
        (self.array.len() as u64).div_ceil(self.sector_size)
    }

    fn place_backup(&mut self, disk_sectors: u64) {
        self.header.other_sector.set(disk_sectors - 1);
        self.backup_array = disk_sectors - 1 - self.array_sectors();
        self.header.last_usable.set(self.backup_array - 1);
    }

    fn partitions(&self) -> impl Iterator<Item = (u32, Sectors)> {
        let raw = self.array.chunks_exact(self.header.entry_len.get() as usize);
        (1..).zip(raw).filter_map(|(number, raw)| {
            let (entry, _) = Entry::ref_from_prefix(raw).ok()?;
            let span = entry.first.get()..entry.last.get().saturating_add(1);
            (entry.kind != [0; 16] && !span.is_empty()).then_some((number, span))
        })
    }

    /// The partitions of a hybrid MBR.
    fn hybrids(&self) -> impl Iterator<Item = Sectors> {
        let entries = self.mbr.iter().flat_map(|mbr| &mbr.entries);
        entries
            .filter(|entry| entry.is_used() && entry.kind != PROTECTIVE)
            .map(|entry| entry.span(0))
    }

    fn mbr_entries(&mut self) -> impl Iterator<Item = &mut mbr::Entry> {
        self.mbr.iter_mut().flat_map(|mbr| &mut mbr.entries).filter(|entry| entry.is_used())
    }

    /// Whether an entry of a hybrid MBR stands for partition `number`. Its length may differ,
    /// because the two tables cannot be written at once.
    fn is_mirror(&self, hybrid: &Sectors, number: u32) -> bool {
        let overlaps = |span: &Sectors| span.start < hybrid.end && hybrid.start < span.end;
        self.span(number).is_some_and(|own| own.start == hybrid.start)
            && self.partitions().all(|(other, span)| other == number || !overlaps(&span))
    }

    /// The first offset at which the primary entries hold something that is not ours to overwrite.
    /// Zeros are no loss, and an interrupted write leaves entries that differ only in their ends.
    pub fn foreign_data(&self, device: &dyn Device) -> io::Result<Option<ByteOffset>> {
        const LAST: usize = std::mem::offset_of!(Entry, last);
        let start = self.header.array_sector.get().saturating_mul(self.sector_size);
        let mut stored = vec![0; self.array.len()];
        device.read_at(start, &mut stored)?;
        let entry_len = self.header.entry_len.get() as usize;
        let mut pairs = stored.chunks(entry_len).zip(self.array.chunks(entry_len));
        let index = pairs.position(|(stored, valid)| {
            let is_same =
                stored[..LAST] == valid[..LAST] && stored[LAST + 8..] == valid[LAST + 8..];
            !is_same && !is_zero(stored)
        });
        Ok(index.map(|index| start + (index * entry_len) as u64))
    }

    fn write_header(&self, device: &dyn Device, mut header: Header) -> io::Result<()> {
        header.array_checksum.set(crc32fast::hash(&self.array));
        header.checksum.set(0);
        let unsummed = [header.as_bytes(), &self.header_rest].concat();
        header.checksum.set(crc32fast::hash(&unsummed[..header.len.get() as usize]));
        let bytes = [header.as_bytes(), &self.header_rest].concat();
        device.write_at(header.own_sector.get() * self.sector_size, &bytes)
    }

    fn write_backup(&self, device: &dyn Device) -> io::Result<()> {
        device.write_at(self.backup_array * self.sector_size, &self.array)?;
        let header = Header {
            own_sector: self.header.other_sector,
            other_sector: self.header.own_sector,
            array_sector: self.backup_array.into(),
            ..self.header.clone()
        };
        self.write_header(device, header)?;
        device.barrier()
    }

    /// The header goes first. Until the entries match it, readers follow it to the new backup.
    fn write_primary(&self, device: &dyn Device) -> io::Result<()> {
        self.write_header(device, self.header.clone())?;
        device.barrier()?;
        device.write_at(self.header.array_sector.get() * self.sector_size, &self.array)?;
        device.barrier()
    }

    /// Erases an old backup, so that its entries do not later pass for someone's data.
    fn erase_backup(&self, device: &dyn Device, old: &Header) -> io::Result<()> {
        let own = old.own_sector.get();
        let entries = backup_entries(device, old, self.sector_size).unwrap_or_default();
        let new = self.backup().unwrap_or_default();
        let zeros = vec![0; self.sector_size as usize];
        entries
            .chain([own])
            .filter(|sector| !new.contains(sector))
            .try_for_each(|sector| device.write_at(sector * self.sector_size, &zeros))
    }

    /// Restores damaged primary entries from the backup, before the backup is overwritten.
    fn repair_primary(device: &dyn Device, sector_size: u64) -> io::Result<()> {
        let is_damaged = |primary: Header| raw_array(device, &primary, sector_size).is_none();
        match header(device, 1, sector_size)
            .is_some_and(is_damaged)
            .then(|| Self::load(device, sector_size))
            .flatten()
        {
            Some(stored) => {
                stored.check_layout(device.size() / sector_size)?;
                stored.write_primary(device)
            }
            None => Ok(()),
        }
    }
}

impl Editable for Gpt {
    fn span(&self, number: u32) -> Option<Sectors> {
        self.partitions().find(|(own, _)| *own == number).map(|(_, span)| span)
    }

    fn obstacles(&self, number: u32) -> Vec<(Sectors, Obstacle)> {
        let others = self.partitions().filter(|(other, _)| *other != number);
        let mut found: Vec<_> =
            others.map(|(other, span)| (span, Obstacle::Partition(other))).collect();
        for span in self.hybrids() {
            found.push(match self.is_mirror(&span, number) {
                true => (span.start + u64::from(u32::MAX)..u64::MAX, Obstacle::Addressing),
                false => (span, Obstacle::Hybrid),
            });
        }
        let end = self.header.last_usable.get().saturating_add(1).min(self.backup_array);
        let is_at_end = self.header.other_sector.get() >= self.disk_sectors.saturating_sub(1);
        found.push((end..u64::MAX, if is_at_end { Obstacle::EndOfDisk } else { Obstacle::Table }));
        found.push((self.disk_sectors..u64::MAX, Obstacle::EndOfDisk));
        found
    }

    fn set_partition_end(&mut self, number: u32, end: u64) {
        let Some(old) = self.span(number) else { return };
        let mirror = self.hybrids().find(|span| self.is_mirror(span, number));
        let at = (number - 1) as usize * self.header.entry_len.get() as usize;
        if let Ok((entry, _)) = Entry::mut_from_prefix(&mut self.array[at..]) {
            entry.last.set(end - 1);
        }
        let Some(mirror) = mirror else { return };
        for entry in self.mbr_entries() {
            let span = entry.span(0);
            if span == mirror && entry.kind != PROTECTIVE {
                entry.set_span(old.start..end, 0);
            } else if entry.kind == PROTECTIVE && (mirror.end..end).contains(&span.start) {
                // A second protective entry, which covers the space after the partition.
                match end < span.end && end <= u64::from(u32::MAX) {
                    true => entry.set_span(end..span.end, 0),
                    false => entry.zero(),
                }
            }
        }
    }

    fn least_disk_sectors(&self) -> u64 {
        let ends =
            self.partitions().map(|(_, span)| span).chain(self.hybrids()).map(|span| span.end);
        let array_end = self.header.array_sector.get().saturating_add(self.array_sectors());
        let end = ends.fold(array_end.max(self.header.first_usable.get()).max(2), u64::max);
        end.saturating_add(self.array_sectors() + 1)
    }

    fn set_disk_sectors(&mut self, sectors: u64) {
        let old_end = self.header.other_sector.get().saturating_add(1);
        self.disk_sectors = sectors;
        if sectors != old_end {
            self.place_backup(sectors);
        }
        // The MBR is written last, so after an interruption it may still describe the old disk.
        let is_hybrid = self.hybrids().next().is_some();
        for entry in self.mbr_entries().filter(|entry| entry.kind == PROTECTIVE) {
            let span = entry.span(0);
            // Windows writes the largest count whatever the disk's size.
            let is_unbounded = span.end - span.start == u64::from(u32::MAX) && old_end < span.end;
            if span.start >= sectors {
                entry.zero();
            } else if !is_unbounded && (!is_hybrid || span.end >= old_end.min(sectors)) {
                entry.set_span(span.start..sectors, 0);
            }
        }
    }

    fn backup(&self) -> Option<Sectors> {
        Some(self.backup_array..self.header.other_sector.get().saturating_add(1))
    }

    fn check_layout(&self, disk_sectors: u64) -> io::Result<()> {
        let array = |start: u64| start..start.saturating_add(self.array_sectors());
        let backup = self.header.other_sector.get();
        let own = [
            0..2,
            array(self.header.array_sector.get()),
            array(self.backup_array),
            backup..backup.saturating_add(1),
        ];
        let is_in_order = own.windows(2).all(|pair| pair[0].end <= pair[1].start);
        let is_hit =
            |span: Sectors| own.iter().any(|own| own.start < span.end && span.start < own.end);
        if backup >= disk_sectors {
            Err(io::Error::other(
                "the backup GPT belongs past the end of the disk: move it with `sgdisk -e`",
            ))
        } else if !is_in_order || self.partitions().any(|(_, span)| is_hit(span)) {
            Err(io::Error::other("the GPT overlaps itself or a partition: repair it with gdisk"))
        } else {
            Ok(())
        }
    }

    /// The primary copy is valid while the backup is written, and the reverse.
    fn write(&mut self, device: &dyn Device) -> io::Result<()> {
        self.check_layout(device.size() / self.sector_size)?;
        Self::repair_primary(device, self.sector_size)?;
        self.write_backup(device)?;
        self.write_primary(device)?;
        if let Some(mbr) = &self.mbr {
            device.write_at(0, mbr.as_bytes())?;
        }
        let backup = self.header.other_sector.get();
        let stale = self.stored_backup.replace(backup).filter(|old| *old != backup);
        if let Some(stale) = stale.and_then(|sector| header(device, sector, self.sector_size)) {
            self.erase_backup(device, &stale)?;
        }
        device.barrier()
    }
}
