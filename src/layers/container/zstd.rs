//! Zstandard: a sequence of frames. A seek table at the end may list them; otherwise they are
//! found by following their block headers.
//!
//! Specifications: <https://www.rfc-editor.org/rfc/rfc8878>, and for the seek table
//! <https://github.com/facebook/zstd/tree/dev/contrib/seekable_format>.

use std::io::{self, Cursor, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::stream::{
    Codec, Decoder, Input, Packed, Packer, Record, SeekPoint, Stream, require_segment_count,
    trailer,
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
/// The largest window that the format's tools make, with `zstd --long=31`.
const MAX_WINDOW_LOG: u32 = 31;
/// The checkpoints of a frame of up to this stored size are packed, and so usually stay in memory.
const SMALL_FRAME: u64 = 4 << 20;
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
    /// The checksum from the seek table. It is computed like a frame's own `Content_Checksum`.
    checksum: Option<U32>,
}

impl SeekPoint for Frame {
    fn decoder(&self, fetched: Arc<AtomicU64>) -> io::Result<Decoder> {
        let mut input = Input::new(self.file.clone(), self.bytes.clone(), fetched);
        let mut head: [u8; 5] = input.array()?;
        // If the frame has no checksum, append the table's, so that the library verifies it.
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

    fn prefers_plain_pieces(&self) -> bool {
        self.packed_len() > SMALL_FRAME
    }
}

/// The magic number at `at`. `None` if the file ends before it.
fn magic(file: &dyn Device, at: ByteOffset) -> io::Result<Option<u32>> {
    let is_within = at.saturating_add(4) <= file.size();
    is_within.then(|| read_struct::<U32>(file, at).map(U32::get)).transpose()
}

/// A frame, and the unpacked length that the seek table or its header states.
type Listed = (Frame, Option<u64>);

/// The frames, if a seek table lists all of the file. Files that were joined each have their own
/// table, so a table that does not cover the file is no error: the frames are then walked.
fn seek_table(file: &Arc<dyn Device>) -> io::Result<Option<Vec<Listed>>> {
    let Some(footer_at) = file.size().checked_sub(size_of::<SeekFooter>() as u64) else {
        return Ok(None);
    };
    let footer: SeekFooter = read_struct(&**file, footer_at)?;
    let width = if footer.flags & TABLE_HAS_CHECKSUMS != 0 { 3 } else { 2 };
    let words = u64::from(footer.frames.get()) * width;
    let header_len = size_of::<SkippableHeader>() as u64;
    let Some(end) = footer_at.checked_sub(header_len + words * 4) else { return Ok(None) };
    if footer.magic != SEEKABLE || magic(&**file, end)? != Some(SEEK_TABLE) {
        return Ok(None);
    }
    require_segment_count(footer.frames.get() as usize)?;
    let table: Vec<U32> = read_table(&**file, end + header_len, words)?;
    let mut frames = Vec::new();
    let mut at = 0;
    for entry in table.chunks(width as usize) {
        let bytes = at..at + u64::from(entry[0].get());
        at = bytes.end;
        let frame = Frame { file: file.clone(), bytes, checksum: entry.get(2).copied() };
        frames.push((frame, Some(entry[1].into())));
    }
    Ok((at == end).then_some(frames))
}

/// A little-endian number of `len` bytes.
fn number(file: &dyn Device, at: ByteOffset, len: u64) -> io::Result<u64> {
    let mut bytes = [0; 8];
    read_exact(file, at, &mut bytes[..len as usize]).map(|()| u64::from_le_bytes(bytes))
}

struct FrameHeader {
    /// The offset of the first block.
    end: ByteOffset,
    has_checksum: bool,
    /// `Frame_Content_Size`, which is optional.
    content_size: Option<u64>,
}

fn frame_header(file: &dyn Device, start: ByteOffset) -> io::Result<FrameHeader> {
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
    Ok(FrameHeader {
        end: at + size_len,
        has_checksum: flags & HAS_CHECKSUM != 0,
        content_size: (size_len > 0).then_some(size),
    })
}

/// The end of the frame with this header, found by following its blocks.
fn frame_end(file: &dyn Device, frame: &FrameHeader) -> io::Result<ByteOffset> {
    let mut at = frame.end;
    let mut empty_blocks = 0;
    loop {
        let header = number(file, at, 3)? as u32;
        let is_last = header & 1 == 1;
        let kind = header >> 1 & 3;
        let len = header >> 3;
        at += 3 + if kind == RLE_BLOCK { 1 } else { u64::from(len) };
        // An unfinished download may be padded with zeros, which look like empty blocks.
        empty_blocks = if header == 0 { empty_blocks + 1 } else { 0 };
        if empty_blocks > 1000 {
            return Err(cut_short("only zeros follow in the middle of compressed data"));
        } else if kind == 3 {
            return Err(damaged("compressed data is corrupt"));
        } else if is_last {
            break;
        }
    }
    at += if frame.has_checksum { 4 } else { 0 };
    require_within(file, 0, at).map(|()| at)
}

/// Finds the frames by following their blocks. Also returns where they end.
fn walk(file: &Arc<dyn Device>) -> io::Result<(Vec<Listed>, ByteOffset)> {
    let mut frames = Vec::new();
    let mut at = 0;
    loop {
        match magic(&**file, at)? {
            Some(FRAME) => {
                let header = frame_header(&**file, at)?;
                let end = frame_end(&**file, &header)?;
                let frame = Frame { file: file.clone(), bytes: at..end, checksum: None };
                frames.push((frame, header.content_size));
                require_segment_count(frames.len())?;
                at = end;
            }
            Some(magic) if SKIPPABLE.contains(&magic) => {
                let header: SkippableHeader = read_struct(&**file, at)?;
                at += size_of::<SkippableHeader>() as u64 + u64::from(header.len.get());
                require_within(&**file, 0, at)?;
            }
            _ => return Ok((frames, at)),
        }
    }
}

/// Adds the frames to `stream`. No checksum covers their stated lengths, so a length is trusted
/// only if a second record agrees: that of a neighbouring frame, or both the seek table and the
/// frame's header. Any other length is verified by decoding.
fn push_frames(stream: &mut Stream<Frame>, frames: Vec<Listed>, has_table: bool) -> io::Result<()> {
    let lengths: Vec<Option<u64>> = frames.iter().map(|(_, len)| *len).collect();
    for (index, (frame, len)) in frames.into_iter().enumerate() {
        let neighbours = [index.wrapping_sub(1), index + 1].map(|other| lengths.get(other));
        let mut is_confirmed = len != Some(0) && neighbours.contains(&Some(&len));
        if has_table && !is_confirmed && magic(&*frame.file, frame.bytes.start)? == Some(FRAME) {
            let stated = frame_header(&*frame.file, frame.bytes.start)?.content_size;
            require(
                stated.is_none() || stated == len,
                format_args!(
                    "its seek table and frame {} disagree on that frame's length",
                    index + 1
                ),
            )?;
            is_confirmed = stated.is_some();
        }
        match len {
            Some(len) if !is_confirmed => stream.push_unconfirmed(frame, len)?,
            _ => stream.push(frame, len)?,
        }
    }
    Ok(())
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
        matches!(magic(file, 0), Ok(Some(magic)) if magic == FRAME || SKIPPABLE.contains(&magic))
    }

    fn open(&self, file: Arc<dyn Device>, context: &mut Context<'_>) -> io::Result<InnerDisk> {
        let mut stream = Stream::new(context.meter());
        let remark = if let Some(frames) = seek_table(&file)? {
            push_frames(&mut stream, frames, true)?;
            Some("seekable".into())
        } else {
            let (frames, end) = walk(&file)?;
            let [frame, skippable] = [FRAME, SKIPPABLE.start].map(u32::to_le_bytes);
            let remark = trailer(&*file, end, &[&frame, &skippable])?;
            push_frames(&mut stream, frames, false)?;
            remark
        };
        require(stream.segments() > 0, "it holds no compressed data")?;
        let details =
            [format!("frames: {}", stream.segments())].into_iter().chain(remark).collect();
        Ok(InnerDisk::read_only(stream, self.what(), details))
    }
}
