//! `setattr`: modes, owners, times, sizes and flags.

use super::Ext;
use super::disk::inode::{Flags, Inode, Time};
use crate::error::{Errno, Result};
use crate::vfs::{Attr, Kind, NodeId, SetAttr};

/// The flags that a node of this kind can have.
pub(super) fn flags_for(inode: &Inode, flags: Flags) -> Flags {
    match inode.kind() {
        Some(Kind::Directory) => flags,
        Some(Kind::File) => flags - Flags::DIRECTORIES_ONLY,
        _ => flags & (Flags::NODUMP | Flags::NOATIME),
    }
}

fn permits(inode: &Inode, change: &SetAttr) -> bool {
    let alters = change.permissions.is_some()
        || change.uid.is_some()
        || change.gid.is_some()
        || change.size.is_some();
    // An append moves mtime, which the kernel's writeback cache then sends as a change of its own,
    // along with ctime. The same goes for a write just before the file was frozen.
    let sets_times = (change.atime.is_some() || change.mtime.is_some()) && change.ctime.is_none();
    !(inode.has(Flags::IMMUTABLE | Flags::APPEND) && (alters || sets_times))
}

impl Ext {
    pub(super) fn set_attributes(&mut self, id: NodeId, change: &SetAttr) -> Result<Attr> {
        let mut inode =
            if change.size.is_some() { self.regular_file(id)? } else { self.node_by_id(id)? };
        if !permits(&inode, change) {
            return Err(Errno::PERM.into());
        }
        let flags = change.flags.map(|flags| Flags::from_bits_retain(flags.bits()));
        if let Some(flags) = flags {
            let (wanted, kept) =
                (flags & Flags::SETTABLE, inode.flags() | Flags::SETTABLE | Flags::EXTENTS);
            if flags_for(&inode, wanted) != wanted || !kept.contains(flags) {
                return Err(Errno::OPNOTSUPP.into());
            }
        }
        let now = self.options.clock.now();
        self.editing(&mut inode, |fs, inode| {
            if let Some(size) = change.size {
                let changes = size != inode.size();
                fs.resize(inode, size)?;
                if changes {
                    inode.touch(now);
                }
            }
            if let Some(permissions) = change.permissions {
                fs.chmod_acl(inode, permissions)?;
                inode.set_permissions(permissions);
            }
            if let Some(flags) = flags {
                inode.set_flag(Flags::SETTABLE, false);
                inode.set_flag(flags & Flags::SETTABLE, true);
            }
            inode.set_owner(change.uid.unwrap_or(inode.uid()), change.gid.unwrap_or(inode.gid()));
            let times = [
                (Time::Access, change.atime),
                (Time::Modify, change.mtime),
                (Time::Change, change.ctime.or(Some(now))),
            ];
            for (which, time) in times {
                time.inspect(|time| inode.set_time(which, *time));
            }
            Ok(inode.attr(&fs.geo))
        })
    }
}
