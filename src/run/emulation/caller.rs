//! The memory and the files of a process that waits in a system call.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags, ResolveFlags, open, openat2};
use rustix::io::Result;

use super::filter::Naming;
use crate::error::Errno;

pub struct Caller {
    pid: u32,
    memory: File,
}

impl Caller {
    pub fn new(pid: u32) -> Result<Self> {
        let memory =
            open(format!("/proc/{pid}/mem"), OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self { pid, memory: memory.into() })
    }

    pub fn write(&self, address: u64, bytes: &[u8]) -> Result<()> {
        self.memory.write_all_at(bytes, address).map_err(|_| Errno::FAULT)
    }

    fn read_path(&self, address: u64) -> Result<Vec<u8>> {
        let mut path = vec![0; libc::PATH_MAX as usize];
        // The read is short if the mapping ends after the string.
        let len = self.memory.read_at(&mut path, address).map_err(|_| Errno::FAULT)?;
        path.truncate(path[..len].iter().position(|byte| *byte == 0).ok_or(Errno::NAMETOOLONG)?);
        Ok(path)
    }

    /// The link in /proc to a descriptor, or to the working directory.
    fn link_to(&self, descriptor: i32) -> String {
        match descriptor {
            libc::AT_FDCWD => format!("/proc/{}/cwd", self.pid),
            _ => format!("/proc/{}/fd/{descriptor}", self.pid),
        }
    }

    fn open_descriptor(&self, descriptor: i32) -> Result<OwnedFd> {
        let opened = open(self.link_to(descriptor), OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        opened.map_err(|errno| if errno == Errno::NOENT { Errno::BADF } else { errno })
    }

    /// Opens the file that a call names, with `O_PATH`. Also returns the remaining arguments.
    pub fn open<'a>(&self, naming: Naming, args: &'a [u64; 6]) -> Result<(OwnedFd, &'a [u64])> {
        match naming {
            Naming::Descriptor => Ok((self.open_descriptor(args[0] as i32)?, &args[1..])),
            Naming::Path { follows } => {
                Ok((self.resolve(libc::AT_FDCWD, &self.read_path(args[0])?, follows)?, &args[1..]))
            }
            Naming::At { flags } => {
                let has = |flag: i32| args[flags] as i32 & flag != 0;
                let path = if args[1] == 0 { Vec::new() } else { self.read_path(args[1])? };
                let file = match path.is_empty() && has(libc::AT_EMPTY_PATH) {
                    true => self.open_descriptor(args[0] as i32)?,
                    false => {
                        self.resolve(args[0] as i32, &path, !has(libc::AT_SYMLINK_NOFOLLOW))?
                    }
                };
                Ok((file, &args[2..]))
            }
        }
    }

    /// Resolves a path as the process would: within its root, which is not ours.
    fn resolve(&self, dir: i32, path: &[u8], follows: bool) -> Result<OwnedFd> {
        let number = path.strip_prefix(b"/proc/self/fd/").or(path.strip_prefix(b"/dev/fd/"));
        let number = number.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        if let Some(descriptor) = number.filter(|_| follows) {
            return self.open_descriptor(descriptor);
        }
        let mut flags = OFlags::PATH | OFlags::CLOEXEC;
        flags.set(OFlags::NOFOLLOW, !follows);
        let open_from = |start: &OwnedFd, path: &[u8], how: ResolveFlags| {
            let attempt = || openat2(start, path, flags, Mode::empty(), how);
            // A mount or a rename anywhere during the walk gives EAGAIN.
            let mut attempts = std::iter::repeat_with(attempt).take(100);
            attempts.find(|it| !matches!(it, Err(Errno::AGAIN))).unwrap_or(Err(Errno::AGAIN))
        };
        let root = format!("/proc/{}/root", self.pid);
        let mut whole = path.to_vec();
        if !path.starts_with(b"/") {
            match open_from(&self.open_descriptor(dir)?, path, ResolveFlags::BENEATH) {
                // The path leaves the directory, by `..` or by an absolute symlink.
                Err(Errno::XDEV) => {}
                opened => return opened,
            }
            let target = |link: &str| std::fs::read_link(link).map_err(|_| Errno::NOENT);
            let start = target(&self.link_to(dir))?;
            let start: &Path = start.strip_prefix(target(&root)?).map_err(|_| Errno::NOENT)?;
            whole = [start.as_os_str().as_bytes(), b"/", path].concat();
        }
        let root = open(root, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        open_from(&root, &whole, ResolveFlags::IN_ROOT)
    }
}
