//! Calls on the daemon's own mount, from threads that hold none of the daemon's descriptors.
//!
//! A thread that waits for the kernel to write pages cannot be killed. If it shared our
//! descriptors, a killed daemon would never close the connection, and every caller would hang.
//! The supervisor makes these calls if there is one, because it has none of those descriptors.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::mpsc;
use std::thread::JoinHandle;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, StatxFlags, open, statx};
use serde::{Deserialize, Serialize};

use super::supervisor::{self, Answer, Request};
use crate::error::{Errno, Error, Result};
use crate::host::grants;
use crate::host::process::Process;

/// Closes all descriptors for this thread alone. The thread must not log or reply afterwards.
#[expect(unsafe_code, reason = "no crate of ours wraps close_range")]
fn close_descriptors() -> io::Result<()> {
    // SAFETY: the descriptors close only in a new table, private to this thread, which owns none
    // of them and passes none of its own to another thread.
    let result =
        unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
    if result == 0 { Ok(()) } else { close_descriptors_one_by_one() }
}

/// For Linux before 5.9, and for sandboxes that filter `close_range`.
fn close_descriptors_one_by_one() -> io::Result<()> {
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_FILES)?;
    let open = Process::current_thread().descriptors();
    // Standard input at least is open, so an empty list means that /proc is missing.
    if open.is_empty() {
        return Err(io::ErrorKind::NotFound.into());
    }
    open.into_iter().for_each(|descriptor| _ = nix::unistd::close(descriptor));
    Ok(())
}

/// Runs `work` in a thread that holds none of the process's descriptors.
pub fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    if supervisor::exists() {
        return std::thread::Builder::new().name("isolated".into()).spawn(work);
    }
    let (report, started) = mpsc::channel();
    let thread = std::thread::Builder::new().name("isolated".into()).spawn(move || {
        let closed = close_descriptors();
        let can_work = closed.is_ok();
        if report.send(closed).is_ok() && can_work {
            work();
        }
    })?;
    started.recv().map_err(io::Error::other)?.map(|()| thread)
}

/// Opens again the regular files of the mount that a process has open, even if the mount has moved.
fn reopen(process: Process, device: &str, only: Option<u64>) -> impl Iterator<Item = File> {
    process.descriptors().into_iter().filter_map(move |descriptor| {
        // Neither of these calls reaches a driver, so another file system cannot block us.
        let pinned = open(process.descriptor_path(descriptor), OFlags::PATH, Mode::empty()).ok()?;
        let how = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let stat = statx(&pinned, "", how, StatxFlags::TYPE | StatxFlags::INO).ok()?;
        let fits = format!("{}:{}", stat.stx_dev_major, stat.stx_dev_minor) == device
            && FileType::from_raw_mode(stat.stx_mode.into()).is_file()
            && only.is_none_or(|inode| inode == stat.stx_ino);
        let path = fits.then(|| Process::current_thread().descriptor_path(pinned.as_raw_fd()))?;
        let read = |extra| open(&path, OFlags::RDONLY | OFlags::NONBLOCK | extra, Mode::empty());
        read(OFlags::NOATIME).or_else(|_| read(OFlags::empty())).ok().map(File::from)
    })
}

/// The files of the mount that any process has open. Call it from a thread of [`spawn`].
pub fn open_files(device: &str) -> impl Iterator<Item = File> {
    Process::all().flat_map(|process| reopen(process, device, None))
}

/// Makes the kernel send us a file's dirty pages, and waits until they are answered. Unlike `fsync`,
/// this needs no lock that a caller may hold.
#[expect(unsafe_code, reason = "no crate of ours wraps sync_file_range")]
pub fn write_and_wait(file: &File) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the descriptor is open, and the call takes only integers.
    match unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// As [`write_and_wait`], for a file that the process `caller` has open. Returns `None` if we
/// may not see its descriptors.
pub fn fetch_pages(device: &str, caller: u32, inode: u64) -> Option<Result<()>> {
    match supervisor::call(FetchPages { device: device.into(), caller, inode }) {
        Ok(is_found) => is_found.then_some(Ok(())),
        Err(error) if error.raw_os_error().is_some() => Some(Err(write_error(&error))),
        Err(_) => None,
    }
}

/// The POSIX answer for an error of [`write_and_wait`].
pub fn write_error(error: &io::Error) -> Error {
    Errno::from_io_error(error).unwrap_or(Errno::IO).into()
}

#[derive(Serialize, Deserialize)]
pub(super) struct FetchPages {
    device: String,
    caller: u32,
    inode: u64,
}

impl Request for FetchPages {
    /// Whether the file was found.
    type Reply = bool;

    fn is_granted(&self) -> bool {
        grants::is_own_mount(&self.device)
    }

    fn perform(self) -> Answer<bool> {
        let (report, outcome) = mpsc::channel();
        let work = move || {
            let file = reopen(Process::with_id(self.caller), &self.device, Some(self.inode)).next();
            // Closing may wait for the caller's lock, so it comes after the report.
            let _ = report.send(file.as_ref().map(write_and_wait));
        };
        let written = spawn(work).ok().and_then(|_| outcome.recv().ok()?);
        Ok((written.transpose()?.is_some(), None))
    }
}
