//! Android's sparse image: a list of chunks, each raw bytes, a repeated word, or left out.
//!
//! The format is defined by
//! <https://android.googlesource.com/platform/system/core/+/refs/heads/main/libsparse/sparse_format.h>.

mod write;

use std::io;
use std::sync::Arc;

use crc32fast::Hasher;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::blocks::{Span, Spans, at_most};
use super::support::{
    cut_short, damaged, disk_size, holds, read_exact, read_struct, require, require_within,
    tolerate_truncation, unsupported,
};
use super::{Container, Context, InnerDisk, Output};
use crate::device::{ByteOffset, Device};

const MAGIC: [u8; 4] = *b"\x3a\xff\x26\xed";
const RAW: u16 = 0xcac1;
const FILL: u16 = 0xcac2;
const DONT_CARE: u16 = 0xcac3;
const CRC32: u16 = 0xcac4;
const MAX_CHUNKS: u32 = 2 << 20;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: [u8; 4],
    major_version: U16,
    minor_version: U16,
    /// `file_hdr_sz`.
    len: U16,
    /// `chunk_hdr_sz`.
    chunk_header_len: U16,
    /// `blk_sz`.
    block_size: U32,
    /// `total_blks`.
    blocks: U32,
    /// `total_chunks`.
    chunks: U32,
    /// `image_checksum`.
    checksum: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ChunkHeader {
    /// `chunk_type`.
    kind: U16,
    reserved: U16,
    /// `chunk_sz`.
    blocks: U32,
    /// `total_sz`: the chunk's length in the file, including this header.
    len: U32,
}

#[derive(Clone, Copy)]
enum Content {
    Raw(ByteOffset),
    Fill([u8; 4]),
    DontCare,
    /// The file ends before the chunks that describe these bytes.
    Missing,
}

struct Chunk {
    start: ByteOffset,
    end: ByteOffset,
    content: Content,
}

struct Chunks {
    file: Arc<dyn Device>,
    block_size: u64,
    /// The chunks that are not empty, in order.
    chunks: Vec<Chunk>,
}

/// The running checksum, computed in two ways. The specified one covers the whole disk. Android's
/// library skips DONT_CARE chunks, and counts only one block of each FILL chunk.
#[derive(Default)]
struct Checksums {
    specified: Hasher,
    android: Hasher,
    chunks: usize,
}

fn missing() -> io::Error {
    cut_short("its last chunks are missing")
}

fn repeated(word: [u8; 4], len: u64) -> Hasher {
    let mut sum = Hasher::new();
    let mut power = Hasher::new();
    power.update(&word);
    let count = len / 4;
    for bit in 0..u64::BITS - count.leading_zeros() {
        if count >> bit & 1 == 1 {
            sum.combine(&power);
        }
        power.combine(&power.clone());
    }
    sum
}

impl Chunks {
    /// Also returns a notice if the file is cut short.
    fn read(file: Arc<dyn Device>, context: &Context<'_>) -> io::Result<(Self, Option<String>)> {
        let header: Header = read_struct(&*file, 0)?;
        if header.major_version != 1 {
            let version = header.major_version;
            return Err(unsupported(format_args!(
                "Android sparse version {version} is not supported: unpack it with `simg2img`"
            )));
        }
        let block_size = u64::from(header.block_size.get());
        let header_len = u64::from(header.chunk_header_len.get());
        require(block_size > 0 && block_size % 4 == 0, "its block size is 0 or no multiple of 4")?;
        require(header_len >= size_of::<ChunkHeader>() as u64, "its chunk headers are too short")?;
        require(header.chunks <= MAX_CHUNKS, format_args!("it has over {MAX_CHUNKS} chunks"))?;
        let size = disk_size(header.blocks.get().into(), block_size)?;
        let mut image = Self { file, block_size, chunks: Vec::new() };
        let notice = tolerate_truncation(image.read_chunks(&header, size, context))?;
        if image.size() < size {
            require(notice.is_some(), "its chunks cover fewer blocks than its header states")?;
            image.chunks.push(Chunk { start: image.size(), end: size, content: Content::Missing });
        }
        Ok((image, notice))
    }

