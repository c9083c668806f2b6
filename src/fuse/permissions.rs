//! The permission checks that the kernel does not make: see [`Rights`].
//!
//! They keep a user from slips, and keep no secret: the one user of the mount can read the image.
//! The kernel walks cached names without asking, so it may hold names only in directories that
//! the user can search.

use fuser::{AccessFlags, Notifier, Request};

use super::acl::{self, ACCESS_ACL};
use super::rights::Rights;
use super::server::Server;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Clock, Kind, Name, NodeFlags, NodeId, RenameMode, SetAttr};
use crate::host::kernel;
use crate::host::process::Process;

const STICKY: u16 = 0o1000;
pub const READ: AccessFlags = AccessFlags::R_OK;
pub const WRITE: AccessFlags = AccessFlags::W_OK;
pub const SEARCH: AccessFlags = AccessFlags::X_OK;
/// To add or remove a name.
pub const CHANGE: AccessFlags = WRITE.union(SEARCH);

fn require(is_allowed: bool, refusal: Errno) -> Result<()> {
    if is_allowed { Ok(()) } else { Err(refusal.into()) }
}

impl Server {
    fn checks_user(&self) -> bool {
        self.rights == Rights::User
    }

    fn grants(&self, attr: &Attr, groups: &[u32], wanted: AccessFlags) -> bool {
        let (uid, wanted) = (self.mounter.uid, wanted.bits() as u16);
        if attr.uid == uid {
            return attr.permissions >> 6 & wanted == wanted;
        }
        let acl = self.get_xattr(attr.id, ACCESS_ACL).unwrap_or_default();
        acl::grants(attr, &acl, uid, |gid| groups.contains(&gid), wanted)
    }

    pub fn permit(&self, caller: &Request, attr: &Attr, wanted: AccessFlags) -> Result<()> {
        let is_frozen = wanted.contains(WRITE) && attr.flags.contains(NodeFlags::IMMUTABLE);
        require(!is_frozen, Errno::PERM)?;
        let root_may = !wanted.contains(SEARCH)
            || attr.kind == Kind::Directory
            || attr.permissions & 0o111 != 0;
        let is_allowed = match self.rights {
            Rights::Checked => true,
            Rights::Root => root_may,
            Rights::Owner => self.grants(attr, &[], wanted),
            Rights::User if self.grants(attr, &self.mounter.groups, wanted) => true,
            Rights::User => {
                let groups =
                    [Process::with_id(caller.pid()).groups(), self.mounter.groups.clone()].concat();
                self.grants(attr, &groups, wanted) || root_may && self.is_privileged(caller, attr)
            }
        };
        require(is_allowed, Errno::ACCESS)
    }

    /// As `permit`, for the checks that only [`Rights::User`] can fail.
    pub fn permit_user(&self, caller: &Request, node: NodeId, wanted: AccessFlags) -> Result<()> {
        match self.checks_user() {
            true => self.permit(caller, &self.driver.getattr(node)?, wanted),
            false => Ok(()),
        }
    }

    /// Whether the kernel may keep the names that a listing of `dir` gives it.
    pub fn may_cache_names_in(&self, dir: NodeId) -> bool {
        let is_open = |dir: Attr| self.grants(&dir, &self.mounter.groups, SEARCH);
        !self.checks_user() || self.driver.getattr(dir).is_ok_and(is_open)
    }

    /// After a change of mode, owner or ACL, drops what the user may no longer see.
    pub fn enforce_new_permissions(&self, caller: &Request, attr: &Attr) {
        if !self.checks_user() || attr.kind != Kind::Directory {
            return;
        }
        if !self.grants(attr, &self.mounter.groups, READ) {
            self.notify(|kernel| kernel.inval_inode(self.ino(attr.id), 0, 0));
        }
        // With a cached name, the kernel drops whatever is mounted on it.
        if !self.grants(attr, &self.mounter.groups, SEARCH) && !self.may_hold_mounts(caller) {
            self.notify(Notifier::inc_epoch);
        }
    }

