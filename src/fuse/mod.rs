//! Serving a [`Driver`](crate::driver::Driver) to the kernel. This layer alone uses `fuser`, and it
//! knows a format only by its [`Capabilities`](crate::fs::Capabilities).

mod acl;
mod adapter;
mod attach;
mod attributes;
mod background;
mod caller;
mod control;
mod convert;
mod copy_range;
mod daemon;
mod dispatch;
mod export;
mod files;
mod force_writeback;
mod group;
mod inherited;
mod ioctl;
mod isolated;
mod lease;
mod losses;
mod memory;
mod names;
mod node_table;
mod permissions;
mod prune;
mod requests;
mod rights;
mod server;
mod signals;
mod stats;
mod writes;

use std::path::PathBuf;

pub use attach::{abort, attach_shared, detach};
pub use background::fork_daemon;
pub use control::{Client, Reply};
pub use daemon::{Daemon, OwnDir};
pub use group::Group;
pub use inherited::Inherited;
pub use rustix::mount::MountFlags;

/// What a daemon logs by default. fuser warns of every call that a file system leaves out.
pub const LOG_FILTER: &str = "warn,fuser=error";

/// Who may use a mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Audience {
    #[default]
    Owner,
    OwnerAndRoot,
    Everyone,
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// The image, as `findmnt` shows it.
    pub source: PathBuf,
    /// A canonical path.
    pub dir: PathBuf,
    /// The folder was made for this mount, and goes with it.
    pub owns_dir: bool,
    pub flags: MountFlags,
    pub audience: Audience,
    pub fakeroot: bool,
    /// `write(2)` returns once the kernel has the data.
    pub writeback: bool,
    pub polls: bool,
    /// In a user namespace, how many user and group ids there are. The kernel lets nobody write a
    /// file of another id, so root is shown as its owner or group.
    pub known_ids: Option<(u32, u32)>,
}
