//! `platterfs mount`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::args::VolumeArgs;
use super::mount_options::{self, MountOptions};
use super::{mount_all, mount_point, mount_volume, needs, output};
use crate::daemon::{self, Daemon, Group, Inherited, Permit, Settings};
use crate::error::{Error, Result};
use crate::files::system::open_files;
use crate::host::{grants, mount_table};
use crate::image::{self, Access, Image, OpenVolume, Selector};
use crate::sandbox;

/// Mount a volume as a folder
#[derive(clap::Args)]
#[command(after_help = mount_options::help())]
pub struct Args {
    /// Mount every volume, each on a folder inside DIR that is named after its label
    #[arg(long, conflicts_with_all = ["volume", "partition", "offset", "inspect"])]
    all: bool,
    /// Show the disk and each partition and logical volume as a plain file, for other programs
    #[arg(long, conflicts_with_all = ["all", "open"])]
    raw: bool,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Mount options, separated by commas
    #[arg(short, long, value_name = "OPTIONS")]
    options: Vec<String>,
    /// Show the folder in the file manager
    #[arg(long)]
    open: bool,
    /// Ignore unknown mount options, as `mount -s` asks
    #[arg(long, hide = true)]
    sloppy: bool,
    #[command(flatten)]
    which: VolumeArgs,
    /// An image file or a block device
    image: PathBuf,
    /// Where to mount it [default: a new folder named after the label, which is printed]
    dir: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let open = args.open;
    mount(args).inspect_err(|error| {
        if open {
            mount_point::show_error(error);
        }
    })?;
    Ok(ExitCode::SUCCESS)
}

/// A daemon whose mounts are made.
pub struct Started {
    pub daemon: Daemon,
    /// The folder to show.
    pub dir: PathBuf,
    pub notices: Vec<String>,
}

fn mount(args: Args) -> Result<()> {
    let options = MountOptions::parse(&args.options, args.which.clone(), args.sloppy)?;
    if options.remount {
        return daemon::remount(args.dir.as_ref().unwrap_or(&args.image), options.flags);
    }
    let wants_whole_image = args.open
        && args.dir.is_none()
        && options.which.selector() == Selector::Only
        && !options.which.inspect;
    if (args.all || args.raw) && options.which.inspect {
        return Err(Error::Invalid("`inspect` shows one tree: leave out --all and --raw".into()));
    }
    if wants_whole_image
        && args.options.is_empty()
        && let Some(dir) = folder_of(&args.image)
    {
        mount_point::print(&dir)?;
        mount_point::show(&dir);
        return Ok(());
    }
    let inherited = args.dir.as_deref().map(Inherited::named).transpose()?.flatten();
    if args.all && inherited.is_some() {
        return Err(Error::Invalid(
            "a /dev/fd/N connection can serve only one volume: leave out --all".into(),
        ));
    }
    let dir = args.dir.as_deref().filter(|_| inherited.is_none());
    let dir = dir.map(daemon::check_mount_point).transpose()?;
    if args.all {
        mount_all::check_unused(dir.as_deref())?;
    }
    let parent = (!args.foreground).then(daemon::fork_daemon).transpose();
    let parent = parent.map_err(|error| Error::io("cannot start the daemon", error))?;
    if needs::is_sandboxed(&options) {
        confine(&args, &options, dir.clone(), inherited);
    }

    let Started { daemon, dir, notices } = if args.all
        || wants_whole_image && has_several_volumes(&args.image, &options)
    {
        mount_all::start(&args.image, dir, &options)?
    } else {
        let settings = options.which.settings();
        let access = options.access();
        let inspect = options.which.inspect.into();
        let volume = match args.raw {
            true => image::open_raw_files(&args.image, &settings, access, &options.volume)?,
            false => open_files(&args.image, &settings, inspect, access, &options.volume)?.volume,
        };
        start(&args.image, volume, dir, inherited, &options)?
    };
    let announce = || {
        options.notices.iter().chain(&notices).for_each(output::notice);
        if args.dir.is_none() {
            mount_point::print(&dir)?;
        }
        if args.open {
            mount_point::show(&dir);
            mount_point::show_notices(&notices);
        }
        sandbox::end_opening();
        sandbox::run_probe();
        let released = parent.map_or(Ok(()), |parent| parent.release());
        released.map_err(|error| Error::io("cannot start the daemon", error))
    };
    match announce() {
        Ok(()) => daemon.wait(),
        Err(error) => {
            daemon.abandon();
            Err(error)
        }
    }
}

/// Confines the daemon, whose supervisor may then make only the mounts that the user asked for.
fn confine(
    args: &Args,
    options: &MountOptions,
    dir: Option<PathBuf>,
    inherited: Option<Inherited>,
) {
    let mut needs = needs::for_daemon(&args.image, options);
    // An image without a canonical path is refused before anything is mounted.
    let source = args.image.canonicalize().unwrap_or_default();
    needs.services =
        Permit { source, dir, flags: options.flags, audience: options.audience }.issue();
    needs.services.extend(mount_point::services(args.dir.is_none(), args.open));
    let mounted = inherited.and_then(Inherited::mounted);
    grants::current().mounts.extend(mounted.map(|mounted| mounted.device));
    sandbox::confine(needs);
}

/// The folder on which an image is mounted already.
fn folder_of(image: &Path) -> Option<PathBuf> {
    Group::find(image).map(|group| group.dir).or_else(|| {
        let mounted = mount_table::find(image).ok()?;
        daemon::Client::connect(&mounted).map(|_| mounted.dir)
    })
}

fn has_several_volumes(image: &Path, options: &MountOptions) -> bool {
    let opened = Image::open(image, Access::Peek, &options.which.settings());
    opened.is_ok_and(|image| image.tree.volumes().len() > 1)
}

fn start(
    image: &Path,
    volume: OpenVolume,
    dir: Option<PathBuf>,
    inherited: Option<Inherited>,
    options: &MountOptions,
) -> Result<Started> {
    let volumes = std::slice::from_ref(&volume);
    mount_volume::check_options(volumes, options)?;
    let mut daemon = mount_volume::daemon(volumes, options)?;
    let driver = volume.driver;
    let mut notices = volume.notices;
    notices.extend(daemon::fakeroot_advice(&driver, options.fakeroot));
    let settings = mount_volume::settings(image, &driver, options)?;
    if let Some(inherited) = inherited {
        let mounted = inherited.mounted();
        // The kernel's pages can be fetched in time only from a mount that we can find.
        let writeback = settings.writeback && (mounted.is_some() || options.writeback.is_some());
        let settings = Settings { writeback, ..settings };
        let mounted = mounted.unwrap_or_default();
        let dir = mounted.dir.clone();
        daemon.exit_on_signal();
        daemon.adopt(driver, settings, inherited.connection()?, mounted)?;
        return Ok(Started { daemon, dir, notices });
    }
    let new_dir = || mount_point::make(&driver.view(|fs| fs.describe())?.label, image);
    let owns_dir = dir.is_none();
    let dir = dir.map_or_else(new_dir, Ok)?;
    daemon.mount(driver, Settings { dir: dir.clone(), owns_dir, ..settings })?;
    Ok(Started { daemon, dir, notices })
}
