//! A partition: a byte range of another device, which no access can leave.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;

use super::{ByteOffset, Device, check_bounds, total_len};

pub struct Window {
    inner: Arc<dyn Device>,
    start: ByteOffset,
    size: u64,
}

impl Window {
    /// A range that runs past the end of `inner` is cut short there.
    pub fn new(inner: Arc<dyn Device>, start: ByteOffset, size: u64) -> Self {
        let size = size.min(inner.size().saturating_sub(start));
        Self { inner, start, size }
    }
}

impl Device for Window {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64)?;
        self.inner.read_at(self.start + at, buf)
    }

    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        check_bounds(self, at, total_len(parts))?;
        self.inner.write_vectored_at(self.start + at, parts)
    }

    fn warning(&self) -> Option<String> {
        self.inner.warning()
    }

    fn barrier(&self) -> io::Result<()> {
        self.inner.barrier()
    }

    fn forget(&self, at: ByteOffset, len: u64) {
        self.inner.forget(self.start + at, len);
    }

    fn zero(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        check_bounds(self, at, len)?;
        self.inner.zero(self.start + at, len)
    }

    fn erase(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        check_bounds(self, at, len)?;
        self.inner.erase(self.start + at, len)
    }

    fn discard(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        check_bounds(self, at, len)?;
        self.inner.discard(self.start + at, len)
    }

    fn refresh(&self) -> io::Result<()> {
        self.inner.refresh()
    }

    fn next_data(&self, at: ByteOffset) -> io::Result<Option<Range<ByteOffset>>> {
        let found = self.inner.next_data(self.start.saturating_add(at))?;
        let within =
            found.map(|data| data.start - self.start..self.size.min(data.end - self.start));
        Ok(within.filter(|data| !data.is_empty()))
    }
}
