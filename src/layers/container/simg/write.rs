//! Writes a sparse image. Zeros in use become FILL chunks, because flashing skips DONT_CARE ones.

use std::io;
use std::sync::Arc;

use zerocopy::IntoBytes;

use super::super::output::{Sink, append};
use super::super::support::unsupported;
use super::{ChunkHeader, DONT_CARE, FILL, Header, MAGIC, RAW};
use crate::device::{ByteOffset, Device};

/// Android's tools keep the length of a chunk in 32 bits, and hold a raw one in memory.
const MAX_RAW_CHUNK: u64 = 64 << 20;
const MAX_CHUNK: u64 = 1 << 30;

struct Writer {
    file: Arc<dyn Device>,
    header: Header,
    block_size: u64,
    /// The bytes of an incomplete block, which will go into a RAW chunk.
    partial: Vec<u8>,
    /// The last chunk, and where its header is yet to be written.
    open: Option<(ByteOffset, ChunkHeader)>,
}

pub fn create(file: Arc<dyn Device>, size: u64) -> io::Result<Box<dyn Sink>> {
    let block_size = [4096, 2048, 1024, 512].into_iter().find(|block| size.is_multiple_of(*block));
    let block_size = block_size
        .ok_or_else(|| unsupported("an Android sparse image holds whole sectors only"))?;
    let blocks = u32::try_from(size / block_size)
        .map_err(|_| unsupported("the disk is too large for an Android sparse image"))?;
    let header = Header {
        magic: MAGIC,
        major_version: 1.into(),
        minor_version: 0.into(),
        len: (size_of::<Header>() as u16).into(),
        chunk_header_len: (size_of::<ChunkHeader>() as u16).into(),
        block_size: (block_size as u32).into(),
        blocks: blocks.into(),
        chunks: 0.into(),
        checksum: 0.into(),
    };
    append(&*file, header.as_bytes())?;
    Ok(Box::new(Writer { file, header, block_size, partial: Vec::new(), open: None }))
}

impl Writer {
    fn close_chunk(&mut self) -> io::Result<()> {
        let Some((at, mut chunk)) = self.open.take() else { return Ok(()) };
        chunk.len.set((self.file.size() - at) as u32);
        self.header.chunks += 1;
        self.file.write_at(at, chunk.as_bytes())
    }

    /// Adds up to `len` bytes, in whole blocks, to a chunk of this kind. Returns how many.
    fn extend(&mut self, kind: u16, len: u64) -> io::Result<u64> {
        let most = (if kind == RAW { MAX_RAW_CHUNK } else { MAX_CHUNK } / self.block_size) as u32;
        if self.open.as_ref().is_some_and(|(_, chunk)| chunk.kind != kind || chunk.blocks == most) {
            self.close_chunk()?;
        }
        let is_new = self.open.is_none();
        let new =
            ChunkHeader { kind: kind.into(), reserved: 0.into(), blocks: 0.into(), len: 0.into() };
        let (at, chunk) = self.open.get_or_insert((self.file.size(), new));
        if is_new {
            self.file.set_size(
                *at + size_of::<ChunkHeader>() as u64 + if kind == FILL { 4 } else { 0 },
            )?;
        }
        let blocks = (len / self.block_size).min((most - chunk.blocks.get()).into());
        chunk.blocks += blocks as u32;
        Ok(blocks * self.block_size)
    }

    /// Writes the whole blocks of `bytes`, and returns the rest.
    fn raw<'a>(&mut self, mut bytes: &'a [u8]) -> io::Result<&'a [u8]> {
        while bytes.len() as u64 >= self.block_size {
            let part;
            (part, bytes) = bytes.split_at(self.extend(RAW, bytes.len() as u64)? as usize);
            append(&*self.file, part)?;
        }
        Ok(bytes)
    }

    /// The number of bytes that would complete the partial block, if there is one.
    fn missing(&self) -> u64 {
        (self.block_size - self.partial.len() as u64) % self.block_size
    }

    fn blank(&mut self, kind: u16, mut len: u64) -> io::Result<()> {
        let head = len.min(self.missing());
        self.data(&vec![0; head as usize])?;
        len -= head;
        while len >= self.block_size {
            len -= self.extend(kind, len)?;
        }
        self.data(&vec![0; len as usize])
    }
}

impl Sink for Writer {
    fn data(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (head, rest) = bytes.split_at(bytes.len().min(self.missing() as usize));
        let first = [&self.partial, head].concat();
        self.partial = [self.raw(&first)?, self.raw(rest)?].concat();
        Ok(())
    }

    fn zeros(&mut self, len: u64) -> io::Result<()> {
        self.blank(FILL, len)
    }

    fn unused(&mut self, len: u64) -> io::Result<()> {
        self.blank(DONT_CARE, len)
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.close_chunk()?;
        self.file.write_at(0, self.header.as_bytes())?;
        self.file.barrier()
    }
}
