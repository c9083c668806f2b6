//! The state that all requests share, and the terms agreed with the kernel.
//!
//! The modules that answer requests add methods to [`Server`]. This one imports none of them.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{FileAttr, INodeNo, InitFlags, KernelConfig, Notifier};

use super::convert::{self, FOREVER};
use super::dispatch::{Dispatcher, InFlight};
use super::losses::Losses;
use super::node_table::NodeTable;
use super::requests::{Call, Requests};
use super::rights::{Mounter, Rights};
use super::{Audience, Settings, prune};
use crate::driver::Driver;
use crate::fs::{Attr, Capabilities, NodeId, Stores};
use crate::host::dirty_pages::Writers;
use crate::host::isolated;
use crate::host::memory::Trimmer;
use crate::host::mount_table::Mounted;

pub const MAX_WRITE: u32 = 1 << 20;
pub const THREADS: usize = 8;
/// Read-ahead and writeback never have all the threads, so they cannot hold up a listing.
pub const MAX_BACKGROUND: u16 = THREADS as u16 - 2;
/// With this many waiting, the kernel starts no more of them.
const CONGESTION: u16 = 48;

pub struct Server {
    pub driver: Arc<Driver>,
    pub capabilities: Capabilities,
    pub settings: Settings,
    pub mounted: Mounted,
    pub rights: Rights,
    pub mounter: Mounter,
    pub dispatcher: Dispatcher,
    pub requests: Requests,
    pub nodes: NodeTable,
    pub writers: Arc<Writers>,
    /// The first time that the host refused file data, which unmounting reports.
    pub refused_write: OnceLock<String>,
    pub losses: Losses,
    /// A write has failed for space, and none has been seen to come back.
    pub is_full: AtomicBool,
    /// Remounted read-only, so that not even access times may change.
    pub is_remounted_read_only: AtomicBool,
    trimmer: Trimmer,
    offered: OnceLock<InitFlags>,
    kernel: OnceLock<Kernel>,
}

struct Kernel {
    notifier: Notifier,
    /// Whether all cached names can be dropped at once (Linux 6.16).
    has_epochs: bool,
    can_prune: bool,
}

impl Server {
    pub fn new(
        driver: Arc<Driver>,
        settings: Settings,
        mounted: Mounted,
        dispatcher: Dispatcher,
    ) -> Self {
        // Only an isolated thread can fetch the kernel's dirty pages in time.
        let writeback = settings.writeback && isolated::spawn(|| ()).is_ok();
        let settings = Settings { writeback, ..settings };
        // `run` mounts a writable volume read-only if the fstab says so.
        let is_read_only =
            settings.flags.contains(rustix::mount::MountFlags::RDONLY) && driver.is_writable();
        Self {
            capabilities: driver.capabilities(),
            rights: Rights::new(&settings, &driver),
            mounter: Mounter::default(),
            driver,
            settings,
            mounted,
            dispatcher,
            requests: Requests::default(),
            nodes: NodeTable::default(),
            writers: Arc::default(),
            refused_write: OnceLock::new(),
            losses: Losses::default(),
            is_full: AtomicBool::new(false),
            is_remounted_read_only: AtomicBool::new(is_read_only),
            trimmer: Trimmer::default(),
            offered: OnceLock::new(),
            kernel: OnceLock::new(),
        }
    }

