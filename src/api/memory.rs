//! An image in memory.

use std::fmt;
use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;

use crate::device::{ByteOffset, Device, check_bounds, total_len};

/// A disk image in memory, of a fixed size. Clones share the same bytes.
///
/// One [`Volume`](super::Volume) can have it open at a time.
#[derive(Clone)]
pub struct MemoryImage(Arc<Shared>);

struct Shared {
    bytes: RwLock<Vec<u8>>,
    is_open: AtomicBool,
}

impl MemoryImage {
    /// An image of `size` zeros.
    pub fn new(size: usize) -> Self {
        vec![0; size].into()
    }

    /// The bytes of the image. Close its volume first, or they may lack the latest changes. They
    /// are copied only if a clone or a volume still shares them.
    pub fn into_vec(self) -> Vec<u8> {
        match Arc::try_unwrap(self.0) {
            Ok(only) => only.bytes.into_inner(),
            Err(shared) => shared.bytes.read().clone(),
        }
    }

    /// Takes the image for one volume, until the device is dropped.
    pub(super) fn lock(&self) -> io::Result<Arc<dyn Device>> {
        if self.0.is_open.swap(true, Ordering::Acquire) {
            let advice = "the image is in use by another volume: close that first";
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, advice));
        }
        Ok(Arc::new(Locked(self.0.clone())))
    }
}

impl From<Vec<u8>> for MemoryImage {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Shared { bytes: RwLock::new(bytes), is_open: AtomicBool::new(false) }))
    }
}

impl fmt::Debug for MemoryImage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = self.0.bytes.read().len();
        f.debug_struct("MemoryImage").field("size", &size).finish_non_exhaustive()
    }
}

struct Locked(Arc<Shared>);

impl Device for Locked {
    fn size(&self) -> u64 {
        self.0.bytes.read().len() as u64
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64)?;
        buf.copy_from_slice(&self.0.bytes.read()[at as usize..][..buf.len()]);
        Ok(())
    }

    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        check_bounds(self, at, total_len(parts))?;
        let mut rest = &mut self.0.bytes.write()[at as usize..];
        parts.iter().try_for_each(|part| io::Write::write_all(&mut rest, part))
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        self.0.is_open.store(false, Ordering::Release);
    }
}
