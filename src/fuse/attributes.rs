//! Requests about modes, owners, times, sizes and extended attributes.
//!
//! The kernel leaves it to us to clear setuid and setgid bits (`FUSE_HANDLE_KILLPRIV_V2`).

use std::sync::Arc;
use std::time::Duration;

use fuser::{FileAttr, ReplyAttr};

use super::acl::ACCESS_ACL;
use super::handle::{Handle, Mode};
use super::kernel::Kernel;
use super::losses::Losses;
use super::nodes::Nodes;
use super::permissions::{Permissions, READ, WRITE};
use super::rights::Caller;
use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Clock, FileOffset, Kind, NodeFlags, NodeId, SetAttr, Stores, XattrChange};

const SETUID: u16 = 0o4000;
pub const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
const CAPABILITIES: &[u8] = b"security.capability";

pub struct Attributes {
    pub driver: Arc<Driver>,
    pub kernel: Arc<Kernel>,
    pub nodes: Arc<Nodes>,
    pub permissions: Arc<Permissions>,
    pub losses: Arc<Losses>,
}

impl Attributes {
    /// With the writeback cache, the kernel passes a writer's handle only before a `write(2)`.
    pub fn get(&self, node: NodeId, handle: Option<Handle>) -> Result<Attr> {
        let writer = handle.filter(|it| it.has(Mode::WRITES) && self.kernel.has_writeback);
        match writer.and_then(|writer| self.losses.take_for_write(node, writer)) {
            Some(errno) => Err(errno.into()),
            None => self.nodes.getattr(node),
        }
    }

    /// The node's permissions after `caller` has changed its content or owner, if they differ.
    fn without_setid(&self, caller: Caller, attr: &Attr) -> Option<u16> {
        let mut permissions = attr.permissions & !SETUID;
        if permissions & SETGID != 0
            && (permissions & GROUP_EXECUTE != 0 || !self.permissions.may_keep_setgid(caller, attr))
        {
            permissions &= !SETGID;
        }
        (permissions != attr.permissions && attr.kind != Kind::Directory).then_some(permissions)
    }

    pub fn clear_setid_for_write(&self, caller: Caller, file: NodeId) -> Result<()> {
        let permissions = self.without_setid(caller, &self.driver.getattr(file)?);
        if permissions.is_some() && !self.permissions.fakeroot {
            self.driver.setattr(file, &SetAttr { permissions, ..SetAttr::default() })?;
            self.kernel.expire_attr(file);
        }
        Ok(())
    }

    /// For requests in which the kernel does not say whether the bits must be cleared.
    pub fn clear_setid_unless_root(&self, caller: Caller, file: NodeId) -> Result<()> {
        if self.permissions.is_root(caller) {
            Ok(())
        } else {
            self.clear_setid_for_write(caller, file)
        }
    }

    /// A write removes a program's capabilities. The kernel does that, except for a write that
    /// bypasses its cache.
    pub fn clear_file_capabilities(&self, file: NodeId) -> Result<()> {
        match self.read_xattr(file, CAPABILITIES) {
            Err(error) if error.is(Errno::NODATA) || error.is(Errno::NOSYS) => Ok(()),
            Err(error) => Err(error),
            Ok(_) => {
                self.driver.change(|fs| fs.change_xattr(file, CAPABILITIES, XattrChange::Remove))
            }
        }
    }

    /// Whether the pages of a mapping must arrive before `change`. Storing them sets the
    /// modification time, which would otherwise replace the time that `change` sets.
    pub fn must_wait_for_pages(&self, node: NodeId, change: &SetAttr) -> bool {
        !self.kernel.has_writeback
            && change.mtime.is_some()
            && change.size.is_none()
            && self.nodes.update_existing(node, |state| self.nodes.may_have_dirty_pages(state))
    }

    pub fn set(
        &self,
        caller: Caller,
        node: NodeId,
        mut change: SetAttr,
        kill_setid: bool,
        handle: Option<Handle>,
    ) -> Result<Attr> {
        self.permissions.check_setattr(caller, node, &mut change)?;
        if change.size.is_some() {
            self.prepare_truncate(caller, node, &mut change, handle)?;
        }
        let is_chown = change.uid.or(change.gid).is_some();
        let is_only_times = !is_chown && change.permissions.is_none() && change.size.is_none();
        // The kernel sends an empty change before a write or fallocate, and for `chown(-1, -1)`.
        let is_empty = is_only_times && change.atime.or(change.mtime).is_none();
        let clears_setid = is_chown || (kill_setid || is_empty) && !self.permissions.fakeroot;
        let has_owners = self.driver.capabilities_at(node).has(Stores::OWNERS);
        if clears_setid && change.permissions.is_none() && has_owners {
            let attr = self.driver.getattr(node)?;
            change.permissions = self.without_setid(caller, &attr);
            if is_empty && change.permissions.is_some() && !self.permissions.owns(caller, &attr) {
                // The kernel has checked nothing. If a write follows, it will clear the bits.
                return if self.nodes.has_writers(node) {
                    Ok(attr)
                } else {
                    Err(Errno::PERM.into())
                };
            }
        }
        // Only the kernel sets times through a handle, after it has written a file's pages.
        let is_writeback = is_only_times && handle.is_some();
        if is_writeback {
            self.nodes.refresh_blocks(node);
        }
        let attr = match self.driver.setattr(node, &change) {
            // The file is append-only, and the write has set its times.
            Err(error) if error.is(Errno::PERM) && is_writeback => self.driver.getattr(node)?,
            changed => changed?,
        };
        if let (Some(size), Some(device_files)) = (change.size, &self.nodes.device_files) {
            device_files.truncated(&self.driver, caller, node, handle, FileOffset(size))?;
        }
        if change.size == Some(0) {
            self.losses.clear_if(node, || true);
        } else if is_chown || change.permissions.is_some() {
            self.permissions.enforce_change(caller, &attr);
        }
        Ok(attr)
    }

