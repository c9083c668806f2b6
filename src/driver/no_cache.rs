//! The cache that the driver holds for a read-only format that uses none.

use std::io::{self, IoSlice};
use std::sync::Arc;

use crate::cache::Cache;
use crate::device::{ByteOffset, Device, SECTOR};

struct EmptyDevice;

impl Device for EmptyDevice {
    fn size(&self) -> u64 {
        0
    }

    fn read_at(&self, _at: ByteOffset, _buf: &mut [u8]) -> io::Result<()> {
        Err(io::ErrorKind::UnexpectedEof.into())
    }

    fn write_vectored_at(&self, _at: ByteOffset, _parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        Err(io::ErrorKind::UnexpectedEof.into())
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }
}

/// A cache that is never dirty, and whose counters stay at zero.
pub fn empty_cache() -> Arc<Cache> {
    Arc::new(Cache::new(Arc::new(EmptyDevice), SECTOR, 0, 0))
}
