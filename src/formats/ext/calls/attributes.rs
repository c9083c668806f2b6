//! `setattr`: modes, owners, times, sizes and flags.

use crate::error::{Errno, Result};
use crate::formats::ext::Ext;
use crate::formats::ext::dir;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode, Time};
use crate::formats::ext::quota;
use crate::fs::{Attr, Kind, NodeId, SetAttr, Timestamp};

/// The flags that a node of this kind can have.
pub fn flags_for(inode: &Inode, flags: Flags) -> Flags {
    match inode.kind() {
        Some(Kind::Directory) => flags,
        Some(Kind::File) => flags - Flags::DIRECTORIES_ONLY,
        _ => flags & (Flags::NODUMP | Flags::NOATIME),
    }
}

fn permits(inode: &Inode, change: &SetAttr, now: Timestamp) -> bool {
    let alters = change.permissions.is_some()
        || change.uid.or(change.gid).is_some()
        || change.size.is_some();
    let mut times = change.atime.into_iter().chain(change.mtime);
    if inode.has(Flags::VERITY) && change.size.is_some() {
        false
    } else if inode.has(Flags::IMMUTABLE) {
        !alters && times.next().is_none()
    } else {
        // An append-only file may be touched. With its writeback cache, the kernel sends the
        // time itself instead of "now".
        !inode.has(Flags::APPEND) || !alters && times.all(|time| time.secs.abs_diff(now.secs) <= 1)
    }
}

impl Ext {
    /// Only an empty directory may gain or lose the casefold flag, because the flag changes the
    /// hashes of names.
    fn prepare_change_of_folding(&self, dir: &Inode) -> Result<()> {
        if !self.vol.geo.has(Features::CASEFOLD) {
            return Err(Errno::OPNOTSUPP.into());
        } else if !dir::is_empty(&self.vol, &self.directory(dir.ino.into())?)? {
            return Err(Errno::NOTEMPTY.into());
        }
        self.dirs.forget(dir.ino);
        // The removal of its last entries must reach the disk before the flag does.
        self.vol.fence();
        Ok(())
    }

    pub fn set_attributes(&mut self, id: NodeId, change: &SetAttr) -> Result<Attr> {
        let mut inode =
            if change.size.is_some() { self.regular_file(id)? } else { self.node_by_id(id)? };
        let now = self.vol.options.clock.now();
        if !permits(&inode, change, now) {
            return Err(Errno::PERM.into());
        }
        let flags = change.flags.map(|flags| Flags::from_bits_retain(flags.bits()));
        if let Some(flags) = flags {
            let wanted = flags & Flags::SETTABLE;
            let kept = inode.flags() | Flags::SETTABLE | Flags::EXTENTS;
            if flags_for(&inode, wanted) != wanted || !kept.contains(flags) {
                return Err(Errno::OPNOTSUPP.into());
            } else if flags.contains(Flags::CASEFOLD) != inode.has(Flags::CASEFOLD) {
                self.prepare_change_of_folding(&inode)?;
            }
        }
        let uid = change.uid.unwrap_or(inode.uid());
        let gid = change.gid.unwrap_or(inode.gid());
        let project = change.project.unwrap_or(inode.project());
        if change.project.is_some() && !self.vol.geo.has(Features::PROJECT) {
            return Err(Errno::OPNOTSUPP.into());
        }
        if change.uid.or(change.gid).or(change.project).is_some() {
            let mut given = inode.clone();
            given.set_owner(uid, gid);
            given.set_project(project);
            if given.project() != project {
                // The inode's `i_extra_isize` does not reach `i_projid`.
                return Err(Errno::OVERFLOW.into());
            }
            quota::add_owners(&mut self.map_editor(), &given)?;
        }
        self.editing(&mut inode, |fs, inode| {
            if let Some(size) = change.size {
                let changes = size != inode.size();
                fs.file_editor().resize(inode, size)?;
                if changes {
                    inode.touch(now);
                }
            }
            if let Some(permissions) = change.permissions {
                fs.xattr_editor().chmod_acl(inode, permissions)?;
                inode.set_permissions(permissions);
            }
            if let Some(flags) = flags {
                inode.set_flag(Flags::SETTABLE, false);
                inode.set_flag(flags & Flags::SETTABLE, true);
            }
            inode.set_owner(uid, gid);
            inode.set_project(project);
            let times = [
                (Time::Access, change.atime),
                (Time::Modify, change.mtime),
                (Time::Change, change.ctime.or(Some(now))),
            ];
            for (which, time) in times {
                time.inspect(|time| inode.set_time(which, *time));
            }
            Ok(inode.attr(&fs.vol.geo))
        })
    }
}
