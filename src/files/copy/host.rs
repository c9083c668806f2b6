//! The calls that read or set a host file's metadata, made through the C library.
//!
//! fakeroot and pseudo replace these functions to show owners, modes, devices and attributes
//! that the user could not really set. A direct system call would bypass them.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::fcntl::AtFlags;
use nix::sys::stat::{self, FchmodatFlags, FileStat, Mode, SFlag};
use nix::unistd::{self, Gid, Uid, UnlinkatFlags};

use crate::error::Errno;
use crate::fs::Kind;

type Outcome<T = ()> = Result<T, Errno>;

fn convert<T>(outcome: nix::Result<T>) -> Outcome<T> {
    outcome.map_err(|errno| Errno::from_raw_os_error(errno as i32))
}

/// The effective uid and gid.
pub fn caller() -> (u32, u32) {
    (unistd::geteuid().as_raw(), unistd::getegid().as_raw())
}

/// The process's umask. Call it before other threads make files.
pub fn umask() -> u16 {
    let mask = stat::umask(Mode::empty());
    stat::umask(mask);
    mask.bits() as u16
}

pub fn lstat(dir: BorrowedFd<'_>, name: &[u8]) -> Outcome<FileStat> {
    convert(stat::fstatat(dir, name, AtFlags::AT_SYMLINK_NOFOLLOW))
}

pub fn fstat(file: impl AsFd) -> Outcome<FileStat> {
    convert(stat::fstat(file))
}

pub fn mknod(dir: BorrowedFd<'_>, name: &[u8], kind: Kind, mode: u32, rdev: u32) -> Outcome {
    let kind = SFlag::from_bits_truncate(kind.mode_bits());
    convert(stat::mknodat(dir, name, kind, Mode::from_bits_truncate(mode), rdev.into()))
}

pub fn unlink(dir: BorrowedFd<'_>, name: &[u8]) -> Outcome {
    convert(unistd::unlinkat(dir, name, UnlinkatFlags::NoRemoveDir))
}

pub fn rename(dir: BorrowedFd<'_>, from: &[u8], to: &[u8]) -> Outcome {
    convert(nix::fcntl::renameat(dir, from, dir, to))
}

/// NFS and FUSE may report a failed write only here.
pub fn close(file: impl Into<OwnedFd>) -> io::Result<()> {
    Ok(unistd::close(file.into())?)
}

/// A file of the host, by descriptor or by name. A symlink at that name is not followed.
#[derive(Clone, Copy)]
pub enum Handle<'a> {
    Open(BorrowedFd<'a>),
    /// `path` leads to the same node, for the calls that take no directory.
    Named {
        dir: BorrowedFd<'a>,
        name: &'a [u8],
        path: &'a [u8],
    },
}

impl Handle<'_> {
    pub fn chown(self, uid: Option<u32>, gid: u32) -> Outcome {
        // The kernel takes this id to mean "no change", and would report success.
        if uid == Some(u32::MAX) || gid == u32::MAX {
            return Err(Errno::INVAL);
        }
        let (uid, gid) = (uid.map(Uid::from_raw), Some(Gid::from_raw(gid)));
        convert(match self {
            Self::Open(file) => unistd::fchown(file, uid, gid),
            Self::Named { dir, name, .. } => {
                unistd::fchownat(dir, name, uid, gid, AtFlags::AT_SYMLINK_NOFOLLOW)
            }
        })
    }

    /// The file must not be a symlink.
    pub fn chmod(self, mode: u32) -> Outcome {
        let mode = Mode::from_bits_truncate(mode);
        convert(match self {
            Self::Open(file) => stat::fchmod(file, mode),
            Self::Named { dir, name, .. } => {
                stat::fchmodat(dir, name, mode, FchmodatFlags::FollowSymlink)
            }
        })
    }

    /// Removes an attribute that the kernel itself has set, so fakeroot is not asked.
    pub fn remove_xattr(self, key: &[u8]) -> Outcome {
        let removed = match self {
            Self::Open(file) => rustix::fs::fremovexattr(file, key),
            Self::Named { path, .. } => rustix::fs::lremovexattr(path, key),
        };
        if removed == Err(Errno::NODATA) { Ok(()) } else { removed }
    }

    #[allow(unsafe_code)]
    pub fn set_xattr(self, key: &[u8], value: &[u8]) -> Outcome {
        let (key, bytes, len) = (c_string(key)?, value.as_ptr().cast(), value.len());
        let done = match self {
            // SAFETY: the key ends in a NUL, and `len` bytes can be read at `bytes`.
            Self::Open(file) => unsafe {
                libc::fsetxattr(std::os::fd::AsRawFd::as_raw_fd(&file), key.as_ptr(), bytes, len, 0)
            },
            Self::Named { path, .. } => {
                let path = c_string(path)?;
                // SAFETY: as above, and the path ends in a NUL.
                unsafe { libc::lsetxattr(path.as_ptr(), key.as_ptr(), bytes, len, 0) }
            }
        };
        convert(nix::Error::result(done)).map(drop)
    }
}

fn c_string(text: &[u8]) -> Outcome<CString> {
    CString::new(text).map_err(|_| Errno::INVAL)
}

/// Returns how much of `list` was filled.
#[allow(unsafe_code)]
pub fn list_xattrs(path: &[u8], list: &mut [u8]) -> Outcome<usize> {
    let path = c_string(path)?;
    // SAFETY: the path ends in a NUL, and all of `list` can be written.
    let len = unsafe { libc::llistxattr(path.as_ptr(), list.as_mut_ptr().cast(), list.len()) };
    filled(len, list)
}

/// Returns how much of `value` was filled.
#[allow(unsafe_code)]
pub fn get_xattr(path: &[u8], key: &[u8], value: &mut [u8]) -> Outcome<usize> {
    let (path, key, capacity) = (c_string(path)?, c_string(key)?, value.len());
    // SAFETY: the path and the key end in a NUL, and all of `value` can be written.
    let len = unsafe {
        libc::lgetxattr(path.as_ptr(), key.as_ptr(), value.as_mut_ptr().cast(), capacity)
    };
    filled(len, value)
}

fn filled(len: isize, buffer: &[u8]) -> Outcome<usize> {
    let len = convert(nix::Error::result(len))? as usize;
    if len <= buffer.len() { Ok(len) } else { Err(Errno::RANGE) }
}
