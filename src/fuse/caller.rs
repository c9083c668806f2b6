//! The process behind a request, for the permission checks that the kernel leaves to us.

use fuser::Request;

use super::rights::Rights;
use super::server::Server;
use crate::fs::Attr;
use crate::host::process::{self, Capability, Process};

impl Server {
    pub fn is_root(&self, caller: &Request) -> bool {
        self.settings.fakeroot || caller.uid() == Some(0)
    }

    /// Whether the caller may do to a node what root may.
    pub fn is_privileged(&self, caller: &Request, attr: &Attr) -> bool {
        if self.is_root(caller) {
            return true;
        }
        let process = Process::with_id(caller.pid());
        match process.maps(attr.uid, attr.gid) {
            Some(false) => false,
            // Where only one user gets in, that user's overlays are trusted.
            Some(true) if self.rights == Rights::User && process.may_call_through_overlay() => true,
            Some(true) | None => process.has(Capability::DacOverride),
        }
    }

    /// Whether something may be mounted on a folder of the volume, in any of the user's mount
    /// namespaces. A caller in one of its own may be in a chroot, whose table does not tell.
    pub fn may_hold_mounts(&self, caller: &Request) -> bool {
        process::may_have_inner_mounts(&self.mounted.device, &Process::with_id(caller.pid()))
    }

    pub fn is_owner_or_root(&self, caller: &Request, attr: &Attr) -> bool {
        caller.uid() == Some(attr.uid) || self.is_privileged(caller, attr)
    }

    pub fn is_in_group(&self, caller: &Request, gid: u32) -> bool {
        caller.gid() == Some(gid) || Process::with_id(caller.pid()).groups().contains(&gid)
    }

    pub fn may_keep_setgid(&self, caller: &Request, attr: &Attr) -> bool {
        self.is_root(caller) || self.is_in_group(caller, attr.gid)
    }
}
