//! Requests on open files.
//!
//! With the writeback cache, `write(2)` returns before we see the data. When we then cannot store
//! it, we expire the file's attributes. The next `write(2)` asks for them with its handle, which
//! nothing else does, and gets the error. Once the file is closed, ESTALE makes the kernel look it
//! up again, and a new generation makes it drop the size and pages that were never stored.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use fuser::{
    AccessFlags, FileHandle, FopenFlags, INodeNo, InitFlags, OpenAccMode, OpenFlags, Request,
    WriteFlags,
};

use super::isolated;
use super::server::{MAX_BACKGROUND, MAX_WRITE, Server};
use crate::error::{Errno, Error, Result};
use crate::fs::{Attr, Fallocate, FileOffset, Kind, NodeFlags, NodeId, Seek, Times};

/// A file up to this size is handed to the kernel when it is first opened, which saves a request.
const PREFILL_SIZE: u64 = 64 << 10;
/// A transfer of this size takes longer than waking another thread.
const LONG_TRANSFER: usize = 64 << 10;
/// The longest that a write waits for those that it overtook.
const REORDER_WAIT: Duration = Duration::from_millis(10);

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

bitflags::bitflags! {
    /// All that we need to know of an open file fits in its handle.
    #[derive(Clone, Copy)]
    pub struct Handle: u64 {
        const WRITES = 1;
        /// A read through it counts as an access.
        const ACCESSES = 2;
        /// It writes to a file that was append-only when it was opened.
        const APPEND_ONLY = 4;
        const READS = 8;
    }
}

impl From<FileHandle> for Handle {
    fn from(handle: FileHandle) -> Self {
        Self::from_bits_truncate(handle.0)
    }
}

impl From<Handle> for FileHandle {
    fn from(handle: Handle) -> Self {
        Self(handle.bits())
    }
}

impl Handle {
    fn new(attr: &Attr, flags: OpenFlags) -> Self {
        let reads = flags.acc_mode() != OpenAccMode::O_WRONLY;
        let mut handle = Self::empty();
        handle.set(Self::WRITES, flags.acc_mode() != OpenAccMode::O_RDONLY);
        handle.set(Self::ACCESSES, reads && flags.0 & libc::O_NOATIME == 0);
        handle.set(Self::READS, reads);
        let appends = handle.contains(Self::WRITES) && attr.flags.contains(NodeFlags::APPEND);
        handle.set(Self::APPEND_ONLY, appends);
        handle
    }

    /// The kernel does not know that a file is append-only. Without its cache, each write comes
    /// to us to be checked, and there is no shared mapping.
    pub fn open_flags(self) -> FopenFlags {
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
        flags.set(FopenFlags::FOPEN_DIRECT_IO, self.contains(Self::APPEND_ONLY));
        flags
    }
}

impl Server {
    pub fn getattr(&self, node: NodeId, before_write: bool) -> Result<Attr> {
        let failure = self.nodes.update_existing(node, |state| match () {
            () if state.is_stale() => Some(Errno::STALE),
            () if before_write => state.failure.take(),
            () => None,
        });
        failure.flatten().map_or_else(|| self.driver.getattr(node), |errno| Err(errno.into()))
    }

    pub fn open(&self, node: NodeId, flags: OpenFlags) -> Result<Handle> {
        let _prefill = self.nodes.prefill_lock(node);
        let attr = self.getattr(node, false)?;
        let handle = Handle::new(&attr, flags);
        let mut wanted = AccessFlags::empty();
        wanted.set(AccessFlags::R_OK, flags.acc_mode() != OpenAccMode::O_WRONLY);
        wanted.set(AccessFlags::W_OK, handle.contains(Handle::WRITES));
        self.rights.permit(&attr, wanted)?;
        if handle.contains(Handle::WRITES) && !self.driver.is_writable() {
            return Err(Errno::ROFS.into());
        } else if handle.contains(Handle::APPEND_ONLY) && flags.0 & libc::O_APPEND == 0 {
            return Err(Errno::PERM.into());
        }
        let had_pages = self.add_handle(node, handle);
        if !handle.contains(Handle::WRITES) && attr.kind == Kind::File && attr.size > 0 {
            if !had_pages && attr.size <= PREFILL_SIZE && flags.0 & libc::O_DIRECT == 0 {
                self.with_data(node, 0, attr.size as usize, |read| {
                    if let Ok(bytes) = read {
                        self.notify(|kernel| kernel.store(INodeNo(node.0), 0, bytes));
                    }
                });
            }
            // Reads from the kernel's cache never reach us, so the open has to count.
            if handle.contains(Handle::ACCESSES) {
                self.accessed(node);
            }
        }
        Ok(handle)
    }

    pub fn open_new(&self, attr: &Attr, flags: OpenFlags) -> Handle {
        let handle = Handle::new(attr, flags);
        self.add_handle(attr.id, handle);
        handle
    }

