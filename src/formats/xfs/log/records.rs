//! The log as a ring of records, and the search for its head and tail.
//!
//! Each pass over the ring is a cycle, and each sector starts with the number of the cycle that
//! wrote it. A [`Position`] counts sectors through all cycles, so that it only ever rises.

use std::mem::offset_of;
use std::ops::Range;

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, KnownLayout, little_endian};

use super::damaged;
use super::transactions::is_unmount;
use crate::device::{ByteOffset, Device};
use crate::error::Result;
use crate::formats::xfs::disk::superblock::{FsBlock, Superblock};
use crate::formats::xfs::disk::{BASIC_BLOCK, big_endian, checksum, view};
use crate::formats::xfs::volume::read_device;

pub type Position = u64;

const SECTOR: usize = BASIC_BLOCK as usize;
const MAGIC: [u8; 4] = 0xfeed_babe_u32.to_be_bytes();
const MAX_RECORD: usize = 256 << 10;
const MAX_LOG: u64 = 2 << 30;
/// One header sector keeps the first words of this many data sectors.
const SECTORS_PER_HEADER: usize = 64;
/// The size of `xlog_rec_ext_header`: a cycle number, and those words.
const EXTENDED_HEADER: usize = 4 + 4 * SECTORS_PER_HEADER;
/// Linux writes up to eight records at once, so a power cut may tear any in this many sectors.
const IN_FLIGHT: u64 = (9 * MAX_RECORD / SECTOR) as u64;
/// `XLOG_FMT_LINUX_LE`
const LITTLE_ENDIAN: u32 = 1;

/// `xlog_rec_header`
#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    h_magicno: [u8; 4],
    _h_cycle: U32,
    h_version: U32,
    h_len: U32,
    h_lsn: U64,
    h_tail_lsn: U64,
    h_crc: little_endian::U32,
    _h_prev_block: U32,
    h_num_logops: U32,
    h_cycle_data: [[u8; 4]; SECTORS_PER_HEADER],
    h_fmt: U32,
    _h_fs_uuid: [u8; 16],
    h_size: U32,
}

pub struct Record {
    header: Header,
    pub span: Range<Position>,
    /// The operations, with the words that the cycle numbers displaced put back.
    pub data: Vec<u8>,
}

impl Record {
    pub fn lsn(&self) -> u64 {
        self.header.h_lsn.get()
    }

    pub fn operation_count(&self) -> u32 {
        self.header.h_num_logops.get()
    }

    /// Log items are in the byte order of the machine that wrote them.
    pub fn is_little_endian(&self) -> bool {
        self.header.h_fmt.get() == LITTLE_ENDIAN
    }
}

fn cycle_of(sector: &[u8]) -> u64 {
    big_endian(if sector.starts_with(&MAGIC) { &sector[4..8] } else { &sector[..4] })
}

/// mkfs.xfs and old kernels leave the checksum zero. Others cover the header with four bytes of
/// padding, or without them on 32-bit x86.
fn has_valid_checksum(header: &Header, headers: &[u8], data: &[u8]) -> bool {
    let used_headers = data.len().div_ceil(SECTORS_PER_HEADER * SECTOR);
    let matches = |padding: usize| {
        let first = checksum(&headers[..size_of::<Header>() + padding], offset_of!(Header, h_crc));
        let extended = headers.chunks(SECTOR).take(used_headers).skip(1);
        let parts = extended.map(|sector| &sector[..EXTENDED_HEADER]).chain([data]);
        parts.fold(first, crc32c::crc32c_append) == header.h_crc.get()
    };
    header.h_crc.get() == 0 || matches(4) || matches(0)
}

pub struct Log<'a> {
    device: &'a dyn Device,
    start: ByteOffset,
    sectors: u64,
}

impl<'a> Log<'a> {
    pub fn open(device: &'a dyn Device, superblock: &Superblock) -> Result<Self> {
        let blocks = u64::from(superblock.sb_logblocks.get());
        let size = blocks * superblock.block_size();
        let start = superblock.locate(FsBlock(superblock.sb_logstart.get()), blocks);
        let start = start.filter(|_| (MAX_RECORD as u64..=MAX_LOG).contains(&size));
        let start = start.ok_or_else(|| damaged("its position or size is impossible"))?;
        Ok(Self { device, start, sectors: size / BASIC_BLOCK })
    }

    /// A log sequence number has the cycle in its high half, and the sector in its low half.
    fn position_of(&self, lsn: U64) -> Position {
        (lsn.get() >> 32) * self.sectors + (lsn.get() & 0xffff_ffff)
    }

