//! Requests about modes, owners and extended attributes.
//!
//! The kernel leaves to us the clearing of setuid and setgid bits.

use std::time::Duration;

use fuser::{FileAttr, ReplyAttr, Request};

use super::acl::ACCESS_ACL;
use super::files::Handle;
use super::permissions::WRITE;
use super::server::Server;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Clock, Kind, NodeId, SetAttr, Stores, XattrChange};

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
const CAPABILITIES: &[u8] = b"security.capability";

impl Server {
    /// The permissions that a node has after `caller` changed its content or owner, if others.
    fn without_setid(&self, caller: &Request, node: NodeId) -> Result<Option<u16>> {
        let attr = self.driver.getattr(node)?;
        let mut permissions = attr.permissions & !SETUID;
        if permissions & SETGID != 0
            && (permissions & GROUP_EXECUTE != 0 || !self.may_keep_setgid(caller, &attr))
        {
            permissions &= !SETGID;
        }
        Ok((permissions != attr.permissions && attr.kind != Kind::Directory).then_some(permissions))
    }

    pub fn drop_setid(&self, caller: &Request, node: NodeId) -> Result<()> {
        if let permissions @ Some(_) = self.without_setid(caller, node)? {
            self.driver.setattr(node, &SetAttr { permissions, ..SetAttr::default() })?;
            self.expire_attr(node);
        }
        Ok(())
    }

    /// A write takes away a program's capabilities. The kernel sees to that, except where the
    /// write bypasses its cache.
    pub fn drop_file_capabilities(&self, node: NodeId) -> Result<()> {
        if self.get_xattr(node, CAPABILITIES).is_err() {
            return Ok(());
        }
        self.driver.change(|fs| fs.change_xattr(node, CAPABILITIES, XattrChange::Remove))
    }

    pub fn setattr(
        &self,
        caller: &Request,
        node: NodeId,
        mut change: SetAttr,
        kill_setid: bool,
        handle: Option<Handle>,
    ) -> Result<Attr> {
        self.permit_setattr(caller, node, &mut change)?;
        if change.size.is_some() {
            if !handle.is_some_and(|handle| handle.contains(Handle::WRITES)) {
                self.permit(caller, &self.driver.getattr(node)?, WRITE)?;
            }
            if !self.settings.writeback {
                // The kernel leaves the time to us, and it moves even if the size stays.
                change.mtime.get_or_insert_with(|| Clock::System.now());
            }
            let _prefill = self.nodes.prefill_lock(node);
            self.nodes.update(node, |state| (state.may_have_pages, state.failure) = (true, None));
        }
        let chown = change.uid.or(change.gid).is_some();
        let only_times = !chown && change.permissions.is_none() && change.size.is_none();
        // An empty change comes before a write or fallocate, and for `chown(-1, -1)`.
        let empty = only_times && change.atime.or(change.mtime).is_none();
        let drops_setid = chown || (kill_setid || empty) && !self.settings.fakeroot;
        if drops_setid && change.permissions.is_none() && self.capabilities.has(Stores::OWNERS) {
            change.permissions = self.without_setid(caller, node)?;
            if empty && change.permissions.is_some() {
                let attr = self.driver.getattr(node)?;
                if !self.is_owner_or_root(caller, &attr) {
                    // The kernel has checked nothing. If a write follows, that clears the bits.
                    return if self.has_writers(node) { Ok(attr) } else { Err(Errno::PERM.into()) };
                }
            }
        }
        match self.driver.setattr(node, &change) {
            // The kernel is writing back the times of an append-only file, which `write` has set.
            Err(error) if error.is(Errno::PERM) && only_times && handle.is_some() => {
                self.driver.getattr(node)
            }
            changed => changed.inspect(|attr| {
                if change.size == Some(0) {
                    self.losses.clear_if(node, || true);
                } else if chown || change.permissions.is_some() {
                    self.enforce_new_permissions(caller, attr);
                }
            }),
        }
    }

    /// `cp -p`, `sed -i` and others set the owner, and then the mode by way of an ACL, which the
    /// kernel takes only from the owner. So under `fakeroot` we tell it that the user still is the
    /// owner, in a reply that has expired by the time that anyone calls `stat`.
    pub fn reply_changed(&self, reply: ReplyAttr, attr: &Attr) {
        match self.settings.fakeroot.then(|| rustix::process::getuid().as_raw()) {
            Some(uid) if uid != attr.uid => {
                reply.attr(&Duration::ZERO, &FileAttr { uid, ..self.file_attr(attr) });
            }
            _ => reply.attr(&self.attr_lifetime(attr.id), &self.file_attr(attr)),
        }
    }

    /// ENOSYS stops the kernel from asking again, and reaches the caller as EOPNOTSUPP.
    fn require_xattrs(&self) -> Result<()> {
        if self.capabilities.has(Stores::XATTRS) { Ok(()) } else { Err(Errno::NOSYS.into()) }
    }

    pub fn get_xattr(&self, node: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        self.require_xattrs()?;
        self.driver.view(|fs| fs.get_xattr(node, name))
    }

    /// The names, each ended by NUL.
    pub fn list_xattrs(&self, caller: &Request, node: NodeId) -> Result<Vec<u8>> {
        let mut names = self.driver.view(|fs| fs.list_xattrs(node))?;
        names.retain(|name| caller.uid() == Some(0) || !name.starts_with(b"trusted."));
        Ok(names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect())
    }

    pub fn change_xattr(
        &self,
        caller: &Request,
        node: NodeId,
        name: &[u8],
        change: XattrChange<'_>,
    ) -> Result<()> {
        self.require_xattrs()?;
        self.permit_xattr(caller, node, name, WRITE)?;
        self.driver.change(|fs| {
            fs.change_xattr(node, name, change)?;
            if name == ACCESS_ACL && !matches!(change, XattrChange::Remove) {
                let attr = fs.getattr(node)?;
                if attr.permissions & SETGID != 0 && !self.may_keep_setgid(caller, &attr) {
                    let permissions = Some(attr.permissions & !SETGID);
                    fs.setattr(node, &SetAttr { permissions, ..SetAttr::default() })?;
                }
            }
            Ok(())
        })?;
        if name == ACCESS_ACL {
            self.enforce_new_permissions(caller, &self.driver.getattr(node)?);
        }
        // An ACL changes the mode, and any attribute may take a block.
        self.expire_attr(node);
        Ok(())
    }
}
