//! Requests that change the content of files.
//!
//! With the writeback cache, `write(2)` returns before we see the data. When we then cannot store
//! it, we expire the file's attributes. The next `write(2)` asks for them with its handle, which
//! nothing else does, and gets the error. Once the file is closed, ESTALE makes the kernel look it
//! up again, and a new generation makes it drop the size and pages that were never stored.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fuser::{InitFlags, Request, WriteFlags};

use super::files::Handle;
use super::server::{MAX_BACKGROUND, MAX_WRITE, Server};
use crate::error::{Errno, Error, Result};
use crate::fs::{Fallocate, FileOffset, NodeFlags, NodeId, Times};

/// The longest that a write waits for those that it overtook.
const REORDER_WAIT: Duration = Duration::from_millis(10);
/// A volume that was full counts as full until it has this much room again.
const LITTLE_ROOM: u64 = 4 << 20;

impl Server {
    /// Returns how many bytes were written.
    pub fn write(
        &self,
        caller: &Request,
        node: NodeId,
        handle: Handle,
        offset: FileOffset,
        bytes: &[u8],
        flags: WriteFlags,
    ) -> Result<usize> {
        if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) && !self.settings.fakeroot {
            self.drop_setid(caller, node)?;
        }
        let from_cache = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        if !from_cache {
            return self.write_through(node, handle, offset, bytes);
        } else if offset > FileOffset::START {
            self.wait_for_earlier_writes(node, offset);
        }
        let written = self.store(node, offset, bytes, Times::Keep);
        self.nodes.announce_write();
        // A short count would pass for success here.
        written.map(|()| bytes.len()).inspect_err(|error| self.note_failed_writeback(node, error))
    }

    /// A write whose caller waits for the answer.
    pub fn write_through(
        &self,
        node: NodeId,
        handle: Handle,
        offset: FileOffset,
        bytes: &[u8],
    ) -> Result<usize> {
        if handle.contains(Handle::UNCACHED) {
            self.prepare_uncached(node, handle, offset)?;
        }
        let written = match self.store(node, offset, bytes, Times::Touch) {
            Ok(()) => bytes.len(),
            Err(error) => self.write_prefix(node, offset, bytes, error)?,
        };
        if handle.contains(Handle::UNCACHED) {
            self.finish_uncached(node, offset);
        }
        Ok(written)
    }

    fn store(&self, node: NodeId, offset: FileOffset, bytes: &[u8], times: Times) -> Result<()> {
        self.driver.write(node, offset, bytes, times).inspect_err(|error| {
            if matches!(error.cause(), Error::Io { .. }) {
                self.refused_write.get_or_init(|| error.to_string());
            } else if error.is(Errno::NOSPC) {
                self.is_full.store(true, Relaxed);
            }
        })
    }

    fn note_failed_writeback(&self, node: NodeId, error: &Error) {
        let may_go_unheard = self.nodes.update(node, |state| {
            (state.failure, state.is_outdated) = (Some(error.errno()), true);
            // The format's limit on a file's size is left to `close` and `fsync`.
            !state.was_told && (state.may_be_mapped || !error.is(Errno::FBIG))
        });
        if may_go_unheard && self.driver.getattr(node).is_ok_and(|attr| attr.links > 0) {
            self.losses.record(node, error);
        }
        self.expire_attr(node);
    }

    /// Whether new writers should bypass the writeback cache, so that each write gets its own
    /// ENOSPC.
    pub fn needs_exact_writes(&self) -> bool {
        if !self.is_full.load(Relaxed) || !self.settings.writeback || !self.can_prune() {
            return false;
        }
        let least = LITTLE_ROOM / u64::from(self.capabilities.cluster_size);
        let is_full = self.driver.view(|fs| fs.usage()).is_ok_and(|usage| usage.available < least);
        self.is_full.store(is_full, Relaxed);
        is_full
    }

    /// Before a write that bypasses the kernel's cache, and with it the kernel's own steps.
    fn prepare_uncached(&self, node: NodeId, handle: Handle, offset: FileOffset) -> Result<()> {
        let attr = self.driver.getattr(node)?;
        let appends =
            handle.contains(Handle::APPEND_ONLY) && attr.flags.contains(NodeFlags::APPEND);
        if appends && offset < attr.end() {
            return Err(Errno::PERM.into());
        }
        self.drop_file_capabilities(node)
    }

    fn finish_uncached(&self, node: NodeId, offset: FileOffset) {
        if self.settings.writeback {
            self.nodes.update(node, |state| state.has_old_times = true);
        }
        if !self.offers(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP) {
            // Before Linux 6.6, readers would keep the old last page.
            self.notify(|kernel| kernel.inval_inode(self.ino(node), offset.0 as i64, 0));
        }
    }

    pub fn fallocate(
        &self,
        caller: &Request,
        node: NodeId,
        offset: FileOffset,
        len: u64,
        mode: Fallocate,
    ) -> Result<()> {
        if !self.is_root(caller) {
            self.drop_setid(caller, node)?;
        }
        self.driver.change(|fs| fs.fallocate(node, offset, len, mode))
    }

    /// The kernel sends a growing file in several full-sized writes at once, and our threads race
    /// with them. Stored out of order they would fragment it, so a write that is a few such steps
    /// past the end gives the others a moment.
    fn wait_for_earlier_writes(&self, node: NodeId, offset: FileOffset) {
        let step = u64::from(MAX_WRITE);
        let is_early = || {
            let gap = self.driver.getattr(node).map_or(0, |attr| offset.saturating_sub(attr.end()));
            gap > 0 && gap.is_multiple_of(step) && gap / step < MAX_BACKGROUND.into()
        };
        if is_early() {
            self.dispatcher.release_lead();
            self.nodes.wait_for_writes(Instant::now() + REORDER_WAIT, is_early);
        }
    }

    /// After `error`, writes as much as there is room for, as POSIX asks.
    fn write_prefix(
        &self,
        node: NodeId,
        at: FileOffset,
        bytes: &[u8],
        error: Error,
    ) -> Result<usize> {
        let mut done = 0;
        if error.is(Errno::NOSPC) || error.is(Errno::FBIG) {
            let step = u64::from(self.capabilities.cluster_size);
            let end = (at + bytes.len() as u64).min(FileOffset(self.capabilities.max_file_size));
            while at + (done as u64) < end {
                let here = at + done as u64;
                let len = ((here + 1).next_multiple_of(step).min(end) - here) as usize;
                if self.driver.write(node, here, &bytes[done..][..len], Times::Touch).is_err() {
                    break;
                }
                done += len;
            }
        }
        if done > 0 { Ok(done) } else { Err(error) }
    }
}
