//! Requests that open, read, sync and close files.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use fuser::{AccessFlags, OpenAccMode, OpenFlags};

use super::handle::{Handle, Mode, SERIAL_MASK};
use super::kernel::{Kernel, in_background};
use super::losses::Losses;
use super::nodes::Nodes;
use super::permissions::Permissions;
use super::rights::Caller;
use super::writes::Writes;
use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Attr, FileOffset, Kind, NodeFlags, NodeId, Seek};
use crate::host::dirty_pages::Writers;

/// A file up to this size is sent to the kernel when it is first opened, which saves a request.
const PREFILL_SIZE: u64 = 64 << 10;
/// A transfer of this size takes longer than waking another thread.
pub const LONG_TRANSFER: usize = 64 << 10;
/// The kernel's `__FMODE_EXEC` among the open flags: the file is about to be executed.
const FOR_EXEC: i32 = 0x20;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Reads into this thread's buffer, and lends the bytes to `take`.
pub fn with_data<T>(
    driver: &Driver,
    file: NodeId,
    at: FileOffset,
    len: usize,
    take: impl FnOnce(Result<&[u8]>) -> T,
) -> T {
    BUFFER.with_borrow_mut(|buffer| {
        if buffer.len() < len {
            buffer.resize(len, 0);
        }
        take(driver.read(file, at, &mut buffer[..len]).map(|count| &buffer[..count]))
    })
}

pub struct Files {
    pub driver: Arc<Driver>,
    pub kernel: Arc<Kernel>,
    pub nodes: Arc<Nodes>,
    pub permissions: Arc<Permissions>,
    pub losses: Arc<Losses>,
    pub writes: Arc<Writes>,
    pub writers: Arc<Writers>,
    pub next_serial: AtomicU32,
}

impl Files {
    pub fn open(&self, caller: Caller, file: NodeId, flags: OpenFlags) -> Result<Handle> {
        let _prefill = self.nodes.prefill_lock(file);
        if self.nodes.update_existing(file, |state| state.cached_name.must_redirect(caller.pid)) {
            return Err(Errno::STALE.into());
        }
        let attr = self.nodes.getattr(file)?;
        let handle = self.new_handle(caller, &attr, flags);
        self.check_open(caller, &attr, handle, flags)?;
        let had_pages = self.add_handle(file, handle);
        if let Some(device_files) = &self.nodes.device_files {
            if handle.has(Mode::WRITES) {
                device_files.opened(caller, file, handle);
            }
        } else if handle.has(Mode::WRITES) {
            if attr.sectors == 0 {
                // The kernel's `st_blocks` must become an estimate: see `Nodes::file_attr`.
                self.kernel.expire_attr(file);
            }
        } else if attr.kind == Kind::File && attr.size > 0 {
            if !had_pages && attr.size <= PREFILL_SIZE && flags.0 & libc::O_DIRECT == 0 {
                // After a failure here, the reader's own request gets the error.
                let _ =
                    with_data(&self.driver, file, FileOffset::START, attr.size as usize, |it| {
                        it.map(|content| self.kernel.store_pages(file, content))
                    });
            }
            // Reads from the page cache never reach us, so the open counts as the access.
            if handle.has(Mode::UPDATES_ATIME) {
                self.nodes.update_and_expire_atime(file);
            }
        }
        Ok(handle)
    }

    /// Opens a file that the same request has created.
    pub fn open_new(&self, caller: Caller, attr: &Attr, flags: OpenFlags) -> Handle {
        let handle = self.new_handle(caller, attr, flags);
        self.add_handle(attr.id, handle);
        handle
    }

    fn check_open(
        &self,
        caller: Caller,
        attr: &Attr,
        handle: Handle,
        flags: OpenFlags,
    ) -> Result<()> {
        let writes = handle.has(Mode::WRITES);
        let mut wanted = AccessFlags::empty();
        let read = if flags.0 & FOR_EXEC == 0 { AccessFlags::R_OK } else { AccessFlags::X_OK };
        wanted.set(read, handle.has(Mode::READS));
        wanted.set(AccessFlags::W_OK, writes);
        self.permissions.check(caller, attr, wanted)?;
        if attr.flags.contains(NodeFlags::ENCRYPTED)
            && self.driver.read(attr.id, FileOffset::START, &mut []).is_err()
        {
            Err(Errno::NOKEY.into())
        } else if writes && attr.flags.contains(NodeFlags::VERITY) {
            Err(Errno::PERM.into())
        } else if writes && self.driver.require_writable(attr.id).is_err() {
            Err(Errno::ROFS.into())
        } else if handle.has(Mode::APPEND_ONLY) && flags.0 & libc::O_APPEND == 0 {
            Err(Errno::PERM.into())
        } else {
            Ok(())
        }
    }

