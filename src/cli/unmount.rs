//! `platterfs unmount`.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rustix::process::geteuid;

use super::output;
use crate::daemon::{self, Client, Group, MountFlags, Reply};
use crate::error::{Errno, Error, Result};
use crate::host::lock_holder;
use crate::host::mount_table::{self, Mounted};
use crate::text::printable;

/// How long `--force` waits for a sign of life.
const FORCE_PATIENCE: Duration = Duration::from_secs(2);

/// Unmount a folder, and wait until everything is on disk
#[derive(clap::Args)]
pub struct Args {
    /// If the folder is in use, detach it now, and let the mount end with its last user
    #[arg(short, long)]
    lazy: bool,
    /// End the mount even if it is in use or its daemon is stuck, after saving what can be saved
    #[arg(short, long)]
    force: bool,
    /// If the folder is in use, make it read-only, as `umount -r` asks
    #[arg(short, hide = true)]
    read_only: bool,
    /// The mounted folder, the folder given to `mount --all`, or the image
    dir: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mounts = match Group::find(&args.dir) {
        Some(group) => group.members,
        None => vec![mount_table::find(&args.dir)?],
    };
    // `unmount .` must not be what keeps the folder busy.
    let _ = std::env::set_current_dir("/");
    let mut code = ExitCode::SUCCESS;
    for mounted in &mounts {
        if let Err(error) = unmount(mounted, &args) {
            output::notice(error.about(shown(&mounted.dir)));
            code = ExitCode::FAILURE;
        }
    }
    Ok(code)
}

fn shown(path: &Path) -> String {
    printable(path.as_os_str().as_bytes())
}

fn unmount(mounted: &Mounted, args: &Args) -> Result<()> {
    check_uncovered(mounted)?;
    if args.force {
        return force(mounted);
    }
    let daemon = match Client::call(mounted, Client::PATIENCE) {
        Reply::Answered(daemon) => Some(daemon),
        Reply::Absent if has_died(mounted) => {
            detach(mounted, true)?;
            warn_of_loss(mounted, "had died");
            return Ok(());
        }
        Reply::Absent => None,
        Reply::Silent if args.lazy => {
            detach(mounted, true)?;
            let problem =
                "detached, but the daemon does not answer, so not everything may be saved";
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
    let synced = if args.lazy || daemon.is_none() { sync(&mounted.dir) } else { Ok(()) };
    match detach(mounted, args.lazy) {
        Err(error) if error.is(Errno::BUSY) && args.read_only => {
            // These flags have the same values in both calls.
            let kept = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
            let before = rustix::fs::statvfs(&mounted.dir)?.f_flag.bits() as u32;
            let flags = MountFlags::from_bits_truncate(before) & kept | MountFlags::RDONLY;
            rustix::mount::mount_remount(&mounted.dir, flags, "").map_err(|_| busy(mounted))?;
            output::notice(format_args!("{} is busy, and now read-only", shown(&mounted.dir)));
        }
        Err(error) if error.is(Errno::BUSY) => return Err(busy(mounted)),
        detached => detached?,
    }
    daemon.map_or(synced, Client::wait_for_flush)
}

/// Flushes for as long as the daemon makes progress, and then cuts the connection.
fn force(mounted: &Mounted) -> Result<()> {
    let call = || match Client::call(mounted, FORCE_PATIENCE) {
        Reply::Answered(daemon) => Some(daemon),
        Reply::Silent | Reply::Absent => None,
    };
    let (dir, (report, outcome)) = (mounted.dir.clone(), mpsc::channel());
    std::thread::Builder::new()
        .spawn(move || report.send(sync(&dir)))
        .map_err(|error| Error::io("cannot flush", error))?;
    let mut daemon = call();
    let synced = loop {
        let waited = outcome.recv_timeout(FORCE_PATIENCE);
        let before = daemon.take();
        daemon = before.as_ref().and_then(|_| call());
        let is_working = before.zip(daemon.as_ref()).is_some_and(|(a, b)| a.stats != b.stats);
        if !is_working || !matches!(waited, Err(RecvTimeoutError::Timeout)) {
            break waited.ok();
        }
    };
    check_uncovered(mounted)?;
    daemon::abort(mounted)?;
    match (daemon, synced) {
        (Some(daemon), Some(synced)) => daemon.wait_for_flush().and(synced),
        _ => {
            warn_of_loss(mounted, "did not answer");
            Ok(())
        }
    }
}

fn warn_of_loss(mounted: &Mounted, daemon_did: &str) {
    output::notice(format_args!(
        "{}: the daemon {daemon_did}, so the last changes may be lost; \
         check {} with `platterfs fsck`",
        shown(&mounted.dir),
        shown(&mounted.source)
    ));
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
        // The kernel answers with zeros for a user who is not let in. Root still sees the locks.
        Ok(facts) => {
            facts.f_namelen == 0 && geteuid().is_root() && !lock_holder::is_locked(&mounted.source)
        }
    }
}

/// Flushes through the mount: the kernel's pages, then the daemon's cache.
fn sync(dir: &Path) -> Result<()> {
    let flush = |root: File| rustix::fs::syncfs(&root).map_err(Into::into).and(root.sync_all());
    File::open(dir).map_or(Ok(()), flush).map_err(|error| Error::io("cannot flush", error))
}

/// Waits a moment for users that are just leaving.
fn detach(mounted: &Mounted, lazy: bool) -> Result<()> {
    for pause in [5, 20, 100, 400] {
        check_uncovered(mounted)?;
        match daemon::detach(&mounted.dir, lazy) {
            Err(error) if error.is(Errno::BUSY) => std::thread::sleep(Duration::from_millis(pause)),
            done => return done,
        }
    }
    Err(Errno::BUSY.into())
}

fn busy(mounted: &Mounted) -> Error {
    Error::Invalid(match mounted.children().first() {
        Some(inner) => format!("the folder is busy: unmount {} first", shown(&inner.dir)),
        None => "the folder is busy: leave it and close its files (`fuser -vm` lists them), or \
                 use --lazy"
            .into(),
    })
}
