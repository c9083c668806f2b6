//! `platterfs mount --all`.

use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::mount::Started;
use super::mount_options::MountOptions;
use super::{mount_point, mount_volume};
use crate::daemon::{Group, OwnDir, Settings};
use crate::error::{Error, Result};
use crate::host::mount_table;
use crate::image::{self, Place, Volume};
use crate::text::printable;

/// The volumes of an image that open.
pub struct Opened {
    pub volumes: Vec<Volume>,
    pub notices: Vec<String>,
    /// A notice for each of the other partitions.
    pub left_out: Vec<String>,
}

pub fn open(image: &Path, options: &MountOptions) -> Result<Opened> {
    let claims = image::claim_all(image, &options.which.settings(), options.access())?;
    let (mut volumes, mut notices, mut failures) = (Vec::new(), Vec::new(), Vec::new());
    let mut left_out = Vec::new();
    if let Some(claim) = claims.first() {
        let disk = claim.image.survey();
        let unread = disk.places.iter().filter(|it| !it.is_volume() && !it.is_container());
        // A partition may be a mere part of a volume that starts before it.
        let is_claimed = |it: &&Place| {
            let is_around = |outer: &Place| outer.start <= it.start && it.end() <= outer.end();
            claims.iter().any(|claim| is_around(&claim.place))
        };
        let notice = |it: &Place| format!("{} is left out: {}", name(it), disk.summary(it));
        left_out.extend(unread.filter(|it| !is_claimed(it)).map(notice));
    }
    for claim in claims {
        let name = name(&claim.place);
        match claim.open(options.access(), &options.volume) {
            Ok(mut volume) => {
                notices
                    .extend(volume.notices.drain(..).map(|notice| format!("{name} of {notice}")));
                volumes.push(volume);
            }
            Err(error) => {
                left_out.push(format!("{name} is left out: {error}"));
                failures.push(error);
            }
        }
    }
    match failures.into_iter().next() {
        Some(error) if volumes.is_empty() => Err(error),
        _ => Ok(Opened { volumes, notices, left_out }),
    }
}

fn name(place: &Place) -> String {
    place.number().map_or("the volume".into(), |number| format!("partition {number}"))
}

/// A volume outside the partition table is number 0.
fn number(volume: &Volume) -> String {
    volume.place.number().unwrap_or(0).to_string()
}

/// Mounts all volumes inside `dir`, or none.
pub fn start(image: &Path, dir: Option<PathBuf>, options: &MountOptions) -> Result<Started> {
    if let Some(group) = dir.as_deref().and_then(Group::find) {
        let shown = printable(group.dir.as_os_str().as_bytes());
        return Err(Error::Invalid(format!(
            "the mount point {shown} is busy: it holds the volumes of an image; use \
             `platterfs unmount`, or another folder"
        )));
    }
    let Opened { volumes, mut notices, left_out } = open(image, options)?;
    notices.extend(left_out);
    mount_volume::check_options(&volumes, options)?;
    let mut daemon = mount_volume::daemon(&volumes, options)?;
    let (owns_dir, dir) = (dir.is_none(), dir.map_or_else(|| mount_point::make(b"", image), Ok)?);
    daemon.form_group(owns_dir.then(|| OwnDir(dir.clone())));
    let numbers: Vec<String> = volumes.iter().map(number).collect();
    let mounted = volumes.iter().try_for_each(|volume| {
        let settings = mount_volume::settings(image, &volume.driver, options)?;
        let (dir, owns_dir) = make_folder(&dir, volume, &numbers)?;
        let advice = mount_volume::fakeroot_advice(&volume.driver, options);
        notices.extend(advice.map(|advice| format!("{}: {advice}", name(&volume.place))));
        let mounted = daemon.mount(volume.driver.clone(), Settings { dir, owns_dir, ..settings });
        mounted.map_err(|error| error.about(name(&volume.place)))
    });
    match mounted {
        Ok(()) => Ok(Started { daemon, dir, notices }),
        Err(error) => {
            daemon.abandon();
            Err(error)
        }
    }
}

/// Returns the volume's folder, and whether it is new. An empty one that is there will do.
fn make_folder(parent: &Path, volume: &Volume, numbers: &[String]) -> Result<(PathBuf, bool)> {
    let label = volume.driver.view(|fs| fs.describe())?.label;
    let label = Some(mount_point::folder_name(&label))
        .filter(|name| !name.is_empty() && name.as_bytes() == label.trim_ascii())
        .filter(|name| !numbers.contains(name));
    let shown = |dir: &Path| printable(dir.as_os_str().as_bytes());
    for dir in label.into_iter().chain([number(volume)]).map(|name| parent.join(name)) {
        match std::fs::create_dir(&dir) {
            Ok(()) => return Ok((dir, true)),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(Error::io(format!("cannot make {}", shown(&dir)), error)),
        }
        let is_empty = || std::fs::read_dir(&dir).is_ok_and(|mut names| names.next().is_none());
        if mount_table::at(&dir)?.is_none() && !dir.is_symlink() && is_empty() {
            return Ok((dir, false));
        }
    }
    let taken = shown(&parent.join(number(volume)));
    Err(Error::Invalid(format!("{taken} is in the way: move it, or name an empty folder")))
}