    /// Returns whether the kernel may have pages of the file already.
    fn add_handle(&self, node: NodeId, handle: Handle) -> bool {
        if handle.contains(Handle::WRITES) {
            self.writers.opened();
        }
        self.nodes.update(node, |state| {
            state.may_be_mapped &= state.handles > 0;
            state.may_be_mapped |= handle.contains(Handle::READS | Handle::WRITES);
            state.handles += 1;
            state.writers += u32::from(handle.contains(Handle::WRITES));
            std::mem::replace(&mut state.may_have_pages, true)
        })
    }

    pub fn release(&self, node: NodeId, handle: Handle) {
        if handle.contains(Handle::WRITES) {
            self.writers.closed();
        }
        let is_stale = self.nodes.update_existing(node, |state| {
            state.handles = state.handles.saturating_sub(1);
            state.writers = state.writers.saturating_sub(handle.contains(Handle::WRITES).into());
            state.is_stale()
        });
        if is_stale == Some(true) {
            self.expire_attr(node);
        }
    }

    fn with_data(
        &self,
        node: NodeId,
        at: FileOffset,
        len: usize,
        take: impl FnOnce(Result<&[u8]>),
    ) {
        BUFFER.with_borrow_mut(|buffer| {
            if buffer.len() < len {
                buffer.resize(len, 0);
            }
            take(self.driver.read(node, at, &mut buffer[..len]).map(|count| &buffer[..count]));
        });
    }

    pub fn read(
        &self,
        node: NodeId,
        handle: Handle,
        offset: FileOffset,
        len: usize,
        reply: impl FnOnce(Result<&[u8]>),
    ) {
        if len >= LONG_TRANSFER {
            self.dispatcher.share();
        }
        // The kernel expires the access time by itself.
        if handle.contains(Handle::ACCESSES) {
            self.touch(node);
        }
        self.with_data(node, offset, len, reply);
    }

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
        if !from_cache && handle.contains(Handle::APPEND_ONLY) {
            self.prepare_append(node, offset)?;
        }
        let times = if from_cache { Times::Keep } else { Times::Touch };
        if from_cache && offset > 0 {
            self.wait_for_earlier_writes(node, offset);
        }
        let written = self.driver.write(node, offset, bytes, times);
        self.nodes.announce_write();
        if !from_cache && handle.contains(Handle::APPEND_ONLY) {
            self.finish_append(node, offset);
        }
        let Err(error) = written else {
            return Ok(bytes.len());
        };
        if matches!(error.cause(), Error::Io { .. }) {
            self.refused_write.get_or_init(|| error.to_string());
        }
        if from_cache {
            // A short count would pass for success here.
            let may_be_mapped = self.nodes.update(node, |state| {
                (state.failure, state.is_outdated) = (Some(error.errno()), true);
                state.may_be_mapped
            });
            if may_be_mapped && self.driver.getattr(node).is_ok_and(|attr| attr.links > 0) {
                self.losses.record(node, &error);
            }
            self.expire_attr(node);
            return Err(error);
        }
        self.write_prefix(node, offset, bytes, error)
    }

    /// Before a write that bypasses the kernel's cache, and with it the kernel's own steps.
    fn prepare_append(&self, node: NodeId, offset: FileOffset) -> Result<()> {
        let attr = self.driver.getattr(node)?;
        if attr.flags.contains(NodeFlags::APPEND) && offset < attr.size {
            return Err(Errno::PERM.into());
        }
        self.drop_file_capabilities(node)
    }

    fn finish_append(&self, node: NodeId, offset: FileOffset) {
        if self.settings.writeback {
            // The kernel keeps the times itself, and has not moved them.
            self.nodes.update(node, |state| state.is_outdated = true);
        }
        if !self.offers(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP) {
            // Before Linux 6.6, readers would keep the old last page.
            self.notify(|kernel| kernel.inval_inode(INodeNo(node.0), offset as i64, 0));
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
            let gap = self.driver.getattr(node).map_or(0, |attr| offset.saturating_sub(attr.size));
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
            let end = (at + bytes.len() as u64).min(self.capabilities.max_file_size);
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

    pub fn has_writers(&self, node: NodeId) -> bool {
        self.nodes.update_existing(node, |state| state.writers > 0) == Some(true)
    }

    pub fn seek(&self, caller: u32, node: NodeId, offset: i64, whence: i32) -> Result<FileOffset> {
        let offset = u64::try_from(offset).map_err(|_| Errno::NXIO)?;
        let target = match whence {
            libc::SEEK_DATA => Seek::Data,
            libc::SEEK_HOLE => Seek::Hole,
            _ => return Err(Errno::INVAL.into()),
        };
        if self.has_writers(node) {
            // What looks like a hole to us may be a dirty page.
            self.fetch_pages(caller, node)?;
        }
        self.driver.view(|fs| fs.seek(node, offset, target))
    }

    fn fetch_pages(&self, caller: u32, node: NodeId) -> Result<()> {
        // Before Linux 6.16 a page counts as written once it is queued for us.
        let fetched = self.has_epochs().then(|| isolated::fetch_pages(&self.mounted, caller, node));
        fetched.flatten().unwrap_or_else(|| {
            // Dropping the pages writes them too, but a kill during the wait would hang the mount.
            self.notify(|kernel| kernel.inval_inode(INodeNo(node.0), 0, 0));
            Ok(())
        })
    }
}
