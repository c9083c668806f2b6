//! A position in the host's tree that follows no symlink and needs few descriptors at any depth.

use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::sys::stat::FileStat;
use rustix::fs::{CWD, Mode, OFlags, openat};

use super::host::fstat;
use crate::error::{Error, Result};

/// Ancestors beyond this many are closed, and found again through `..`.
const OPEN_ANCESTORS: usize = 32;

/// The device and inode number of a host file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity(u64, u64);

impl Identity {
    pub fn of(stat: &FileStat) -> Self {
        Self(stat.st_dev, stat.st_ino)
    }

    pub fn of_open(file: impl AsFd) -> Result<Self> {
        Ok(Self::of(&fstat(file)?))
    }
}

/// A new cursor is in the working directory.
#[derive(Default)]
pub struct Cursor {
    open: VecDeque<OwnedFd>,
    closed: Vec<Identity>,
}

impl Cursor {
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.open.back().map_or(CWD, AsFd::as_fd)
    }

    /// A short path to `name`, for the calls that take no directory.
    pub fn path_to(&self, name: &[u8]) -> Vec<u8> {
        match self.open.back() {
            Some(dir) => [format!("/proc/self/fd/{}/", dir.as_raw_fd()).as_bytes(), name].concat(),
            None => name.to_vec(),
        }
    }

    pub fn descend(&mut self, name: &[u8]) -> Result<()> {
        self.push(open_dir(self.fd(), name, OFlags::RDONLY | OFlags::NOFOLLOW)?)
    }

    pub fn push(&mut self, dir: OwnedFd) -> Result<()> {
        if self.open.len() > OPEN_ANCESTORS {
            self.closed.push(Identity::of_open(&self.open[0])?);
            self.open.pop_front();
        }
        self.open.push_back(dir);
        Ok(())
    }

    /// Returns the directory that was left.
    pub fn ascend(&mut self) -> Result<OwnedFd> {
        let moved = || Error::Invalid("a directory was moved during the copy".into());
        let left = self.open.pop_back().ok_or_else(moved)?;
        if let Some(expected) = self.closed.pop_if(|_| self.open.is_empty()) {
            // The outermost directory may be one that can be searched but not read.
            let parent = open_dir(&left, b"..", OFlags::RDONLY)
                .or_else(|_| open_dir(&left, b"..", OFlags::PATH))?;
            if Identity::of_open(&parent)? != expected {
                return Err(moved());
            }
            self.open.push_back(parent);
        }
        Ok(left)
    }
}

pub fn open_dir(from: impl AsFd, name: &[u8], flags: OFlags) -> Result<OwnedFd> {
    Ok(openat(from, name, flags | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)
}
