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
use super::copy_range::FilePosition;
use super::dispatch::InFlight;
use super::handle::Handle;
use super::ioctl::Outcome;
use super::kernel::in_background;
use super::requests::Call;
use super::rights::Caller;
use super::server::Server;
use crate::error::Result;
use crate::fs::{
    Cookie, FileOffset, Kind, Name, NewNode, NodeId, Removal, SetAttr, Stores, XattrChange,
};

pub struct Adapter(pub Arc<Server>);

impl std::ops::Deref for Adapter {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.0
    }
}

fn caller(request: &Request) -> Caller {
    Caller { uid: request.uid(), gid: request.gid(), pid: request.pid() }
}

impl Adapter {
    /// Starts a request. Drop the result after the reply.
    fn begin(&self, call: Call, request: &Request) -> InFlight<'_> {
        self.requests.count(call);
        self.act_for(request.uid());
        self.kernel.dispatcher.begin()
    }

    /// On a shared mount, the user behind a change decides whether it may use reserved blocks.
    fn act_for(&self, uid: Option<u32>) {
        if self.audience == Audience::Everyone {
            self.driver.act_for(uid);
        }
    }

    /// Finishes a request in the background, once the kernel has sent the file's dirty pages.
    fn after_pages(
        &self,
        request: &Request,
        file: NodeId,
        finish: impl FnOnce(&Server, Result<()>) + Send + 'static,
    ) {
        let server = self.0.clone();
        let pid = request.pid();
        in_background(move || finish(&server, server.kernel.fetch_pages(pid, file)));
    }

    #[rustfmt::skip]
    fn create_and_open(
        &self, caller: Caller, reply: ReplyCreate, dir: NodeId, name: Option<&[u8]>,
        node: &NewNode<'_>, flags: OpenFlags,
    ) {
        answer!(reply, self.names.create(caller, dir, name, node), |attr| {
            let lifetime = self.names.lifetime(name.map(|name| Name { dir, name }), &attr);
            let generation = self.nodes.generation(&attr);
            let handle = self.files.open_new(caller, &attr, flags);
            let attr = self.nodes.file_attr(&attr);
            reply.created(&lifetime, &attr, generation, handle.into(), handle.open_flags());
        });
    }

    fn name<'a>(&self, dir: INodeNo, name: &'a OsStr) -> Name<'a> {
        Name { dir: self.kernel.node(dir), name: name.as_bytes() }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.negotiate(config)
    }

    fn lookup(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _request = self.begin(Call::Lookup, request);
        self.names.lookup(caller(request), reply, self.name(dir, name));
    }

    fn forget(&self, request: &Request, ino: INodeNo, count: u64) {
        self.requests.count(Call::Forget);
        self.nodes.forget(self.kernel.node(ino), count);
        self.kernel.dispatcher.after_forget(request.unique().0);
    }

    fn getattr(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: Option<FileHandle>,
        reply: ReplyAttr,
    ) {
        let _request = self.begin(Call::Getattr, request);
        let found = self.attributes.get(self.kernel.node(ino), handle.map(Into::into));
        answer!(reply, found, |attr| {
            reply.attr(&self.nodes.attr_lifetime(&attr), &self.nodes.file_attr(&attr));
        });
    }

    #[rustfmt::skip]
    fn statx(
        &self, request: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _request = self.begin(Call::Getattr, request);
        answer!(reply, self.nodes.getattr(self.kernel.node(ino)), |attr| {
            let btime = attr.birth.map(Into::into);
            let statx = StatxAttr { btime, ..self.nodes.file_attr(&attr).into() };
            reply.statx(&self.nodes.attr_lifetime(&attr), &statx);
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
        let _request = self.begin(Call::Setattr, request);
        let [atime, mtime] = convert::times([atime, mtime]);
        let permissions = mode.map(convert::permissions);
        let ctime = ctime.map(Into::into);
        let change =
            SetAttr { permissions, uid, gid, size, atime, mtime, ctime, ..SetAttr::default() };
        let caller = caller(request);
        let node = self.kernel.node(ino);
        // A page that fails is reported to its writer, and does not fail this call.
        let finish = move |server: &Server, _fetched| {
            let attributes = &server.attributes;
            let changed = attributes.set(caller, node, change, kill_setid, handle.map(Into::into));
            answer!(reply, changed, |attr| attributes.reply_changed(reply, &attr));
        };
        if self.attributes.must_wait_for_pages(node, &change) {
            self.after_pages(request, node, finish);
        } else {
            finish(self, Ok(()));
        }
    }

    fn access(&self, request: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let _request = self.begin(Call::Access, request);
        let attr = self.driver.getattr(self.kernel.node(ino));
        answer!(reply, attr.and_then(|attr| self.permissions.check(caller(request), &attr, mask)));
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let _request = self.begin(Call::Readlink, request);
        let target = self.driver.view(|fs| fs.read_link(self.kernel.node(ino)));
        self.nodes.update_and_expire_atime(self.kernel.node(ino));
        answer!(reply, target, |target| reply.data(&target));
    }

    #[rustfmt::skip]
    fn mknod(
        &self, request: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, rdev: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        let _request = self.begin(Call::Mknod, request);
        let kind = Kind::from_mode(mode).unwrap_or(Kind::File);
        let node = NewNode { rdev, ..new_node(kind, mode, umask, owner) };
        self.names.make(caller(request), reply, self.name(dir, name), &node);
    }

    #[rustfmt::skip]
    fn mkdir(
        &self, request: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let _request = self.begin(Call::Mkdir, request);
        let node = new_node(Kind::Directory, mode, umask, owner);
        self.names.make(caller(request), reply, self.name(dir, name), &node);
    }

    #[rustfmt::skip]
    fn symlink(
        &self, request: &Request, dir: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        let _request = self.begin(Call::Symlink, request);
        let target = target.as_os_str().as_bytes();
        let node = NewNode { target, ..new_node(Kind::Symlink, 0o777, 0, owner) };
        self.names.make(caller(request), reply, self.name(dir, name), &node);
    }

    #[rustfmt::skip]
    fn create(
        &self, request: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32,
        _: bool, owner: Owner, reply: ReplyCreate,
    ) {
        let _request = self.begin(Call::Create, request);
        let node = new_node(Kind::File, mode, umask, owner);
        let Name { dir, name } = self.name(dir, name);
        self.create_and_open(caller(request), reply, dir, Some(name), &node, OpenFlags(flags));
    }

    #[rustfmt::skip]
    fn tmpfile(
        &self, request: &Request, dir: INodeNo, mode: u32, umask: u32, flags: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let _request = self.begin(Call::Create, request);
        if !self.driver.capabilities().has(Stores::HARD_LINKS) {
            return reply.error(fuser::Errno::ENOSYS);
        }
        let node = new_node(Kind::File, mode, umask, owner);
        let dir = self.kernel.node(dir);
        self.create_and_open(caller(request), reply, dir, None, &node, OpenFlags(flags));
    }

    fn link(&self, request: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _request = self.begin(Call::Link, request);
        self.names.link(caller(request), reply, self.kernel.node(ino), self.name(dir, name));
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _request = self.begin(Call::Unlink, request);
        answer!(reply, self.names.remove(caller(request), self.name(dir, name), Removal::Unlink));
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _request = self.begin(Call::Rmdir, request);
        answer!(reply, self.names.remove(caller(request), self.name(dir, name), Removal::Rmdir));
    }

    #[rustfmt::skip]
    fn rename(
        &self, request: &Request, dir: INodeNo, name: &OsStr, new_dir: INodeNo, new_name: &OsStr,
        flags: RenameFlags, whiteout: Option<Owner>, reply: ReplyEmpty,
    ) {
        let _request = self.begin(Call::Rename, request);
        let from = self.name(dir, name);
        let to = self.name(new_dir, new_name);
        let whiteout = whiteout.map(|owner| new_node(Kind::CharDevice, 0, 0, owner));
        let rename = |mode| self.names.rename(caller(request), from, to, mode, whiteout);
        answer!(reply, convert::rename_mode(flags).and_then(rename));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _request = self.begin(Call::Open, request);
        let opened = self.files.open(caller(request), self.kernel.node(ino), flags);
        answer!(reply, opened, |handle| reply.opened(handle.into(), handle.open_flags()));
    }

    #[rustfmt::skip]
    fn release(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>,
        _: bool, reply: ReplyEmpty,
    ) {
        let _request = self.begin(Call::Release, request);
        self.files.release(self.kernel.node(ino), handle.into());
        reply.ok();
    }

    #[rustfmt::skip]
    fn read(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let _request = self.begin(Call::Read, request);
        let file = self.kernel.node(ino);
        self.files.read(file, handle.into(), FileOffset(offset), size as usize, |read| {
            answer!(reply, read, |bytes| reply.data(bytes));
        });
    }

    #[rustfmt::skip]
    fn write(
        &self, request: &Request, ino: INodeNo, handle: FileHandle, offset: u64, bytes: &[u8],
        flags: WriteFlags, _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let _request = self.begin(Call::Write, request);
        let handle = Handle::from(handle);
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.act_for(Some(handle.uid));
        }
        let file = self.kernel.node(ino);
        let offset = FileOffset(offset);
        let written = self.writes.write(caller(request), file, handle, offset, bytes, flags);
        answer!(reply, written, |count| reply.written(count as u32));
    }

    #[rustfmt::skip]
    fn fallocate(
        &self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        let _request = self.begin(Call::Fallocate, request);
        let file = self.kernel.node(ino);
        answer!(reply, convert::fallocate_mode(mode).and_then(|mode| {
            self.writes.fallocate(caller(request), file, FileOffset(offset), len, mode)
        }));
    }

    #[rustfmt::skip]
    fn copy_file_range(
        &self, request: &Request, from: INodeNo, from_handle: FileHandle, from_offset: u64,
        to: INodeNo, to_handle: FileHandle, to_offset: u64, len: u64, _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _request = self.begin(Call::Copy, request);
        let position = |ino, handle: FileHandle, offset| FilePosition {
            file: self.kernel.node(ino), handle: handle.into(), offset: FileOffset(offset),
        };
        let from = position(from, from_handle, from_offset);
        let to = position(to, to_handle, to_offset);
        let copied = self.writes.copy(caller(request), from, to, len);
        answer!(reply, copied, |len| reply.written(len as u32));
    }

    #[rustfmt::skip]
    fn lseek(
        &self, request: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32,
        reply: ReplyLseek,
    ) {
        let _request = self.begin(Call::Lseek, request);
        if !self.driver.capabilities().has(Stores::HOLES) {
            // The kernel then takes every file to be free of holes.
            return reply.error(fuser::Errno::ENOSYS);
        }
        let file = self.kernel.node(ino);
        let finish = move |server: &Server, fetched: Result<()>| {
            let found = fetched.and_then(|()| server.files.seek(file, offset, whence));
            answer!(reply, found, |at| reply.offset(at.0 as i64));
        };
        // A range that is a hole in the volume may be a dirty page in the kernel.
        if self.nodes.update_existing(file, |state| self.nodes.may_have_dirty_pages(state)) {
            self.after_pages(request, file, finish);
        } else {
            finish(self, Ok(()));
        }
    }

    fn flush(
        &self,
        request: &Request,
        ino: INodeNo,
        fh: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        let _request = self.begin(Call::Flush, request);
        answer!(reply, self.files.flush(self.kernel.node(ino), fh.into()));
    }

    fn fsync(&self, request: &Request, ino: INodeNo, fh: FileHandle, _: bool, reply: ReplyEmpty) {
        let _request = self.begin(Call::Fsync, request);
        answer!(reply, self.files.fsync(self.kernel.node(ino), fh.into()));
    }

    fn fsyncdir(&self, req: &Request, ino: INodeNo, fh: FileHandle, data: bool, reply: ReplyEmpty) {
        self.fsync(req, ino, fh, data, reply);
    }

    /// Listings need no handle, and without one the kernel caches them.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.audience == Audience::OwnerAndRoot {
            // fuser refuses this request for other users, but not a listing.
            reply.opened(FileHandle(0), FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE);
        } else if self.kernel.offers(fuser::InitFlags::FUSE_NO_OPENDIR_SUPPORT) {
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
        let _request = self.begin(Call::Readdir, request);
        let dir = self.kernel.node(ino);
        answer!(reply, self.names.list(caller(request), dir, Cookie(from), &mut reply));
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let _request = self.begin(Call::Statfs, request);
        let volume = self.driver.volume_at(self.kernel.node(ino));
        let unit = volume.capabilities().cluster_size;
        answer!(reply, volume.view(|fs| fs.usage()), |u| {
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
        size: u32,
        reply: ReplyXattr,
    ) {
        let _request = self.begin(Call::Getxattr, request);
        let node = self.kernel.node(ino);
        let value = self.attributes.get_xattr(caller(request), node, name.as_bytes(), size == 0);
        convert::reply_xattr(reply, size, value);
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let _request = self.begin(Call::Listxattr, request);
        let names = self.attributes.list_xattrs(caller(request), self.kernel.node(ino));
        convert::reply_xattr(reply, size, names);
    }

    #[rustfmt::skip]
    fn setxattr(
        &self, request: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let _request = self.begin(Call::Setxattr, request);
        let change = convert::xattr_change(value, flags);
        let node = self.kernel.node(ino);
        answer!(reply, self.attributes.change_xattr(caller(request), node, name.as_bytes(), change));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _request = self.begin(Call::Removexattr, request);
        let change = XattrChange::Remove;
        let node = self.kernel.node(ino);
        answer!(
            reply,
            self.attributes.change_xattr(caller(request), node, name.as_bytes(), change)
        );
    }

    #[rustfmt::skip]
    fn ioctl(
        &self, request: &Request, ino: INodeNo, _: FileHandle, flags: IoctlFlags, command: u32,
        input: &[u8], size: u32, reply: ReplyIoctl,
    ) {
        let _request = self.begin(Call::Ioctl, request);
        let node = self.kernel.node(ino);
        let outcome = self.ioctls.run(caller(request), node, command, flags, input);
        answer!(reply, outcome, |outcome| match outcome {
            Outcome::Done(words) => {
                let mut output = words.map(u32::to_ne_bytes).concat();
                output.resize(size as usize, 0);
                reply.ioctl(0, &output);
            }
            Outcome::Bytes(mut output) => {
                output.resize(size as usize, 0);
                reply.ioctl(0, &output);
            }
            Outcome::StoreAfterPages(change) => self.after_pages(request, node, move |server, fetched| {
                let stored = fetched.and_then(|()| server.ioctls.store(node, &change));
                answer!(reply, stored, |()| reply.ioctl(0, &[]));
            }),
        });
    }
}
