//! `copy_file_range` within the volume, so that the data does not pass through the kernel.
//!
//! The kernel has sent us the dirty pages of both files. Afterwards it drops the target's pages,
//! and updates the target's times.

use super::files::{LONG_TRANSFER, with_data};
use super::handle::{Handle, Mode};
use super::kernel::MAX_WRITE;
use super::rights::Caller;
use super::writes::Writes;
use crate::error::{Errno, Result};
use crate::fs::{FileOffset, NodeId, Seek, SetAttr};

/// The most that one call copies. The caller cannot be interrupted meanwhile.
const MAX_COPY: u64 = 256 << 20;

/// One end of a copy.
#[derive(Clone, Copy)]
pub struct FilePosition {
    pub file: NodeId,
    pub handle: Handle,
    pub offset: FileOffset,
}

impl FilePosition {
    fn after(self, len: u64) -> Self {
        Self { offset: self.offset + len, ..self }
    }
}

impl Writes {
    /// Returns how many bytes were copied.
    pub fn copy(
        &self,
        caller: Caller,
        from: FilePosition,
        to: FilePosition,
        len: u64,
    ) -> Result<u64> {
        let stored = self.driver.getattr(from.file)?.end().saturating_sub(from.offset);
        let len = len.min(stored).min(MAX_COPY);
        if len == 0 || to.handle.has(Mode::APPEND_ONLY) || self.nodes.device_files.is_some() {
            // The kernel then copies by reading and writing.
            return Err(Errno::OPNOTSUPP.into());
        } else if len >= LONG_TRANSFER as u64 {
            self.kernel.dispatcher.release_lead();
        }
        self.attributes.clear_setid_unless_root(caller, to.file)?;
        if from.handle.has(Mode::UPDATES_ATIME) {
            self.nodes.update_and_expire_atime(from.file);
        }
        let mut done = 0;
        while done < len {
            match self.copy_some(from.after(done), to.after(done), len - done) {
                Err(error) if done == 0 => return Err(error),
                // The count is short, and the caller's next call gets the error.
                Ok(0) | Err(_) => break,
                Ok(count) => done += count,
            }
        }
        Ok(done)
    }

    /// Returns false, and does nothing, if the file has bytes at `to` or beyond.
    fn extend_by_hole(&self, to: FilePosition, len: u64) -> Result<bool> {
        self.driver.change(|fs| {
            let is_past_end = to.offset >= fs.getattr(to.file)?.end();
            if is_past_end {
                let size = Some((to.offset + len).0);
                fs.setattr(to.file, &SetAttr { size, ..SetAttr::default() })?;
            }
            Ok(is_past_end)
        })
    }

    /// Copies from the start of the range, up to the next edge of a hole.
    fn copy_some(&self, from: FilePosition, to: FilePosition, len: u64) -> Result<u64> {
        let distance_to =
            |target| match self.driver.view(|fs| fs.seek(from.file, from.offset, target)) {
                Err(error) if error.is(Errno::NXIO) => Ok(len),
                found => found.map(|at| (at - from.offset).min(len)),
            };
        let hole = distance_to(Seek::Data)?;
        if hole > 0 && self.extend_by_hole(to, hole)? {
            return Ok(hole);
        }
        let step = len.min(MAX_WRITE.into());
        // The search for the next hole is expensive, so it is skipped in a file that has none.
        let source = self.driver.getattr(from.file)?;
        let is_sparse = hole == 0 && source.sectors * 512 < source.size;
        let step = if is_sparse { step.min(distance_to(Seek::Hole)?) } else { step };
        with_data(&self.driver, from.file, from.offset, step as usize, |read| {
            self.write_through(to.file, to.offset, read?).map(|count| count as u64)
        })
    }
}
