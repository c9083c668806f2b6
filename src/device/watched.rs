//! Catches the read errors of code that takes every failure for a mismatch, as a probe does.

use std::io::{self, IoSlice};
use std::ops::Range;

use parking_lot::Mutex;

use super::{ByteOffset, Device, check_bounds};

/// A read-only view of a device that remembers the first read that failed within its size.
pub struct Watched<'a> {
    inner: &'a dyn Device,
    error: Mutex<Option<io::Error>>,
}

impl<'a> Watched<'a> {
    /// Returns the result of `probe`, and the first read error that it met.
    pub fn observe<T>(
        device: &'a dyn Device,
        probe: impl FnOnce(&dyn Device) -> T,
    ) -> (T, Option<io::Error>) {
        let watched = Self { inner: device, error: Mutex::default() };
        (probe(&watched), watched.error.into_inner())
    }

    /// As [`Watched::observe`], but fails if the probe found nothing and a read failed.
    pub fn run<T>(
        device: &'a dyn Device,
        probe: impl FnOnce(&dyn Device) -> Option<T>,
    ) -> io::Result<Option<T>> {
        match Self::observe(device, probe) {
            (None, Some(error)) => Err(error),
            (found, _) => Ok(found),
        }
    }
}

impl Device for Watched<'_> {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64)?;
        self.inner.read_at(at, buf).map_err(|error| {
            let copy = io::Error::new(error.kind(), error.to_string());
            self.error.lock().get_or_insert(error);
            copy
        })
    }

    fn write_vectored_at(&self, _at: ByteOffset, _parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }

    fn next_data(&self, at: ByteOffset) -> io::Result<Option<Range<ByteOffset>>> {
        self.inner.next_data(at)
    }
}
