//! An image whose bytes come from the caller.

use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;

use crate::device::{ByteOffset, Device, check_bounds};

/// The bytes of an image, such as an object in a store or a range of a larger file. A volume that
/// is opened from a source is read-only.
pub trait Source: Send + Sync + 'static {
    /// The size of the image in bytes. It is asked for once.
    fn total_len(&self) -> io::Result<u64>;

    /// Fills all of `buf` with the bytes from `offset` on. No read reaches past the size.
    fn fill_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;
}

impl Source for std::fs::File {
    fn total_len(&self) -> io::Result<u64> {
        // `stat` gives no size for a block device.
        io::Seek::seek(&mut &*self, io::SeekFrom::End(0))
    }

    fn fill_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buf, offset)
    }
}

pub(super) struct SourceDevice<S> {
    source: S,
    size: u64,
}

impl<S: Source> SourceDevice<S> {
    pub fn new(source: S) -> io::Result<Self> {
        Ok(Self { size: source.total_len()?, source })
    }
}

impl<S: Source> Device for SourceDevice<S> {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64)?;
        self.source.fill_at(buf, at)
    }

    fn write_vectored_at(&self, _at: ByteOffset, _parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }
}
