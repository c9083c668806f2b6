//! Ends or remounts a mount from outside its daemon, and waits until everything is on disk.

use std::fs::File;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rustix::process::geteuid;

use super::control::{Client, Reply};
use super::mount_point::shown;
use super::{MountFlags, attach};
use crate::error::{Errno, Error, Result};
use crate::host::lock_holder;
use crate::host::mount_table::{self, Mounted};
use crate::text::printable;

/// How long a forced unmount waits for the daemon to make progress.
const FORCE_TIMEOUT: Duration = Duration::from_secs(5);

/// The treatment of a mount that is in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum UnmountMode {
    Refuse,
    RemountReadOnly,
    Lazy,
    Force,
}

/// Returns a notice for the user, if there is one.
pub fn unmount(mounted: &Mounted, mode: UnmountMode) -> Result<Option<String>> {
    check_uncovered(mounted)?;
    if mode == UnmountMode::Force {
        return force(mounted);
    }
    let lazy = mode == UnmountMode::Lazy;
    let daemon = match Client::call(mounted, Client::TIMEOUT) {
        Reply::Answered(daemon) => Some(daemon),
        Reply::Absent if has_died(mounted) => {
            detach(mounted, true)?;
            return Ok(Some(loss_notice(mounted, "had died")));
        }
        Reply::Absent => None,
        Reply::Silent if lazy => {
            detach(mounted, true)?;
            let problem = "detached, but the daemon does not answer, so the last changes may not \
                 be saved yet; wait for it to exit before you use the image";
            return Err(Error::Invalid(problem.into()));
        }
        Reply::Silent => {
            return Err(Error::Invalid(
                "the daemon does not answer: try again, or end the mount with --force, which \
                 loses what is not yet saved"
                    .into(),
            ));
        }
    };
    let synced = if lazy || daemon.is_none() { sync(&mounted.dir) } else { Ok(true) };
    let mut notice = None;
    match detach(mounted, lazy) {
        Err(error) if error.is(Errno::BUSY) && mode == UnmountMode::RemountReadOnly => {
            // These flags have the same values in both calls.
            let kept = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
            let before = rustix::fs::statvfs(&mounted.dir)?.f_flag.bits() as u32;
            let flags = MountFlags::from_bits_truncate(before) & kept | MountFlags::RDONLY;
            rustix::mount::mount_remount(&mounted.dir, flags, "").map_err(|_| busy(mounted))?;
            notice = Some(format!("{} is busy, so it was made read-only", shown(&mounted.dir)));
        }
        Err(error) if error.is(Errno::BUSY) => return Err(busy(mounted)),
        detached => detached?,
    }
    match daemon {
        // The daemon knows of every failure that the sync could report.
        Some(daemon) => daemon.wait_for_flush().map(|()| notice),
        None if synced? => Ok(notice),
        None => Ok(Some(format!(
            "{}: cannot reach the daemon, which may still be saving; wait for it to exit",
            shown(&mounted.dir)
        ))),
    }
}

/// Changes the flags that the kernel enforces. The daemon keeps its options and its lock.
pub fn remount(dir: &Path, flags: MountFlags) -> Result<()> {
    let mounted = mount_table::find(dir)?;
    let refuse = |why| {
        let dir = mounted.dir.display();
        Error::Invalid(format!("cannot remount {dir}: {why}; unmount it and mount it again"))
    };
    let daemon = Client::connect(&mounted).ok_or_else(|| refuse("its daemon does not answer"))?;
    if !flags.contains(MountFlags::RDONLY) && daemon.stats["writable"] == false {
        return Err(refuse("the volume was opened read-only"));
    }
    match rustix::mount::mount_remount(&mounted.dir, flags, "") {
        Ok(()) => daemon.wait_for_flush(),
        Err(Errno::PERM) => Err(refuse("only root may remount")),
        Err(errno) => Err(Error::from(errno).about(mounted.dir.display())),
    }
}

/// Flushes for as long as the daemon makes progress, and then aborts the connection.
fn force(mounted: &Mounted) -> Result<Option<String>> {
    let call = || match Client::call(mounted, FORCE_TIMEOUT) {
        Reply::Answered(daemon) => Some(daemon),
        Reply::Silent | Reply::Absent => None,
    };
    let dir = mounted.dir.clone();
    let (report, outcome) = mpsc::channel();
    std::thread::Builder::new()
        .spawn(move || report.send(sync(&dir)))
        .map_err(|error| Error::io("cannot flush", error))?;
    let mut daemon = call();
    let synced = loop {
        let waited = outcome.recv_timeout(FORCE_TIMEOUT);
        let before = daemon.take();
        daemon = before.as_ref().and_then(|_| call());
        let is_working = before.zip(daemon.as_ref()).is_some_and(|(a, b)| a.stats != b.stats);
        if !is_working || !matches!(waited, Err(RecvTimeoutError::Timeout)) {
            break waited.ok();
        }
    };
    check_uncovered(mounted)?;
    attach::abort(mounted)?;
    match (daemon, synced) {
        (Some(daemon), Some(synced)) => daemon.wait_for_flush().and(synced).map(|_| None),
        _ => Ok(Some(loss_notice(mounted, "did not answer"))),
    }
}

fn loss_notice(mounted: &Mounted, daemon_did: &str) -> String {
    format!(
        "{}: the daemon {daemon_did}, so the last changes may be lost; \
         check {} with `platterfs fsck`",
        shown(&mounted.dir),
        shown(&mounted.source)
    )
}

fn check_uncovered(mounted: &Mounted) -> Result<()> {
    let Some(top) = mounted.covered_by()? else { return Ok(()) };
    Err(Error::Invalid(format!(
        "another mount ({} on {}) covers this one: unmount that first",
        printable(top.fs_type.as_bytes()),
        shown(&top.dir)
    )))
}

fn has_died(mounted: &Mounted) -> bool {
    match rustix::fs::statfs(&mounted.dir) {
        Err(errno) => errno == Errno::NOTCONN,
        // The kernel answers with zeros for a user who may not enter the mount. Root still sees the locks.
        Ok(usage) => {
            usage.f_namelen == 0 && geteuid().is_root() && !lock_holder::is_locked(&mounted.source)
        }
    }
}

/// Flushes through the mount: the kernel's pages, then the daemon's cache. Returns false if we may
/// not open the mount's root.
fn sync(dir: &Path) -> Result<bool> {
    let Ok(root) = File::open(dir) else { return Ok(false) };
    let flushed = rustix::fs::syncfs(&root).map_err(Into::into).and(root.sync_all());
    flushed.map(|()| true).map_err(|error| Error::io("cannot flush", error))
}

/// Unmounts. It tries a few times, because a process may be about to close its last file.
fn detach(mounted: &Mounted, lazy: bool) -> Result<()> {
    for pause in [5, 20, 100, 400] {
        check_uncovered(mounted)?;
        match attach::detach(&mounted.dir, lazy) {
            Err(error) if error.is(Errno::BUSY) => std::thread::sleep(Duration::from_millis(pause)),
            done => return done,
        }
    }
    Err(Errno::BUSY.into())
}

fn busy(mounted: &Mounted) -> Error {
    Error::Invalid(match [mounted.children(), mounted.mounts_of_its_files()].concat().first() {
        Some(inner) => format!("the folder is busy: unmount {} first", shown(&inner.dir)),
        None => "the folder is busy: leave it and close its files (`fuser -vm` lists them), or \
                 use --lazy"
            .into(),
    })
}