    fn read(&self, from: Position, sectors: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; sectors * SECTOR];
        let mut index = from % self.sectors;
        let mut rest = &mut bytes[..];
        while !rest.is_empty() {
            let len = rest.len().min((self.sectors - index) as usize * SECTOR);
            let (part, after) = rest.split_at_mut(len);
            read_device(self.device, self.start + index * BASIC_BLOCK, part)?;
            index = 0;
            rest = after;
        }
        Ok(bytes)
    }

    /// The record at `position`, unless it is missing, torn or from another cycle.
    pub fn record(&self, position: Position) -> Result<Option<Record>> {
        let first = self.read(position, 1)?;
        let is_here = |header: &&Header| {
            header.h_magicno == MAGIC && self.position_of(header.h_lsn) == position
        };
        let Some(&header) = view::<Header>(&first, 0).filter(is_here) else { return Ok(None) };
        let len = header.h_len.get() as usize;
        let size = if header.h_version.get() & 2 == 0 { 0 } else { header.h_size.get() as usize };
        if !(1..=MAX_RECORD).contains(&len) || size > MAX_RECORD {
            return Ok(None);
        }
        let header_sectors = size.div_ceil(SECTORS_PER_HEADER * SECTOR).max(1);
        let sectors = header_sectors + len.div_ceil(SECTOR);
        let mut headers = self.read(position, sectors)?;
        let is_whole = (headers.chunks(SECTOR).zip(position..))
            .all(|(sector, position)| cycle_of(sector) == position / self.sectors);
        let mut data = headers.split_off(header_sectors * SECTOR);
        if !is_whole || !has_valid_checksum(&header, &headers, &data[..len]) {
            return Ok(None);
        }
        let extended = headers.chunks(SECTOR).skip(1);
        let extended = extended.flat_map(|sector| sector[4..EXTENDED_HEADER].as_chunks().0);
        for (sector, word) in
            data.chunks_mut(SECTOR).zip(header.h_cycle_data.iter().chain(extended))
        {
            sector[..4].copy_from_slice(word);
        }
        data.truncate(len);
        Ok(Some(Record { header, span: position..position + sectors as u64, data }))
    }

    /// The position where the newest cycle ends. After a power cut there may be gaps before it.
    /// `None` if the log is blank.
    fn end_of_cycle(&self) -> Result<Option<Position>> {
        let cycle = cycle_of(&self.read(0, 1)?);
        let mut inside = 0;
        let mut outside = self.sectors;
        while outside - inside > 1 {
            let middle = inside.midpoint(outside);
            if cycle_of(&self.read(middle, 1)?) == cycle {
                inside = middle;
            } else {
                outside = middle;
            }
        }
        if cycle == 0 {
            // The ring's first sector is also blank if it alone was lost.
            let is_blank = outside == self.sectors && cycle_of(&self.read(1, 1)?) == 0;
            return if is_blank { Ok(None) } else { Err(damaged("its first sector is blank")) };
        }
        Ok(Some(cycle * self.sectors + outside))
    }

    fn last_record_before(&self, end: Position) -> Result<Record> {
        for position in (end.saturating_sub(IN_FLIGHT)..end).rev() {
            if let Some(record) = self.record(position)? {
                return Ok(record);
            }
        }
        Err(damaged("it has no valid record before its head"))
    }

    /// The records to replay, from the tail to the head. `None` if the volume was unmounted.
    pub fn live_range(&self) -> Result<Option<Range<Position>>> {
        let Some(end) = self.end_of_cycle()? else { return Ok(None) };
        let mut last = self.last_record_before(end)?;
        if is_unmount(&last) && last.span.end == end {
            return Ok(None);
        }
        // The head is the first gap after the tail, which may come before the last record.
        let newest = last.span.end;
        let tail = self.position_of(last.header.h_tail_lsn);
        let mut head = if is_unmount(&last) { last.span.start } else { tail };
        while let Some(record) = self.record(head)? {
            head = record.span.end;
            last = record;
        }
        if head == last.span.end && head + IN_FLIGHT >= newest {
            let tail = self.position_of(last.header.h_tail_lsn);
            if is_unmount(&last) {
                // A torn record after the unmount leaves nothing to replay, but changes were lost.
                let is_torn = head < end && self.read(head, 1)?.starts_with(&MAGIC);
                return Ok(is_torn.then_some(head..head));
            } else if tail < head && head - tail <= self.sectors {
                return Ok(Some(tail..head));
            }
        }
        Err(damaged("a record between its tail and its head is not valid"))
    }
}
