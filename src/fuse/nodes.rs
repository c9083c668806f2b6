//! The kernel's copy of each node: what we remember about it, and the attributes that we give it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fuser::{FileAttr, Generation, INodeNo};
use parking_lot::{Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use super::convert::{self, FOREVER};
use super::device_files::DeviceFiles;
use super::kernel::Kernel;
use super::spellings::CachedName;
use super::{Audience, MountFlags, Rights, Settings};
use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Kind, NodeId};
use crate::host::memory::Trimmer;

const PREFILL_LOCKS: usize = 32;

#[derive(Default)]
pub struct NodeState {
    pub cached_name: CachedName,
    pub handles: u32,
    /// The number of handles that can write.
    pub writers: u32,
    /// Since the file was last fully closed, a handle has allowed a shared, writable mapping.
    pub may_be_mapped: bool,
    pub may_have_pages: bool,
    /// A change bypassed the kernel's cache, so the times that the kernel keeps are old.
    pub has_old_times: bool,
    /// The kernel's `st_blocks` is the estimate of [`Nodes::file_attr`].
    pub has_estimated_blocks: bool,
    /// Writeback may have added blocks since the kernel got `st_blocks`.
    pub has_new_blocks: bool,
    /// The kernel's size and pages include data that was never stored.
    pub has_lost_data: bool,
    /// An offset to the generation number. A new generation makes the kernel drop its copy.
    renewals: u16,
}

impl NodeState {
    /// Whether the kernel's copy is wrong, and no open file depends on it.
    pub fn is_stale(&self) -> bool {
        self.has_lost_data && self.handles == 0
    }

    /// Replaces a stale copy, and returns the offset to the generation number.
    fn renew(&mut self) -> u16 {
        if self.is_stale() {
            self.renewals = self.renewals.wrapping_add(1);
            self.has_lost_data = false;
        }
        self.renewals
    }
}

pub struct Nodes {
    driver: Arc<Driver>,
    kernel: Arc<Kernel>,
    states: Mutex<FxHashMap<NodeId, NodeState>>,
    prefill_locks: [Mutex<()>; PREFILL_LOCKS],
    trimmer: Trimmer,
    root: NodeId,
    filter: Option<Filter>,
    known_ids: (u32, u32),
    pub block_size: u32,
    /// Set if the files stand for devices.
    pub device_files: Option<DeviceFiles>,
    /// The mount was remounted read-only, so not even access times may change.
    pub is_remounted_read_only: AtomicBool,
}

/// The kernel has no `allow_root`, and would answer any user from its caches. So every access must
/// send a request, which fuser refuses for other users. This says which caches stay empty for that.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Filter {
    /// The kernel checks permissions, so every walk needs the root directory's attributes.
    RootAttributes,
    /// The names of files, and the attributes of directories. A directory's name stays cached,
    /// because a refused lookup would unmount whatever is mounted below it.
    EveryNode,
}

impl Nodes {
    pub fn new(driver: Arc<Driver>, kernel: Arc<Kernel>, settings: &Settings) -> Self {
        let filter = match Rights::new(settings, &driver) {
            Rights::Checked => Filter::RootAttributes,
            _ => Filter::EveryNode,
        };
        Self {
            block_size: driver.capabilities().cluster_size.max(4096),
            root: driver.capabilities().root,
            device_files: driver.has_device_files().then(DeviceFiles::default),
            // `run` mounts a writable volume read-only if the fstab says so.
            is_remounted_read_only: (settings.flags.contains(MountFlags::RDONLY)
                && driver.is_writable())
            .into(),
            driver,
            kernel,
            states: Mutex::default(),
            prefill_locks: Default::default(),
            trimmer: Trimmer::default(),
            filter: (settings.audience == Audience::OwnerAndRoot).then_some(filter),
            known_ids: settings.known_ids.unwrap_or((u32::MAX, u32::MAX)),
        }
    }

    /// Whether the mount's user namespace lacks other ids than root's, so that `run` emulates them.
    pub fn knows_only_root(&self) -> bool {
        self.known_ids.0 == 1 || self.known_ids.1 == 1
    }

    pub fn update<T>(&self, node: NodeId, edit: impl FnOnce(&mut NodeState) -> T) -> T {
        edit(self.states.lock().entry(node).or_default())
    }

    /// Returns the default if nothing is remembered about the node.
    pub fn update_existing<T: Default>(
        &self,
        node: NodeId,
        edit: impl FnOnce(&mut NodeState) -> T,
    ) -> T {
        self.states.lock().get_mut(&node).map(edit).unwrap_or_default()
    }

