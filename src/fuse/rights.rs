//! Who checks permissions.
//!
//! The kernel's checks cost a request for every change to a directory. They are left out where
//! only one user can get in and the answer is simple.

use fuser::AccessFlags;

use super::{Audience, Settings};
use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Kind, NodeFlags, Stores};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rights {
    /// The kernel checks modes and ACLs.
    Checked,
    /// The one user is root, or has `fakeroot`.
    Root,
    /// The volume stores no owners and shows the one user as the owner of everything. Only the
    /// modes of files are left to check, and `chown` succeeds.
    Owner,
}

impl Rights {
    pub fn new(settings: &Settings, driver: &Driver) -> Self {
        let (me, capabilities) = (rustix::process::getuid(), driver.capabilities());
        let is_mine = |root: Attr| root.uid == me.as_raw() && root.permissions & 0o700 == 0o700;
        match () {
            () if settings.audience == Audience::Everyone => Self::Checked,
            () if settings.fakeroot => Self::Root,
            () if settings.audience == Audience::OwnerAndRoot => Self::Checked,
            () if me.is_root() => Self::Root,
            () if !capabilities.has(Stores::OWNERS)
                && driver.getattr(capabilities.root).is_ok_and(is_mine) =>
            {
                Self::Owner
            }
            () => Self::Checked,
        }
    }

    /// Makes those checks that the kernel does not.
    pub fn permit(self, attr: &Attr, wanted: AccessFlags) -> Result<()> {
        let runs = attr.kind == Kind::Directory || attr.permissions & 0o111 != 0;
        let granted = match self {
            Self::Checked => 0o7,
            Self::Root => 0o6 | u16::from(runs),
            Self::Owner => attr.permissions >> 6 & 0o7,
        };
        if wanted.contains(AccessFlags::W_OK) && attr.flags.contains(NodeFlags::IMMUTABLE) {
            Err(Errno::PERM.into())
        } else if wanted.bits() & !i32::from(granted) != 0 {
            Err(Errno::ACCESS.into())
        } else {
            Ok(())
        }
    }
}
