//! Assembles the parts that answer one mount's requests, and agrees on features with the kernel.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use fuser::{Config, InitFlags, KernelConfig, Session, SessionACL};

use super::adapter::Adapter;
use super::attributes::Attributes;
use super::dispatch::Dispatcher;
use super::files::Files;
use super::ioctl::Ioctls;
use super::kernel::{Kernel, MAX_BACKGROUND, MAX_WRITE, THREADS};
use super::losses::Losses;
use super::names::Names;
use super::nodes::Nodes;
use super::permissions::Permissions;
use super::requests::Requests;
use super::rights::{Mounter, Rights};
use super::spellings::Spellings;
use super::writes::Writes;
use super::{Audience, Settings};
use crate::driver::Driver;
use crate::fs::Stores;
use crate::host::mount_table::Mounted;

/// With this many background requests waiting, the kernel starts no more of them.
const CONGESTION_THRESHOLD: u16 = 48;

pub struct Server {
    pub driver: Arc<Driver>,
    pub kernel: Arc<Kernel>,
    pub nodes: Arc<Nodes>,
    pub losses: Arc<Losses>,
    pub files: Files,
    pub requests: Requests,
    pub(super) audience: Audience,
    pub(super) permissions: Arc<Permissions>,
    pub(super) names: Names,
    pub(super) writes: Arc<Writes>,
    pub(super) attributes: Arc<Attributes>,
    pub(super) ioctls: Ioctls,
}

impl Server {
    pub fn new(
        driver: Arc<Driver>,
        settings: &Settings,
        mounted: Mounted,
        dispatcher: Dispatcher,
    ) -> Self {
        let root = driver.capabilities().root;
        let kernel = Arc::new(Kernel::new(dispatcher, mounted, root, settings.writeback));
        let nodes = Arc::new(Nodes::new(driver.clone(), kernel.clone(), settings));
        let losses = Arc::<Losses>::default();
        /// Builds a part from clones of the variables that are named first.
        macro_rules! part {
            ($part:ident { $($shared:ident),* $(; $($field:ident: $value:expr),*)? }) => {
                $part { $($shared: $shared.clone(),)* $($($field: $value),*)? }
            };
        }
        let permissions = Arc::new(part!(Permissions {
            driver, kernel, nodes;
            rights: Rights::new(settings, &driver),
            mounter: Mounter::default(),
            fakeroot: settings.fakeroot
        }));
        let attributes = Arc::new(part!(Attributes { driver, kernel, nodes, permissions, losses }));
        let writes = Arc::new(part!(Writes {
            driver, kernel, nodes, losses, attributes;
            checks_close: settings.checks_close,
            progress: Default::default()
        }));
        let is_shared = settings.audience == Audience::Everyone;
        Self {
            names: part!(Names {
                driver, kernel, nodes, permissions, losses;
                spellings: part!(Spellings { driver, kernel, nodes; is_shared: is_shared })
            }),
            files: part!(Files {
                driver, kernel, nodes, permissions, losses, writes;
                writers: Arc::default(),
                next_serial: Default::default()
            }),
            ioctls: part!(Ioctls { driver, kernel, nodes, permissions }),
            requests: Requests::default(),
            audience: settings.audience,
            driver,
            kernel,
            nodes,
            losses,
            permissions,
            writes,
            attributes,
        }
    }

    /// Answers the kernel's first request. Returns the function that answers all others, and that
    /// returns when the mount has ended.
    pub fn connect(
        self: &Arc<Self>,
        connection: OwnedFd,
    ) -> io::Result<impl FnOnce() -> io::Result<()> + Send + use<>> {
        // The kernel keeps other users out by itself, but it has no `allow_root`.
        let acl = match self.audience {
            Audience::OwnerAndRoot => SessionACL::RootAndOwner,
            Audience::Owner | Audience::Everyone => SessionACL::All,
        };
        let mut config = Config::default();
        config.n_threads = Some(THREADS);
        let session = Session::from_fd(Adapter(self.clone()), connection, acl, config)?;
        self.kernel.connect(session.notifier());
        Ok(move || session.run())
    }

    pub(super) fn negotiate(&self, config: &mut KernelConfig) -> io::Result<()> {
        let capabilities = self.driver.capabilities();
        let mut wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DONT_MASK
            // Without this the kernel asks for `security.capability` before every write.
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let can_export = self.driver.view(|fs| fs.find_by_id(capabilities.root)).is_ok();
        wanted.set(InitFlags::FUSE_EXPORT_SUPPORT, can_export);
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.kernel.has_writeback);
        let is_checked = self.permissions.rights == Rights::Checked;
        wanted.set(InitFlags::FUSE_POSIX_ACL, capabilities.has(Stores::XATTRS) && is_checked);
        let offered = *self.kernel.offered.get_or_init(|| config.capabilities());
        config
            .add_capabilities(wanted & offered)
            .map_err(|refused| io::Error::other(format!("the kernel refuses {refused:?}")))?;
        // These calls fail only for values out of range, and the values are constants.
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(MAX_BACKGROUND);
        let _ = config.set_congestion_threshold(CONGESTION_THRESHOLD);
        if !capabilities.has(Stores::FINE_TIMES) {
            let _ = config.set_time_granularity(Duration::from_secs(1));
        }
        Ok(())
    }
}
