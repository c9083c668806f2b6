//! `platterfs mount`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::args::Which;
use super::mount_options::{self, MountOptions};
use super::{mount_point, output};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::formats;
use crate::fs::{Maker, Stores};
use crate::fuse::{self, MountFlags, Settings};
use crate::image::{self, Access, Volume};

/// The kernel takes writes into its cache without asking whether they fit. With less room than
/// this, an exact ENOSPC is worth more than the speed.
const ROOM_FOR_WRITEBACK: u64 = 64 << 20;

/// Mount a volume as a folder
#[derive(clap::Args)]
#[command(after_help = mount_options::HELP)]
pub struct Args {
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Mount options, separated by commas
    #[arg(short, long, value_name = "OPTIONS")]
    options: Vec<String>,
    /// Show the folder in the file manager
    #[arg(long)]
    open: bool,
    /// Pass over unknown mount options, as `mount -s` asks
    #[arg(long, hide = true)]
    sloppy: bool,
    #[command(flatten)]
    which: Which,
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

fn mount(args: Args) -> Result<()> {
    let options = MountOptions::parse(&args.options, args.which.clone(), args.sloppy)?;
    if options.remount {
        return remount(args.dir.as_ref().unwrap_or(&args.image), options.flags);
    }
    let is_double_click = args.open && args.dir.is_none() && args.options.is_empty();
    if is_double_click
        && options.which.selector() == image::Selector::Only
        && let Ok(mounted) = fuse::table::find(&args.image)
        && fuse::Client::connect(&mounted).is_some()
    {
        mount_point::print(&mounted.dir)?;
        mount_point::show(&mounted.dir);
        return Ok(());
    }
    let given_dir = args.dir.as_deref().map(mount_point::check).transpose()?;
    let parent = (!args.foreground).then(fuse::fork_daemon).transpose();
    let parent = parent.map_err(|error| Error::io("cannot start the daemon", error))?;

    let volume = open_volume(&args.image, &options)?;
    let driver = volume.driver;
    let advice = fakeroot_advice(&driver).filter(|_| !options.fakeroot);
    let notices: Vec<_> =
        options.notices.iter().cloned().chain(volume.notices).chain(advice).collect();
    notices.iter().for_each(output::notice);
    let source = args.image.canonicalize().map_err(|e| Error::io(args.image.display(), e))?;
    let has_lease = driver.is_writable() && !options.snapshot;
    let image = has_lease.then(|| volume.file.file().try_clone().ok()).flatten();
    let writeback = driver.is_writable()
        && !options.volume.sync
        && options.writeback.unwrap_or_else(|| room(&driver) >= ROOM_FOR_WRITEBACK);
    let read_only = if driver.is_writable() { MountFlags::empty() } else { MountFlags::RDONLY };
    let new_dir = || mount_point::make(&driver.view(|fs| fs.describe())?.label, &args.image);
    let (owns_dir, dir) = (given_dir.is_none(), given_dir.map_or_else(new_dir, Ok)?);
    let settings = Settings {
        source,
        dir: dir.clone(),
        owns_dir,
        flags: options.flags | read_only,
        audience: options.audience,
        fakeroot: options.fakeroot,
        writeback,
        polls: options.polls,
    };
    fuse::serve(driver.clone(), image, settings, || {
        if owns_dir {
            mount_point::print(&dir)?;
        }
        if args.open {
            mount_point::show(&dir);
            mount_point::show_notices(&notices);
        }
        parent.map_or(Ok(()), |parent| parent.release())
    })
}

/// Changes what the kernel enforces. The daemon keeps its options, and its lock.
fn remount(dir: &Path, flags: MountFlags) -> Result<()> {
    let mounted = fuse::table::find(dir)?;
    let refuse = |why| {
        let dir = mounted.dir.display();
        Error::Invalid(format!("cannot remount {dir}: {why}; unmount it and mount it again"))
    };
    let daemon =
        fuse::Client::connect(&mounted).ok_or_else(|| refuse("its daemon does not answer"))?;
    if !flags.contains(MountFlags::RDONLY) && daemon.stats["writable"] == false {
        return Err(refuse("the volume was opened read-only"));
    }
    match rustix::mount::mount_remount(&mounted.dir, flags, "") {
        Ok(()) => daemon.wait_for_flush(),
        Err(Errno::PERM) => Err(refuse("only root may")),
        Err(errno) => Err(Error::from(errno).about(mounted.dir.display())),
    }
}

fn open_volume(image: &Path, options: &MountOptions) -> Result<Volume> {
    let access = match () {
        () if options.flags.contains(MountFlags::RDONLY) => Access::Read,
        () if options.snapshot => Access::Snapshot,
        () => Access::WriteIfPossible,
    };
    let volume = image::open(image, &options.which.settings(), access, &options.volume)?;
    check_options(&volume.driver, options)?;
    Ok(volume)
}

/// Refuses options that do not fit the volume.
fn check_options(driver: &Driver, options: &MountOptions) -> Result<()> {
    if let Some(option) = options.fallback_given
        && driver.capabilities().has(Stores::OWNERS)
    {
        let has_no_owners = |maker: &dyn Maker| !maker.stores().contains(Stores::OWNERS);
        let families = formats::FAMILIES.iter().filter(|it| it.maker().is_some_and(has_no_owners));
        let names: Vec<_> = families.map(|family| family.name()).collect();
        return Err(Error::Invalid(format!(
            "mount option `{option}` is for {}, and this volume stores its own owners, modes and \
             times; `-o fakeroot` lets you change any file",
            names.join(" and ")
        )));
    }
    if let Some(limit) = options.size_limit {
        let size = driver.view(|fs| fs.describe())?.size;
        if size > limit {
            return Err(Error::Invalid(format!(
                "the volume has {size} bytes, more than `sizelimit={limit}`: correct that option, \
                 or leave it out"
            )));
        }
    }
    Ok(())
}

fn room(driver: &Driver) -> u64 {
    let available = driver.view(|fs| fs.usage()).map_or(0, |usage| usage.available);
    available.saturating_mul(driver.capabilities().cluster_size.into())
}

fn fakeroot_advice(driver: &Driver) -> Option<String> {
    use rustix::process::{Gid, getgid, getgroups, getuid};
    let capabilities = driver.capabilities();
    let root = driver.getattr(capabilities.root).ok()?;
    let group = Gid::from_raw_unchecked(root.gid);
    let write_bit = match () {
        () if root.uid == getuid().as_raw() => 0o200,
        () if group == getgid() || getgroups().is_ok_and(|all| all.contains(&group)) => 0o020,
        () => 0o002,
    };
    let is_shut_out = root.permissions & write_bit == 0 && !getuid().is_root();
    (is_shut_out && capabilities.has(Stores::OWNERS) && driver.is_writable()).then(|| {
        format!(
            "you cannot write to this volume's root directory, which belongs to uid {}; \
             mount with `-o fakeroot` to do what root may",
            root.uid
        )
    })
}
