//! The kernel's end of one mount: its features, and the notifications that correct its caches.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

use fuser::{INodeNo, InitFlags, Notifier};
use zerocopy::{Immutable, IntoBytes};

use super::dispatch::Dispatcher;
use crate::error::Result;
use crate::fs::{Name, NodeId};
use crate::host::isolated;
use crate::host::mount_table::Mounted;
use crate::host::process;

pub const MAX_WRITE: u32 = 1 << 20;
pub const THREADS: usize = 8;
/// The limit on read-ahead and writeback requests. It leaves threads free for other requests.
pub const MAX_BACKGROUND: u16 = THREADS as u16 - 2;

const FUSE_NOTIFY_PRUNE: i32 = 9;

/// `fuse_out_header`, `fuse_notify_prune_out` and one node id. fuser lacks this notification.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct PruneMessage {
    len: u32,
    code: i32,
    unique: u64,
    count: u32,
    padding: u32,
    spare: u64,
    nodeid: u64,
}

pub struct Kernel {
    pub dispatcher: Dispatcher,
    pub mounted: Mounted,
    /// Whether the writeback cache is on. The kernel then keeps each file's size and times itself.
    pub has_writeback: bool,
    /// The features that the kernel listed in `FUSE_INIT`.
    pub offered: OnceLock<InitFlags>,
    root: NodeId,
    notifications: OnceLock<Notifications>,
}

struct Notifications {
    notifier: Notifier,
    has_epochs: bool,
    can_prune: bool,
}

impl Kernel {
    pub fn new(dispatcher: Dispatcher, mounted: Mounted, root: NodeId, writeback: bool) -> Self {
        Self {
            dispatcher,
            mounted,
            // Without isolated threads, nothing could make the kernel write its pages in time.
            has_writeback: writeback && isolated::spawn(|| ()).is_ok(),
            offered: OnceLock::new(),
            root,
            notifications: OnceLock::new(),
        }
    }

    pub fn connect(&self, notifier: Notifier) {
        let has_epochs = notifier.inc_epoch().is_ok();
        let can_prune = self.prune(self.root);
        self.notifications.get_or_init(|| Notifications { notifier, has_epochs, can_prune });
    }

    pub fn offers(&self, feature: InitFlags) -> bool {
        self.offered.get().is_some_and(|offered| offered.contains(feature))
    }

    /// Whether [`Self::drop_all_names`] works (Linux 6.16).
    pub fn has_epochs(&self) -> bool {
        self.notifications.get().is_some_and(|it| it.has_epochs)
    }

    /// Whether [`Self::prune`] works (Linux 6.18).
    pub fn can_prune(&self) -> bool {
        self.notifications.get().is_some_and(|it| it.can_prune)
    }

    pub fn node(&self, ino: INodeNo) -> NodeId {
        if ino == INodeNo::ROOT { self.root } else { NodeId::from_inode_number(ino.0) }
    }

    fn ino(&self, node: NodeId) -> INodeNo {
        if node == self.root { INodeNo::ROOT } else { INodeNo(node.to_inode_number(self.root)) }
    }

    /// A notification fails only if the kernel has dropped the node or the mount, and then has
    /// nothing cached to correct.
    fn notify(&self, send: impl FnOnce(&Notifier) -> io::Result<()>) {
        if let Some(Err(error)) = self.notifications.get().map(|it| send(&it.notifier)) {
            log::debug!("a notification was refused: {error}");
        }
    }

    /// Makes the kernel ask for a node's attributes again. This takes no lock that a caller holds.
    pub fn expire_attr(&self, node: NodeId) {
        self.notify(|kernel| kernel.inval_inode(self.ino(node), -1, 0));
    }

    /// Drops a file's pages from the byte `from` on, or a directory's cached listing. The kernel
    /// writes dirty pages first, and this waits for them.
    pub fn drop_pages(&self, node: NodeId, from: u64) {
        self.notify(|kernel| kernel.inval_inode(self.ino(node), from as i64, 0));
    }

    pub fn store_pages(&self, file: NodeId, content: &[u8]) {
        self.notify(|kernel| kernel.store(self.ino(file), 0, content));
    }

    /// Makes the kernel look up a name again. This waits for the directory's lock.
    pub fn expire_name(&self, at: Name<'_>) {
        self.notify(|kernel| kernel.expire_entry(self.ino(at.dir), OsStr::from_bytes(at.name)));
    }

    /// Whether something may be mounted inside the volume. The kernel unmounts it when a name on
    /// its path is dropped, or fails a second lookup.
    pub fn may_have_inner_mounts(&self, caller_pid: u32) -> bool {
        process::may_have_inner_mounts(&self.mounted.device, caller_pid)
    }

    /// Drops every cached name, unless that could unmount something.
    pub fn drop_all_names(&self, caller_pid: u32) {
        if !self.may_have_inner_mounts(caller_pid) {
            self.notify(Notifier::inc_epoch);
        }
    }

    /// Drops a node's cached names that are not in use, and the node itself with the last of them.
    /// Returns whether the kernel supports that.
    pub fn prune(&self, node: NodeId) -> bool {
        let message = PruneMessage {
            len: size_of::<PruneMessage>() as u32,
            code: FUSE_NOTIFY_PRUNE,
            count: 1,
            nodeid: self.ino(node).0,
            ..PruneMessage::default()
        };
        rustix::io::write(self.dispatcher.connection(), message.as_bytes()).is_ok()
    }

    /// Waits until the kernel has sent a file's dirty pages. Call it only [`in_background`].
    pub fn fetch_pages(&self, caller_pid: u32, file: NodeId) -> Result<()> {
        // Before Linux 6.16 a page counts as written once it is queued for us.
        let fetch = || isolated::fetch_pages(&self.mounted.device, caller_pid, self.ino(file).0);
        self.has_epochs().then(fetch).flatten().unwrap_or_else(|| {
            // The second choice, because a kill during this wait would hang the mount.
            self.drop_pages(file, 0);
            Ok(())
        })
    }
}

/// Runs work that waits for other requests, which the request threads must stay free to answer.
/// If no thread can start, a reply that `work` owns is answered with EIO.
pub fn in_background(work: impl FnOnce() + Send + 'static) {
    if let Err(error) = std::thread::Builder::new().spawn(work) {
        log::error!("cannot start a thread: {error}; raise the limit on processes (`ulimit -u`)");
    }
}
