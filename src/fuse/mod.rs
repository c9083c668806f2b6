//! Serving a [`Driver`](crate::driver::Driver) to the kernel. This layer answers its requests.
//! It knows a format only by its [`Capabilities`](crate::fs::Capabilities).

mod acl;
mod adapter;
mod attributes;
mod caller;
mod convert;
mod copy_range;
mod dispatch;
mod export;
mod files;
mod ioctl;
mod losses;
mod names;
mod node_table;
mod permissions;
mod prune;
mod requests;
mod rights;
mod server;
mod writes;

use std::path::PathBuf;

pub use adapter::Adapter;
pub use dispatch::Dispatcher;
pub use rights::Rights;
pub use rustix::mount::MountFlags;
pub use server::{Server, THREADS};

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
