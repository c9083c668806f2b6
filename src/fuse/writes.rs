//! Requests that change the content of files.
//!
//! With the writeback cache, `write(2)` returns before we see the data. When we then cannot store
//! it, we expire the file's attributes. The next `write(2)` asks for them with its handle, and gets
//! the error: see [`Losses`]. Once the file is closed, the kernel is made to drop the size and the
//! pages that were never stored: see [`Nodes::getattr`].

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fuser::{InitFlags, WriteFlags};
use parking_lot::{Condvar, Mutex};

use super::attributes::Attributes;
use super::handle::{Handle, Mode};
use super::kernel::{Kernel, MAX_BACKGROUND, MAX_WRITE, in_background};
use super::losses::Losses;
use super::nodes::Nodes;
use super::rights::Caller;
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::fs::{Fallocate, FileOffset, NodeFlags, NodeId, Times};

/// The longest that a write waits for the writes that it overtook.
const REORDER_WAIT: Duration = Duration::from_millis(10);
/// A volume that was full counts as nearly full until it has this many bytes free again.
const LITTLE_SPACE: u64 = 4 << 20;
/// If `close` is not checked, a volume counts as nearly full below this many free bytes.
const LITTLE_SPACE_UNCHECKED: u64 = 64 << 20;

pub struct Writes {
    pub driver: Arc<Driver>,
    pub kernel: Arc<Kernel>,
    pub nodes: Arc<Nodes>,
    pub losses: Arc<Losses>,
    pub attributes: Arc<Attributes>,
    /// See [`super::Settings::checks_close`].
    pub checks_close: bool,
    pub progress: Progress,
}

#[derive(Default)]
pub struct Progress {
    /// A write has failed with ENOSPC, and space has not been seen to return.
    is_full: AtomicBool,
    /// The number of finished writebacks.
    finished: Mutex<u64>,
    has_advanced: Condvar,
}

