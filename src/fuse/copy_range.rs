//! `copy_file_range` within the volume, which spares the data its trip through the kernel.
//!
//! The kernel has sent us the dirty pages of both files, and drops the target's afterwards.

use fuser::Request;

use super::files::{Handle, LONG_TRANSFER};
use super::server::{MAX_WRITE, Server};
use crate::error::{Errno, Result};
use crate::fs::{FileOffset, NodeId, Seek, SetAttr};

/// The most that one call copies. The caller cannot be interrupted meanwhile.
const MAX_COPY: u64 = 256 << 20;

/// One end of a copy.
#[derive(Clone, Copy)]
pub struct Place {
    pub node: NodeId,
    pub handle: Handle,
    pub offset: FileOffset,
}

impl Place {
    fn after(self, len: u64) -> Self {
        Self { offset: self.offset + len, ..self }
    }
}

impl Server {
    /// Returns how many bytes were copied.
    pub fn copy_range(&self, caller: &Request, from: Place, to: Place, len: u64) -> Result<u64> {
        let stored = self.driver.getattr(from.node)?.end().saturating_sub(from.offset);
        let len = len.min(stored).min(MAX_COPY);
        if len == 0 || to.handle.contains(Handle::APPEND_ONLY) {
            // The kernel then copies by reading and writing.
            return Err(Errno::OPNOTSUPP.into());
        } else if len >= LONG_TRANSFER as u64 {
            self.dispatcher.release_lead();
        }
        if !self.is_root(caller) {
            self.drop_setid(caller, to.node)?;
        }
        if from.handle.contains(Handle::ACCESSES) {
            self.accessed(from.node);
        }
        let mut done = 0;
        while done < len {
            match self.copy_some(from.after(done), to.after(done), len - done) {
                Err(error) if done == 0 => return Err(error),
                Ok(0) | Err(_) => break,
                Ok(count) => done += count,
            }
        }
        Ok(done)
    }

    /// Does nothing, and says so, if the file has bytes at `to` or beyond.
    fn extend_by_hole(&self, to: Place, len: u64) -> Result<bool> {
        self.driver.change(|fs| {
            let is_past_end = to.offset >= fs.getattr(to.node)?.end();
            if is_past_end {
                fs.setattr(
                    to.node,
                    &SetAttr { size: Some((to.offset + len).0), ..SetAttr::default() },
                )?;
            }
            Ok(is_past_end)
        })
    }

    /// Copies from the start of the range, up to the next edge of a hole.
    fn copy_some(&self, from: Place, to: Place, len: u64) -> Result<u64> {
        let distance_to =
            |target| match self.driver.view(|fs| fs.seek(from.node, from.offset, target)) {
                Err(error) if error.is(Errno::NXIO) => Ok(len),
                found => found.map(|at| (at - from.offset).min(len)),
            };
        let hole = distance_to(Seek::Data)?;
        if hole > 0 && self.extend_by_hole(to, hole)? {
            return Ok(hole);
        }
        let step = len.min(MAX_WRITE.into());
        // Looking for the next hole is worth it only where there is one.
        let source = self.driver.getattr(from.node)?;
        let is_sparse = hole == 0 && source.sectors * 512 < source.size;
        let step = if is_sparse { step.min(distance_to(Seek::Hole)?) } else { step };
        // The kernel sees to the target's times and pages, as it does for a cached handle.
        let handle = to.handle - Handle::UNCACHED;
        self.with_data(from.node, from.offset, step as usize, |read| {
            self.write_through(to.node, handle, to.offset, read?).map(|count| count as u64)
        })
    }
}
