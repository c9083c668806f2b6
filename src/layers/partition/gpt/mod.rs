//! The GUID partition table, from its primary copy or else its backup.
//!
//! Chapter 5 of the UEFI specification defines it:
//! <https://uefi.org/specs/UEFI/2.10/05_GUID_Partition_Table_Format.html>.
//! A comment gives the specification's name of each field whose name differs here.

mod model;

use uuid::Uuid;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

pub use model::{Gpt, table_bytes};

use super::{MAX_PARTITIONS, Partition, Scheme, Sectors, Table};
use crate::device::{ByteOffset, Device};

const SIGNATURE: [u8; 8] = *b"EFI PART";
const MAX_ARRAY_BYTES: u64 = 4 << 20;

#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    signature: [u8; 8],
    revision: U32,
    /// `HeaderSize`
    len: U32,
    /// `HeaderCRC32`
    checksum: U32,
    reserved: U32,
    /// `MyLBA`
    own_sector: U64,
    /// `AlternateLBA`
    other_sector: U64,
    /// `FirstUsableLBA`
    first_usable: U64,
    /// `LastUsableLBA`
    last_usable: U64,
    /// `DiskGUID`
    disk_guid: [u8; 16],
    /// `PartitionEntryLBA`
    array_sector: U64,
    /// `NumberOfPartitionEntries`
    entries: U32,
    /// `SizeOfPartitionEntry`
    entry_len: U32,
    /// `PartitionEntryArrayCRC32`
    array_checksum: U32,
}

#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Entry {
    /// `PartitionTypeGUID`
    kind: [u8; 16],
    /// `UniquePartitionGUID`
    guid: [u8; 16],
    /// `StartingLBA`
    first: U64,
    /// `EndingLBA`
    last: U64,
    attributes: U64,
    /// `PartitionName`
    name: [U16; 36],
}

/// The valid headers, the primary first. `protected` is the length of the protective MBR entry,
/// which ends at the backup even if the image was copied to a larger disk.
fn headers(
    device: &dyn Device,
    sector_size: u64,
    protected: Option<u64>,
) -> impl Iterator<Item = Header> {
    let last = (device.size() / sector_size).checked_sub(1);
    let named = header(device, 1, sector_size).map(|primary| primary.other_sector.get());
    [Some(1), named, last, protected]
        .into_iter()
        .flatten()
        .filter_map(move |sector| header(device, sector, sector_size))
}

pub fn read(device: &dyn Device, sector_size: u64, protected: Option<u64>) -> Option<Table> {
    let mut headers = headers(device, sector_size, protected);
    headers.find_map(|header| table(device, &header, sector_size, protected.is_some()))
}

/// The table of a backup header at byte `at`, wherever on the disk that is. `sector` was read there.
pub fn backup_at(device: &dyn Device, at: ByteOffset, sector: &[u8]) -> Option<Table> {
    if !sector.starts_with(&SIGNATURE) {
        return None;
    }
    [512, 4096, 2048, 1024].into_iter().find_map(|sector_size| {
        let table =
            table(device, &header(device, at / sector_size, sector_size)?, sector_size, false);
        table.filter(|table| table.from_backup)
    })
}

fn table(
    device: &dyn Device,
    header: &Header,
    sector_size: u64,
    is_convincing: bool,
) -> Option<Table> {
    Some(Table {
        scheme: Scheme::Gpt,
        sector_size,
        disk_id: format!("{:X}", Uuid::from_bytes_le(header.disk_guid)),
        partitions: array(device, header, sector_size)?,
        is_convincing,
        from_backup: header.own_sector.get() != 1,
        doubt: None,
    })
}

fn header(device: &dyn Device, sector: u64, sector_size: u64) -> Option<Header> {
    let mut bytes = vec![0; sector_size as usize];
    device.read_at(sector.checked_mul(sector_size)?, &mut bytes).ok()?;
    let (header, _) = Header::read_from_prefix(&bytes).ok()?;
    bytes[std::mem::offset_of!(Header, checksum)..][..4].fill(0);
    let covered = bytes.get(..header.len.get() as usize)?;
    let is_valid = header.signature == SIGNATURE
        && covered.len() >= size_of::<Header>()
        && header.own_sector.get() == sector
        && header.checksum.get() == crc32fast::hash(covered);
    is_valid.then_some(header)
}