impl Writes {
    /// Returns how many bytes were written.
    pub fn write(
        &self,
        caller: Caller,
        file: NodeId,
        handle: Handle,
        offset: FileOffset,
        bytes: &[u8],
        flags: WriteFlags,
    ) -> Result<usize> {
        if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.attributes.clear_setid_for_write(caller, file)?;
        }
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            // The kernel would take a short count for success here.
            self.write_back(file, offset, bytes).map(|()| bytes.len())
        } else if handle.has(Mode::UNCACHED) {
            self.write_uncached(file, handle, offset, bytes)
        } else {
            self.write_through(file, offset, bytes)
        }
    }

    /// Stores pages of the kernel's cache. Their writer is not waiting.
    fn write_back(&self, file: NodeId, offset: FileOffset, bytes: &[u8]) -> Result<()> {
        if offset > FileOffset::START {
            self.wait_for_earlier_writes(file, offset);
        }
        // Without the writeback cache, these pages come from a mapping, and the times are our job.
        let times = if self.kernel.has_writeback { Times::Keep } else { Times::Touch };
        let written = self.store(file, offset, bytes, times);
        *self.progress.finished.lock() += 1;
        self.progress.has_advanced.notify_all();
        written.inspect_err(|error| self.record_failed_writeback(file, error))?;
        // Up to one block, the estimate is right. `close` makes the kernel ask again in any case.
        let is_past_estimate = offset.0 + bytes.len() as u64 > self.nodes.block_size.into();
        self.nodes.update_existing(file, |state| {
            state.has_estimated_blocks = false;
            state.has_new_blocks |= is_past_estimate;
        });
        Ok(())
    }

    /// Stores data whose writer waits for the answer. If it does not all fit, this stores as much
    /// as does, as POSIX requires.
    pub fn write_through(&self, file: NodeId, at: FileOffset, bytes: &[u8]) -> Result<usize> {
        let error = match self.store(file, at, bytes, Times::Touch) {
            Err(error) if error.is(Errno::NOSPC) || error.is(Errno::FBIG) => error,
            stored => return stored.map(|()| bytes.len()),
        };
        let capabilities = self.driver.capabilities_at(file);
        let step = u64::from(capabilities.cluster_size);
        let end = (at + bytes.len() as u64).min(FileOffset(capabilities.max_file_size));
        let mut done = 0;
        while at + (done as u64) < end {
            let here = at + done as u64;
            let len = ((here + 1).next_multiple_of(step).min(end) - here) as usize;
            if self.store(file, here, &bytes[done..][..len], Times::Touch).is_err() {
                break;
            }
            done += len;
        }
        if done > 0 { Ok(done) } else { Err(error) }
    }

    /// As `write_through`, with the steps that the kernel skips when it bypasses its cache.
    fn write_uncached(
        &self,
        file: NodeId,
        handle: Handle,
        offset: FileOffset,
        bytes: &[u8],
    ) -> Result<usize> {
        let attr = self.driver.getattr(file)?;
        let must_append = handle.has(Mode::APPEND_ONLY) && attr.flags.contains(NodeFlags::APPEND);
        if must_append && offset < attr.end() {
            return Err(Errno::PERM.into());
        }
        self.attributes.clear_file_capabilities(file)?;
        if let Some(device_files) = &self.nodes.device_files {
            device_files.before_write(&self.driver, handle, offset, bytes.len())?;
        }
        let written = self.write_through(file, offset, bytes)?;
        if self.kernel.has_writeback {
            self.nodes.update(file, |state| state.has_old_times = true);
        }
        if !self.kernel.offers(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP) {
            // Before Linux 6.6, readers would keep the old last page.
            self.kernel.drop_pages(file, offset.0);
        }
        Ok(written)
    }

    fn store(&self, file: NodeId, offset: FileOffset, bytes: &[u8], times: Times) -> Result<()> {
        self.driver.write(file, offset, bytes, times).inspect_err(|error| {
            if matches!(error.cause(), Error::Io { .. }) {
                self.losses.record_host_error(error);
            } else if error.is(Errno::NOSPC) {
                self.progress.is_full.store(true, Relaxed);
            }
        })
    }

    fn record_failed_writeback(&self, file: NodeId, error: &Error) {
        let may_be_mapped = self.nodes.update(file, |state| {
            state.has_lost_data = true;
            state.may_be_mapped
        });
        // A write past the format's largest file size is left to `close` and `fsync` to report.
        self.losses.record(file, error, may_be_mapped || !error.is(Errno::FBIG));
        self.losses.clear_if(file, || self.driver.getattr(file).is_ok_and(|it| it.links == 0));
        self.kernel.expire_attr(file);
        if error.is(Errno::PERM) {
            // An immutable file was changed through a mapping. Readers must not keep those pages.
            let kernel = self.kernel.clone();
            in_background(move || kernel.drop_pages(file, 0));
        }
    }

    /// Whether `close` reaches us. It must if new writers cannot bypass the writeback cache.
    pub fn is_close_checked(&self) -> bool {
        self.kernel.has_writeback && (self.checks_close || !self.kernel.can_prune())
    }

    /// Whether new writers should bypass the writeback cache.
    pub fn is_nearly_full(&self) -> bool {
        let Progress { is_full, .. } = &self.progress;
        let can_bypass = self.kernel.has_writeback && self.kernel.can_prune();
        if !can_bypass || self.checks_close && !is_full.load(Relaxed) {
            return false;
        }
        let bytes = if self.checks_close { LITTLE_SPACE } else { LITTLE_SPACE_UNCHECKED };
        let least = bytes / u64::from(self.driver.capabilities().cluster_size);
        let has_space = self.driver.view(|fs| fs.usage()).is_ok_and(|it| it.available >= least);
        is_full.store(!has_space, Relaxed);
        !has_space
    }

    pub fn fallocate(
        &self,
        caller: Caller,
        file: NodeId,
        offset: FileOffset,
        len: u64,
        mode: Fallocate,
    ) -> Result<()> {
        self.kernel.dispatcher.release_lead();
        self.attributes.clear_setid_unless_root(caller, file)?;
        // The kernel expires the attributes only after a success, but a failure may keep blocks.
        let allocated = self.driver.change(|fs| fs.fallocate(file, offset, len, mode));
        allocated.inspect_err(|_| self.kernel.expire_attr(file))
    }

    /// The kernel sends a growing file in several full-sized writes at once, and our threads race
    /// to store them. Storing them out of order would fragment the file, so a write that is a few
    /// such steps past the end waits briefly for the others.
    fn wait_for_earlier_writes(&self, file: NodeId, offset: FileOffset) {
        let step = u64::from(MAX_WRITE);
        let is_early = || {
            let gap = self.driver.getattr(file).map_or(0, |attr| offset.saturating_sub(attr.end()));
            gap > 0 && gap.is_multiple_of(step) && gap / step < MAX_BACKGROUND.into()
        };
        let Progress { finished, has_advanced, .. } = &self.progress;
        let deadline = Instant::now() + REORDER_WAIT;
        loop {
            let seen = *finished.lock();
            if !is_early() || Instant::now() >= deadline {
                return;
            }
            self.kernel.dispatcher.release_lead();
            has_advanced.wait_while_until(&mut finished.lock(), |now| *now == seen, deadline);
        }
    }
}
