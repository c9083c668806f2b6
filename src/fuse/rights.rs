//! Who checks permissions, and for whom.
//!
//! The kernel's checks cost a request for every change to a directory. They are left out where
//! only one user can get in.

use super::{Audience, Settings};
use crate::driver::Driver;
use crate::fs::{Attr, Stores};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rights {
    /// The kernel checks modes and ACLs.
    Checked,
    /// The one user is root, or has `fakeroot`.
    Root,
    /// The volume stores no owners and shows the one user as the owner of everything. Only the
    /// modes of files are left to check, and `chown` succeeds.
    Owner,
    /// We check the one user's modes and ACLs.
    User,
}

/// The user who mounted.
pub struct Mounter {
    pub uid: u32,
    pub groups: Vec<u32>,
}

impl Default for Mounter {
    fn default() -> Self {
        use rustix::process::{getgid, getgroups, getuid};
        let groups = getgroups().into_iter().flatten().chain([getgid()]);
        Self { uid: getuid().as_raw(), groups: groups.map(|gid| gid.as_raw()).collect() }
    }
}

/// Whether all cached names can be dropped when a directory is closed to the user. The choice is
/// a mount option, so it comes before the kernel can be asked.
fn kernel_has_epochs() -> bool {
    crate::host::kernel::is_at_least(6, 16)
}

impl Rights {
    pub fn new(settings: &Settings, driver: &Driver) -> Self {
        let (me, capabilities) = (rustix::process::getuid(), driver.capabilities());
        let is_mine = |root: Attr| root.uid == me.as_raw() && root.permissions & 0o700 == 0o700;
        let has_owners = capabilities.has(Stores::OWNERS);
        match () {
            () if settings.audience == Audience::Everyone => Self::Checked,
            () if settings.fakeroot => Self::Root,
            () if settings.audience == Audience::OwnerAndRoot => Self::Checked,
            () if me.is_root() => Self::Root,
            () if !has_owners && driver.getattr(capabilities.root).is_ok_and(is_mine) => {
                Self::Owner
            }
            () if has_owners && driver.is_writable() && kernel_has_epochs() => Self::User,
            () => Self::Checked,
        }
    }
}
