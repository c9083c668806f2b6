//! Truncation of files that stand for devices, and so keep their size.
//!
//! `dd` and the shell truncate their output, which must not erase the rest of a partition. But `cp`
//! then seeks over the holes of its source, and relies on their reading as zeros. So truncation
//! erases nothing by itself, and we zero only the gaps that the same writer skips afterwards.

use parking_lot::Mutex;

use super::handle::Handle;
use super::rights::Caller;
use crate::driver::Driver;
use crate::error::Result;
use crate::fs::{Fallocate, FileOffset, NodeId};

#[derive(Default)]
pub struct DeviceFiles {
    /// The handles that can write, in the order of their opening.
    writers: Mutex<Vec<Writer>>,
}

struct Writer {
    file: NodeId,
    handle: Handle,
    /// The thread that opened the file.
    pid: u32,
    /// Where a regular file would end, if this writer has truncated it.
    assumed_end: Option<FileOffset>,
}

impl Writer {
    /// Zeroes the bytes from the assumed end up to `offset`, which must lie within the file.
    fn zero_gap(&self, driver: &Driver, offset: FileOffset) -> Result<()> {
        let Some(end) = self.assumed_end.filter(|end| *end < offset) else { return Ok(()) };
        driver.change(|fs| fs.fallocate(self.file, end, offset - end, Fallocate::PunchHole))
    }
}

impl DeviceFiles {
    pub fn opened(&self, caller: Caller, file: NodeId, handle: Handle) {
        self.writers.lock().push(Writer { file, handle, pid: caller.pid, assumed_end: None });
    }

    pub fn closed(&self, handle: Handle) {
        self.writers.lock().retain(|writer| writer.handle != handle);
    }

    /// Records an accepted truncation. For `O_TRUNC`, the kernel sends no handle.
    pub fn truncated(
        &self,
        driver: &Driver,
        caller: Caller,
        file: NodeId,
        handle: Option<Handle>,
        size: FileOffset,
    ) -> Result<()> {
        let is_callers = |writer: &&mut Writer| match handle {
            Some(handle) => writer.handle == handle,
            None => writer.file == file && writer.pid == caller.pid,
        };
        if let Some(writer) = self.writers.lock().iter_mut().rfind(is_callers) {
            writer.zero_gap(driver, size)?;
            writer.assumed_end = Some(size);
        }
        Ok(())
    }

    pub fn before_write(
        &self,
        driver: &Driver,
        handle: Handle,
        offset: FileOffset,
        len: usize,
    ) -> Result<()> {
        let mut writers = self.writers.lock();
        if let Some(writer) = writers.iter_mut().find(|writer| writer.handle == handle)
            && let Some(end) = writer.assumed_end
            && offset < driver.getattr(writer.file)?.end()
        {
            writer.zero_gap(driver, offset)?;
            writer.assumed_end = Some(end.max(offset + len as u64));
        }
        Ok(())
    }
}