/// The entries as they are stored, if their checksum is right.
fn raw_array(device: &dyn Device, header: &Header, sector_size: u64) -> Option<Vec<u8>> {
    let entry_len = header.entry_len.get() as usize;
    let len = u64::from(header.entries.get()) * entry_len as u64;
    if entry_len < size_of::<Entry>() || len > MAX_ARRAY_BYTES {
        return None;
    }
    let mut bytes = vec![0; len as usize];
    device.read_at(header.array_sector.get().checked_mul(sector_size)?, &mut bytes).ok()?;
    (header.array_checksum.get() == crc32fast::hash(&bytes)).then_some(bytes)
}

fn array(device: &dyn Device, header: &Header, sector_size: u64) -> Option<Vec<Partition>> {
    let bytes = raw_array(device, header, sector_size)?;
    let entry_len = header.entry_len.get() as usize;
    let partitions = (1..).zip(bytes.chunks_exact(entry_len)).filter_map(|(number, raw)| {
        let (entry, _) = Entry::read_from_prefix(raw).ok()?;
        let sectors = entry.last.get().checked_sub(entry.first.get())?.checked_add(1)?;
        // The partition's end must fit in 64 bits too.
        entry.last.get().checked_add(1)?.checked_mul(sector_size)?;
        let name: Vec<u16> =
            entry.name.iter().map(|unit| unit.get()).take_while(|unit| *unit != 0).collect();
        (entry.kind != [0; 16]).then_some(Partition {
            number,
            start: entry.first.get().checked_mul(sector_size)?,
            size: sectors.checked_mul(sector_size)?,
            kind: format!("{:X}", Uuid::from_bytes_le(entry.kind)),
            name: String::from_utf16_lossy(&name),
            uuid: Uuid::from_bytes_le(entry.guid).to_string(),
            attributes: entry.attributes.get(),
            is_container: false,
        })
    });
    Some(partitions.take(MAX_PARTITIONS).collect())
}

/// The sectors that hold the table or are reserved for it, according to its headers.
pub fn footprint(device: &dyn Device, sector_size: u64, protected: Option<u64>) -> Vec<Sectors> {
    let mut taken = Vec::new();
    for header in headers(device, sector_size, protected) {
        let bytes = u64::from(header.entries.get()) * u64::from(header.entry_len.get());
        let own = header.own_sector.get();
        let array = header.array_sector.get();
        taken.push(own..own + 1);
        taken.push(array..array.saturating_add(bytes.div_ceil(sector_size)));
        let backup = own.max(header.other_sector.get());
        taken.push(header.last_usable.get().saturating_add(1)..backup.saturating_add(1));
    }
    taken
}

/// The sectors of a backup's entries, if they are valid and lie where no partition can.
fn backup_entries(device: &dyn Device, header: &Header, sector_size: u64) -> Option<Sectors> {
    let len = raw_array(device, header, sector_size)?.len() as u64;
    let start = header.array_sector.get();
    let end = start + len.div_ceil(sector_size);
    (header.last_usable.get() < start && end <= header.own_sector.get()).then_some(start..end)
}

/// If byte `at` is in the entries or the header of a backup GPT, returns where that part ends.
/// The backup may be an old one: `sgdisk -e` and others leave it behind when a disk grows.
pub fn end_of_backup(device: &dyn Device, at: ByteOffset) -> Option<ByteOffset> {
    /// The entries usually end at the header, but gdisk may put them 1 MiB before it.
    const REACH: u64 = 1 << 20;
    [512, 4096, 2048, 1024].into_iter().find_map(|sector_size| {
        let sector = at / sector_size;
        let candidates = sector..=sector + REACH / sector_size;
        let headers = candidates.filter_map(|sector| header(device, sector, sector_size));
        let mut parts = headers.flat_map(|header| {
            let own = header.own_sector.get();
            [Some(own..own + 1), backup_entries(device, &header, sector_size)]
        });
        parts
            .find_map(|part| part.filter(|part| part.contains(&sector)))
            .map(|part| part.end * sector_size)
    })
}
