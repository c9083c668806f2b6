//! `platterfs unmount`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use rustix::process::geteuid;

use super::output;
use crate::error::{Errno, Error, Result};
use crate::fuse::table::{self, Mounted};
use crate::fuse::{self, Client};
use crate::image;

/// Unmount a folder, and wait until everything is on disk
#[derive(clap::Args)]
pub struct Args {
    /// If the folder is in use, detach it now, and let the mount end with its last user
    #[arg(short, long)]
    lazy: bool,
    /// The mounted folder, or its image
    dir: PathBuf,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mounted = table::find(&args.dir)?;
    let dir = &mounted.dir;
    // `unmount .` must not be what keeps the folder busy.
    let _ = std::env::set_current_dir("/");
    let daemon = Client::connect(&mounted);
    let is_dead = daemon.is_none() && has_died(&mounted);
    let synced = if !is_dead && (args.lazy || daemon.is_none()) { sync(dir) } else { Ok(()) };
    let outcome = detach(dir, args.lazy || is_dead)
        .and_then(|()| daemon.map_or(synced, Client::wait_for_flush));
    outcome.map_err(|error| error.about(dir.display()))?;
    if is_dead {
        output::notice(format_args!(
            "{}: the daemon had died, so the last changes may be lost; \
             check {} with `platterfs fsck`",
            dir.display(),
            mounted.source.display()
        ));
    }
    Ok(ExitCode::SUCCESS)
}

fn has_died(mounted: &Mounted) -> bool {
    match rustix::fs::statfs(&mounted.dir) {
        Err(errno) => errno == Errno::NOTCONN,
        // The kernel answers with zeros for a user who is not let in. Root still sees the locks.
        Ok(facts) => {
            facts.f_namelen == 0 && geteuid().is_root() && !image::is_locked(&mounted.source)
        }
    }
}

/// Flushes through the mount: the kernel's pages, then the daemon's cache.
fn sync(dir: &Path) -> Result<()> {
    let flush = |root: File| rustix::fs::syncfs(&root).map_err(Into::into).and(root.sync_all());
    File::open(dir).map_or(Ok(()), flush).map_err(|error| Error::io("cannot flush", error))
}

/// Waits a moment for users that are just leaving.
fn detach(dir: &Path, lazy: bool) -> Result<()> {
    for pause in [5, 20, 100, 400] {
        match fuse::detach(dir, lazy) {
            Err(error) if error.is(Errno::BUSY) => std::thread::sleep(Duration::from_millis(pause)),
            done => return done,
        }
    }
    Err(Error::Invalid(
        "the folder is busy: leave it and close its files (`fuser -vm` lists them), or use --lazy"
            .into(),
    ))
}