    /// The node that has a name, if any does. This takes no reference.
    fn occupant(&self, at: Name<'_>) -> Option<Attr> {
        self.driver.view(|fs| fs.lookup(at.dir, at.name)).ok()
    }

    /// For a name that goes, or is replaced if it exists.
    pub fn permit_removal(&self, caller: &Request, at: Name<'_>) -> Result<()> {
        if !self.checks_user() {
            return Ok(());
        }
        let dir = self.driver.getattr(at.dir)?;
        self.permit(caller, &dir, CHANGE)?;
        let is_allowed = dir.permissions & STICKY == 0
            || dir.uid == self.mounter.uid
            || self.occupant(at).is_none_or(|node| self.is_owner_or_root(caller, &node));
        require(is_allowed, Errno::PERM)
    }

    pub fn permit_rename(
        &self,
        caller: &Request,
        from: Name<'_>,
        to: Name<'_>,
        mode: RenameMode,
    ) -> Result<()> {
        self.permit_removal(caller, from)?;
        self.permit_removal(caller, to)?;
        if !self.checks_user() || from.dir == to.dir {
            return Ok(());
        }
        // A directory that moves gets a new `..`.
        let moving = [Some(from), (mode == RenameMode::Exchange).then_some(to)];
        (moving.into_iter().flatten().filter_map(|name| self.occupant(name)))
            .filter(|node| node.kind == Kind::Directory)
            .try_for_each(|dir| self.permit(caller, &dir, WRITE))
    }

    pub fn permit_link(&self, caller: &Request, node: NodeId, dir: NodeId) -> Result<()> {
        if self.checks_user() {
            // The kernel has refused another's special and setuid files.
            let attr = self.driver.getattr(node)?;
            let is_allowed = self.is_owner_or_root(caller, &attr)
                || self.permit(caller, &attr, READ | WRITE).is_ok()
                || !kernel::protects_hard_links();
            require(is_allowed, Errno::PERM)?;
        }
        self.permit_user(caller, dir, CHANGE)
    }

    /// The kernel checks the other namespaces by capability, or by owner.
    pub fn permit_xattr(
        &self,
        caller: &Request,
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
        require(!needs_owner || self.is_owner_or_root(caller, &attr), Errno::PERM)?;
        self.permit(caller, &attr, wanted)
    }

    /// Checks a change of owner, mode or times. A mode may lose its setgid bit.
    pub fn permit_setattr(
        &self,
        caller: &Request,
        node: NodeId,
        change: &mut SetAttr,
    ) -> Result<()> {
        if !self.checks_user() {
            return Ok(());
        }
        let attr = self.driver.getattr(node)?;
        let is_privileged = || self.is_privileged(caller, &attr);
        let is_owner = attr.uid == self.mounter.uid;
        let keeps_owner = change.uid.is_none_or(|uid| uid == attr.uid);
        let has_group =
            change.gid.is_none_or(|gid| gid == attr.gid || self.is_in_group(caller, gid));
        if change.uid.or(change.gid).is_some() || change.permissions.is_some() {
            require(is_owner && keeps_owner && has_group || is_privileged(), Errno::PERM)?;
        }
        if let Some(mode) = &mut change.permissions
            && *mode & libc::S_ISGID as u16 != 0
            && !self.is_in_group(caller, change.gid.unwrap_or(attr.gid))
            && !is_privileged()
        {
            *mode &= !(libc::S_ISGID as u16);
        }
        if is_owner || change.size.is_some() {
            return Ok(());
        }
        // With its writeback cache, the kernel sends the time itself instead of "now".
        let now = Clock::System.now().secs;
        let is_allowed = match (change.atime, change.mtime) {
            (None, None) => true,
            // The kernel writes back the times that it keeps.
            (None, Some(mtime)) => mtime.secs == attr.mtime.secs || self.has_writers(node),
            (Some(atime), Some(mtime))
                if [atime, mtime].iter().all(|t| t.secs.abs_diff(now) <= 1) =>
            {
                return self.permit(caller, &attr, WRITE);
            }
            (Some(_), _) => false,
        };
        require(is_allowed || is_privileged(), Errno::PERM)
    }
}
