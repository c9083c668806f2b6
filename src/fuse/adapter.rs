//! fuser's callbacks. Each one counts its request, forwards it and replies.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    AccessFlags, BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, FopenFlags, INodeNo,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr, StatxMask, TimeOrNow,
    WriteFlags,
};

use super::Audience;
use super::convert::{self, answer, errno, new_node};
use super::copy_range::Place;
use super::ioctl::Outcome;
use super::permissions::READ;
use super::requests::Call;
use super::server::Server;
use crate::fs::{Cookie, FileOffset, Kind, Name, NewNode, Removal, SetAttr, Stores, XattrChange};

pub struct Adapter(pub Arc<Server>);

impl std::ops::Deref for Adapter {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.0
    }
}

impl Adapter {
    fn name<'a>(&self, dir: INodeNo, name: &'a OsStr) -> Name<'a> {
        Name { dir: self.node(dir), name: name.as_bytes() }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.negotiate(config)
    }

    fn lookup(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _request = self.begin(Call::Lookup);
        self.0.lookup(request, reply, self.name(dir, name));
    }

    fn forget(&self, request: &Request, ino: INodeNo, count: u64) {
        self.requests.count(Call::Forget);
        self.0.forget(self.node(ino), count);
        self.dispatcher.after_forget(request.unique().0);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let _request = self.begin(Call::Getattr);
        let found = self.0.getattr(self.node(ino), handle.is_some());
        answer!(reply, found, |attr| {
            reply.attr(&self.attr_lifetime(attr.id), &self.file_attr(&attr));
        });
    }

    #[rustfmt::skip]
    fn statx(
        &self, _: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _request = self.begin(Call::Getattr);
        answer!(reply, self.0.getattr(self.node(ino), false), |attr| {
            let btime = attr.birth.map(Into::into);
            let statx = StatxAttr { btime, ..self.file_attr(&attr).into() };
            reply.statx(&self.attr_lifetime(attr.id), &statx);
        });
    }

    #[rustfmt::skip]
    fn setattr(
        &self, request: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>,
        gid: Option<u32>, size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>, handle: Option<FileHandle>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>, kill_setid: bool,
        reply: ReplyAttr,
    ) {
        let _request = self.begin(Call::Setattr);
        let [atime, mtime] = convert::times([atime, mtime]);
        let (permissions, ctime) = (mode.map(convert::permissions), ctime.map(Into::into));
        let change = SetAttr { permissions, uid, gid, size, atime, mtime, ctime, flags: None };
        let handle = handle.map(Into::into);
        let changed = self.0.setattr(request, self.node(ino), change, kill_setid, handle);
        answer!(reply, changed, |attr| self.reply_changed(reply, &attr));
    }

    fn access(&self, request: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let _request = self.begin(Call::Access);
        let attr = self.driver.getattr(self.node(ino));
        answer!(reply, attr.and_then(|attr| self.permit(request, &attr, mask)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let _request = self.begin(Call::Readlink);
        let target = self.driver.view(|fs| fs.read_link(self.node(ino)));
        self.accessed(self.node(ino));
        answer!(reply, target, |target| reply.data(&target));
    }

    #[rustfmt::skip]
    fn mknod(
        &self, request: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, rdev: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        let _request = self.begin(Call::Mknod);
        let kind = Kind::from_mode(mode).unwrap_or(Kind::File);
        let node = NewNode { rdev, ..new_node(kind, mode, umask, owner) };
        self.make(request, reply, self.name(dir, name), &node);
    }

    #[rustfmt::skip]
    fn mkdir(
        &self, request: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let _request = self.begin(Call::Mkdir);
        let node = new_node(Kind::Directory, mode, umask, owner);
        self.make(request, reply, self.name(dir, name), &node);
    }

    #[rustfmt::skip]
    fn symlink(
        &self, request: &Request, dir: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        let _request = self.begin(Call::Symlink);
        let target = target.as_os_str().as_bytes();
        let node = NewNode { target, ..new_node(Kind::Symlink, 0o777, 0, owner) };
        self.make(request, reply, self.name(dir, name), &node);
    }

    #[rustfmt::skip]
    fn create(
        &self, request: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32,
        _: bool, owner: Owner, reply: ReplyCreate,
    ) {
        let _request = self.begin(Call::Create);
        let node = new_node(Kind::File, mode, umask, owner);
        let (dir, name) = (self.node(dir), Some(name.as_bytes()));
        self.make_open(request, reply, dir, name, &node, OpenFlags(flags));
    }

    #[rustfmt::skip]
    fn tmpfile(
        &self, request: &Request, dir: INodeNo, mode: u32, umask: u32, flags: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let _request = self.begin(Call::Create);
        if !self.capabilities.has(Stores::HARD_LINKS) {
            return reply.error(fuser::Errno::ENOSYS);
        }
        let node = new_node(Kind::File, mode, umask, owner);
        self.make_open(request, reply, self.node(dir), None, &node, OpenFlags(flags));
    }

    fn link(&self, request: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _request = self.begin(Call::Link);
        let Name { dir, name } = self.name(dir, name);
        let allowed = self.permit_link(request, self.node(ino), dir);
        let linked = allowed.and_then(|()| self.driver.link(self.node(ino), dir, name));
        self.reply_entry(reply, Some(name), linked);
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _request = self.begin(Call::Unlink);
        answer!(reply, self.remove(request, self.name(dir, name), Removal::Unlink));
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _request = self.begin(Call::Rmdir);
        answer!(reply, self.remove(request, self.name(dir, name), Removal::Rmdir));
    }

    #[rustfmt::skip]
    fn rename(
        &self, request: &Request, dir: INodeNo, name: &OsStr, new_dir: INodeNo, new_name: &OsStr,
        flags: RenameFlags, whiteout: Option<Owner>, reply: ReplyEmpty,
    ) {
        let _request = self.begin(Call::Rename);
        let (from, to) = (self.name(dir, name), self.name(new_dir, new_name));
        let mode = convert::rename_mode(flags);
        let whiteout = whiteout.map(|owner| new_node(Kind::CharDevice, 0, 0, owner));
        answer!(reply, mode.and_then(|mode| self.0.rename(request, from, to, mode, whiteout)));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _request = self.begin(Call::Open);
        let opened = self.0.open(request, self.node(ino), flags);
        answer!(reply, opened, |handle| reply.opened(handle.into(), handle.open_flags()));
    }

    #[rustfmt::skip]
    fn release(
        &self, _: &Request, ino: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>,
        _: bool, reply: ReplyEmpty,
    ) {
        let _request = self.begin(Call::Release);
        self.0.release(self.node(ino), handle.into());
        reply.ok();
    }

    #[rustfmt::skip]
    fn read(
        &self, _: &Request, ino: INodeNo, handle: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let _request = self.begin(Call::Read);
        self.0.read(self.node(ino), handle.into(), FileOffset(offset), size as usize, |read| {
            answer!(reply, read, |bytes| reply.data(bytes));
        });
    }

    #[rustfmt::skip]
    fn write(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, offset: u64, bytes: &[u8],
        flags: WriteFlags, _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let _request = self.begin(Call::Write);
        let offset = FileOffset(offset);
        let written = self.0.write(request, self.node(ino), handle.into(), offset, bytes, flags);
        answer!(reply, written, |count| reply.written(count as u32));
    }

    #[rustfmt::skip]
    fn fallocate(
        &self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        let _request = self.begin(Call::Fallocate);
        self.dispatcher.release_lead();
        answer!(reply, convert::fallocate_mode(mode).and_then(|mode| {
            self.0.fallocate(request, self.node(ino), FileOffset(offset), len, mode)
        }));
    }

    #[rustfmt::skip]
    fn copy_file_range(
        &self, request: &Request, from: INodeNo, from_handle: FileHandle, from_offset: u64,
        to: INodeNo, to_handle: FileHandle, to_offset: u64, len: u64, _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _request = self.begin(Call::Copy);
        let (from_offset, to_offset) = (FileOffset(from_offset), FileOffset(to_offset));
        let from = Place { node: self.node(from), handle: from_handle.into(), offset: from_offset };
        let to = Place { node: self.node(to), handle: to_handle.into(), offset: to_offset };
        answer!(reply, self.copy_range(request, from, to, len), |len| reply.written(len as u32));
    }

    #[rustfmt::skip]
    fn lseek(
        &self, request: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32,
        reply: ReplyLseek,
    ) {
        let _request = self.begin(Call::Lseek);
        if !self.capabilities.has(Stores::HOLES) {
            // The kernel then takes every file to be free of holes.
            return reply.error(fuser::Errno::ENOSYS);
        }
        let (server, caller, node) = (self.0.clone(), request.pid(), self.node(ino));
        let seek = move || {
            let found = server.seek(caller, node, offset, whence);
            answer!(reply, found, |at| reply.offset(at.0 as i64));
        };
        if self.has_writers(node) {
            // It will wait for writes, which the threads that read requests must be free to serve.
            let _ = std::thread::Builder::new().spawn(seek);
        } else {
            seek();
        }
    }

    /// The kernel writes a file's pages and reports their errors at `close` without our help.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(fuser::Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _request = self.begin(Call::Fsync);
        answer!(reply, self.driver.sync());
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, fh: FileHandle, data: bool, reply: ReplyEmpty) {
        self.fsync(req, ino, fh, data, reply);
    }

    /// Listings need no handle, and without one the kernel caches them.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.settings.audience == Audience::OwnerAndRoot {
            // fuser turns other users away from this request, but not from a listing.
            reply.opened(FileHandle(0), FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE);
        } else if self.offers(fuser::InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
            reply.error(fuser::Errno::ENOSYS);
        } else {
            reply.opened(FileHandle(0), FopenFlags::empty());
        }
    }

    #[rustfmt::skip]
    fn readdirplus(
        &self, request: &Request, ino: INodeNo, _: FileHandle, from: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _request = self.begin(Call::Readdir);
        answer!(reply, self.list(request, self.node(ino), Cookie(from), &mut reply));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _request = self.begin(Call::Statfs);
        let unit = self.capabilities.cluster_size;
        answer!(reply, self.driver.view(|fs| fs.usage()), |u| {
            reply.statfs(
                u.clusters,
                u.free,
                u.available,
                u.nodes,
                u.free_nodes,
                unit,
                u.name_max,
                unit,
            );
        });
    }

    fn getxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let _request = self.begin(Call::Getxattr);
        let (node, name) = (self.node(ino), name.as_bytes());
        let allowed = self.permit_xattr(request, node, name, READ);
        convert::reply_xattr(reply, room, allowed.and_then(|()| self.get_xattr(node, name)));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let _request = self.begin(Call::Listxattr);
        convert::reply_xattr(reply, room, self.list_xattrs(request, self.node(ino)));
    }

    #[rustfmt::skip]
    fn setxattr(
        &self, request: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let _request = self.begin(Call::Setxattr);
        let change = convert::xattr_change(value, flags);
        answer!(reply, self.change_xattr(request, self.node(ino), name.as_bytes(), change));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _request = self.begin(Call::Removexattr);
        let change = XattrChange::Remove;
        answer!(reply, self.change_xattr(request, self.node(ino), name.as_bytes(), change));
    }

    #[rustfmt::skip]
    fn ioctl(
        &self, request: &Request, ino: INodeNo, _: FileHandle, flags: IoctlFlags, command: u32,
        input: &[u8], room: u32, reply: ReplyIoctl,
    ) {
        let _request = self.begin(Call::Ioctl);
        let (caller, node) = (request.pid(), self.node(ino));
        answer!(reply, self.0.ioctl(request, node, command, flags, input), |outcome| match outcome {
            Outcome::Done(word) => {
                let mut output = word.to_ne_bytes().to_vec();
                output.resize(room as usize, 0);
                reply.ioctl(0, &output);
            }
            Outcome::Freeze(flags) => {
                let server = self.0.clone();
                let _ = std::thread::Builder::new().spawn(move || {
                    answer!(reply, server.freeze(caller, node, flags), |()| reply.ioctl(0, &[]));
                });
            }
        });
    }
}
