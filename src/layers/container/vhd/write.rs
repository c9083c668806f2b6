//! Writes a dynamic VHD: a copy of the footer, the header, the block table, the blocks and the footer.

use std::io;
use std::sync::Arc;

use xxhash_rust::xxh64::{Xxh64, xxh64};
use zerocopy::big_endian::U32;
use zerocopy::{FromZeros, IntoBytes};

use super::super::Sink;
use super::super::block_sink::{BlockSink, BlockWriter};
use super::super::output::append;
use super::super::support::unsupported;
use super::{DYNAMIC, DynamicHeader, Footer, UNUSED, checksum};
use crate::device::{Device, SECTOR};

/// The largest disk that Windows and QEMU accept.
const MAX_SIZE: u64 = 2040 << 30;
const VERSION_1_0: u32 = 0x0001_0000;
/// The bit of `Features` that is always set.
const RESERVED_FEATURE: u32 = 2;
/// 65535 cylinders, 16 heads and 255 sectors. With any other geometry, some readers round the
/// disk's size to it.
const LARGEST_GEOMETRY: u32 = 0xffff_10ff;
const HEADER_OFFSET: u64 = size_of::<Footer>() as u64;
const TABLE_OFFSET: u64 = HEADER_OFFSET + size_of::<DynamicHeader>() as u64;

struct Writer {
    file: Arc<dyn Device>,
    size: u64,
    /// Padded to whole sectors.
    table: Vec<U32>,
    /// The disk's `Unique Id` comes from its content, so that equal disks give equal files.
    digest: Xxh64,
}

pub fn create(file: Arc<dyn Device>, size: u64) -> io::Result<Box<dyn Sink>> {
    if size > MAX_SIZE {
        return Err(unsupported("a VHD file holds at most 2040 GiB: choose qcow2"));
    }
    let size = size.next_multiple_of(SECTOR as u64);
    let entries = size.div_ceil(Writer::BLOCK_SIZE as u64) as usize;
    let table = vec![U32::new(UNUSED); entries.next_multiple_of(SECTOR / size_of::<U32>())];
    file.set_size(TABLE_OFFSET + table.as_bytes().len() as u64)?;
    Ok(BlockSink::boxed(Writer { file, size, table, digest: Xxh64::new(size) }))
}

impl Writer {
    fn footer(&self) -> Footer {
        let [creator, host] = [*b"pltr", *b"Wi2k"].map(U32::from_bytes);
        let mut footer = Footer {
            cookie: *b"conectix",
            features_and_version: [RESERVED_FEATURE.into(), VERSION_1_0.into()],
            header_offset: HEADER_OFFSET.into(),
            time_and_creator: [0.into(), creator, VERSION_1_0.into(), host],
            original_size: self.size.into(),
            size: self.size.into(),
            geometry: LARGEST_GEOMETRY.into(),
            kind: DYNAMIC.into(),
            ..Footer::new_zeroed()
        };
        let digest = self.digest.digest();
        let id = uuid::Uuid::from_u64_pair(digest, xxh64(self.table.as_bytes(), digest));
        let id = uuid::Builder::from_random_bytes(id.into_bytes()).into_uuid();
        footer.rest[..16].copy_from_slice(id.as_bytes());
        footer.checksum = checksum(footer.as_bytes(), U32::ZERO).into();
        footer
    }

    fn header(&self) -> DynamicHeader {
        let mut header = DynamicHeader {
            cookie: *b"cxsparse",
            next_offset: u64::MAX.into(),
            table_offset: TABLE_OFFSET.into(),
            version: VERSION_1_0.into(),
            table_entries: (self.size.div_ceil(Self::BLOCK_SIZE as u64) as u32).into(),
            block_size: (Self::BLOCK_SIZE as u32).into(),
            ..DynamicHeader::new_zeroed()
        };
        header.checksum = checksum(header.as_bytes(), U32::ZERO).into();
        header
    }
}

impl BlockWriter for Writer {
    const BLOCK_SIZE: usize = 2 << 20;

    fn encode(block: Vec<u8>) -> io::Result<Vec<u8>> {
        Ok(block)
    }

    fn store(&mut self, number: u64, block: &[u8]) -> io::Result<()> {
        self.table[number as usize].set((self.file.size() / SECTOR as u64) as u32);
        self.digest.update(block);
        // The sector bitmap says that all of the block is stored.
        append(&*self.file, &[0xff; SECTOR])?;
        append(&*self.file, block)
    }

    fn finish(self) -> io::Result<()> {
        let footer = self.footer();
        append(&*self.file, footer.as_bytes())?;
        let head = [footer.as_bytes(), self.header().as_bytes(), self.table.as_bytes()].concat();
        self.file.write_at(0, &head)?;
        self.file.barrier()
    }
}
