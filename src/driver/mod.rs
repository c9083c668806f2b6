//! A [`FileSystem`] made safe to share: locking, references, commits, and what happens on damage.
//!
//! Every call that returns an [`Attr`] for a name (`lookup`, `create`, `link`, `read_dir_plus`)
//! takes a reference, and so does `find_by_id`. [`Driver::forget`] gives it back. A removed node
//! is freed only when its last reference is.
//!
//! Lock order: `inner`, then `references`, `activity` or the cache's locks. Reads share `inner`.
//! A commit holds it only to seal, and does its I/O outside.

mod flusher;
mod mounts;
mod no_cache;
mod online;
#[cfg(test)]
mod read_only_tests;
mod relocate;
mod whiteout;

use std::cell::Cell;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashMap;

use flusher::Activity;
pub use flusher::{Flusher, Pace};
pub use mounts::{MAX_MEMBERS, Member};

use crate::cache::Cache;
use crate::codec::DecodedCache;
use crate::error::{Errno, Error, Result};
use crate::fs::*;

thread_local! {
    /// See [`Driver::act_for`].
    static USER: Cell<Option<u32>> = const { Cell::new(None) };
}

/// Callbacks before the first write to a clean volume and after the last, for holding a lease on
/// the image in between. They run with the driver locked.
pub trait DirtyHook: Send + Sync {
    fn dirtying(&self);

    fn settled(&self);
}

pub struct Driver {
    inner: RwLock<Inner>,
    cache: Arc<Cache>,
    references: Mutex<FxHashMap<NodeId, u64>>,
    /// Removed nodes that could not be freed when their last reference was given back.
    unfreed: Mutex<Vec<NodeId>>,
    /// The error that stopped all writing.
    stopped: OnceLock<String>,
    hook: OnceLock<Arc<dyn DirtyHook>>,
    activity: Activity,
    capabilities: Capabilities,
    options: Options,
    /// Applies `cache=` to the blocks that a compressed container decodes for this volume.
    _decoded_budget: DecodedCache,
    /// Set if this driver joins several volumes.
    mounts: Option<Arc<mounts::MountTable>>,
    has_been_full: AtomicBool,
    is_shut_down: AtomicBool,
}

struct Inner {
    fs: Box<dyn FileSystem>,
    /// The state that we last recorded on disk.
    state: State,
    /// Whether anything may have been written since the last [`Driver::settle`].
    dirty: bool,
    /// Whether the hook's last call was `dirtying`.
    hooked: bool,
}

impl Inner {
    fn writable(&mut self) -> Result<&mut dyn Writable> {
        self.fs.writable().ok_or(Errno::ROFS.into())
    }
}

impl Driver {
    /// `options` are those that `fs` was opened with.
    pub fn new(mut fs: Box<dyn FileSystem>, options: &Options) -> Result<Self> {
        let health = fs.health();
        let writable = options.writable && health.read_only.is_none() && fs.writable().is_some();
        let cache = match fs.writable() {
            Some(fs) => fs.cache().clone(),
            None => fs.read_cache().cloned().unwrap_or_else(no_cache::empty_cache),
        };
        let driver = Self {
            cache,
            capabilities: fs.capabilities(),
            inner: RwLock::new(Inner { fs, state: State::Clean, dirty: false, hooked: false }),
            references: Mutex::default(),
            unfreed: Mutex::default(),
            stopped: OnceLock::new(),
            hook: OnceLock::new(),
            activity: Activity::default(),
            _decoded_budget: DecodedCache::new(options.cache_bytes),
            options: Options { writable, ..options.clone() },
            mounts: None,
            has_been_full: AtomicBool::new(false),
            is_shut_down: AtomicBool::new(false),
        };
        if health.needs_recovery && driver.is_writable() {
            driver.change(|fs| fs.recover())?;
            driver.settle()?;
        }
        Ok(driver)
    }

    /// Names the user for whom this thread makes its next changes: see [`Writable::act_for`].
    pub fn act_for(&self, uid: Option<u32>) {
        USER.set(uid);
    }

    /// Only the first hook is kept.
    pub fn set_hook(&self, hook: Arc<dyn DirtyHook>) {
        let _ = self.hook.set(hook);
    }

    pub fn capabilities(&self) -> Capabilities {
        self.capabilities
    }

