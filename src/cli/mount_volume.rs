//! From an open volume and the mount options to what the daemon needs.

use std::path::{Path, PathBuf};

use rustix::process::{Gid, getgid, getgroups, getuid};

use super::mount_options::MountOptions;
use crate::daemon::{Daemon, MountFlags, Settings};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::formats;
use crate::fs::{Maker, Stores};
use crate::image::OpenVolume;

/// The kernel takes writes into its cache without asking whether they fit. With less room than
/// this, an exact ENOSPC is worth more than the speed.
const ROOM_FOR_WRITEBACK: u64 = 64 << 20;

/// A daemon for volumes of one image.
pub fn daemon(volumes: &[OpenVolume], options: &MountOptions) -> Result<Daemon> {
    let written = volumes.iter().find(|it| it.driver.is_writable() && !options.snapshot);
    Daemon::new(written.and_then(|volume| volume.file.file().try_clone().ok()))
}

/// All but the folder.
pub fn settings(image: &Path, driver: &Driver, options: &MountOptions) -> Result<Settings> {
    let read_only = if driver.is_writable() { MountFlags::empty() } else { MountFlags::RDONLY };
    Ok(Settings {
        source: image.canonicalize().map_err(|error| Error::io(image.display(), error))?,
        dir: PathBuf::new(),
        owns_dir: false,
        flags: options.flags | read_only,
        audience: options.audience,
        fakeroot: options.fakeroot,
        writeback: driver.is_writable()
            && !options.volume.sync
            && options.writeback.unwrap_or_else(|| room(driver) >= ROOM_FOR_WRITEBACK),
        polls: options.polls,
        known_ids: None,
    })
}

fn room(driver: &Driver) -> u64 {
    let available = driver.view(|fs| fs.usage()).map_or(0, |usage| usage.available);
    available.saturating_mul(driver.capabilities().cluster_size.into())
}

/// Refuses options that fit none of the volumes.
pub fn check_options(volumes: &[OpenVolume], options: &MountOptions) -> Result<()> {
    if let Some(option) = options.fallback_given
        && !volumes.iter().any(|volume| volume.driver.takes_owner_options())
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
    let Some(limit) = options.size_limit else { return Ok(()) };
    for volume in volumes {
        let size = volume.driver.view(|fs| fs.describe())?.size;
        if size > limit {
            return Err(Error::Invalid(format!(
                "the volume has {size} bytes, more than `sizelimit={limit}`: correct that option, \
                 or leave it out"
            )));
        }
    }
    Ok(())
}

/// A notice for a user who cannot write to a writable volume.
pub fn fakeroot_advice(driver: &Driver, options: &MountOptions) -> Option<String> {
    let capabilities = driver.capabilities();
    let root = driver.getattr(capabilities.root).ok()?;
    let group = Gid::from_raw_unchecked(root.gid);
    let write_bit = match () {
        () if root.uid == getuid().as_raw() => 0o200,
        () if group == getgid() || getgroups().is_ok_and(|all| all.contains(&group)) => 0o020,
        () => 0o002,
    };
    let is_shut_out = root.permissions & write_bit == 0 && !getuid().is_root() && !options.fakeroot;
    (is_shut_out && capabilities.has(Stores::OWNERS) && driver.is_writable()).then(|| {
        format!(
            "you cannot write to this volume's root directory, which belongs to uid {}; \
             mount with `-o fakeroot` to do what root may",
            root.uid
        )
    })
}
