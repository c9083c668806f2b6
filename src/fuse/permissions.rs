//! The permission checks that the kernel does not make: see [`Rights`].
//!
//! These checks prevent mistakes. They are no security boundary, since the mount's only user can
//! read the image. The kernel walks cached names without asking us, so it may cache names only in
//! directories that the user can search.

use std::sync::Arc;

use fuser::AccessFlags;

use super::acl::{self, ACCESS_ACL};
use super::attributes::SETGID;
use super::kernel::Kernel;
use super::nodes::Nodes;
use super::rights::{Caller, Mounter, Rights};
use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Clock, Kind, Name, NodeFlags, NodeId, RenameMode, SetAttr};
use crate::host::kernel;
use crate::host::process::Capability;

const STICKY: u16 = 0o1000;
pub const READ: AccessFlags = AccessFlags::R_OK;
pub const WRITE: AccessFlags = AccessFlags::W_OK;
pub const SEARCH: AccessFlags = AccessFlags::X_OK;
/// The access that adding or removing a name needs.
pub const CHANGE: AccessFlags = WRITE.union(SEARCH);

fn require(is_allowed: bool, refusal: Errno) -> Result<()> {
    if is_allowed { Ok(()) } else { Err(refusal.into()) }
}

pub struct Permissions {
    pub driver: Arc<Driver>,
    pub kernel: Arc<Kernel>,
    pub nodes: Arc<Nodes>,
    pub rights: Rights,
    pub mounter: Mounter,
    pub fakeroot: bool,
}

impl Permissions {
    fn checks_user(&self) -> bool {
        self.rights == Rights::User
    }

    pub fn is_root(&self, caller: Caller) -> bool {
        self.fakeroot || caller.uid == Some(0)
    }

    /// Whether the caller has root's rights over a node.
    fn is_privileged(&self, caller: Caller, attr: &Attr) -> bool {
        let process = caller.process();
        self.is_root(caller)
            || match process.maps(attr.uid, attr.gid) {
                Some(false) => false,
                // On a mount with only one user, that user's overlays are trusted.
                Some(true) if self.checks_user() && process.may_call_through_overlay() => true,
                Some(true) | None => process.has(Capability::DacOverride),
            }
    }

    /// Whether the caller owns a node, or has root's rights over it.
    pub fn owns(&self, caller: Caller, attr: &Attr) -> bool {
        caller.uid == Some(attr.uid) || self.is_privileged(caller, attr)
    }

    pub fn may_keep_setgid(&self, caller: Caller, attr: &Attr) -> bool {
        self.is_root(caller) || caller.is_in_group(attr.gid)
    }

    /// Whether a node's mode and ACL grant access to the user who mounted.
    fn grants(&self, attr: &Attr, groups: &[u32], wanted: AccessFlags) -> Result<bool> {
        let wanted = wanted.bits() as u16;
        if attr.uid == self.mounter.uid {
            return Ok(attr.permissions >> 6 & wanted == wanted);
        }
        let acl = match self.driver.view(|fs| fs.get_xattr(attr.id, ACCESS_ACL)) {
            Err(error) if matches!(error.errno(), Errno::NODATA | Errno::OPNOTSUPP) => Vec::new(),
            acl => acl?,
        };
        Ok(acl::grants(attr, &acl, self.mounter.uid, |gid| groups.contains(&gid), wanted))
    }

    /// An ACL that cannot be read counts as a refusal. The next check reports the error.
    fn is_open_to_mounter(&self, dir: &Attr, wanted: AccessFlags) -> bool {
        self.grants(dir, &self.mounter.groups, wanted).unwrap_or(false)
    }

    pub fn check(&self, caller: Caller, attr: &Attr, wanted: AccessFlags) -> Result<()> {
        let is_immutable = wanted.contains(WRITE) && attr.flags.contains(NodeFlags::IMMUTABLE);
        require(!is_immutable, Errno::PERM)?;
        let root_may = !wanted.contains(SEARCH)
            || attr.kind == Kind::Directory
            || attr.permissions & 0o111 != 0;
        let is_allowed = match self.rights {
            Rights::Checked => true,
            Rights::Root => root_may,
            Rights::Owner => self.grants(attr, &[], wanted)?,
            Rights::User if self.grants(attr, &self.mounter.groups, wanted)? => true,
            Rights::User => {
                let groups = [caller.process().groups(), self.mounter.groups.clone()].concat();
                self.grants(attr, &groups, wanted)? || root_may && self.is_privileged(caller, attr)
            }
        };
        require(is_allowed, Errno::ACCESS)
    }

    /// As `check`, for the checks that only [`Rights::User`] can fail.
    pub fn check_node(&self, caller: Caller, node: NodeId, wanted: AccessFlags) -> Result<()> {
        match self.checks_user() {
            true => self.check(caller, &self.driver.getattr(node)?, wanted),
            false => Ok(()),
        }
    }

    /// Whether the kernel may cache the names that a listing of `dir` gives it.
    pub fn may_cache_names_in(&self, caller: Caller, dir: NodeId) -> bool {
        !self.checks_user()
            || self.driver.getattr(dir).is_ok_and(|dir| self.is_open_to_mounter(&dir, SEARCH))
            || self.kernel.may_have_inner_mounts(caller.pid)
    }