    /// For a joined driver, the root volume's cache.
    pub fn cache(&self) -> &Cache {
        self.members().next().map_or(&self.cache, |root| &root.cache)
    }

    /// Whether a change has failed for lack of space or inodes in the volume.
    pub fn has_been_full(&self) -> bool {
        self.has_been_full.load(Ordering::Relaxed)
    }

    pub fn takes_owner_options(&self) -> bool {
        self.inner.read().fs.takes_owner_options()
    }

    pub fn has_device_files(&self) -> bool {
        self.inner.read().fs.has_device_files()
    }

    pub fn is_writable(&self) -> bool {
        self.options.writable && self.stopped.get().is_none()
    }

    /// The damage that stopped writing, if any did.
    pub fn stopped_by(&self) -> Option<&str> {
        self.stopped.get().map(String::as_str)
    }

    /// Runs calls that only read.
    pub fn view<T>(&self, look: impl FnOnce(&dyn FileSystem) -> Result<T>) -> Result<T> {
        let result = look(self.inner.read().fs.deref());
        result.inspect_err(|error| self.record_error(error, false))
    }

    /// Runs calls that write. `edit` runs again if it fails with ENOSPC and a flush frees space.
    /// Use the methods below for calls that take references or remove names.
    pub fn change<T>(&self, mut edit: impl FnMut(&mut dyn Writable) -> Result<T>) -> Result<T> {
        self.check_running()?;
        if !self.is_writable() {
            return Err(Errno::ROFS.into());
        }
        if self.cache.is_congested() || self.activity.has_failed() {
            self.drain()?;
        }
        let mut inner = self.inner.write();
        self.begin(&mut inner)?;
        let fs = inner.writable()?;
        fs.act_for(USER.get());
        let mut result = edit(fs);
        if result.as_ref().is_err_and(|error| error.is(Errno::NOSPC)) && fs.has_pending_frees() {
            self.seal(fs)?;
            self.drain()?;
            result = edit(fs);
        }
        if let Err(error) = &result {
            self.record_error(error, true);
            self.has_been_full.fetch_or(error.is(Errno::NOSPC), Ordering::Relaxed);
        }
        if self.options.sync || self.cache.is_batch_full() || fs.needs_commit() {
            self.seal(fs)?;
        }
        drop(inner);
        if self.options.sync {
            self.drain()?;
        }
        self.activity.changed(self.cache.has_sealed());
        result
    }

    /// Marks the volume as in use before its first change.
    fn begin(&self, inner: &mut Inner) -> Result<()> {
        self.set_dirty(inner);
        if inner.state == State::Clean {
            inner.writable()?.mark(State::InUse)?;
            inner.state = State::InUse;
        }
        Ok(())
    }

    fn set_dirty(&self, inner: &mut Inner) {
        if !std::mem::replace(&mut inner.hooked, true) {
            self.hook.get().inspect(|hook| hook.dirtying());
        }
        if !std::mem::replace(&mut inner.dirty, true) {
            self.activity.changed(false);
        }
    }

    fn unhook(&self, inner: &mut Inner) {
        if std::mem::take(&mut inner.hooked) {
            self.hook.get().inspect(|hook| hook.settled());
        }
    }

    /// Logs an error. Damage stops all writing. So does a failed read in the middle of a change,
    /// which may have left the change incomplete. A failed write of file data does not.
    fn record_error(&self, error: &Error, changing: bool) {
        let fatal = match error.cause() {
            Error::Damage { .. } => true,
            Error::Io { .. } => changing && !error.is_image_write(),
            _ => return,
        };
        log::error!(target: "platterfs::volume", "{error}");
        if fatal && self.options.writable && self.stopped.set(error.to_string()).is_ok() {
            log::error!(target: "platterfs::volume", "writing has stopped: run `platterfs fsck --repair` on the image");
            self.activity.changed(true);
        }
    }

    fn seal(&self, fs: &mut dyn Writable) -> Result<()> {
        let prepared = fs.prepare_commit().inspect_err(|error| self.record_error(error, true));
        self.cache.seal();
        prepared
    }

    fn drain(&self) -> Result<()> {
        let result = match &self.mounts {
            Some(table) => table.for_all(Self::sync),
            None => self.cache.drain(),
        };
        self.activity.set_failed(result.is_err());
        result
    }

