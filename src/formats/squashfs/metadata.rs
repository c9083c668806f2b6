//! The tables of an image, which are chains of compressed metadata blocks.

use zerocopy::FromBytes;

use super::disk::{METADATA_BLOCK, METADATA_IS_PLAIN};
use super::volume::Volume;
use crate::codec::Block;
use crate::device::ByteOffset;
use crate::error::{Error, Result};
use crate::formats::packed::{Framing, Unit};

/// The second numbers of the cache keys of a metadata block and of a table's pointer to one.
const BLOCK_KEY: u64 = 0;
const POINTER_KEY: u64 = 1;
const HEADER_LEN: usize = 2;
/// The length of the longest structure that [`Cursor::take`] reads.
const MAX_STRUCTURE: usize = 40;

/// A place in a table.
#[derive(Clone, Copy)]
pub struct Position {
    /// The position of a metadata block in the image.
    pub block: ByteOffset,
    /// An offset in its decoded bytes.
    pub offset: usize,
}

impl Position {
    /// A place whose block lies `block` bytes after the start of its table.
    pub fn new(table: ByteOffset, block: u64, offset: usize) -> Self {
        Self { block: table.saturating_add(block), offset }
    }

    /// A reference has the block in its high 48 bits, and the offset in its low 16.
    pub fn from_reference(table: ByteOffset, reference: u64) -> Self {
        Self::new(table, reference >> 16, usize::from(reference as u16))
    }
}

fn damage(block: ByteOffset, what: &str) -> Error {
    Error::damage(format_args!("the metadata block at byte {block}"), what)
}

/// Reads a table from some place on. It loads a block only when it needs a byte of it.
pub struct Cursor<'a> {
    volume: &'a Volume,
    position: Position,
    /// The decoded bytes of `position.block`, followed by its header.
    block: Block,
}

impl Cursor<'_> {
    fn len(&self) -> usize {
        self.block.len() - HEADER_LEN
    }

    /// The place of the next byte. At the end of a block, that is the start of the next one.
    pub fn position(&self) -> Position {
        if self.position.offset < self.len() {
            return self.position;
        }
        let header = u16::from_le_bytes([self.block[self.len()], self.block[self.len() + 1]]);
        let stored_len = HEADER_LEN as u64 + u64::from(header & !METADATA_IS_PLAIN);
        Position::new(self.position.block, stored_len, 0)
    }

    /// Takes at least one byte, and at most `most`.
    fn take_some(&mut self, most: u64) -> Result<&[u8]> {
        if self.position.offset == self.len() {
            *self = self.volume.cursor(self.position())?;
        }
        let start = self.position.offset;
        self.position.offset += most.min((self.len() - start) as u64) as usize;
        Ok(&self.block[start..self.position.offset])
    }

    pub fn read(&mut self, mut buf: &mut [u8]) -> Result<()> {
        while !buf.is_empty() {
            let part = self.take_some(buf.len() as u64)?;
            buf[..part.len()].copy_from_slice(part);
            buf = &mut buf[part.len()..];
        }
        Ok(())
    }

    pub fn skip(&mut self, mut len: u64) -> Result<()> {
        while len > 0 {
            len -= self.take_some(len)?.len() as u64;
        }
        Ok(())
    }

    pub fn take<T: FromBytes>(&mut self) -> Result<T> {
        let bytes = &mut [0; MAX_STRUCTURE][..size_of::<T>()];
        self.read(bytes)?;
        T::read_from_bytes(bytes).map_err(|_| self.damage("a record is incomplete"))
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.take().map(u32::from_le_bytes)
    }

    /// Reads `len` bytes, which the caller has checked against a limit.
    pub fn bytes(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read(&mut bytes).map(|()| bytes)
    }

    pub fn damage(&self, what: &str) -> Error {
        damage(self.position.block, what)
    }
}

impl Volume {
    fn load_metadata(&self, at: ByteOffset) -> Result<Vec<u8>> {
        if at >= self.superblock.bytes_used.get() {
            return Err(damage(at, "it lies past the end of the volume"));
        }
        let header_bytes = self.storage.array::<HEADER_LEN>(at)?;
        let header = u16::from_le_bytes(header_bytes);
        let stored_len = header & !METADATA_IS_PLAIN;
        let data_at = at + HEADER_LEN as u64;
        let mut bytes = vec![0; stored_len.into()];
        if header & METADATA_IS_PLAIN == 0 {
            let unit = Unit {
                at: data_at,
                stored_len: stored_len.into(),
                len: METADATA_BLOCK as u32,
                codec: self.codec,
                framing: Framing::Whole,
            };
            bytes = unit.decode(&*self.storage.device)?;
        } else {
            self.storage.read(data_at, &mut bytes)?;
        }
        if !(1..=METADATA_BLOCK).contains(&bytes.len()) {
            return Err(damage(at, "it is empty, or longer than 8 KiB"));
        }
        bytes.reserve_exact(HEADER_LEN);
        bytes.extend(header_bytes);
        Ok(bytes)
    }

    pub fn cursor(&self, position: Position) -> Result<Cursor<'_>> {
        let at = position.block;
        let block = self.storage.cache.get((at, BLOCK_KEY), || self.load_metadata(at))?;
        let cursor = Cursor { volume: self, position, block };
        if position.offset > cursor.len() {
            return Err(damage(at, "a reference points past its end"));
        }
        Ok(cursor)
    }

    /// An entry of a lookup table, which has `count` entries. The positions of its metadata blocks
    /// are listed at `table`.
    pub fn table_entry<T: FromBytes>(
        &self,
        name: &str,
        table: ByteOffset,
        count: u32,
        index: u32,
    ) -> Result<T> {
        if index >= count {
            let what = format!("an inode refers to entry {index}, but there are only {count}");
            return Err(Error::damage(format_args!("the {name} table"), what));
        }
        let offset = index as usize * size_of::<T>();
        let at = table.saturating_add((offset / METADATA_BLOCK * size_of::<u64>()) as u64);
        let load = || self.storage.array::<8>(at).map(Vec::from);
        let pointer = self.storage.cache.get((at, POINTER_KEY), load)?;
        let block = pointer.first_chunk().copied().map_or(u64::MAX, u64::from_le_bytes);
        self.cursor(Position { block, offset: offset % METADATA_BLOCK })?.take()
    }
}
