//! Requests on open files.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use fuser::{AccessFlags, FileHandle, FopenFlags, OpenAccMode, OpenFlags, Request};

use super::server::Server;
use crate::error::{Errno, Result};
use crate::fs::{Attr, FileOffset, Kind, NodeFlags, NodeId, Seek};
use crate::host::isolated;

/// A file up to this size is handed to the kernel when it is first opened, which saves a request.
const PREFILL_SIZE: u64 = 64 << 10;
/// A transfer of this size takes longer than waking another thread.
pub const LONG_TRANSFER: usize = 64 << 10;
/// Among the flags of an open, it says that the file is about to be run.
const FOR_EXEC: i32 = 0x20;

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
        /// It bypasses the kernel's cache: each write comes to us, and there is no shared mapping.
        const UNCACHED = 16;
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
        // The kernel does not know that a file is append-only.
        handle.set(Self::APPEND_ONLY | Self::UNCACHED, appends);
        handle
    }

    pub fn open_flags(self) -> FopenFlags {
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
        flags.set(FopenFlags::FOPEN_DIRECT_IO, self.contains(Self::UNCACHED));
        flags
    }
}

impl Server {
    pub fn getattr(&self, node: NodeId, before_write: bool) -> Result<Attr> {
        let failure = self.nodes.update_existing(node, |state| match () {
            () if state.is_stale() => Some(Errno::STALE),
            () if before_write => state.failure.take().inspect(|_| {
                state.was_told = true;
                self.losses.clear_if(node, || true);
            }),
            () => None,
        });
        failure.flatten().map_or_else(|| self.driver.getattr(node), |errno| Err(errno.into()))
    }

    pub fn open(&self, caller: &Request, node: NodeId, flags: OpenFlags) -> Result<Handle> {
        let _prefill = self.nodes.prefill_lock(node);
        let attr = self.getattr(node, false)?;
        let handle = self.new_handle(&attr, flags);
        let mut wanted = AccessFlags::empty();
        let read = if flags.0 & FOR_EXEC == 0 { AccessFlags::R_OK } else { AccessFlags::X_OK };
        wanted.set(read, handle.contains(Handle::READS));
        wanted.set(AccessFlags::W_OK, handle.contains(Handle::WRITES));
        self.permit(caller, &attr, wanted)?;
        if attr.flags.contains(NodeFlags::ENCRYPTED)
            && self.driver.read(node, FileOffset::START, &mut []).is_err()
        {
            return Err(Errno::NOKEY.into());
        } else if attr.flags.contains(NodeFlags::VERITY) && handle.contains(Handle::WRITES) {
            return Err(Errno::PERM.into());
        } else if handle.contains(Handle::WRITES) && !self.driver.is_writable() {
            return Err(Errno::ROFS.into());
        } else if handle.contains(Handle::APPEND_ONLY) && flags.0 & libc::O_APPEND == 0 {
            return Err(Errno::PERM.into());
        }
        let had_pages = self.add_handle(node, handle);
        if !handle.contains(Handle::WRITES) && attr.kind == Kind::File && attr.size > 0 {
            if !had_pages && attr.size <= PREFILL_SIZE && flags.0 & libc::O_DIRECT == 0 {
                self.with_data(node, FileOffset::START, attr.size as usize, |read| {
                    if let Ok(bytes) = read {
                        self.notify(|kernel| kernel.store(self.ino(node), 0, bytes));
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

    fn new_handle(&self, attr: &Attr, flags: OpenFlags) -> Handle {
        let handle = Handle::new(attr, flags);
        // A handle that cannot read cannot be mapped, so it loses nothing but speed.
        let is_exact = !handle.contains(Handle::READS)
            && self.needs_exact_writes()
            && !self.has_writers(attr.id);
        if is_exact { handle | Handle::UNCACHED } else { handle }
    }

    pub fn open_new(&self, attr: &Attr, flags: OpenFlags) -> Handle {
        let handle = self.new_handle(attr, flags);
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
            state.was_told &= state.handles > 0;
            state.may_be_mapped |= handle.contains(Handle::READS | Handle::WRITES);
            state.handles += 1;
            state.writers += u32::from(handle.contains(Handle::WRITES));
            std::mem::replace(&mut state.may_have_pages, true)
        })
    }

    pub fn release(self: &Arc<Self>, node: NodeId, handle: Handle) {
        if handle.contains(Handle::WRITES) {
            self.writers.closed();
        }
        let left = self.nodes.update_existing(node, |state| {
            state.handles = state.handles.saturating_sub(1);
            state.writers = state.writers.saturating_sub(handle.contains(Handle::WRITES).into());
            let needs_pruning = state.handles == 0 && std::mem::take(&mut state.has_old_times);
            (state.is_stale(), needs_pruning)
        });
        match left {
            Some((true, _)) => self.expire_attr(node),
            Some((_, true)) if self.prune(node) => {
                // The closing process may not have let go of the name yet.
                let server = self.clone();
                let _ = std::thread::Builder::new().spawn(move || {
                    std::thread::sleep(Duration::from_millis(20));
                    server.prune(node);
                });
            }
            _ => {}
        }
    }

    pub fn with_data<T>(
        &self,
        node: NodeId,
        at: FileOffset,
        len: usize,
        take: impl FnOnce(Result<&[u8]>) -> T,
    ) -> T {
        BUFFER.with_borrow_mut(|buffer| {
            if buffer.len() < len {
                buffer.resize(len, 0);
            }
            take(self.driver.read(node, at, &mut buffer[..len]).map(|count| &buffer[..count]))
        })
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

    pub fn has_writers(&self, node: NodeId) -> bool {
        self.nodes.update_existing(node, |state| state.writers > 0) == Some(true)
    }

    pub fn seek(&self, caller: u32, node: NodeId, offset: i64, whence: i32) -> Result<FileOffset> {
        let offset = u64::try_from(offset).map(FileOffset).map_err(|_| Errno::NXIO)?;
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

    /// Waits for a file's dirty pages, so it must not run on a thread that reads requests.
    pub fn fetch_pages(&self, caller: u32, node: NodeId) -> Result<()> {
        // Before Linux 6.16 a page counts as written once it is queued for us.
        let fetched =
            self.has_epochs().then(|| isolated::fetch_pages(&self.mounted, caller, node.0));
        fetched.flatten().unwrap_or_else(|| {
            // Dropping the pages writes them too, but a kill during the wait would hang the mount.
            self.notify(|kernel| kernel.inval_inode(self.ino(node), 0, 0));
            Ok(())
        })
    }
}