    fn read_chunks(&mut self, header: &Header, size: u64, context: &Context<'_>) -> io::Result<()> {
        let header_len = u64::from(header.chunk_header_len.get());
        let mut at = u64::from(header.len.get());
        let mut checksums = Checksums::default();
        for _ in 0..header.chunks.get() {
            let chunk: ChunkHeader = read_struct(&*self.file, at)?;
            let start = self.size();
            let body = at + header_len;
            let len = u64::from(chunk.blocks.get()) * self.block_size;
            require(len <= size - start, "its chunks cover more blocks than its header states")?;
            let (content, stored) = match chunk.kind.get() {
                RAW => (Content::Raw(body), len),
                FILL => (Content::Fill(read_struct(&*self.file, body)?), 4),
                DONT_CARE => (Content::DontCare, 0),
                CRC32 => {
                    require(len == 0, "a checksum chunk claims blocks of the disk")?;
                    self.verify(&mut checksums, read_struct(&*self.file, body)?, context)?;
                    (Content::DontCare, 4)
                }
                kind => {
                    return Err(damaged(format_args!("a chunk has the unknown type {kind:#x}")));
                }
            };
            require(
                u64::from(chunk.len.get()) == header_len + stored,
                "a chunk has the wrong length",
            )?;
            self.chunks.extend((len > 0).then_some(Chunk { start, end: start + len, content }));
            require_within(&*self.file, body, stored)?;
            at = body + stored;
        }
        Ok(())
    }

    fn verify(&self, sums: &mut Checksums, expected: U32, context: &Context<'_>) -> io::Result<()> {
        let advance = context.meter()(self.size());
        let mut buf = Vec::new();
        for Chunk { start, end, content } in &self.chunks[sums.chunks..] {
            let len = end - start;
            match *content {
                Content::Missing => return Err(missing()),
                Content::DontCare => sums.specified.combine(&repeated([0; 4], len)),
                Content::Fill(word) => {
                    sums.specified.combine(&repeated(word, len));
                    sums.android.combine(&repeated(word, self.block_size));
                }
                Content::Raw(at) => {
                    let mut sum = Hasher::new();
                    for done in (0..len).step_by(1 << 20) {
                        buf.resize((len - done).min(1 << 20) as usize, 0);
                        read_exact(&*self.file, at + done, &mut buf)?;
                        sum.update(&buf);
                    }
                    sums.specified.combine(&sum);
                    sums.android.combine(&sum);
                }
            }
            advance(len);
        }
        sums.chunks = self.chunks.len();
        let found = [&sums.specified, &sums.android].map(|sum| sum.clone().finalize());
        require(found.contains(&expected.get()), "its data fails its checksum")
    }

    fn chunk(&self, at: ByteOffset) -> &Chunk {
        &self.chunks[self.chunks.partition_point(|chunk| chunk.end <= at)]
    }
}

impl Spans for Chunks {
    fn size(&self) -> u64 {
        self.chunks.last().map_or(0, |chunk| chunk.end)
    }

    fn span(&self, at: ByteOffset) -> io::Result<Span> {
        let Chunk { end, content, .. } = *self.chunk(at);
        Ok(Span {
            end,
            has_data: !matches!(content, Content::DontCare | Content::Fill([0, 0, 0, 0])),
        })
    }

    fn read_some(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<usize> {
        let Chunk { start, end, content } = *self.chunk(at);
        let buf = at_most(buf, end - at);
        match content {
            Content::Missing => return Err(missing()),
            Content::Raw(stored) => read_exact(&*self.file, stored + (at - start), buf)?,
            Content::DontCare | Content::Fill([0, 0, 0, 0]) => buf.fill(0),
            Content::Fill(word) => {
                (at..).zip(buf.iter_mut()).for_each(|(at, byte)| *byte = word[at as usize % 4]);
            }
        }
        Ok(buf.len())
    }
}

pub struct AndroidSparse;

impl Container for AndroidSparse {
    fn name(&self) -> &'static str {
        "android-sparse"
    }

    fn what(&self) -> &'static str {
        "an Android sparse file"
    }

    fn examiner(&self) -> &'static str {
        "simg2img"
    }

    fn output(&self) -> Option<&'static Output> {
        Some(&Output { name: "simg", aliases: &[], create: write::create })
    }

    fn probe(&self, file: &dyn Device) -> bool {
        holds(file, 0, &MAGIC)
    }

    fn open(&self, file: Arc<dyn Device>, context: &mut Context<'_>) -> io::Result<InnerDisk> {
        let (image, notice) = Chunks::read(file, context)?;
        let details = vec![format!("chunks: {}", image.chunks.len())];
        Ok(InnerDisk::read_only(image, self.what(), details).with_notice(notice))
    }
}
