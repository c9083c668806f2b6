//! Reads a range of a device from start to end.

use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::super::support::{cut_short, holds, read_table, require};
use crate::device::{ByteOffset, Device, is_zero};

const BUFFER: u64 = 128 << 10;
/// The most trailing bytes, such as a signature, that are accepted after the compressed data.
pub const MAX_TRAILER: u64 = 1 << 20;

pub struct Input {
    file: Arc<dyn Device>,
    /// The range that is not yet in `buf`.
    rest: Range<ByteOffset>,
    buf: Vec<u8>,
    consumed: usize,
    /// The number of bytes read so far, for the progress bar.
    fetched: Arc<AtomicU64>,
}

impl Input {
    pub fn new(file: Arc<dyn Device>, range: Range<ByteOffset>, fetched: Arc<AtomicU64>) -> Self {
        Self { file, rest: range, buf: Vec::new(), consumed: 0, fetched }
    }

    pub fn position(&self) -> ByteOffset {
        self.rest.start - (self.buf.len() - self.consumed) as u64
    }

    /// The next bytes. It is an error if there are none.
    pub fn more(&mut self) -> io::Result<&[u8]> {
        match self.fill_buf()? {
            [] => Err(cut_short("it ends in the middle of compressed data")),
            bytes => Ok(bytes),
        }
    }

    pub fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        for byte in &mut bytes {
            *byte = self.more()?[0];
            self.consume(1);
        }
        Ok(bytes)
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.buf.len() && !self.rest.is_empty() {
            let len = BUFFER.min(self.rest.end - self.rest.start);
            self.buf.resize(len as usize, 0);
            self.consumed = self.buf.len();
            self.file.read_at(self.rest.start, &mut self.buf)?;
            (self.rest.start, self.consumed) = (self.rest.start + len, 0);
            self.fetched.fetch_add(len, Ordering::Relaxed);
        }
        Ok(&self.buf[self.consumed..])
    }

    fn consume(&mut self, len: usize) {
        self.consumed += len;
    }
}

impl Read for Input {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(out)?;
        self.consume(len);
        Ok(len)
    }
}

/// The end of the run of zeros that starts at `at`.
pub fn skip_padding(file: &dyn Device, mut at: ByteOffset) -> io::Result<ByteOffset> {
    let mut buf = vec![0; 16];
    while at < file.size() {
        buf.resize((file.size() - at).min(BUFFER).min(buf.len() as u64 * 4) as usize, 0);
        file.read_at(at, &mut buf)?;
        if !is_zero(&buf) {
            return Ok(at + buf.iter().take_while(|byte| **byte == 0).count() as u64);
        }
        at += buf.len() as u64;
    }
    Ok(at)
}

/// Whether the bytes at `at` differ from `magic` in one byte at most.
fn resembles(file: &dyn Device, at: ByteOffset, magic: &[u8]) -> io::Result<bool> {
    let found: Vec<u8> = read_table(file, at, (file.size() - at).min(magic.len() as u64))?;
    Ok(found.iter().zip(magic).filter(|(a, b)| a == b).count() + 1 >= magic.len())
}

/// Checks that the bytes from `at` on are padding or a signature, and not damaged compressed data,
/// which would start with one of `magics`. Returns a remark for `info` unless they are all zeros.
pub fn trailer(file: &dyn Device, at: ByteOffset, magics: &[&[u8]]) -> io::Result<Option<String>> {
    let end = at;
    let at = skip_padding(file, end)?;
    let rest = file.size() - at;
    let mut starts = magics.iter().filter_map(|magic| magic.get(..rest as usize));
    if rest > 0 && starts.any(|start| holds(file, at, start)) {
        return Err(cut_short("it ends where more compressed data begins"));
    }
    require(
        rest <= MAX_TRAILER || skip_padding(file, at + MAX_TRAILER)? == file.size(),
        format_args!("the {rest} bytes from {at} are not compressed data"),
    )?;
    for magic in magics.iter().filter(|_| rest > 0) {
        // A first byte that was damaged to zero looks like padding.
        for start in [at, at.saturating_sub(1).max(end)] {
            require(
                !resembles(file, start, magic)?,
                format_args!("the header of the compressed data at byte {start} is corrupt"),
            )?;
        }
    }
    let trailer: Vec<u8> = read_table(file, at, rest.min(MAX_TRAILER))?;
    // A shorter magic number would turn up in a signature by chance.
    let mut long_magics = magics.iter().filter(|magic| magic.len() >= 4);
    require(
        !long_magics.any(|magic| trailer.windows(magic.len()).any(|bytes| bytes == *magic)),
        format_args!("the compressed data at byte {at} is corrupt, and more follows it"),
    )?;
    Ok((rest > 0).then(|| format!("{rest} bytes after the end are ignored")))
}
