//! `platterfs run`.

use std::ffi::OsString;
use std::process::ExitCode;

use super::args::Target;
use super::mount_options::MountOptions;
use super::{mount_volume, needs, output};
use crate::daemon::{Audience, Daemon, MountFlags};
use crate::error::Result;
use crate::files::system::{Inspect, System};
use crate::image::Access;
use crate::run::{self, Server};
use crate::sandbox;

/// Run a command as root, with an image as its root directory
///
/// The image's other partitions are mounted where its /etc/fstab puts them. The exit code is the
/// command's, or 125 if platterfs fails, 126 if the command cannot run and 127 if it is not found.
#[derive(clap::Args)]
pub struct Args {
    /// Mount options, such as ro or snapshot, separated by commas
    #[arg(short, long, value_name = "OPTIONS")]
    options: Vec<String>,
    #[command(flatten)]
    target: Target,
    /// A program in the image, and its arguments [default: a shell]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let notify: run::Notify = |text| output::notice(text);
    Ok(run::start(&args.command, notify, |server| serve(&args, server)).into())
}

fn serve(args: &Args, server: Server) -> Result<()> {
    let image = &args.target.image;
    let lists = [&["suid,umask=022".into()], &args.options[..]].concat();
    let mut options = MountOptions::parse(&lists, args.target.which.clone(), false)?;
    // The kernel checks each process's permissions, as on any root file system.
    options.audience = Audience::Everyone;
    options.fakeroot = false;
    options.volume.use_reserve = true;
    // `ro` mounts a snapshot read-only, so that missing mount points can still be created.
    let is_read_only = options.flags.contains(MountFlags::RDONLY);
    let access = if is_read_only { Access::Snapshot } else { options.access() };
    let settings = options.which.settings();
    if needs::is_sandboxed(&options) {
        sandbox::confine(needs::for_daemon(image, &options));
    }
    let (system, file) = System::open(image, &settings, Inspect::Yes, access, &options.volume)?;
    options.notices.iter().chain(&system.notices).for_each(output::notice);
    sandbox::run_probe();
    let is_written =
        access != Access::Snapshot && system.mounts.iter().any(|it| it.driver.is_writable());
    let daemon = Daemon::new(is_written.then(|| file.file().try_clone().ok()).flatten())?;
    server.serve(&system, daemon, |driver| mount_volume::settings(image, driver, &options))
}
