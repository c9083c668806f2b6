//! Reading the headers of a region: each page is read once, and no offset can be out of bounds.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use crate::device::{ByteOffset, Device};

const PAGE: u64 = 4096;

/// A region under examination. Offsets count from its start, and bytes past its end read as zeros.
///
/// A failed read also gives zeros, so that checks need no error handling. The error is kept, and
/// [`Probe::finish`] must be called before any result is used.
pub struct Probe<'a> {
    device: &'a dyn Device,
    start: ByteOffset,
    size: u64,
    /// Nothing is read from this offset on.
    limit: u64,
    /// Whether the start is a guess, so that a backup copy of a header must not count.
    pub is_search: bool,
    pages: RefCell<BTreeMap<u64, Vec<u8>>>,
    error: RefCell<Option<io::Error>>,
}

impl<'a> Probe<'a> {
    pub fn new(device: &'a dyn Device, region: Range<ByteOffset>) -> Self {
        let size = region.end.min(device.size()).saturating_sub(region.start);
        Self {
            device,
            start: region.start,
            size,
            limit: size,
            is_search: false,
            pages: RefCell::default(),
            error: RefCell::default(),
        }
    }

    pub fn limited_to(self, limit: u64) -> Self {
        Self { limit: self.limit.min(limit), ..self }
    }

    pub fn searching(self) -> Self {
        Self { is_search: true, ..self }
    }

    pub fn start(&self) -> ByteOffset {
        self.start
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Reads whole pages into the cache with one request. `at` is a multiple of the page size.
    pub fn load(&self, at: u64, len: u64) {
        let mut bytes = vec![0; len as usize];
        let present = self.limit.saturating_sub(at).min(len) as usize;
        let mut error = self.error.borrow_mut();
        if present > 0 && error.is_none() {
            *error = self.device.read_at(self.start + at, &mut bytes[..present]).err();
        }
        let pages = bytes.chunks(PAGE as usize).map(<[u8]>::to_vec);
        self.pages.borrow_mut().extend((at / PAGE..).zip(pages));
    }

    fn read(&self, mut at: u64, mut buf: &mut [u8]) {
        while !buf.is_empty() && at < self.limit {
            let page = at / PAGE;
            let within = (at % PAGE) as usize;
            if !self.pages.borrow().contains_key(&page) {
                self.load(page * PAGE, PAGE);
            }
            let (part, rest) = buf.split_at_mut(buf.len().min(PAGE as usize - within));
            part.copy_from_slice(&self.pages.borrow()[&page][within..within + part.len()]);
            at = at.saturating_add(part.len() as u64);
            buf = rest;
        }
    }

    pub fn header(&self, at: u64) -> Header<'_> {
        Header { probe: self, at }
    }

    /// The first read error, if there was one.
    pub fn finish(self) -> io::Result<()> {
        self.error.into_inner().map_or(Ok(()), Err)
    }
}

#[derive(Clone, Copy)]
pub enum Endian {
    Little,
    Big,
}

impl Endian {
    pub fn big_if(is_big: bool) -> Self {
        if is_big { Self::Big } else { Self::Little }
    }
}

/// A structure in a region. The offsets of its fields count from its own start. Every integer is
/// widened to 64 bits, so that the product of two 32-bit fields cannot overflow.
#[derive(Clone, Copy)]
pub struct Header<'a> {
    pub probe: &'a Probe<'a>,
    pub at: u64,
}

impl Header<'_> {
    /// The structure that starts `offset` bytes into this one.
    pub fn part(self, offset: u64) -> Self {
        Self { at: self.at.saturating_add(offset), ..self }
    }

    pub fn bytes(self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.probe.read(self.at.saturating_add(offset), &mut bytes);
        bytes
    }

    pub fn holds(self, offset: u64, expected: &[u8]) -> bool {
        self.bytes(offset, expected.len()) == expected
    }

    /// An unsigned integer of `len` bytes, at most eight.
    pub fn int(self, endian: Endian, offset: u64, len: usize) -> u64 {
        let bytes = self.bytes(offset, len).into_iter();
        let append = |value: u64, byte: u8| value << 8 | u64::from(byte);
        match endian {
            Endian::Big => bytes.fold(0, append),
            Endian::Little => bytes.rev().fold(0, append),
        }
    }

    pub fn byte(self, offset: u64) -> u64 {
        self.int(Endian::Little, offset, 1)
    }

    pub fn le16(self, offset: u64) -> u64 {
        self.int(Endian::Little, offset, 2)
    }

    pub fn le32(self, offset: u64) -> u64 {
        self.int(Endian::Little, offset, 4)
    }

    pub fn le64(self, offset: u64) -> u64 {
        self.int(Endian::Little, offset, 8)
    }

    pub fn be16(self, offset: u64) -> u64 {
        self.int(Endian::Big, offset, 2)
    }

    pub fn be32(self, offset: u64) -> u64 {
        self.int(Endian::Big, offset, 4)
    }

    pub fn be64(self, offset: u64) -> u64 {
        self.int(Endian::Big, offset, 8)
    }

    /// The sum of `count` little-endian integers of `len` bytes each, at most four.
    pub fn sum(self, count: u64, len: usize) -> u64 {
        (0..count).map(|index| self.int(Endian::Little, index * len as u64, len)).sum()
    }

    /// A string that ends at its first NUL, without trailing spaces.
    pub fn text(self, offset: u64, len: usize) -> Vec<u8> {
        let bytes = self.bytes(offset, len);
        bytes.split(|byte| *byte == 0).next().unwrap_or_default().trim_ascii_end().to_vec()
    }

    /// A string of at most `units` UTF-16LE code units, as UTF-8.
    pub fn utf16(self, offset: u64, units: usize) -> Vec<u8> {
        let bytes = self.bytes(offset, 2 * units);
        let units = bytes.as_chunks().0.iter().map(|pair| u16::from_le_bytes(*pair));
        String::from_utf16_lossy(&units.take_while(|unit| *unit != 0).collect::<Vec<_>>()).into()
    }

    /// An identifier that is stored as text, safe to print.
    pub fn text_id(self, offset: u64, len: usize) -> String {
        crate::text::printable(&self.text(offset, len))
    }

    pub fn uuid(self, offset: u64) -> String {
        format_uuid(&self.bytes(offset, 16))
    }

    /// A 32-bit serial number, as DOS prints it.
    pub fn serial(self, offset: u64) -> String {
        match self.le32(offset) {
            0 => String::new(),
            serial => format!("{:04X}-{:04X}", serial >> 16, serial & 0xffff),
        }
    }
}

/// Sixteen bytes as a UUID. All zeros mean that there is none.
pub fn format_uuid(bytes: &[u8]) -> String {
    let uuid = uuid::Uuid::from_slice(bytes).ok().filter(|uuid| !uuid.is_nil());
    uuid.map(|uuid| uuid.to_string()).unwrap_or_default()
}

/// CRC-32 as Linux's `crc32_le` computes it: neither the seed nor the result is inverted.
pub fn crc32_le(seed: u32, bytes: &[u8]) -> u64 {
    let mut hasher = crc32fast::Hasher::new_with_initial(!seed);
    hasher.update(bytes);
    (!hasher.finalize()).into()
}
