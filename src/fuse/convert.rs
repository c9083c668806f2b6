//! Conversions between the protocol's types and ours.

use std::time::{Duration, UNIX_EPOCH};

use fuser::{FileAttr, FileType, INodeNo, Owner, RenameFlags, ReplyXattr, TimeOrNow};

use crate::error::{Errno, Error, Result};
use crate::fs::{Attr, Clock, Fallocate, Kind, NewNode, RenameMode, Timestamp, XattrChange};

/// The lifetime of the kernel's caches. We notify it of every change that it does not expect.
pub const FOREVER: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

/// Node 0 tells the kernel to remember that a name does not exist.
pub const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

/// Replies with the error of a result, or else runs the given success reply. fuser's replies share no trait.
macro_rules! answer {
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, |()| $reply.ok())
    };
    ($reply:ident, $result:expr, |$value:pat_param| $success:expr) => {
        match $result {
            Ok($value) => $success,
            Err(error) => $reply.error(errno(&error)),
        }
    };
}
pub(super) use answer;

pub fn errno(error: &Error) -> fuser::Errno {
    fuser::Errno::from_i32(error.errno().raw_os_error())
}

pub fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub fn new_node(kind: Kind, mode: u32, umask: u32, Owner { uid, gid }: Owner) -> NewNode<'static> {
    NewNode { uid, gid, umask: permissions(umask), ..NewNode::new(kind, permissions(mode)) }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
    }
}

pub fn file_attr(attr: &Attr, blksize: u32) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.id.0),
        size: attr.size,
        blocks: attr.sectors,
        atime: attr.atime.into(),
        mtime: attr.mtime.into(),
        ctime: attr.ctime.into(),
        kind: file_type(attr.kind),
        perm: attr.permissions,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize,
        ..ABSENT
    }
}

/// The attributes of a damaged node in a listing. The kernel lists the name, but rejects the size
/// and so caches no inode. With node 0 it would cache none either, but `readdir(3)` would skip it.
pub fn unreadable(kind: Kind) -> FileAttr {
    FileAttr { ino: INodeNo(u64::MAX), size: u64::MAX, kind: file_type(kind), ..ABSENT }
}

/// The times of one call, in which "now" is one instant.
pub fn times(times: [Option<TimeOrNow>; 2]) -> [Option<Timestamp>; 2] {
    let now = Clock::System.now();
    times.map(|time| match time? {
        TimeOrNow::SpecificTime(time) => Some(time.into()),
        TimeOrNow::Now => Some(now),
    })
}

pub fn rename_mode(flags: RenameFlags) -> Result<RenameMode> {
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Errno::INVAL.into()),
    }
}

pub fn fallocate_mode(mode: i32) -> Result<Fallocate> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Fallocate::Allocate { keep_size }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Fallocate::ZeroRange { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE => Ok(Fallocate::PunchHole),
        _ => Err(Errno::OPNOTSUPP.into()),
    }
}

pub fn xattr_change(value: &[u8], flags: i32) -> XattrChange<'_> {
    match flags {
        libc::XATTR_CREATE => XattrChange::Create(value),
        libc::XATTR_REPLACE => XattrChange::Replace(value),
        _ => XattrChange::Set(value),
    }
}

/// With a `capacity` of 0, the caller asks only for the size.
pub fn reply_xattr(reply: ReplyXattr, capacity: u32, bytes: Result<Vec<u8>>) {
    answer!(reply, bytes, |bytes| match capacity as usize {
        0 => reply.size(bytes.len() as u32),
        capacity if capacity < bytes.len() => reply.error(fuser::Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}