    /// Returns when every change so far is on disk.
    pub fn sync(&self) -> Result<()> {
        let mut inner = self.inner.write();
        if !inner.dirty {
            return Ok(());
        }
        let sealed = self.seal(inner.writable()?);
        drop(inner);
        self.drain().and(sealed)
    }

    /// Flushes and marks the volume clean, so that a copy of the image is consistent. While an
    /// unlinked file is open the volume stays marked as in use.
    pub fn settle(&self) -> Result<()> {
        let freed = self.prepare_to_settle();
        self.settle_locked(&mut self.inner.write()).and(freed)
    }

    /// Settles for a program that waits to open the image. The hook is called even on failure.
    pub fn hand_over(&self) -> Result<()> {
        let freed = self.prepare_to_settle();
        let inner = &mut *self.inner.write();
        let settled = self.settle_locked(inner);
        self.unhook(inner);
        settled.and(freed)
    }

    /// Does most of the I/O without the lock, so that other callers do not wait for it.
    fn prepare_to_settle(&self) -> Result<()> {
        let unfreed = std::mem::take(&mut *self.unfreed.lock());
        let freed = self.release_all(unfreed);
        // `settle_locked` repeats this flush, and reports a failure that lasts.
        let _ = self.sync();
        freed
    }

    fn settle_locked(&self, inner: &mut Inner) -> Result<()> {
        let damaged = self.stopped.get().is_some();
        if damaged && inner.state != State::NeedsCheck {
            self.set_dirty(inner);
        }
        if !inner.dirty {
            return Ok(());
        }
        let sealed = self.seal(inner.writable()?);
        self.drain()?;
        let state = match () {
            () if damaged || sealed.is_err() => State::NeedsCheck,
            () if inner.writable()?.has_orphans() => State::InUse,
            () => State::Clean,
        };
        if state != inner.state {
            // If the marking fails halfway, the next change must set the flags again.
            inner.state = State::Clean;
            inner.writable()?.mark(state)?;
            inner.state = state;
        }
        inner.dirty = false;
        // An unlinked file will be freed later, perhaps during an unmount, so the lease stays.
        if state != State::InUse {
            self.unhook(inner);
        }
        sealed
    }

    /// Drops every reference and settles. The driver stays usable.
    pub fn close(&self) -> Result<()> {
        let held = std::mem::take(&mut *self.references.lock());
        let mut released = Ok(());
        if self.inner.write().fs.writable().is_some_and(|fs| fs.has_orphans()) {
            let mut nodes: Vec<_> = held.into_keys().collect();
            nodes.sort_unstable();
            released = self.release_all(nodes);
        }
        let settled = self.settle().and(released);
        settled.and(self.inner.write().fs.writable().map_or(Ok(()), |fs| fs.close()))
    }

    fn hold(&self, attr: Attr) -> Attr {
        *self.references.lock().entry(attr.id).or_default() += 1;
        attr
    }

    /// Gives back `count` references.
    pub fn forget(&self, node: NodeId, count: u64) -> Result<()> {
        let mut references = self.references.lock();
        let Some(held) = references.get_mut(&node) else { return Ok(()) };
        *held = held.saturating_sub(count);
        if *held > 0 {
            return Ok(());
        }
        references.remove(&node);
        if references.capacity() > 1024.max(references.len() * 8) {
            references.shrink_to_fit();
        }
        drop(references);
        self.release(node)
    }

    pub fn holds(&self, node: NodeId) -> bool {
        self.references.lock().contains_key(&node)
    }

    /// How many nodes are referenced.
    pub fn held_nodes(&self) -> usize {
        self.references.lock().len()
    }

    /// Releases every node, and returns the first error.
    fn release_all(&self, nodes: Vec<NodeId>) -> Result<()> {
        nodes.into_iter().map(|node| self.release(node)).fold(Ok(()), Result::and)
    }

    fn release(&self, node: NodeId) -> Result<()> {
        let mut inner = self.inner.write();
        let Some(fs) = inner.fs.writable() else {
            if !self.holds(node) {
                inner.fs.forget(node);
            }
            return Ok(());
        };
        let nameless = fs.has_orphans() && fs.getattr(node).is_ok_and(|attr| attr.links == 0);
        if !nameless {
            return self.release_unheld(fs, node);
        }
        drop(inner);
        if !self.is_writable() {
            // The volume is damaged, and its repair will free the node.
            return Ok(());
        }
        // While the host's disk is full, every change is refused. The next `settle` tries again.
        self.change(|fs| self.release_unheld(fs, node)).inspect_err(|_| {
            self.unfreed.lock().push(node);
            self.activity.changed(false);
        })
    }

