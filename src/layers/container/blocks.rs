//! A read-only disk made of spans, and the flat block table that VDI, VHD and VHDX share.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;

use super::InnerDisk;
use super::support::{damaged, read_exact, require, truncation_notice};
use crate::device::{ByteOffset, Device, check_bounds};

/// A range of a disk that is either all data or all zeros.
pub struct Span {
    /// The end of the span, which may lie beyond the disk's end.
    pub end: ByteOffset,
    /// If false, it is all zeros.
    pub has_data: bool,
}

/// The interface of a read-only container. `at` is always within the disk.
pub trait Spans: Send + Sync + 'static {
    fn size(&self) -> u64;

    /// The span that holds `at`.
    fn span(&self, at: ByteOffset) -> io::Result<Span>;

    /// Fills as much of `buf` as is convenient, but at least a byte, and returns how much.
    fn read_some(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<usize>;
}

pub struct ReadOnly<T>(pub T);

impl InnerDisk {
    /// A container that we do not write.
    pub(super) fn read_only(disk: impl Spans, what: &str, details: Vec<String>) -> Self {
        let read_only = Some(format!("{what} is read, but not written"));
        Self { read_only, ..Self::new(Arc::new(ReadOnly(disk)), details) }
    }
}

/// The start of `buf`, up to `len` bytes.
pub fn at_most(buf: &mut [u8], len: u64) -> &mut [u8] {
    let len = len.min(buf.len() as u64) as usize;
    &mut buf[..len]
}

/// The first span in `range` that has data, joined with a few that follow it.
pub fn first_data(
    range: Range<ByteOffset>,
    span: impl Fn(ByteOffset) -> io::Result<Span>,
) -> io::Result<Option<Range<ByteOffset>>> {
    /// The most spans that are joined, so that one call stays quick on a large disk.
    const JOINED: usize = 64;
    let mut start = range.start;
    while start < range.end {
        let Span { mut end, has_data } = span(start)?;
        if !has_data {
            start = end;
            continue;
        }
        for _ in 0..JOINED {
            match (end < range.end).then(|| span(end)).transpose()? {
                Some(next) if next.has_data => end = next.end,
                _ => break,
            }
        }
        return Ok(Some(start..end.min(range.end)));
    }
    Ok(None)
}

impl<T: Spans> Device for ReadOnly<T> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64)?;
        let mut done = 0;
        while done < buf.len() {
            done += self.0.read_some(at + done as u64, &mut buf[done..])?;
        }
        Ok(())
    }

    fn write_vectored_at(&self, _at: ByteOffset, _parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        Err(io::Error::from_raw_os_error(libc::EROFS))
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }

    fn next_data(&self, at: ByteOffset) -> io::Result<Option<Range<ByteOffset>>> {
        first_data(at..self.size(), |at| self.0.span(at))
    }

    fn has_data(&self, mut range: Range<ByteOffset>) -> io::Result<bool> {
        while !range.is_empty() {
            match self.0.span(range.start)? {
                Span { has_data: true, .. } => return Ok(true),
                Span { end, .. } => range.start = end,
            }
        }
        Ok(false)
    }
}

/// Blocks of one size, each stored whole somewhere in a file, or else zeros.
pub struct Blocks {
    file: Arc<dyn Device>,
    size: u64,
    block_size: u64,
    /// The file offset of each block. Offset 0 holds the header, so it marks a block of zeros.
    starts: Vec<ByteOffset>,
}

impl Blocks {
    /// Checks that `starts` cover the disk, and that no two blocks overlap.
    pub fn new(
        file: Arc<dyn Device>,
        size: u64,
        block_size: u64,
        starts: impl Iterator<Item = ByteOffset>,
    ) -> io::Result<Self> {
        require(
            block_size.is_power_of_two() && block_size >= 512,
            format_args!("its block size, {block_size}, is invalid"),
        )?;
        let count = size.div_ceil(block_size);
        let starts: Vec<ByteOffset> = starts.take(count as usize).collect();
        require(starts.len() as u64 == count, "its block table is too short for its virtual disk")?;
        let mut stored: Vec<_> = starts.iter().copied().filter(|start| *start != 0).collect();
        stored.sort_unstable();
        if let Some(pair) = stored.windows(2).find(|pair| pair[1] - pair[0] < block_size) {
            return Err(damaged(format_args!(
                "two blocks overlap at byte {} of the file",
                pair[1]
            )));
        }
        Ok(Self { file, size, block_size, starts })
    }

    /// The disk. If the file is cut short, only reads of the missing bytes fail.
    pub fn into_disk(self, what: &str, details: Vec<String>) -> InnerDisk {
        let stored = (0..).zip(&self.starts).filter(|(_, start)| **start != 0);
        let ends = stored.map(|(block, start)| {
            start.saturating_add(self.block_size.min(self.size - block * self.block_size))
        });
        let notice = truncation_notice(&*self.file, ends.max().unwrap_or(0));
        InnerDisk::read_only(self, what, details).with_notice(notice)
    }
}

impl Spans for Blocks {
    fn size(&self) -> u64 {
        self.size
    }

    fn span(&self, at: ByteOffset) -> io::Result<Span> {
        let block = at / self.block_size;
        Ok(Span { end: (block + 1) * self.block_size, has_data: self.starts[block as usize] != 0 })
    }

    fn read_some(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<usize> {
        let within = at % self.block_size;
        let buf = at_most(buf, self.block_size - within);
        match self.starts[(at / self.block_size) as usize] {
            0 => buf.fill(0),
            start => read_exact(&*self.file, start.saturating_add(within), buf)?,
        }
        Ok(buf.len())
    }
}
