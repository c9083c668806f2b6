//! Work on a whole volume while it is in use: `fstrim`, and a shutdown.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::Driver;
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};

impl Driver {
    /// Gives the free clusters within `range` back to the host, except for runs of fewer than
    /// `min_len` bytes. Returns the number of bytes. Every other call waits meanwhile.
    pub fn trim(&self, range: Range<ByteOffset>, min_len: u64) -> Result<u64> {
        self.check_running()?;
        if self.view(|fs| Ok(fs.relocatable().is_none()))? {
            return Err(Errno::OPNOTSUPP.into());
        }
        let places = self.cluster_places()?;
        let inner = &mut *self.inner.write();
        if !self.is_writable() {
            return Err(Errno::ROFS.into());
        }
        // A freed cluster must keep its data until the freeing is on disk.
        self.settle_locked(inner)?;
        let runs = inner.writable()?.relocatable_mut().ok_or(Errno::OPNOTSUPP)?.free_runs()?;
        self.set_dirty(inner);
        let device = self.cache.device();
        let mut total = 0;
        for free in runs.into_iter().map(|run| places.bytes(run)) {
            let start = free.start.max(range.start);
            let len = free.end.min(range.end).saturating_sub(start);
            if len >= min_len.max(1) {
                device.discard(start, len).map_err(Error::image_write)?;
                total += len;
            }
        }
        device.barrier().map_err(Error::image_write)?;
        Ok(total)
    }

    /// Saves every change so far, and makes each later one fail with EIO.
    pub fn shut_down(&self) -> Result<()> {
        self.is_shut_down.store(true, Ordering::Relaxed);
        self.settle()
    }

    pub(super) fn check_running(&self) -> Result<()> {
        if self.is_shut_down.load(Ordering::Relaxed) { Err(Errno::IO.into()) } else { Ok(()) }
    }
}
