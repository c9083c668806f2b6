//! GNU tar's sparse files, in which cloud images such as `disk.raw` are shipped.
//!
//! Specification: <https://www.gnu.org/software/tar/manual/html_node/Sparse-Formats.html>.

use std::io;
use std::sync::Arc;

use ::tar::{GnuExtSparseHeader, GnuSparseHeader, Header};

use super::tar::{BLOCK, Records, decimal};
use crate::device::{ByteOffset, Device};
use crate::layers::container::support::{damaged, disk_size, read_exact, require};
use crate::layers::container::{ReadOnly, Span, Spans, at_most};

/// The most ranges of data in all sparse files of an archive.
pub const MAX_PIECES: usize = 1 << 20;

pub struct SparseMap {
    size: u64,
    /// An offset and a length for each range of data.
    numbers: Vec<u64>,
}

struct Piece {
    start: ByteOffset,
    end: ByteOffset,
    stored_at: ByteOffset,
}

struct SparseFile {
    data: Arc<dyn Device>,
    size: u64,
    pieces: Vec<Piece>,
}

fn bad_map() -> io::Error {
    damaged("the map of a sparse file does not fit its data, or is too long")
}

/// Reads the map of the old GNU format, and moves `at` past the blocks that continue it.
pub fn map_in_headers(
    file: &dyn Device,
    header: &Header,
    at: &mut ByteOffset,
) -> io::Result<Option<SparseMap>> {
    let Some(gnu) = header.as_gnu().filter(|gnu| gnu.typeflag == *b"S") else { return Ok(None) };
    let numbers_of = |entries: &[GnuSparseHeader]| -> io::Result<Vec<u64>> {
        let used = entries.iter().filter(|entry| !entry.is_empty());
        let numbers = used.flat_map(|entry| [entry.offset(), entry.length()]);
        numbers.map(|number| number.map_err(|_| bad_map())).collect()
    };
    let mut numbers = numbers_of(&gnu.sparse)?;
    let mut is_extended = gnu.is_extended();
    let mut more = GnuExtSparseHeader::new();
    while is_extended {
        require(numbers.len() < 2 * MAX_PIECES, bad_map())?;
        read_exact(file, *at, more.as_mut_bytes())?;
        *at += BLOCK;
        numbers.extend(numbers_of(more.sparse())?);
        is_extended = more.is_extended();
    }
    Ok(Some(SparseMap { size: gnu.real_size().map_err(|_| bad_map())?, numbers }))
}

/// Reads the map of format 1.0: decimal lines before the data, of which the first is the number of
/// ranges. Also returns where the data starts.
fn map_in_data(data: &dyn Device) -> io::Result<(Vec<u64>, ByteOffset)> {
    const MAX_DIGITS: usize = 20;
    let mut lines: Vec<u64> = Vec::new();
    let mut digits = Vec::new();
    let mut block = [0; BLOCK as usize];
    for at in (0..data.size()).step_by(BLOCK as usize) {
        read_exact(data, at, &mut block)?;
        for byte in block {
            if byte != b'\n' {
                digits.push(byte);
                continue;
            }
            lines.push(decimal(&std::mem::take(&mut digits))?);
            if lines[0] > MAX_PIECES as u64 {
                return Err(bad_map());
            } else if lines.len() as u64 == 1 + 2 * lines[0] {
                return Ok((lines.split_off(1), at + BLOCK));
            }
        }
        require(digits.len() <= MAX_DIGITS, bad_map())?;
    }
    Err(bad_map())
}

/// The map of formats 0.0 and 0.1, which lies in the extended header.
fn map_in_records(records: &Records) -> io::Result<Vec<u64>> {
    if let Some(list) = records.get("GNU.sparse.map") {
        return list.split(|byte| *byte == b',').map(decimal).collect();
    }
    let is_number = |key: &[u8]| matches!(key, b"GNU.sparse.offset" | b"GNU.sparse.numbytes");
    records.0.iter().filter(|(key, _)| is_number(key)).map(|(_, value)| decimal(value)).collect()
}

/// The file whose stored bytes are `data`, with its holes put back if it is sparse.
pub fn expand(
    data: Arc<dyn Device>,
    old_map: Option<SparseMap>,
    records: &Records,
    pieces_left: &mut usize,
) -> io::Result<Arc<dyn Device>> {
    let size = records.number("GNU.sparse.realsize")?.or(records.number("GNU.sparse.size")?);
    let (map, mut stored_at) = match (old_map, size) {
        (Some(map), _) => (map, 0),
        (None, Some(size)) if records.get("GNU.sparse.major") == Some(b"1") => {
            let (numbers, start) = map_in_data(&*data)?;
            (SparseMap { size, numbers }, start)
        }
        (None, Some(size)) => (SparseMap { size, numbers: map_in_records(records)? }, 0),
        (None, None) => return Ok(data),
    };
    *pieces_left = pieces_left.checked_sub(map.numbers.len() / 2).ok_or_else(bad_map)?;
    let size = disk_size(map.size, 1)?;
    let mut pieces: Vec<Piece> = Vec::new();
    for &[start, len] in map.numbers.as_chunks().0.iter().filter(|[_, len]| *len > 0) {
        let is_in_order = pieces.last().is_none_or(|last| last.end <= start);
        let end = start.checked_add(len).filter(|end| is_in_order && *end <= size);
        pieces.push(Piece { start, end: end.ok_or_else(bad_map)?, stored_at });
        stored_at += len;
    }
    require(stored_at == data.size(), bad_map())?;
    Ok(Arc::new(ReadOnly(SparseFile { data, size, pieces })))
}

impl SparseFile {
    /// The first piece that ends after `at`.
    fn next_piece(&self, at: ByteOffset) -> Option<&Piece> {
        self.pieces.get(self.pieces.partition_point(|piece| piece.end <= at))
    }
}

impl Spans for SparseFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn span(&self, at: ByteOffset) -> io::Result<Span> {
        Ok(match self.next_piece(at) {
            Some(piece) if piece.start <= at => Span { end: piece.end, has_data: true },
            next => Span { end: next.map_or(self.size, |piece| piece.start), has_data: false },
        })
    }

    fn read_some(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<usize> {
        let buf = at_most(buf, self.span(at)?.end - at);
        match self.next_piece(at).filter(|piece| piece.start <= at) {
            Some(piece) => self.data.read_at(piece.stored_at + (at - piece.start), buf)?,
            None => buf.fill(0),
        }
        Ok(buf.len())
    }
}