    fn prepare_truncate(
        &self,
        caller: Caller,
        file: NodeId,
        change: &mut SetAttr,
        handle: Option<Handle>,
    ) -> Result<()> {
        match handle.filter(|handle| handle.has(Mode::WRITES)) {
            // A writer that truncates after a failure is rolling back, and may then write again.
            Some(writer) => self.losses.mark_informed(file, writer),
            None => self.permissions.check(caller, &self.driver.getattr(file)?, WRITE)?,
        }
        if !self.kernel.has_writeback {
            // The kernel leaves the time to us, and it changes even if the size does not.
            change.mtime.get_or_insert_with(|| Clock::System.now());
        }
        let _prefill = self.nodes.prefill_lock(file);
        self.nodes.update(file, |state| state.may_have_pages = true);
        Ok(())
    }

    /// `cp -p`, `sed -i` and others set the owner, and then the mode by way of an ACL, which the
    /// kernel accepts only from the owner. So under `fakeroot` the reply names the user as the owner
    /// still. It expires at once, so `stat` shows the true owner.
    pub fn reply_changed(&self, reply: ReplyAttr, attr: &Attr) {
        let shown = self.nodes.file_attr(attr);
        match self.permissions.fakeroot.then_some(self.permissions.mounter.uid) {
            Some(uid) if uid != attr.uid => reply.attr(&Duration::ZERO, &FileAttr { uid, ..shown }),
            _ => reply.attr(&self.nodes.attr_lifetime(attr), &shown),
        }
    }

    /// ENOSYS stops the kernel from asking again, and reaches the caller as EOPNOTSUPP.
    fn require_xattrs(&self) -> Result<()> {
        if self.driver.capabilities().has(Stores::XATTRS) {
            Ok(())
        } else {
            Err(Errno::NOSYS.into())
        }
    }

    fn read_xattr(&self, node: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        self.require_xattrs()?;
        self.driver.view(|fs| fs.get_xattr(node, name))
    }

    /// With `is_probe`, the caller asks only for the value's size.
    pub fn get_xattr(
        &self,
        caller: Caller,
        node: NodeId,
        name: &[u8],
        is_probe: bool,
    ) -> Result<Vec<u8>> {
        self.permissions.check_xattr(caller, node, name, READ)?;
        match self.read_xattr(node, name) {
            // The kernel would accept writes to a file that became immutable while it was open. But
            // before a write it probes for capabilities, and removes any that it finds. So we claim
            // that there are some: their removal fails with EPERM, and so does the write.
            Err(_) if is_probe && name == CAPABILITIES && self.is_immutable_with_writers(node) => {
                Ok(vec![0])
            }
            value => value,
        }
    }

    fn is_immutable_with_writers(&self, node: NodeId) -> bool {
        self.nodes.has_writers(node)
            && self.driver.getattr(node).is_ok_and(|attr| attr.flags.contains(NodeFlags::IMMUTABLE))
    }

    /// The names, each ended by NUL.
    pub fn list_xattrs(&self, caller: Caller, node: NodeId) -> Result<Vec<u8>> {
        let mut names = self.driver.view(|fs| fs.list_xattrs(node))?;
        names.retain(|name| caller.uid == Some(0) || !name.starts_with(b"trusted."));
        Ok(names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect())
    }

    pub fn change_xattr(
        &self,
        caller: Caller,
        node: NodeId,
        name: &[u8],
        change: XattrChange<'_>,
    ) -> Result<()> {
        self.require_xattrs()?;
        self.permissions.check_xattr(caller, node, name, WRITE)?;
        self.driver.change(|fs| {
            fs.change_xattr(node, name, change)?;
            if name == ACCESS_ACL && !matches!(change, XattrChange::Remove) {
                let attr = fs.getattr(node)?;
                if attr.permissions & SETGID != 0
                    && !self.permissions.may_keep_setgid(caller, &attr)
                {
                    let permissions = Some(attr.permissions & !SETGID);
                    fs.setattr(node, &SetAttr { permissions, ..SetAttr::default() })?;
                }
            }
            Ok(())
        })?;
        if name == ACCESS_ACL {
            self.permissions.enforce_change(caller, &self.driver.getattr(node)?);
        }
        // An ACL changes the mode, and any attribute may take a block.
        self.kernel.expire_attr(node);
        Ok(())
    }
}
