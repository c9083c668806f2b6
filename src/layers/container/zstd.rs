//! Zstandard: frames, which a table at the end may list, or else must be walked block by block.

use std::io::{self, Cursor, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::stream::{
    Codec, Decoder, Entrance, Input, Packed, Packer, Record, Stream, skip_padding, trailer,
};
use super::support::{
    cut_short, damaged, read_exact, read_struct, read_table, require, require_within, unsupported,
};
use super::{Container, Context, InnerDisk, Output};
use crate::device::{ByteOffset, Device};

const FRAME: u32 = 0xfd2f_b528;
const SKIPPABLE: Range<u32> = 0x184d_2a50..0x184d_2a60;
const SEEK_TABLE: u32 = 0x184d_2a5e;
const SEEKABLE: u32 = 0x8f92_eab1;
const TABLE_HAS_CHECKSUMS: u8 = 0x80;
const SINGLE_SEGMENT: u8 = 0x20;
const HAS_CHECKSUM: u8 = 0x04;
const RLE_BLOCK: u32 = 1;
/// As `zstd --long=31`, the most that there is.
const MAX_WINDOW_LOG: u32 = 31;
static CODEC: Codec = Codec { pack, ending, memory: 4 << 20 };

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SkippableHeader {
    magic: U32,
    len: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SeekFooter {
    frames: U32,
    flags: u8,
    magic: U32,
}

struct Frame {
    file: Arc<dyn Device>,
    bytes: Range<ByteOffset>,
    /// The one in the seek table, which is of the kind that a frame may end with.
    checksum: Option<U32>,
}

impl Entrance for Frame {
    fn decoder(&self, fetched: Arc<AtomicU64>) -> io::Result<Decoder> {
        let mut input = Input::new(self.file.clone(), self.bytes.clone(), fetched);
        let mut head: [u8; 5] = input.array()?;
        // The library checks the table's checksum too, once that seems to be the frame's own.
        let lacks_checksum = head.starts_with(&FRAME.to_le_bytes()) && head[4] & HAS_CHECKSUM == 0;
        let tail = self.checksum.filter(|_| lacks_checksum).map(|sum| sum.as_bytes().to_vec());
        head[4] |= if tail.is_some() { HAS_CHECKSUM } else { 0 };
        let input = Cursor::new(head).chain(input).chain(Cursor::new(tail.unwrap_or_default()));
        let mut decoder = ::zstd::Decoder::with_buffer(input)?;
        decoder.window_log_max(MAX_WINDOW_LOG)?;
        Ok(Box::new(decoder))
    }

    fn packed_len(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }
}

fn magic(file: &dyn Device, at: ByteOffset) -> Option<u32> {
    read_struct::<U32>(file, at).ok().map(U32::get)
}

/// Each frame with its checksum, if a table lists all of the file.
fn seek_table(file: &dyn Device) -> Option<Vec<(Record, Option<U32>)>> {
    let footer_at = file.size().checked_sub(size_of::<SeekFooter>() as u64)?;
    let footer =
        read_struct(file, footer_at).ok().filter(|footer: &SeekFooter| footer.magic == SEEKABLE)?;
    let width = if footer.flags & TABLE_HAS_CHECKSUMS != 0 { 3 } else { 2 };
    let words = u64::from(footer.frames.get()) * width;
    let table_at = footer_at.checked_sub(words * 4)?;
    let end = table_at.checked_sub(size_of::<SkippableHeader>() as u64)?;
    let table: Vec<U32> = read_table(file, table_at, words).ok()?;
    let frame = |entry: &[U32]| {
        (Record { packed_len: entry[0].into(), len: entry[1].into() }, entry.get(2).copied())
    };
    let frames: Vec<_> = table.chunks(width as usize).map(frame).collect();
    let packed: u64 = frames.iter().map(|(frame, _)| frame.packed_len).sum();
    (magic(file, end)? == SEEK_TABLE && packed == end).then_some(frames)
}

/// A number of `len` bytes, the lowest first.
fn number(file: &dyn Device, at: ByteOffset, len: u64) -> io::Result<u64> {
    let mut bytes = [0; 8];
    read_exact(file, at, &mut bytes[..len as usize]).map(|()| u64::from_le_bytes(bytes))
}

/// Where the frame at `start` ends, and its unpacked length if it states that.
fn walk_frame(file: &dyn Device, start: ByteOffset) -> io::Result<(ByteOffset, Option<u64>)> {
    let flags: u8 = read_struct(file, start + 4)?;
    let is_single = flags & SINGLE_SEGMENT != 0;
    let mut at = start + 5 + u64::from(!is_single);
    let dictionary_len = [0, 1, 2, 4][usize::from(flags & 3)];
    if number(file, at, dictionary_len)? != 0 {
        return Err(unsupported("this zstd file needs a dictionary: unpack it with `zstd -d -D`"));
    }
    at += dictionary_len;
    let size_len = [u64::from(is_single), 2, 4, 8][usize::from(flags >> 6)];
    let size = number(file, at, size_len)? + if size_len == 2 { 256 } else { 0 };
    at += size_len;
    let mut empty_blocks = 0;
    loop {
        let header = number(file, at, 3)? as u32;
        let (is_last, kind, len) = (header & 1 == 1, header >> 1 & 3, header >> 3);
        at += 3 + if kind == RLE_BLOCK { 1 } else { u64::from(len) };
        // Zeros, as a download that was given its full length first has, look like empty blocks.
        empty_blocks = if header == 0 { empty_blocks + 1 } else { 0 };
        if empty_blocks > 1000 {
            return Err(cut_short("only zeros follow in the middle of compressed data"));
        } else if kind == 3 {
            return Err(damaged("compressed data is corrupt"));
        } else if is_last {
            break;
        }
    }
    at += if flags & HAS_CHECKSUM != 0 { 4 } else { 0 };
    require_within(file, 0, at).map(|()| (at, (size_len > 0).then_some(size)))
}

/// Adds all frames to `stream`, and returns where they end.
fn walk(file: &Arc<dyn Device>, stream: &mut Stream<Frame>) -> io::Result<ByteOffset> {
    let mut at = 0;
    loop {
        at = skip_padding(&**file, at)?;
        match magic(&**file, at) {
            Some(FRAME) => {
                let (end, len) = walk_frame(&**file, at)?;
                stream.push(Frame { file: file.clone(), bytes: at..end, checksum: None }, len)?;
                at = end;
            }
            Some(magic) if SKIPPABLE.contains(&magic) => {
                let header: SkippableHeader = read_struct(&**file, at)?;
                at += size_of::<SkippableHeader>() as u64 + u64::from(header.len.get());
                require_within(&**file, 0, at)?;
            }
            _ => return Ok(at),
        }
    }
}

fn pack(data: &[u8]) -> io::Result<Packed> {
    let mut compressor = ::zstd::bulk::Compressor::new(::zstd::DEFAULT_COMPRESSION_LEVEL)?;
    compressor.include_checksum(true)?;
    let frame = compressor.compress(data)?;
    let record = Record { packed_len: frame.len() as u64, len: data.len() as u64 };
    Ok((frame, record))
}

/// The seek table.
fn ending(records: &[Record]) -> Vec<u8> {
    let lengths = records.iter().flat_map(|frame| [frame.packed_len, frame.len]);
    let table: Vec<U32> = lengths.map(|len| U32::new(len as u32)).collect();
    let footer =
        SeekFooter { frames: (records.len() as u32).into(), flags: 0, magic: SEEKABLE.into() };
    let len = (table.as_bytes().len() + size_of::<SeekFooter>()) as u32;
    let header = SkippableHeader { magic: SEEK_TABLE.into(), len: len.into() };
    [header.as_bytes(), table.as_bytes(), footer.as_bytes()].concat()
}

pub struct Zstd;

impl Container for Zstd {
    fn name(&self) -> &'static str {
        "zstd"
    }

    fn what(&self) -> &'static str {
        "a zstd file"
    }

    fn examiner(&self) -> &'static str {
        "zstd -t"
    }

    fn output(&self) -> Option<&'static Output> {
        Some(&Output {
            name: "zst",
            aliases: &["zstd"],
            create: |file, size| Ok(Box::new(Packer::new(file, size, &CODEC))),
        })
    }

    fn probe(&self, file: &dyn Device) -> bool {
        magic(file, 0).is_some_and(|magic| magic == FRAME || SKIPPABLE.contains(&magic))
    }

    fn open(&self, file: Arc<dyn Device>, context: &mut Context<'_>) -> io::Result<InnerDisk> {
        let mut stream = Stream::new(context.meter());
        let remark = if let Some(frames) = seek_table(&*file) {
            let mut at = 0;
            for (Record { packed_len, len }, checksum) in frames {
                stream.push(
                    Frame { file: file.clone(), bytes: at..at + packed_len, checksum },
                    Some(len),
                )?;
                at += packed_len;
            }
            Some("seekable".into())
        } else {
            let [frame, skippable] = [FRAME, SKIPPABLE.start].map(u32::to_le_bytes);
            trailer(&*file, walk(&file, &mut stream)?, &[&frame, &skippable])?
        };
        require(stream.segments() > 0, "it holds no compressed data")?;
        let details =
            [format!("frames: {}", stream.segments())].into_iter().chain(remark).collect();
        Ok(InnerDisk::read_only(stream, self.what(), details))
    }
}
