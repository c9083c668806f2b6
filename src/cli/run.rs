//! `platterfs run`.

use std::ffi::OsString;
use std::process::ExitCode;

use clap::builder::{OsStringValueParser, TypedValueParser};

use super::args::Target;
use super::mount_options::MountOptions;
use super::{advice, mount_volume, needs, output};
use crate::daemon::{Audience, Daemon, MountFlags};
use crate::driver::Driver;
use crate::error::Result;
use crate::files::system::{Inspect, System};
use crate::image::Access;
use crate::run::{self, Bind, Server};
use crate::sandbox;
use crate::text::printable_path;

/// Run a command as root, with an image as its root directory
///
/// The image's other partitions are mounted where its /etc/fstab puts them. The exit code is the
/// command's, or 125 if platterfs fails, 126 if the command cannot run and 127 if it is not found.
#[derive(clap::Args)]
pub struct Args {
    /// Mount options, such as ro or snapshot, separated by commas
    #[arg(short, long, value_name = "OPTIONS")]
    options: Vec<String>,
    /// Show a directory or file of the host at INSIDE, read-only with :ro; may be repeated
    #[arg(long, value_name = "HOST:INSIDE[:ro]")]
    #[arg(value_parser = OsStringValueParser::new().try_map(|text| Bind::parse(&text)))]
    bind: Vec<Bind>,
    #[command(flatten)]
    target: Target,
    /// A program in the image, and its arguments [default: a shell]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let notify: run::Notify = |text| output::notice(text);
    Ok(run::start(&args.command, &args.bind, notify, |server| serve(&args, server)).into())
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
    if !is_read_only && !options.snapshot && !system.mounts[0].driver.is_writable() {
        output::notice("the root is read-only: `-o snapshot` takes changes that are not kept");
    }
    let settings = |driver: &Driver| mount_volume::settings(image, driver, &options);
    let served = server.serve(&system, daemon, options.snapshot && !is_read_only, settings);
    for mount in system.mounts.iter().filter(|mount| mount.driver.has_been_full()) {
        let command = advice::resize(&args.target.name(), &system.tree.selector_of(&mount.region));
        let dir = printable_path(&mount.dir);
        output::notice(format_args!(
            "the volume on {dir} ran out of space: {command} makes it larger"
        ));
    }
    served
}
