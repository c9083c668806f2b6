//! Who checks permissions, and for whom.
//!
//! The kernel's checks cost a request for every change to a directory. They are turned off on a
//! mount that only one user can enter.

use super::{Audience, Settings};
use crate::driver::Driver;
use crate::fs::{Attr, Stores};
use crate::host::kernel;
use crate::host::process::Process;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rights {
    /// The kernel checks modes and ACLs.
    Checked,
    /// The mount's only user is root, or has `fakeroot`.
    Root,
    /// The volume stores no owners and shows the mount's only user as the owner of everything.
    /// Only the modes of files are left to check, and `chown` succeeds.
    Owner,
    /// We check modes and ACLs for the mount's only user.
    User,
}

/// The process that made a request. A request that writes cached pages has no ids.
#[derive(Clone, Copy)]
pub struct Caller {
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub pid: u32,
}

impl Caller {
    pub fn process(self) -> Process {
        Process::with_id(self.pid)
    }

    pub fn is_in_group(self, gid: u32) -> bool {
        self.gid == Some(gid) || self.process().groups().contains(&gid)
    }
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
            // We must be able to drop all cached names when the user loses access to a directory.
            // This choice sets a mount option, so it is made before the kernel can be asked.
            () if has_owners && driver.is_writable() && kernel::is_at_least(6, 16) => Self::User,
            () => Self::Checked,
        }
    }
}
