//! `platterfs unmount`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::output;
use crate::daemon::{self, Group, UnmountMode};
use crate::error::Result;
use crate::host::mount_table;

/// Unmount a folder, and wait until everything is on disk
#[derive(clap::Args)]
pub struct Args {
    /// If the folder is in use, detach it now, and end the mount when its last user is done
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
    let mode = match args {
        Args { force: true, .. } => UnmountMode::Force,
        Args { lazy: true, .. } => UnmountMode::Lazy,
        Args { read_only: true, .. } => UnmountMode::RemountReadOnly,
        Args { .. } => UnmountMode::Refuse,
    };
    // Our own working directory must not keep the mount busy. If this fails, it is reported as busy.
    let _ = std::env::set_current_dir("/");
    let mut code = ExitCode::SUCCESS;
    for mounted in &mounts {
        match daemon::unmount(mounted, mode) {
            Ok(notice) => notice.into_iter().for_each(output::notice),
            Err(error) => {
                output::notice(error.about(daemon::shown(&mounted.dir)));
                code = ExitCode::FAILURE;
            }
        }
    }
    Ok(code)
}
