//! Answers the kernel's requests for one [`Driver`](crate::driver::Driver). This layer knows a
//! format only by its [`Capabilities`](crate::fs::Capabilities).
//!
//! The protocol is defined in Linux's `include/uapi/linux/fuse.h`, and described in
//! <https://man7.org/linux/man-pages/man4/fuse.4.html>.
//!
//! `adapter` forwards each request to a part of the [`Server`]: `names`, `files`, `writes`,
//! `attributes` or `ioctl`. Those parts share `kernel` (notifications), `nodes` (what the kernel
//! has cached), `permissions` and `losses` (writes that failed late).

mod acl;
mod adapter;
mod attributes;
mod convert;
mod copy_range;
mod device_files;
mod dispatch;
mod files;
mod handle;
mod ioctl;
mod kernel;
mod losses;
mod names;
mod nodes;
mod permissions;
mod requests;
mod rights;
mod server;
mod spellings;
mod volume_ioctl;
mod writes;

use std::path::PathBuf;

pub use dispatch::Dispatcher;
pub use rights::Rights;
pub use rustix::mount::MountFlags;
pub use server::Server;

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
    /// The mount point, as a canonical path.
    pub dir: PathBuf,
    /// The mount point was made for this mount, and is removed with it.
    pub owns_dir: bool,
    pub flags: MountFlags,
    pub audience: Audience,
    pub fakeroot: bool,
    /// The kernel's writeback cache is on: `write(2)` returns before we see the data.
    pub writeback: bool,
    /// `close` must ask us whether its data was stored, although that costs a request.
    pub checks_close: bool,
    /// A thread polls briefly for the next request before it sleeps.
    pub polls: bool,
    /// The number of user ids and of group ids in a user namespace. The kernel lets nobody write a
    /// file with an unmapped id, so such ids are shown as root's.
    pub known_ids: Option<(u32, u32)>,
}