    fn release_unheld(&self, fs: &mut dyn Writable, node: NodeId) -> Result<()> {
        if !self.holds(node) {
            fs.release(node)?;
            fs.forget(node);
        }
        Ok(())
    }

    pub fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        self.view(|fs| fs.lookup(dir, name).map(|attr| self.hold(attr)))
    }

    pub fn find_by_id(&self, node: NodeId) -> Result<Attr> {
        self.view(|fs| fs.find_by_id(node).map(|attr| self.hold(attr)))
    }

    pub fn getattr(&self, node: NodeId) -> Result<Attr> {
        self.view(|fs| fs.getattr(node))
    }

    /// Lists a directory with attributes, and takes a reference for each entry other than `.` and
    /// `..` for which `accept` returns true. A damaged node has no attributes and no reference.
    pub fn read_dir_plus(
        &self,
        dir: NodeId,
        from: Cookie,
        mut accept: impl FnMut(DirEntry<'_>, Option<&Attr>) -> bool,
    ) -> Result<()> {
        self.view(|fs| {
            fs.read_dir(dir, from, &mut |entry| {
                let attr =
                    fs.getattr(entry.id).inspect_err(|error| self.record_error(error, false)).ok();
                let accepted = accept(entry, attr.as_ref());
                if let Some(attr) = attr.filter(|_| accepted && !entry.is_dot()) {
                    self.hold(attr);
                }
                accepted
            })
        })
    }

    pub fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        self.view(|fs| fs.read(file, offset, buf))
    }

    /// Updates a node's access time, if the `atime` option calls for it. As in Linux, the reader is
    /// not told of a failure. Returns whether the time changed.
    pub fn accessed(&self, node: NodeId) -> bool {
        const DAY: i64 = 24 * 60 * 60;
        if self.options.atime == Atime::Never || !self.is_writable() {
            return false;
        }
        let Ok(attr) = self.getattr(node) else { return false };
        let now = self.options.clock.now();
        let age = now.secs.saturating_sub(attr.atime.secs);
        let stale = self.options.atime == Atime::Always
            || attr.atime <= attr.mtime.max(attr.ctime)
            || age >= DAY;
        let frozen = attr.flags.intersects(NodeFlags::NOATIME | NodeFlags::IMMUTABLE);
        let touch = |fs: &mut dyn Writable| {
            let ctime = Some(fs.getattr(node)?.ctime);
            fs.setattr(node, &SetAttr { atime: Some(now), ctime, ..SetAttr::default() })
        };
        let is_due = stale && !frozen && age.saturating_abs() >= self.capabilities.atime_step;
        // A reader does not wait for a flush for the sake of an access time.
        is_due && !self.cache.is_congested() && self.change(touch).is_ok()
    }

    pub fn create(&self, dir: NodeId, name: Option<&[u8]>, node: &NewNode<'_>) -> Result<Attr> {
        self.change(|fs| fs.create(dir, name, node).map(|attr| self.hold(attr)))
    }

    pub fn link(&self, node: NodeId, dir: NodeId, name: &[u8]) -> Result<Attr> {
        self.change(|fs| fs.link(node, dir, name).map(|attr| self.hold(attr)))
    }

    pub fn remove(&self, dir: NodeId, name: &[u8], what: Removal) -> Result<NodeId> {
        self.change(|fs| {
            let node = fs.remove(dir, name, what)?;
            self.release_unheld(fs, node).map(|()| node)
        })
    }

    pub fn rename(&self, from: Name<'_>, to: Name<'_>, mode: RenameMode) -> Result<Renamed> {
        self.change(|fs| {
            let renamed = fs.rename(from, to, mode)?;
            for node in renamed.displaced.into_iter().chain([renamed.moved]) {
                self.release_unheld(fs, node)?;
            }
            Ok(renamed)
        })
    }

    pub fn setattr(&self, node: NodeId, change: &SetAttr) -> Result<Attr> {
        self.change(|fs| fs.setattr(node, change))
    }

    pub fn write(
        &self,
        file: NodeId,
        offset: FileOffset,
        bytes: &[u8],
        times: Times,
    ) -> Result<()> {
        self.change(|fs| fs.write(file, offset, bytes, times))
    }
}
