//! Requests about modes, owners, extended attributes and flags.
//!
//! The kernel leaves to us the clearing of setuid and setgid bits.

use std::time::Duration;

use fuser::{AccessFlags, FileAttr, ReplyAttr, Request};

use super::convert::FOREVER;
use super::files::Handle;
use super::server::Server;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Clock, Kind, NodeFlags, NodeId, SetAttr, Stores, XattrChange};

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

/// The flags that `struct fsxattr` has too: its bit, and that of `FS_IOC_GETFLAGS`.
const XFLAGS: [(u32, u32); 5] =
    [(0x8, 0x10), (0x10, 0x20), (0x20, 0x8), (0x40, 0x80), (0x80, 0x40)];

fn supplementary_groups(pid: u32) -> Vec<u32> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
    groups.split_whitespace().filter_map(|group| group.parse().ok()).collect()
}

impl Server {
    fn is_root(&self, caller: &Request) -> bool {
        self.settings.fakeroot || caller.uid() == Some(0)
    }

    fn may_keep_setgid(&self, caller: &Request, attr: &Attr) -> bool {
        self.is_root(caller)
            || caller.gid() == Some(attr.gid)
            || supplementary_groups(caller.pid()).contains(&attr.gid)
    }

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

    pub fn setattr(
        &self,
        caller: &Request,
        node: NodeId,
        mut change: SetAttr,
        kill_setid: bool,
        handle: Option<Handle>,
    ) -> Result<Attr> {
        if change.size.is_some() {
            if !handle.is_some_and(|handle| handle.contains(Handle::WRITES)) {
                self.rights.permit(&self.driver.getattr(node)?, AccessFlags::W_OK)?;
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
        }
        match self.driver.setattr(node, &change) {
            // The kernel is writing back the times of an append-only file, which `write` has set.
            Err(error) if error.is(Errno::PERM) && only_times && handle.is_some() => {
                self.driver.getattr(node)
            }
            changed => changed,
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
            _ => reply.attr(&FOREVER, &self.file_attr(attr)),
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
        // An ACL changes the mode, and any attribute may take a block.
        self.expire_attr(node);
        Ok(())
    }

    /// `chattr` and `lsattr`. Each argument starts with a word of flags.
    pub fn ioctl(&self, node: NodeId, command: u32, input: &[u8]) -> Result<Vec<u8>> {
        const GETFLAGS: [u8; 2] = [b'f', 1];
        const SETFLAGS: [u8; 2] = [b'f', 2];
        const FSGETXATTR: [u8; 2] = [b'X', 31];
        const FSSETXATTR: [u8; 2] = [b'X', 32];
        let flags = self.driver.getattr(node)?.flags.bits();
        let word = input.first_chunk().map(|word| u32::from_ne_bytes(*word));
        let wanted = match ((command as u16).to_be_bytes(), word) {
            _ if !self.capabilities.has(Stores::FLAGS) => return Err(Errno::NOTTY.into()),
            (GETFLAGS, _) => return Ok(flags.to_ne_bytes().into()),
            (FSGETXATTR, _) => {
                let set = XFLAGS.iter().filter(|(_, flag)| flags & flag != 0);
                return Ok(set.map(|(xflag, _)| xflag).sum::<u32>().to_ne_bytes().into());
            }
            (SETFLAGS, Some(wanted)) => wanted,
            (FSSETXATTR, Some(xflags)) => {
                if xflags & !XFLAGS.iter().map(|(xflag, _)| xflag).sum::<u32>() != 0 {
                    return Err(Errno::OPNOTSUPP.into());
                }
                XFLAGS.iter().fold(flags, |flags, (xflag, flag)| {
                    if xflags & xflag == 0 { flags & !flag } else { flags | flag }
                })
            }
            _ => return Err(Errno::NOTTY.into()),
        };
        let flags = Some(NodeFlags::from_bits_retain(wanted));
        self.driver.setattr(node, &SetAttr { flags, ..SetAttr::default() })?;
        self.expire_attr(node);
        Ok(Vec::new())
    }
}
