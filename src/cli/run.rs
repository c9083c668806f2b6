//! `platterfs run`.

use std::ffi::OsString;
use std::process::ExitCode;

use super::args::Target;
use super::mount_options::MountOptions;
use super::{mount_all, mount_volume, output};
use crate::daemon::{Audience, MountFlags};
use crate::error::Result;
use crate::files::system::System;
use crate::image::Selector;
use crate::run::{self, Server};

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
    if !options.volume.fallbacks.is_owner_given {
        (options.volume.fallbacks.uid, options.volume.fallbacks.gid) = (0, 0);
    }
    // A partition number names the root, but all volumes are opened.
    let selector = options.which.selector();
    if !matches!(selector, Selector::Offset(_)) {
        options.which.partition = None;
        options.which.volume = None;
    }
    // `ro` mounts a snapshot read-only, so that missing mount points can still be created.
    let flags = options.flags;
    options.snapshot |= flags.contains(MountFlags::RDONLY);
    options.flags -= MountFlags::RDONLY;
    let opened = mount_all::open(image, &options)?;
    options.flags = flags;
    let system =
        System::find(&opened, &selector).map_err(|error| error.about(args.target.name()))?;
    (options.notices.iter().chain(&opened.notices).chain(&system.notices)).for_each(output::notice);
    let daemon = mount_volume::daemon(&opened.volumes, &options)?;
    server.serve(&system, daemon, |driver| mount_volume::settings(image, driver, &options))
}
