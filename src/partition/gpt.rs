//! The GUID partition table, from its primary copy or else its backup.

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::{MAX_PARTITIONS, Partition, Scheme, Table};
use crate::device::Device;

const MAX_ARRAY_BYTES: u64 = 4 << 20;

#[derive(FromBytes)]
#[repr(C)]
struct Header {
    signature: [u8; 8],
    revision: U32,
    len: U32,
    checksum: U32,
    reserved: U32,
    own_sector: U64,
    other_sector: U64,
    usable: [U64; 2],
    disk_guid: [u8; 16],
    array_sector: U64,
    entries: U32,
    entry_len: U32,
    array_checksum: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct Entry {
    kind: [u8; 16],
    guid: [u8; 16],
    first: U64,
    last: U64,
    attributes: U64,
    name: [U16; 36],
}

/// `protected` is the length of the protective MBR entry. It ends at the backup even if the
/// image was copied to a larger disk.
pub fn read(device: &dyn Device, sector_size: u64, protected: Option<u64>) -> Option<Table> {
    let last = (device.size() / sector_size).checked_sub(1);
    let named = header(device, 1, sector_size).map(|primary| primary.other_sector.get());
    [Some(1), named, last, protected].into_iter().flatten().find_map(|sector| {
        let partitions = array(device, &header(device, sector, sector_size)?, sector_size)?;
        let (is_convincing, from_backup) = (protected.is_some(), sector != 1);
        Some(Table { scheme: Scheme::Gpt, sector_size, partitions, is_convincing, from_backup })
    })
}

fn header(device: &dyn Device, sector: u64, sector_size: u64) -> Option<Header> {
    let mut bytes = vec![0; sector_size as usize];
    device.read_at(sector.checked_mul(sector_size)?, &mut bytes).ok()?;
    let (header, _) = Header::read_from_prefix(&bytes).ok()?;
    bytes[std::mem::offset_of!(Header, checksum)..][..4].fill(0);
    let covered = bytes.get(..header.len.get() as usize)?;
    let is_sound = header.signature == *b"EFI PART"
        && covered.len() >= size_of::<Header>()
        && header.own_sector.get() == sector
        && header.checksum.get() == crc32fast::hash(covered);
    is_sound.then_some(header)
}

fn array(device: &dyn Device, header: &Header, sector_size: u64) -> Option<Vec<Partition>> {
    let entry_len = header.entry_len.get() as usize;
    let len = u64::from(header.entries.get()) * entry_len as u64;
    if entry_len < size_of::<Entry>() || len > MAX_ARRAY_BYTES {
        return None;
    }
    let mut bytes = vec![0; len as usize];
    device.read_at(header.array_sector.get().checked_mul(sector_size)?, &mut bytes).ok()?;
    let partitions = (1..).zip(bytes.chunks_exact(entry_len)).filter_map(|(number, raw)| {
        let (entry, _) = Entry::read_from_prefix(raw).ok()?;
        let sectors = entry.last.get().checked_sub(entry.first.get())?.checked_add(1)?;
        // Its end must be an offset too.
        entry.last.get().checked_add(1)?.checked_mul(sector_size)?;
        let name: Vec<u16> =
            entry.name.iter().map(|unit| unit.get()).take_while(|unit| *unit != 0).collect();
        (entry.kind != [0; 16]).then_some(Partition {
            number,
            start: entry.first.get().checked_mul(sector_size)?,
            size: sectors.checked_mul(sector_size)?,
            kind: guid(entry.kind),
            name: String::from_utf16_lossy(&name),
            is_container: false,
        })
    });
    let is_sound = header.array_checksum.get() == crc32fast::hash(&bytes);
    is_sound.then(|| partitions.take(MAX_PARTITIONS).collect())
}

/// The first three groups are stored little-endian.
fn guid(bytes: [u8; 16]) -> String {
    const GROUPS: [&[usize]; 5] =
        [&[3, 2, 1, 0], &[5, 4], &[7, 6], &[8, 9], &[10, 11, 12, 13, 14, 15]];
    let hex = |group: &[usize]| group.iter().map(|at| format!("{:02X}", bytes[*at])).collect();
    GROUPS.map::<_, String>(hex).join("-")
}
