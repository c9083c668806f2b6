//! The guard in front of every disk: it refuses a write or a cut outside the granted ranges.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::{ByteOffset, Device, total_len};

/// A new guard grants nothing, so code that has not asked whose the bytes are cannot change them.
pub struct Guard {
    inner: Arc<dyn Device>,
    /// Sorted, and merged where they touch.
    granted: RwLock<Vec<Range<ByteOffset>>>,
}

impl Guard {
    pub fn new(inner: Arc<dyn Device>) -> Self {
        Self { inner, granted: RwLock::default() }
    }

    /// The range may reach past the end of the device, which lets the device grow that far.
    pub fn grant(&self, mut range: Range<ByteOffset>) {
        let mut granted = self.granted.write();
        granted.retain(|other| {
            let is_apart = other.end < range.start || range.end < other.start;
            if !is_apart {
                range = range.start.min(other.start)..range.end.max(other.end);
            }
            is_apart
        });
        let index = granted.partition_point(|other| other.start < range.start);
        granted.insert(index, range);
    }

    fn admit(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        let end = at.saturating_add(len);
        let granted = self.granted.read();
        let last_before = granted[..granted.partition_point(|range| range.start <= at)].last();
        if len == 0 || last_before.is_some_and(|range| end <= range.end) {
            return Ok(());
        }
        let why = format!("bytes {at} to {end} lie outside the area that this command may change");
        Err(io::Error::new(io::ErrorKind::PermissionDenied, why))
    }
}

impl Device for Guard {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        self.inner.read_at(at, buf)
    }

    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.admit(at, total_len(parts))?;
        self.inner.write_vectored_at(at, parts)
    }

    fn barrier(&self) -> io::Result<()> {
        self.inner.barrier()
    }

    fn zero(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        self.admit(at, len)?;
        self.inner.zero(at, len)
    }

    fn discard(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        self.admit(at, len)?;
        self.inner.discard(at, len)
    }

    fn forget(&self, at: ByteOffset, len: u64) {
        self.inner.forget(at, len);
    }

    fn is_resizable(&self) -> bool {
        self.inner.is_resizable()
    }

    /// Growing destroys nothing. A cut destroys what follows it, so that must be granted.
    fn set_size(&self, size: u64) -> io::Result<()> {
        self.admit(size, self.size().saturating_sub(size))?;
        self.inner.set_size(size)
    }

    fn warning(&self) -> Option<String> {
        self.inner.warning()
    }

    fn next_data(&self, at: ByteOffset) -> io::Result<Option<Range<ByteOffset>>> {
        self.inner.next_data(at)
    }

    fn has_data(&self, range: Range<ByteOffset>) -> io::Result<bool> {
        self.inner.has_data(range)
    }

    fn refresh(&self) -> io::Result<()> {
        self.inner.refresh()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_granted_bytes_are_written_zeroed_or_cut() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(1000).unwrap();
        let guard = Guard::new(Arc::new(crate::device::FileDevice::new(file).unwrap()));
        assert!(guard.write_at(0, b"x").is_err());
        for range in [300..400, 100..200, 200..250, 900..1000] {
            guard.grant(range);
        }
        for (at, len, is_granted) in
            [(100, 150, true), (99, 2, false), (249, 2, false), (240, 70, false), (399, 1, true)]
        {
            assert_eq!(guard.write_at(at, &vec![1; len]).is_ok(), is_granted, "{at}");
            assert_eq!(guard.zero(at, len as u64).is_ok(), is_granted, "{at}");
            assert_eq!(guard.discard(at, len as u64).is_ok(), is_granted, "{at}");
        }
        assert!(guard.set_size(899).is_err());
        guard.set_size(900).unwrap();
        guard.set_size(2000).unwrap();
        assert!(guard.write_at(1500, b"x").is_err());
    }
}