    pub fn has_writers(&self, file: NodeId) -> bool {
        self.update_existing(file, |state| state.writers > 0)
    }

    pub fn may_have_dirty_pages(&self, state: &NodeState) -> bool {
        state.writers > 0 && (self.kernel.has_writeback || state.may_be_mapped)
    }

    pub fn forget(&self, node: NodeId, count: u64) {
        // This request has no reply. The driver logs a failure, and tries again later.
        let _ = self.driver.forget(node, count);
        let mut states = self.states.lock();
        let was_removed = !self.driver.holds(node) && states.remove(&node).is_some();
        if was_removed && states.capacity() > 1024 + states.len() * 8 {
            states.shrink_to_fit();
        }
        drop(states);
        self.trimmer.nodes_fell_to(self.driver.held_nodes());
    }

    /// The lock that is held while we put a file's pages into the kernel's cache. Every open and
    /// truncate passes it, so nobody uses those pages meanwhile. Take it before any other lock.
    pub fn prefill_lock(&self, file: NodeId) -> MutexGuard<'_, ()> {
        self.prefill_locks[file.0 as usize % PREFILL_LOCKS].lock()
    }

    /// The stored attributes. If the kernel's copy is stale, ESTALE makes it look up the name
    /// again, and [`Self::generation`] then makes it drop that copy.
    pub fn getattr(&self, node: NodeId) -> Result<Attr> {
        if self.update_existing(node, |state| state.is_stale()) {
            return Err(Errno::STALE.into());
        }
        self.driver.getattr(node)
    }

    /// The generation number for a reply that gives the kernel a name.
    pub fn generation(&self, attr: &Attr) -> Generation {
        let renewals = self.update_existing(attr.id, NodeState::renew);
        Generation(attr.generation.wrapping_add(renewals.into()).into())
    }

    /// The attributes as the kernel gets them.
    ///
    /// The kernel does not count dirty pages in `st_blocks`, and `tar --sparse` takes a file with no
    /// blocks for one large hole. So a file that may have dirty pages shows at least one block.
    pub fn file_attr(&self, attr: &Attr) -> FileAttr {
        let mapped = |id, known| if id < known { id } else { 0 };
        let mut shown = convert::file_attr(attr, self.block_size);
        shown.ino = INodeNo(attr.id.to_inode_number(self.root));
        shown.uid = mapped(attr.uid, self.known_ids.0);
        shown.gid = mapped(attr.gid, self.known_ids.1);
        let needs_estimate = |state: &mut NodeState| {
            state.has_estimated_blocks |= self.may_have_dirty_pages(state);
            self.may_have_dirty_pages(state)
        };
        if attr.sectors == 0
            && attr.kind == Kind::File
            && self.update_existing(attr.id, needs_estimate)
        {
            shown.blocks = u64::from(self.block_size / 512);
        }
        shown
    }

    /// Makes the kernel ask for `st_blocks` again if writeback may have changed it.
    pub fn refresh_blocks(&self, file: NodeId) {
        if self.update_existing(file, |state| std::mem::take(&mut state.has_new_blocks)) {
            self.kernel.expire_attr(file);
        }
    }

    /// How long the kernel may cache a node's attributes.
    pub fn attr_lifetime(&self, attr: &Attr) -> Duration {
        match self.filter {
            Some(Filter::RootAttributes) if attr.id == self.root => Duration::ZERO,
            Some(Filter::EveryNode) if attr.kind == Kind::Directory => Duration::ZERO,
            _ => FOREVER,
        }
    }

    /// How long the kernel may cache a name. `kind` is `None` for a name that does not exist.
    pub fn name_lifetime(&self, kind: Option<Kind>) -> Duration {
        let is_filtered = self.filter == Some(Filter::EveryNode) && kind != Some(Kind::Directory);
        if is_filtered { Duration::ZERO } else { FOREVER }
    }

    /// Updates the access time if that is due, and returns whether it changed.
    pub fn update_atime(&self, node: NodeId) -> bool {
        !self.is_remounted_read_only.load(Relaxed) && self.driver.accessed(node)
    }

    /// As `update_atime`, for requests after which the kernel expects no new time.
    pub fn update_and_expire_atime(&self, node: NodeId) {
        if self.update_atime(node) {
            self.kernel.expire_attr(node);
        }
    }
}
