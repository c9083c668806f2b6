//! VHD: a raw disk before a footer, or a table of blocks between two copies of that footer.
//!
//! Specification: Microsoft's *Virtual Hard Disk Image Format Specification*,
//! <https://www.microsoft.com/en-us/download/details.aspx?id=23850>.

mod write;

use std::io;
use std::sync::Arc;

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::blocks::Blocks;
use super::support::{
    checksum_matches, disk_size, holds, read_struct, read_table, require, unsupported,
};
use super::{Container, Context, InnerDisk, Output};
use crate::device::{Device, SECTOR, Window};

const COOKIE: &[u8] = b"conectix";
const FIXED: u32 = 2;
const DYNAMIC: u32 = 3;
const DIFFERENCING: u32 = 4;
const UNUSED: u32 = u32::MAX;
/// The most padding that is accepted between a fixed disk and its footer.
const MAX_PADDING: u64 = 1 << 20;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Footer {
    cookie: [u8; 8],
    features_and_version: [U32; 2],
    /// `Data Offset`.
    header_offset: U64,
    time_and_creator: [U32; 4],
    original_size: U64,
    /// `Current Size`.
    size: U64,
    geometry: U32,
    /// `Disk Type`.
    kind: U32,
    checksum: U32,
    rest: [u8; 444],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct DynamicHeader {
    cookie: [u8; 8],
    next_offset: U64,
    table_offset: U64,
    version: U32,
    /// `Max Table Entries`.
    table_entries: U32,
    block_size: U32,
    checksum: U32,
    rest: [u8; 984],
}

/// The complement of the sum of all bytes, other than those of the `stored` checksum.
fn checksum(bytes: &[u8], stored: U32) -> u32 {
    let sum = |bytes: &[u8]| bytes.iter().map(|byte| u32::from(*byte)).sum::<u32>();
    !(sum(bytes) - sum(stored.as_bytes()))
}

fn is_valid(bytes: &[u8], stored: U32) -> bool {
    checksum_matches(stored.get(), checksum(bytes, stored))
}

/// The footer of a fixed disk. Its size must match the file's: otherwise the footer belongs to a
/// VHD file that is stored inside a raw disk.
fn fixed_footer(file: &dyn Device) -> Option<Footer> {
    let at = file.size().checked_sub(size_of::<Footer>() as u64)?;
    let footer: Footer = read_struct(file, at).ok()?;
    let padding = at.checked_sub(footer.size.get())?;
    (footer.cookie == COOKIE && footer.kind == FIXED && padding < MAX_PADDING).then_some(footer)
}

pub struct Vhd;

impl Container for Vhd {
    fn name(&self) -> &'static str {
        "vhd"
    }

    fn what(&self) -> &'static str {
        "a VHD file"
    }

    fn examiner(&self) -> &'static str {
        "qemu-img info"
    }

    fn output(&self) -> Option<&'static Output> {
        Some(&Output { name: "vhd", aliases: &["vpc"], create: write::create })
    }

    fn probe(&self, file: &dyn Device) -> bool {
        holds(file, 0, COOKIE) || fixed_footer(file).is_some()
    }

    fn open(&self, file: Arc<dyn Device>, _: &mut Context<'_>) -> io::Result<InnerDisk> {
        let fixed = fixed_footer(&*file);
        let is_fixed = fixed.is_some();
        let footer = fixed.map_or_else(|| read_struct(&*file, 0), Ok)?;
        let is_intact = is_valid(footer.as_bytes(), footer.checksum);
        // A fixed disk needs only its size, which the file's length has confirmed.
        require(is_intact || is_fixed, "its footer fails its checksum")?;
        let size = disk_size(footer.size.get(), 1)?;
        if is_fixed {
            let device = Arc::new(Window::new(file, 0, size));
            let mut details = vec!["fixed".to_owned()];
            details.extend((!is_intact).then(|| "its footer fails its checksum".to_owned()));
            return Ok(InnerDisk::new(device, details));
        } else if footer.kind == DIFFERENCING {
            return Err(unsupported("this is a differencing VHD: merge it into its parent first"));
        }
        require(footer.kind == DYNAMIC, "its footer has an unknown disk type")?;
        let header: DynamicHeader = read_struct(&*file, footer.header_offset.get())?;
        require(header.cookie == *b"cxsparse", "its dynamic disk header is missing")?;
        require(is_valid(header.as_bytes(), header.checksum), "its header fails its checksum")?;
        let table: Vec<U32> =
            read_table(&*file, header.table_offset.get(), header.table_entries.get().into())?;
        let block_size = u64::from(header.block_size.get());
        let sector = SECTOR as u64;
        // A sector bitmap precedes each block. The specification requires unmarked sectors to hold
        // zeros, so the bitmap is not read.
        let bitmap = (block_size / sector).div_ceil(8).next_multiple_of(sector);
        require(table.iter().all(|entry| *entry != 0), "its block table points at its own footer")?;
        let starts = table.iter().map(|entry| match entry.get() {
            UNUSED => 0,
            first => u64::from(first) * sector + bitmap,
        });
        let blocks = Blocks::new(file, size, block_size, starts)?;
        Ok(blocks.into_disk("a dynamic VHD file", vec!["dynamic".into()]))
    }
}