    /// After a change of mode, owner or ACL, drops from the kernel what the user may no longer see.
    pub fn enforce_change(&self, caller: Caller, attr: &Attr) {
        if !self.checks_user() || attr.kind != Kind::Directory {
            return;
        }
        if !self.is_open_to_mounter(attr, READ) {
            self.kernel.drop_pages(attr.id, 0);
        }
        if !self.is_open_to_mounter(attr, SEARCH) {
            self.kernel.drop_all_names(caller.pid);
        }
    }

    /// The node with this name, if there is one. This takes no reference.
    fn occupant(&self, at: Name<'_>) -> Result<Option<Attr>> {
        match self.driver.view(|fs| fs.lookup(at.dir, at.name)) {
            Err(error) if error.is(Errno::NOENT) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Checks a name that is removed, or that is replaced if it exists.
    pub fn check_removal(&self, caller: Caller, at: Name<'_>) -> Result<()> {
        if !self.checks_user() {
            return Ok(());
        }
        let dir = self.driver.getattr(at.dir)?;
        self.check(caller, &dir, CHANGE)?;
        let is_allowed = dir.permissions & STICKY == 0
            || dir.uid == self.mounter.uid
            || self.occupant(at)?.is_none_or(|node| self.owns(caller, &node));
        require(is_allowed, Errno::PERM)
    }

    pub fn check_rename(
        &self,
        caller: Caller,
        from: Name<'_>,
        to: Name<'_>,
        mode: RenameMode,
    ) -> Result<()> {
        self.check_removal(caller, from)?;
        self.check_removal(caller, to)?;
        if !self.checks_user() || from.dir == to.dir {
            return Ok(());
        }
        // A directory that moves gets a new `..`.
        let moving = [Some(from), (mode == RenameMode::Exchange).then_some(to)];
        for name in moving.into_iter().flatten() {
            if let Some(dir) = self.occupant(name)?.filter(|node| node.kind == Kind::Directory) {
                self.check(caller, &dir, WRITE)?;
            }
        }
        Ok(())
    }

    pub fn check_link(&self, caller: Caller, node: NodeId, dir: NodeId) -> Result<()> {
        if self.checks_user() {
            // The kernel has already refused other users' special and setuid files.
            let attr = self.driver.getattr(node)?;
            let is_allowed = self.owns(caller, &attr)
                || self.check(caller, &attr, READ | WRITE).is_ok()
                || !kernel::protects_hard_links();
            require(is_allowed, Errno::PERM)?;
        }
        self.check_node(caller, dir, CHANGE)
    }

    /// The kernel itself checks `security.`, `system.` and `trusted.`, by capability or by owner.
    pub fn check_xattr(
        &self,
        caller: Caller,
        node: NodeId,
        name: &[u8],
        wanted: AccessFlags,
    ) -> Result<()> {
        let is_kernels = [&b"security."[..], b"system.", b"trusted."];
        if !self.checks_user() || is_kernels.iter().any(|prefix| name.starts_with(prefix)) {
            return Ok(());
        }
        let attr = self.driver.getattr(node)?;
        let is_sticky = attr.kind == Kind::Directory && attr.permissions & STICKY != 0;
        let needs_owner = is_sticky && wanted.contains(WRITE);
        require(!needs_owner || self.owns(caller, &attr), Errno::PERM)?;
        self.check(caller, &attr, wanted)
    }

    /// Checks a change of owner, mode or times. A mode may lose its setgid bit.
    pub fn check_setattr(&self, caller: Caller, node: NodeId, change: &mut SetAttr) -> Result<()> {
        if !self.checks_user() {
            return Ok(());
        }
        let attr = self.driver.getattr(node)?;
        let is_privileged = || self.is_privileged(caller, &attr);
        let is_owner = attr.uid == self.mounter.uid;
        let keeps_owner = change.uid.is_none_or(|uid| uid == attr.uid);
        let has_group = change.gid.is_none_or(|gid| gid == attr.gid || caller.is_in_group(gid));
        if change.uid.or(change.gid).is_some() || change.permissions.is_some() {
            require(is_owner && keeps_owner && has_group || is_privileged(), Errno::PERM)?;
        }
        if let Some(mode) = &mut change.permissions
            && *mode & SETGID != 0
            && !caller.is_in_group(change.gid.unwrap_or(attr.gid))
            && !is_privileged()
        {
            *mode &= !SETGID;
        }
        if is_owner || change.size.is_some() {
            return Ok(());
        }
        // With its writeback cache, the kernel sends the time itself instead of "now".
        let now = Clock::System.now().secs;
        let is_allowed = match (change.atime, change.mtime) {
            (None, None) => true,
            // The kernel writes back the times that it keeps.
            (None, Some(mtime)) => mtime.secs == attr.mtime.secs || self.nodes.has_writers(node),
            (Some(atime), Some(mtime))
                if [atime, mtime].iter().all(|t| t.secs.abs_diff(now) <= 1) =>
            {
                return self.check(caller, &attr, WRITE);
            }
            (Some(_), _) => false,
        };
        require(is_allowed || is_privileged(), Errno::PERM)
    }
}
