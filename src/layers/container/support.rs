//! Helpers for the parsers of all containers: errors, and reads that are checked against the file.

use std::fmt::Display;
use std::io;

use zerocopy::{FromBytes, IntoBytes};

use crate::device::{ByteOffset, Device};
use crate::error::Error;
use crate::text::{human_size, shortfall};

/// The largest table that is held in memory.
pub const MAX_TABLE_BYTES: u64 = 32 << 20;
/// No disk is larger, which keeps sums of offsets from overflowing.
pub const MAX_DISK_SIZE: u64 = 1 << 61;

pub fn damaged(what: impl Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.to_string())
}

pub fn unsupported(what: impl Display) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, what.to_string())
}

/// Turns a parser's error into ours. `what` names the file, and `examiner` a program that checks it.
pub fn explain(error: io::Error, what: &str, examiner: &str) -> Error {
    match error.downcast::<Error>() {
        Ok(ours) => ours,
        Err(error) => match error.kind() {
            io::ErrorKind::Unsupported => Error::Unsupported(error.to_string()),
            io::ErrorKind::InvalidData => {
                Error::damage(what, format_args!("{error} (`{examiner}` may tell more)"))
            }
            _ => Error::io(format_args!("cannot read {what}"), error),
        },
    }
}

#[derive(Debug)]
struct CutShort(String);

impl Display for CutShort {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the file is cut short: {}; copy or download it again", self.0)
    }
}

impl std::error::Error for CutShort {}

pub fn cut_short(how: impl Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, CutShort(how.to_string()))
}

pub fn require(holds: bool, otherwise: impl Display) -> io::Result<()> {
    if holds { Ok(()) } else { Err(damaged(otherwise)) }
}

/// Compares two checksums. Under fuzzing they always match, so that the fuzzer reaches the fields.
pub fn checksum_matches(stated: u32, found: u32) -> bool {
    cfg!(fuzzing) || stated == found
}

/// Fails unless the file has `len` bytes at `at`.
pub fn require_within(file: &dyn Device, at: ByteOffset, len: u64) -> io::Result<()> {
    match at.saturating_add(len) {
        end if end <= file.size() => Ok(()),
        end => Err(cut_short(shortfall(file.size(), end, "a length"))),
    }
}

/// The notice for a file that ends before `end`, and whose remaining data can still be read.
pub fn truncation_notice(file: &dyn Device, end: ByteOffset) -> Option<String> {
    require_within(file, 0, end).err().map(|error| error.to_string())
}

/// Whether `error` came from [`cut_short`].
pub fn is_cut_short(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<CutShort>())
}

/// Turns the error of a file that is cut short into a notice. Any other error stays one.
pub fn tolerate_truncation(checked: io::Result<()>) -> io::Result<Option<String>> {
    match checked {
        Err(error) if is_cut_short(&error) => Ok(Some(error.to_string())),
        other => other.map(|()| None),
    }
}

pub fn disk_size(units: u64, unit: u64) -> io::Result<u64> {
    let size = units.checked_mul(unit).filter(|size| *size <= MAX_DISK_SIZE);
    size.ok_or_else(|| damaged("the size of its virtual disk is out of range"))
}

pub fn read_exact(file: &dyn Device, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
    require_within(file, at, buf.len() as u64)?;
    file.read_at(at, buf)
}

pub fn read_struct<T: FromBytes + IntoBytes>(file: &dyn Device, at: ByteOffset) -> io::Result<T> {
    let mut value = T::new_zeroed();
    read_exact(file, at, value.as_mut_bytes()).map(|()| value)
}

/// Reads `count` items. The count comes from the file, and is checked before memory is allocated.
pub fn read_table<T: FromBytes + IntoBytes>(
    file: &dyn Device,
    at: ByteOffset,
    count: u64,
) -> io::Result<Vec<T>> {
    let len = count.saturating_mul(size_of::<T>() as u64);
    if len > MAX_TABLE_BYTES {
        let len = human_size(len);
        let limit = human_size(MAX_TABLE_BYTES);
        return Err(damaged(format_args!("a table of {len} is too large: the limit is {limit}")));
    }
    require_within(file, at, len)?;
    let mut table: Vec<T> = (0..count).map(|_| T::new_zeroed()).collect();
    file.read_at(at, table.as_mut_bytes()).map(|()| table)
}

/// Whether the file has the bytes `magic` at `at`.
pub fn holds(file: &dyn Device, at: ByteOffset, magic: &[u8]) -> bool {
    let mut found = vec![0; magic.len()];
    file.read_at(at, &mut found).is_ok() && found == magic
}

/// Reads a backing disk. Bytes beyond its end, and all bytes of an absent one, read as zeros.
pub fn read_backing(disk: Option<&dyn Device>, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
    let present = disk.map_or(0, |disk| disk.size().saturating_sub(at)).min(buf.len() as u64);
    let (head, tail) = buf.split_at_mut(present as usize);
    tail.fill(0);
    disk.filter(|_| present > 0).map_or(Ok(()), |disk| disk.read_at(at, head))
}

/// Whether a backing disk may hold anything but zeros in the `len` bytes at `at`.
pub fn backing_has_data(disk: Option<&dyn Device>, at: ByteOffset, len: u64) -> io::Result<bool> {
    disk.map_or(Ok(false), |disk| disk.has_data(at..disk.size().min(at + len)))
}

/// Inflates `packed` into `out`, and returns how many bytes there were.
pub fn inflate(packed: &[u8], has_zlib_header: bool, out: &mut [u8]) -> io::Result<usize> {
    let mut inflater = flate2::Decompress::new(has_zlib_header);
    match inflater.decompress(packed, out, flate2::FlushDecompress::Finish) {
        Ok(flate2::Status::StreamEnd) => Ok(inflater.total_out() as usize),
        // Raw deflate has no trailing checksum, so a full output buffer is enough.
        Ok(_) if !has_zlib_header && inflater.total_out() == out.len() as u64 => Ok(out.len()),
        _ => Err(damaged("compressed data is corrupt, or fails its checksum")),
    }
}
