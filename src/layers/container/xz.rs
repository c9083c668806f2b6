//! xz: streams of blocks, each stream with an index of its blocks at its end.
//!
//! Specification: <https://tukaani.org/xz/xz-file-format.txt>.

use std::io::{self, Cursor, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::output::{Sink, append};
use super::stream::{
    Codec, Decoder, Input, MAX_SEGMENTS, MAX_TRAILER, Packed, Packer, Record, SeekPoint, Stream,
    skip_padding, trailer,
};
use super::support::{
    checksum_matches, cut_short, damaged, holds, read_struct, read_table, require,
};
use super::{Container, Context, InnerDisk, Output};
use crate::device::{ByteOffset, Device};

const MAGIC: [u8; 6] = *b"\xfd7zXZ\0";
/// Enough for the largest dictionary that xz makes.
const MEMORY_LIMIT: u64 = 1600 << 20;
/// Higher presets take too much memory to run one for each core.
const PRESET: u32 = 2;
/// The flags of a stream whose blocks have CRC64 checksums.
const CRC64: [u8; 2] = [0, 4];
static CODEC: Codec = Codec { pack, ending: |records| ending(records, CRC64), memory: 17 << 20 };
/// The block flags for the two optional sizes, and for the number of filters minus one.
const BLOCK_HAS_SIZES: u8 = 0xc0;
const BLOCK_EXTRA_FILTERS: u8 = 0x03;
const LZMA2: u8 = 0x21;
const HEADER_LEN: u64 = size_of::<Header>() as u64;
const FOOTER_LEN: usize = size_of::<Footer>();

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 6],
    flags: [u8; 2],
    checksum: U32,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Footer {
    checksum: U32,
    /// `Backward Size`: the index's length in units of four bytes, minus one.
    index_words: U32,
    flags: [u8; 2],
    magic: [u8; 2],
}

impl Footer {
    fn new(index_len: usize, flags: [u8; 2]) -> Self {
        let index_words = U32::new(index_len as u32 / 4 - 1);
        let checksum = crc32fast::hash(&[index_words.as_bytes(), &flags].concat()).into();
        Self { checksum, index_words, flags, magic: *b"YZ" }
    }

    fn index_len(&self) -> u64 {
        (u64::from(self.index_words.get()) + 1) * 4
    }

    fn is_valid(&self) -> bool {
        self.magic == *b"YZ"
            && self.checksum
                == crc32fast::hash(&[self.index_words.as_bytes(), &self.flags].concat())
    }
}

