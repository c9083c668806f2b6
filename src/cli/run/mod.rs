//! `platterfs run`.

mod fstab;
mod placeholders;
mod plan;

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use nix::unistd::{Pid, getpid};
use placeholders::Placeholders;

use super::args::{Target, Which};
use super::mount_options::MountOptions;
use super::{mount_all, mount_volume, output};
use crate::daemon::{Audience, Daemon, MountFlags, Settings};
use crate::error::{Error, Result};
use crate::host::mount_table::Mounted;
use crate::image::{Selector, Volume};
use crate::run::{self, Channel, FAILED, IdCounts, Request};

/// Run a command as root, with an image as its root directory
///
/// The image's other partitions are mounted where its /etc/fstab puts them. Exits as the command
/// does, or with 125 if platterfs fails, 126 if the command cannot run and 127 if it is not there.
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
    let code = start(&args).unwrap_or_else(|error| {
        output::notice(error);
        FAILED
    });
    Ok(code.into())
}

fn lost(error: io::Error) -> Error {
    Error::io("cannot start the command", error)
}

fn start(args: &Args) -> Result<u8> {
    let lists = [&["suid,umask=022".into()], &args.options[..]].concat();
    let options = MountOptions::parse(&lists, args.target.which.clone(), false)?;
    let (supervisor, (ours, theirs)) = (getpid(), Channel::pair().map_err(lost)?);
    if let Some(server) = run::fork().map_err(lost)? {
        drop(theirs);
        return Ok(run::supervise(ours, server, &args.command, output::notice));
    }
    drop(ours);
    serve(&args.target.image, options, supervisor, theirs).map(|()| 0)
}

fn serve(image: &Path, mut options: MountOptions, supervisor: Pid, channel: Channel) -> Result<()> {
    let Some((has_user_namespace, _)) = channel.receive::<bool>() else { return Ok(()) };
    let ids = has_user_namespace.then(|| run::map_ids(supervisor)).transpose()?;
    // The kernel checks each process's rights, as on any root file system.
    (options.audience, options.fakeroot) = (Audience::Everyone, false);
    options.volume.use_reserve = true;
    if !options.volume.fallbacks.is_owner_given {
        (options.volume.fallbacks.uid, options.volume.fallbacks.gid) = (0, 0);
    }
    let selector = options.which.selector();
    if !matches!(selector, Selector::Offset(_)) {
        options.which = Which { partition: None, ..options.which };
    }
    let opened = mount_all::open(image, &options)?;
    let plan = plan::make(&opened, selector).map_err(|error| error.about(image.display()))?;
    (options.notices.iter().chain(&opened.notices).chain(&plan.notices)).for_each(output::notice);

    if ids.is_some_and(|ids| ids.users == 1) && io::IsTerminal::is_terminal(&io::stderr()) {
        output::notice(
            "all files show as root's, and no other owner can be set; for that, install uidmap and \
             get a range in /etc/subuid and /etc/subgid",
        );
    }

    let mut daemon = mount_volume::daemon(&opened.volumes, &options)?;
    // What is sent to the caller's process group must not cut the saving short.
    rustix::process::setsid().map_err(|errno| lost(errno.into()))?;
    let mut placeholders = Placeholders::default();
    let mounted = plan.mounts.iter().try_for_each(|mount| {
        let mut settings = mount_volume::settings(image, &mount.volume.driver, &options)?;
        if mount.is_read_only {
            settings.flags |= MountFlags::RDONLY;
        }
        settings.known_ids = ids.map(|IdCounts { users, groups }| (users, groups));
        adopt(&mut daemon, &channel, mount.volume, &mount.dir, settings)?;
        placeholders.make(&mount.volume.driver, &plan.points_in(mount));
        Ok(())
    });
    let started = mounted.and_then(|()| channel.send(&Request::Start, None).map_err(lost));
    drop(channel);
    let saved = daemon.wait();
    started.and(saved).and(placeholders.remove())
}

fn adopt(
    daemon: &mut Daemon,
    channel: &Channel,
    volume: &Volume,
    dir: &Path,
    settings: Settings,
) -> Result<()> {
    let [source, dir] = [&settings.source, dir].map(|path| path.as_os_str().as_bytes().to_vec());
    channel
        .send(&Request::Mount { source, dir, flags: settings.flags.bits() }, None)
        .map_err(lost)?;
    let connection = channel.receive::<()>().and_then(|((), connection)| connection);
    let connection = connection.ok_or(Error::Invalid("the command was not started".into()))?;
    daemon.adopt(volume.driver.clone(), settings, connection, Mounted::default())
}
