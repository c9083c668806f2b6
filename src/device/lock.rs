//! Locks on byte ranges of a host file. They belong to the open file description.

use std::io;
use std::ops::Range;

use nix::fcntl::{FcntlArg, fcntl};

use super::FileDevice;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lock {
    Shared,
    Exclusive,
}

fn request(range: Range<u64>, lock: Option<Lock>) -> libc::flock {
    let kind = match lock {
        Some(Lock::Shared) => libc::F_RDLCK,
        Some(Lock::Exclusive) => libc::F_WRLCK,
        None => libc::F_UNLCK,
    };
    let start = libc::off_t::try_from(range.start).unwrap_or(libc::off_t::MAX);
    libc::flock {
        l_type: kind as _,
        l_whence: libc::SEEK_SET as _,
        l_start: start,
        // A length of 0 reaches to the end, however the file grows.
        l_len: libc::off_t::try_from(range.end).map_or(0, |end| end - start),
        l_pid: 0,
    }
}

/// A lock that ends when this is dropped.
pub struct Held<'a> {
    file: &'a FileDevice,
    range: Range<u64>,
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        let _ = fcntl(self.file.file(), FcntlArg::F_OFD_SETLK(&request(self.range.clone(), None)));
    }
}

impl FileDevice {
    /// Returns false if someone else's lock is in the way.
    pub fn try_lock(&self, range: Range<u64>, lock: Lock) -> io::Result<bool> {
        match fcntl(self.file(), FcntlArg::F_OFD_SETLK(&request(range, Some(lock)))) {
            Ok(_) => Ok(true),
            Err(nix::Error::EAGAIN | nix::Error::EACCES | nix::Error::EINTR) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Waits until `range` is ours alone. Where the host has no locks, it goes on without.
    pub fn wait_for_lock(&self, range: Range<u64>) -> Held<'_> {
        let wanted = request(range.clone(), Some(Lock::Exclusive));
        while fcntl(self.file(), FcntlArg::F_OFD_SETLKW(&wanted)) == Err(nix::Error::EINTR) {}
        Held { file: self, range }
    }

    /// Whether someone else has any lock within `range`.
    pub fn is_locked(&self, range: Range<u64>) -> io::Result<bool> {
        let mut probe = request(range, Some(Lock::Exclusive));
        fcntl(self.file(), FcntlArg::F_OFD_GETLK(&mut probe))?;
        Ok(libc::c_int::from(probe.l_type) != libc::F_UNLCK)
    }
}
