//! VHDX: two headers, a region table, a metadata region and the block allocation table (BAT).
//!
//! Specification: <https://learn.microsoft.com/en-us/openspecs/windows_protocols/ms-vhdx/>.

use std::io;
use std::sync::Arc;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::blocks::Blocks;
use super::support::{
    checksum_matches, damaged, disk_size, holds, read_struct, read_table, require, require_within,
    unsupported,
};
use super::{Container, Context, InnerDisk};
use crate::device::{ByteOffset, Device};
use crate::text::human_size;

const HEADERS: [ByteOffset; 2] = [64 << 10, 128 << 10];
const HEADER_LEN: u64 = 4 << 10;
const REGION_TABLES: [ByteOffset; 2] = [192 << 10, 256 << 10];
const REGION_TABLE_LEN: u64 = 64 << 10;
const LOG_SECTOR: usize = 4 << 10;

// The first 32 bits of each GUID. They differ among all GUIDs that the specification defines.
const BLOCK_TABLE: u32 = 0x2dc2_7766;
const METADATA: u32 = 0x8b7c_a206;
const FILE_PARAMETERS: u32 = 0xcaa1_6737;
const DISK_SIZE: u32 = 0x2fa5_4224;
const DISK_ID: u32 = 0xbeca_12ab;
const LOGICAL_SECTOR: u32 = 0x8141_bf1d;
const PHYSICAL_SECTOR: u32 = 0xcda3_48c7;