/// Reads a variable-length integer: seven bits in each byte, the lowest first.
fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let len = bytes.iter().take(9).position(|byte| byte & 0x80 == 0)? + 1;
    let digits = bytes.split_off(..len)?;
    Some(digits.iter().rfold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

fn put_number(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

fn parse_index(index: &[u8]) -> Option<Vec<Record>> {
    let (body, checksum) = index.split_last_chunk()?;
    let mut rest = body
        .strip_prefix(&[0])
        .filter(|_| checksum_matches(u32::from_le_bytes(*checksum), crc32fast::hash(body)))?;
    let count = take_number(&mut rest).filter(|count| *count <= MAX_SEGMENTS as u64)?;
    (0..count)
        .map(|_| Some(Record { packed_len: take_number(&mut rest)?, len: take_number(&mut rest)? }))
        .collect()
}

/// The index and footer of a stream with these blocks.
fn ending(records: &[Record], flags: [u8; 2]) -> Vec<u8> {
    let mut bytes = vec![0];
    put_number(&mut bytes, records.len() as u64);
    for record in records {
        put_number(&mut bytes, record.packed_len);
        put_number(&mut bytes, record.len);
    }
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes.extend(Footer::new(bytes.len(), flags).as_bytes());
    bytes
}

/// Lowers the LZMA2 dictionary size in a block header to what `len` unpacked bytes can use, so that
/// a small block does not allocate the large dictionary that it claims.
fn limit_dictionary(header: &mut [u8], len: u64) -> Option<()> {
    let (body, checksum) = header.split_last_chunk_mut()?;
    let flags = *body.get(1).filter(|_| u32::from_le_bytes(*checksum) == crc32fast::hash(body))?;
    let mut rest = &body[2..];
    for _ in 0..(flags & BLOCK_HAS_SIZES).count_ones() {
        take_number(&mut rest)?;
    }
    // LZMA2 is always the last filter.
    for _ in 0..flags & BLOCK_EXTRA_FILTERS {
        take_number(&mut rest)?;
        let properties = take_number(&mut rest)?;
        rest = rest.get(properties as usize..)?;
    }
    let [LZMA2, 1, stated @ ..=40, ..] = *rest else { return None };
    let at = body.len() - rest.len() + 2;
    let dictionary_size = |code: u8| (2 | u64::from(code & 1)) << (code / 2 + 11);
    body[at] = (0..stated).find(|code| dictionary_size(*code) >= len)?;
    *checksum = crc32fast::hash(body).to_le_bytes();
    Some(())
}

struct Block {
    file: Arc<dyn Device>,
    header: Header,
    start: ByteOffset,
    record: Record,
}

impl SeekPoint for Block {
    /// The library reads only whole streams, so the block gets a header, an index and a footer.
    fn decoder(&self, fetched: Arc<AtomicU64>) -> io::Result<Decoder> {
        let mut block =
            Input::new(self.file.clone(), self.start..self.start + self.packed_len(), fetched);
        let [words] = block.array()?;
        let mut block_header = vec![words; (usize::from(words) + 1) * 4];
        for byte in &mut block_header[1..] {
            [*byte] = block.array()?;
        }
        // A header that cannot be parsed is left for the library to reject.
        limit_dictionary(&mut block_header, self.record.len);
        let stream = Cursor::new([self.header.as_bytes(), &block_header].concat())
            .chain(block)
            .chain(Cursor::new(ending(&[self.record], self.header.flags)));
        let decoder = liblzma::stream::Stream::new_stream_decoder(MEMORY_LIMIT, 0)?;
        Ok(Box::new(liblzma::bufread::XzDecoder::new_stream(stream, decoder)))
    }

    fn packed_len(&self) -> u64 {
        self.record.packed_len.next_multiple_of(4)
    }
}

/// The start of the run of zeros that ends at `end`.
fn before_padding(file: &dyn Device, mut end: ByteOffset) -> io::Result<ByteOffset> {
    let mut step = 16;
    while end > 0 {
        let bytes: Vec<u8> = read_table(file, end.saturating_sub(step), end.min(step))?;
        end -= bytes.len() as u64;
        if let Some(last) = bytes.iter().rposition(|byte| *byte != 0) {
            return Ok(end + last as u64 + 1);
        }
        step = (step * 4).min(1 << 20);
    }
    Ok(0)
}

/// The end of the last stream, before any padding and signature.
fn last_end(file: &dyn Device) -> io::Result<ByteOffset> {
    let end = before_padding(file, file.size())?;
    for len in [FOOTER_LEN as u64, MAX_TRAILER] {
        let start = end.saturating_sub(len);
        let tail: Vec<u8> = read_table(file, start, end - start)?;
        let is_footer = |bytes: &[u8]| Footer::ref_from_bytes(bytes).is_ok_and(Footer::is_valid);
        if let Some(at) = tail.windows(FOOTER_LEN).rposition(is_footer) {
            let end = start + (at + FOOTER_LEN) as u64;
            if !holds(file, skip_padding(file, end)?, &MAGIC[..2]) {
                return Ok(end);
            }
        }
    }
    Err(cut_short("the index at its end is missing"))
}

/// The stream that ends at `end`: its header, the bytes of its blocks, and their records.
fn stream_before(
    file: &dyn Device,
    end: ByteOffset,
) -> io::Result<(Header, Range<ByteOffset>, Vec<Record>)> {
    let bad_index = || damaged("its index is corrupt, fails its checksum or is too large");
    let footer_at = end.checked_sub(FOOTER_LEN as u64).ok_or_else(bad_index)?;
    let footer: Footer = read_struct(file, footer_at)?;
    require(footer.is_valid(), "one of its streams has no valid footer")?;
    let index_at = footer_at.checked_sub(footer.index_len()).ok_or_else(bad_index)?;
    let records =
        parse_index(&read_table(file, index_at, footer.index_len())?).ok_or_else(bad_index)?;
    let first = records
        .iter()
        .try_fold(index_at, |end, block| end.checked_sub(block.packed_len.next_multiple_of(4)));
    let first = first.filter(|first| *first >= HEADER_LEN).ok_or_else(bad_index)?;
    let header: Header = read_struct(file, first - HEADER_LEN)?;
    require(
        header.magic == MAGIC && header.flags == footer.flags,
        "its index does not match its data",
    )?;
    Ok((header, first..index_at, records))
}

/// The library writes only whole streams, so the block is taken out of one.
fn pack(data: &[u8]) -> io::Result<Packed> {
    let encoder = liblzma::stream::Stream::new_easy_encoder(PRESET, liblzma::stream::Check::Crc64)?;
    let mut stream = Vec::new();
    liblzma::bufread::XzEncoder::new_stream(data, encoder).read_to_end(&mut stream)?;
    let index = Footer::read_from_suffix(&stream).ok().and_then(|(rest, footer)| {
        parse_index(rest.get(rest.len().checked_sub(footer.index_len() as usize)?..)?)
    });
    let Some(&[record]) = index.as_deref() else {
        return Err(io::Error::other("liblzma made no single block"));
    };
    stream.drain(..HEADER_LEN as usize);
    stream.truncate(record.packed_len.next_multiple_of(4) as usize);
    Ok((stream, record))
}

fn create(file: Arc<dyn Device>, size: u64) -> io::Result<Box<dyn Sink>> {
    let header = Header { magic: MAGIC, flags: CRC64, checksum: crc32fast::hash(&CRC64).into() };
    append(&*file, header.as_bytes())?;
    Ok(Box::new(Packer::new(file, size, &CODEC)))
}

pub struct Xz;

impl Container for Xz {
    fn name(&self) -> &'static str {
        "xz"
    }

    fn what(&self) -> &'static str {
        "an xz file"
    }

    fn examiner(&self) -> &'static str {
        "xz -t"
    }

    fn output(&self) -> Option<&'static Output> {
        Some(&Output { name: "xz", aliases: &[], create })
    }

    fn probe(&self, file: &dyn Device) -> bool {
        holds(file, 0, &MAGIC)
    }

    fn open(&self, file: Arc<dyn Device>, context: &mut Context<'_>) -> io::Result<InnerDisk> {
        let mut end = last_end(&*file)?;
        let trailer = trailer(&*file, end, &[&MAGIC])?;
        let mut blocks = Vec::new();
        while end > 0 && blocks.len() <= MAX_SEGMENTS {
            let (header, bytes, records) = stream_before(&*file, end)?;
            let mut start = bytes.end;
            for record in records.into_iter().rev() {
                start -= record.packed_len.next_multiple_of(4);
                blocks.push(Block { file: file.clone(), header, start, record });
            }
            end = before_padding(&*file, bytes.start - HEADER_LEN)?;
        }
        let mut stream = Stream::new(context.meter());
        for block in blocks.into_iter().rev() {
            let len = block.record.len;
            stream.push(block, Some(len))?;
        }
        let details =
            [format!("blocks: {}", stream.segments())].into_iter().chain(trailer).collect();
        Ok(InnerDisk::read_only(stream, self.what(), details))
    }
}