    fn new_handle(&self, caller: Caller, attr: &Attr, flags: OpenFlags) -> Handle {
        let reads = flags.acc_mode() != OpenAccMode::O_WRONLY;
        let writes = flags.acc_mode() != OpenAccMode::O_RDONLY;
        let mut mode = Mode::empty();
        mode.set(Mode::READS, reads);
        mode.set(Mode::WRITES, writes);
        mode.set(Mode::UPDATES_ATIME, reads && flags.0 & libc::O_NOATIME == 0);
        if self.nodes.device_files.is_some() {
            mode |= Mode::UNCACHED;
        } else if writes && attr.flags.contains(NodeFlags::APPEND) {
            // The kernel does not know that the file is append-only, so we check each write.
            mode |= Mode::APPEND_ONLY | Mode::UNCACHED;
        } else if !reads && self.writes.is_nearly_full() && !self.nodes.has_writers(attr.id) {
            // Each write then gets its own ENOSPC. A write-only handle cannot be mapped anyway.
            mode |= Mode::UNCACHED;
        }
        let serial = self.next_serial.fetch_add(1, Relaxed) & SERIAL_MASK;
        Handle { mode, serial, uid: caller.uid.unwrap_or(u32::MAX) }
    }

    /// Returns whether the kernel may have pages of the file already.
    fn add_handle(&self, file: NodeId, handle: Handle) -> bool {
        if handle.has(Mode::WRITES) {
            self.writers.opened();
            self.losses.mark_informed(file, handle);
        }
        self.nodes.update(file, |state| {
            state.may_be_mapped &= state.handles > 0;
            state.may_be_mapped |= handle.has(Mode::READS | Mode::WRITES);
            state.handles += 1;
            state.writers += u32::from(handle.has(Mode::WRITES));
            std::mem::replace(&mut state.may_have_pages, true)
        })
    }

    /// Answers the `close` of one descriptor. The kernel has written the file's pages.
    pub fn flush(&self, file: NodeId, handle: Handle) -> Result<()> {
        if !self.writes.is_close_checked() {
            // ENOSYS stops the kernel from asking again. With the writeback cache it ignores
            // FOPEN_NOFLUSH, so the request cannot be kept for some handles only.
            return Err(Errno::NOSYS.into());
        }
        let failure = handle.has(Mode::WRITES).then(|| self.losses.for_close(file, handle));
        failure.flatten().map_or(Ok(()), |errno| Err(errno.into()))
    }

    pub fn fsync(&self, file: NodeId, handle: Handle) -> Result<()> {
        // The kernel sends this request only if the handle has seen every failed writeback.
        self.losses.mark_informed(file, handle);
        self.nodes.refresh_blocks(file);
        self.driver.sync()
    }

    pub fn release(&self, file: NodeId, handle: Handle) {
        let writes = handle.has(Mode::WRITES);
        if writes {
            self.writers.closed();
            self.nodes.device_files.as_ref().inspect(|files| files.closed(handle));
        }
        let (has_old_attributes, has_old_times) = self.nodes.update_existing(file, |state| {
            state.handles = state.handles.saturating_sub(1);
            state.writers = state.writers.saturating_sub(writes.into());
            if writes && state.writers == 0 {
                self.losses.last_writer_left(file);
            }
            let had_estimate =
                state.writers == 0 && std::mem::take(&mut state.has_estimated_blocks);
            let has_old_times = state.handles == 0 && std::mem::take(&mut state.has_old_times);
            (had_estimate || state.is_stale(), has_old_times)
        });
        if has_old_attributes {
            self.kernel.expire_attr(file);
        }
        // The kernel takes times from us only for a node that it does not have yet.
        if has_old_times && self.kernel.prune(file) {
            let kernel = self.kernel.clone();
            in_background(move || {
                // The closing process may have been using the name still.
                std::thread::sleep(Duration::from_millis(20));
                kernel.prune(file);
            });
        }
    }

    pub fn read(
        &self,
        file: NodeId,
        handle: Handle,
        offset: FileOffset,
        len: usize,
        reply: impl FnOnce(Result<&[u8]>),
    ) {
        if len >= LONG_TRANSFER {
            self.kernel.dispatcher.share();
        }
        // The kernel expires the access time by itself.
        if handle.has(Mode::UPDATES_ATIME) {
            self.nodes.update_atime(file);
        }
        with_data(&self.driver, file, offset, len, reply);
    }

    /// `SEEK_DATA` or `SEEK_HOLE`, among the stored data only.
    pub fn seek(&self, file: NodeId, offset: i64, whence: i32) -> Result<FileOffset> {
        let offset = u64::try_from(offset).map(FileOffset).map_err(|_| Errno::NXIO)?;
        let target = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return Err(Errno::INVAL.into()),
        };
        self.driver.view(|fs| fs.seek(file, offset, target))
    }
}