    pub fn negotiate(&self, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DONT_MASK
            // Without this the kernel asks for `security.capability` before every write.
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        wanted.set(InitFlags::FUSE_EXPORT_SUPPORT, self.can_export());
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.settings.writeback);
        wanted.set(
            InitFlags::FUSE_POSIX_ACL,
            self.capabilities.has(Stores::XATTRS) && self.rights == Rights::Checked,
        );
        let offered = *self.offered.get_or_init(|| config.capabilities());
        config
            .add_capabilities(wanted & offered)
            .map_err(|refused| io::Error::other(format!("cannot agree on {refused:?}")))?;
        // These fail only for values out of range.
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(MAX_BACKGROUND);
        let _ = config.set_congestion_threshold(CONGESTION);
        if !self.capabilities.has(Stores::FINE_TIMES) {
            let _ = config.set_time_granularity(Duration::from_secs(1));
        }
        Ok(())
    }

    fn can_export(&self) -> bool {
        self.driver.view(|fs| fs.find_by_id(self.capabilities.root)).is_ok()
    }

    pub fn offers(&self, capability: InitFlags) -> bool {
        self.offered.get().is_some_and(|offered| offered.contains(capability))
    }

    pub fn connect(&self, notifier: Notifier) {
        let has_epochs = notifier.inc_epoch().is_ok();
        let can_prune = self.prune(self.capabilities.root);
        self.kernel.get_or_init(|| Kernel { notifier, has_epochs, can_prune });
    }

    /// Has the kernel drop its copy of a node, unless that is in use. Says whether it can.
    pub fn prune(&self, node: NodeId) -> bool {
        prune::send(self.dispatcher.connection(), self.ino(node)).is_ok()
    }

    pub fn can_prune(&self) -> bool {
        self.kernel.get().is_some_and(|kernel| kernel.can_prune)
    }

    pub fn has_epochs(&self) -> bool {
        self.kernel.get().is_some_and(|kernel| kernel.has_epochs)
    }

    /// Tells the kernel something. That fails only if it has dropped the node or the mount.
    pub fn notify(&self, send: impl FnOnce(&Notifier) -> io::Result<()>) {
        if let Some(Err(error)) = self.kernel.get().map(|kernel| send(&kernel.notifier)) {
            log::debug!("a notification was refused: {error}");
        }
    }

    /// How long the kernel may keep a node's attributes.
    ///
    /// The kernel knows no `allow_root`, and would answer any user from its caches. So every walk
    /// must send a request for fuser to refuse: the one for the permissions of the root.
    pub fn attr_lifetime(&self, node: NodeId) -> Duration {
        let is_filtered = self.settings.audience == Audience::OwnerAndRoot;
        if is_filtered && node == self.capabilities.root { Duration::ZERO } else { FOREVER }
    }

    /// How long the kernel may keep a name. Where it checks no permissions, the lookup is the
    /// only request that `allow_root` can refuse.
    pub fn entry_lifetime(&self) -> Duration {
        let is_filtered = self.settings.audience == Audience::OwnerAndRoot;
        if is_filtered && self.rights != Rights::Checked { Duration::ZERO } else { FOREVER }
    }

    /// Makes the kernel ask for a node's attributes again. This takes no lock that a caller holds.
    pub fn expire_attr(&self, node: NodeId) {
        self.notify(|kernel| kernel.inval_inode(self.ino(node), -1, 0));
    }

    /// Notes a read, and returns whether the access time changed.
    pub fn touch(&self, node: NodeId) -> bool {
        !self.is_remounted_read_only.load(Ordering::Relaxed) && self.driver.accessed(node)
    }

    /// As `touch`, where the kernel does not expect a new time.
    pub fn accessed(&self, node: NodeId) {
        if self.touch(node) {
            self.expire_attr(node);
        }
    }

    /// Starts a request. Drop the result after the reply.
    pub fn begin(&self, call: Call) -> InFlight<'_> {
        self.requests.count(call);
        self.dispatcher.begin()
    }

    pub fn node(&self, ino: INodeNo) -> NodeId {
        if ino == INodeNo::ROOT { self.capabilities.root } else { NodeId::from_inode_number(ino.0) }
    }

    pub fn ino(&self, node: NodeId) -> INodeNo {
        let root = self.capabilities.root;
        if node == root { INodeNo::ROOT } else { INodeNo(node.to_inode_number(root)) }
    }

    pub fn file_attr(&self, attr: &Attr) -> FileAttr {
        let (users, groups) = self.settings.known_ids.unwrap_or((u32::MAX, u32::MAX));
        let shown = |id, known| if id < known { id } else { 0 };
        let attr = &Attr { uid: shown(attr.uid, users), gid: shown(attr.gid, groups), ..*attr };
        let ino = INodeNo(attr.id.to_inode_number(self.capabilities.root));
        FileAttr { ino, ..convert::file_attr(attr, self.capabilities.cluster_size.max(4096)) }
    }

    pub fn forget(&self, node: NodeId, count: u64) {
        // There is nobody to tell of a failure, and the driver has logged it.
        let _ = self.driver.forget(node, count);
        self.nodes.drop_unless(node, || self.driver.holds(node));
        self.trimmer.nodes_fell_to(self.driver.held_nodes());
    }
}
