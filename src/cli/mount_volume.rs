//! Turns the mount options into a daemon's settings.

use std::path::{Path, PathBuf};

use super::mount_options::MountOptions;
use crate::daemon::{self, Daemon, MountFlags, Settings};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::formats;
use crate::fs::{Maker, Stores};
use crate::image::OpenVolume;

/// A daemon for volumes of one image.
pub fn daemon(volumes: &[OpenVolume], options: &MountOptions) -> Result<Daemon> {
    let written = volumes.iter().find(|it| it.driver.is_writable() && !options.snapshot);
    let image = written.map(|volume| volume.file.file().try_clone()).transpose();
    Daemon::new(image.map_err(|error| Error::io("cannot start the daemon", error))?)
}

/// The settings of one mount. The caller fills in the mount point.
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
            && !driver.has_device_files()
            && options.writeback.map_or_else(|| daemon::suits_writeback(driver), Ok)?,
        checks_close: options.flush || daemon::must_check_close(driver),
        polls: options.polls,
        known_ids: None,
    })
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