const REGION_IS_REQUIRED: u32 = 1;
const ITEM_IS_REQUIRED: u32 = 4;
const HAS_PARENT: u32 = 2;
const STATE_MASK: u64 = 7;
const FULLY_PRESENT: u64 = 6;
/// NOT_PRESENT, UNDEFINED, ZERO and UNMAPPED, which was 5 in version 0.95 of the specification.
const READS_AS_ZEROS: [u64; 5] = [0, 1, 2, 3, 5];
const OFFSET_MASK: u64 = !0 << 20;
/// A sector bitmap covers this many sectors, and has an entry of its own after those of its blocks.
const SECTORS_PER_BITMAP: u64 = 1 << 23;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Guid {
    first: U32,
    rest: [u8; 12],
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    signature: [u8; 4],
    checksum: U32,
    /// `SequenceNumber`.
    sequence: U64,
    /// `FileWriteGuid`, `DataWriteGuid`.
    write_guids: [Guid; 2],
    /// `LogGuid`.
    log_guid: [u8; 16],
    log_version: U16,
    version: U16,
    /// `LogLength`.
    log_len: U32,
    /// `LogOffset`.
    log_offset: U64,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct LogEntry {
    signature: [u8; 4],
    counts: [u8; 28],
    log_guid: [u8; 16],
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct RegionTable {
    signature: [u8; 4],
    checksum: U32,
    entries: U32,
    reserved: U32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Region {
    guid: Guid,
    /// `FileOffset`.
    offset: U64,
    len: U32,
    /// `Required`.
    flags: U32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct ItemTable {
    signature: [u8; 8],
    reserved: U16,
    entries: U16,
    padding: [u8; 20],
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Item {
    guid: Guid,
    offset: U32,
    len: U32,
    flags: U32,
    reserved: U32,
}

/// Whether the `len` bytes at `at` start with `signature`, and then their own checksum.
fn is_valid(file: &dyn Device, at: ByteOffset, len: u64, signature: &[u8; 4]) -> io::Result<bool> {
    let mut words: Vec<U32> = read_table(file, at, len / 4)?;
    let checksum = std::mem::take(&mut words[1]);
    Ok(words[0].as_bytes() == signature
        && checksum_matches(checksum.get(), crc32c::crc32c(words.as_bytes())))
}

fn check_header(file: &dyn Device) -> io::Result<()> {
    let mut sound: Vec<Header> = Vec::new();
    for at in HEADERS {
        if is_valid(file, at, HEADER_LEN, b"head")? {
            sound.push(read_struct(file, at)?);
        }
    }
    let newest = sound.into_iter().max_by_key(|header| header.sequence.get());
    let header = newest.ok_or_else(|| damaged("both headers fail their checksums"))?;
    if header.version != 1 {
        return Err(unsupported(format_args!(
            "VHDX version {} is not supported: convert it with `qemu-img convert`",
            header.version
        )));
    } else if header.log_guid == [0; 16] {
        return Ok(());
    }
    let log = header.log_offset.get();
    let len = header.log_len.get().into();
    require_within(file, log, len)?;
    for at in (log..log + len).step_by(LOG_SECTOR) {
        let entry: LogEntry = read_struct(file, at)?;
        if entry.signature == *b"loge" && entry.log_guid == header.log_guid {
            return Err(unsupported(
                "this VHDX file was not closed cleanly: replay its log with `qemu-img check -r all`",
            ));
        }
    }
    Ok(())
}

fn regions(file: &dyn Device) -> io::Result<Vec<Region>> {
    for at in REGION_TABLES {
        if is_valid(file, at, REGION_TABLE_LEN, b"regi")? {
            let table: RegionTable = read_struct(file, at)?;
            return read_table(
                file,
                at + size_of::<RegionTable>() as u64,
                table.entries.get().into(),
            );
        }
    }
    Err(damaged("both region tables fail their checksums"))
}

fn unknown(what: &str, guid: &Guid) -> io::Error {
    unsupported(format_args!(
        "this VHDX file requires the unknown {what} {:08x}: convert it with Hyper-V",
        guid.first.get()
    ))
}

/// The offset in the file of the block that a BAT entry describes, or 0 if it reads as zeros.
fn block_start(entry: u64) -> io::Result<ByteOffset> {
    match (entry & STATE_MASK, entry & OFFSET_MASK) {
        (FULLY_PRESENT, start) if start != 0 => Ok(start),
        (state, _) if READS_AS_ZEROS.contains(&state) => Ok(0),
        _ => Err(damaged(format_args!("its block table has the invalid entry {entry:#x}"))),
    }
}

pub struct Vhdx;

impl Container for Vhdx {
    fn name(&self) -> &'static str {
        "vhdx"
    }

    fn what(&self) -> &'static str {
        "a VHDX file"
    }

    fn examiner(&self) -> &'static str {
        "qemu-img check"
    }

    fn probe(&self, file: &dyn Device) -> bool {
        holds(file, 0, b"vhdxfile")
    }

    fn open(&self, file: Arc<dyn Device>, _: &mut Context<'_>) -> io::Result<InnerDisk> {
        check_header(&*file)?;
        let regions = regions(&*file)?;
        let is_needed = |region: &&Region| {
            region.flags & REGION_IS_REQUIRED != 0
                && ![BLOCK_TABLE, METADATA].contains(&region.guid.first.get())
        };
        if let Some(region) = regions.iter().find(is_needed) {
            return Err(unknown("region", &region.guid));
        }
        let region = |guid: u32| {
            let found = regions.iter().find(|region| region.guid.first == guid);
            found.ok_or_else(|| damaged(format_args!("the required region {guid:08x} is missing")))
        };

        let metadata = region(METADATA)?.offset.get();
        let table: ItemTable = read_struct(&*file, metadata)?;
        require(table.signature == *b"metadata", "its metadata is missing")?;
        let items: Vec<Item> = read_table(
            &*file,
            metadata + size_of::<ItemTable>() as u64,
            table.entries.get().into(),
        )?;
        let item = |guid: u32| {
            let found = items.iter().find(|item| item.guid.first == guid);
            let found = found
                .ok_or_else(|| damaged(format_args!("the metadata item {guid:08x} is missing")));
            found.map(|item| metadata + u64::from(item.offset.get()))
        };
        let [block_size, flags]: [U32; 2] = read_struct(&*file, item(FILE_PARAMETERS)?)?;
        if flags & HAS_PARENT != 0 {
            return Err(unsupported("this is a differencing VHDX: merge it into its parent first"));
        }
        let known = [FILE_PARAMETERS, DISK_SIZE, DISK_ID, LOGICAL_SECTOR, PHYSICAL_SECTOR];
        let is_needed = |item: &&Item| {
            item.flags & ITEM_IS_REQUIRED != 0 && !known.contains(&item.guid.first.get())
        };
        if let Some(item) = items.iter().find(is_needed) {
            return Err(unknown("metadata item", &item.guid));
        }
        let size = disk_size(read_struct::<U64>(&*file, item(DISK_SIZE)?)?.get(), 1)?;
        let sector = u64::from(read_struct::<U32>(&*file, item(LOGICAL_SECTOR)?)?.get());
        let block_size = u64::from(block_size.get());
        require([512, 4096].contains(&sector), "its logical sector size is neither 512 nor 4096")?;
        require(
            (1 << 20..=256 << 20).contains(&block_size),
            "its block size is not between 1 and 256 MiB",
        )?;

        let blocks = size.div_ceil(block_size);
        let per_bitmap = SECTORS_PER_BITMAP * sector / block_size;
        let entries = blocks + blocks.saturating_sub(1) / per_bitmap;
        let table: Vec<U64> = read_table(&*file, region(BLOCK_TABLE)?.offset.get(), entries)?;
        let starts = (0..blocks).map(|block| table[(block + block / per_bitmap) as usize].get());
        let starts = starts.map(block_start).collect::<io::Result<Vec<_>>>()?;
        let details = vec![format!("blocks of {}", human_size(block_size))];
        let blocks = Blocks::new(file, size, block_size, starts.into_iter())?;
        let layer = blocks.into_disk(self.what(), details);
        // 512 is also what converters record for a disk whose sectors they do not know.
        Ok(InnerDisk { sector_size: Some(sector).filter(|size| *size != 512), ..layer })
    }
}
