//! The disk as far as it has been rescued, for the code that reads tables and volumes.
//!
//! A read of bytes that were never tried first copies them. So whatever the formats read of a disk
//! is rescued first, without any list of where their metadata lies, and no sector is read twice.

use std::io::{self, IoSlice};
use std::sync::Arc;

use parking_lot::Mutex;

use super::copier::Copier;
use crate::device::{ByteOffset, Device, check_bounds};
use crate::error::{Errno, Error, Result};

pub struct Rescued {
    pub copier: Mutex<Copier>,
    size: u64,
    /// An error that ends the rescue. A format would take it for a bad sector and continue.
    fatal: Mutex<Option<Error>>,
}

impl Rescued {
    pub fn new(copier: Copier) -> Arc<Self> {
        let size = copier.card.size();
        Arc::new(Self { copier: Mutex::new(copier), size, fatal: Mutex::default() })
    }

    /// Fails if the rescue cannot go on.
    pub fn proceed(&self) -> Result<()> {
        self.fatal.lock().as_ref().map_or(Ok(()), |error| Err(error.duplicate()))
    }
}

impl Device for Rescued {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64)?;
        let range = at..at + buf.len() as u64;
        let areas = std::slice::from_ref(&range);
        let mut copier = self.copier.lock();
        let step = |_| self.proceed();
        let fetched = self
            .proceed()
            .and_then(|()| copier.copy(areas, &step))
            .and_then(|()| copier.trim(areas, &step));
        if let Err(error) = fetched {
            self.fatal.lock().get_or_insert(error);
        } else if copier.map.is_finished(range) {
            return copier.copy.read_at(at, buf);
        }
        Err(Errno::IO.into())
    }

    fn write_vectored_at(&self, _at: ByteOffset, _parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        Err(Errno::ROFS.into())
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }
}
