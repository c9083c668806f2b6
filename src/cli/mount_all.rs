//! `platterfs mount --all`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::mount::Started;
use super::mount_options::MountOptions;
use super::{mount_point, mount_volume};
use crate::daemon::{self, Claim, Group, OwnDir, Settings};
use crate::error::{Error, Result};
use crate::image::{self, OpenVolume, OpenVolumes};
use crate::text::printable;

fn open(image: &Path, options: &MountOptions) -> Result<OpenVolumes> {
    image::open_all(image, &options.which.settings(), options.access(), &options.volume)
}

/// The directory name of a volume that has no usable label: its path in the image tree. A volume
/// outside the partition table is number 0.
fn plain_name(volume: &OpenVolume) -> String {
    match volume.region.path.as_str() {
        "" => "0".into(),
        path => mount_point::folder_name(path.replace('/', "-").as_bytes()),
    }
}

/// Refuses a directory that holds the mounts of another group.
pub fn check_unused(dir: Option<&Path>) -> Result<()> {
    let Some(group) = dir.and_then(Group::find) else { return Ok(()) };
    let shown = printable(group.dir.as_os_str().as_bytes());
    Err(Error::Invalid(format!(
        "the mount point {shown} is busy: it holds the volumes of an image; use \
         `platterfs unmount`, or another folder"
    )))
}

/// Mounts all volumes inside `dir`, or none.
pub fn start(image: &Path, dir: Option<PathBuf>, options: &MountOptions) -> Result<Started> {
    let OpenVolumes { tree, volumes, mut notices, skipped } = open(image, options)?;
    notices.extend(skipped);
    mount_volume::check_options(&volumes, options)?;
    let mut daemon = mount_volume::daemon(&volumes, options)?;
    let owns_dir = dir.is_none();
    let dir = dir.map_or_else(|| mount_point::make(b"", image), Ok)?;
    daemon.form_group(owns_dir.then(|| OwnDir(dir.clone())));
    let plain_names: Vec<String> = volumes.iter().map(plain_name).collect();
    let mounted = volumes.iter().try_for_each(|volume| {
        let settings = mount_volume::settings(image, &volume.driver, options)?;
        let (dir, owns_dir) = make_folder(&dir, volume, &plain_names)?;
        let advice = daemon::fakeroot_advice(&volume.driver, options.fakeroot);
        notices.extend(advice.map(|advice| format!("{}: {advice}", tree.title(&volume.region))));
        let mounted = daemon.mount(volume.driver.clone(), Settings { dir, owns_dir, ..settings });
        mounted.map_err(|error| error.about(tree.title(&volume.region)))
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
fn make_folder(
    parent: &Path,
    volume: &OpenVolume,
    plain_names: &[String],
) -> Result<(PathBuf, bool)> {
    let label = volume.driver.view(|fs| fs.describe())?.label;
    let label = Some(mount_point::folder_name(&label))
        .filter(|name| !name.is_empty() && name.as_bytes() == label.trim_ascii())
        .filter(|name| !plain_names.contains(name));
    let shown = |dir: &Path| printable(dir.as_os_str().as_bytes());
    for dir in label.into_iter().chain([plain_name(volume)]).map(|name| parent.join(name)) {
        match daemon::claim_directory(&dir) {
            Ok(Claim::Made) => return Ok((dir, true)),
            Ok(Claim::Empty) => return Ok((dir, false)),
            Ok(Claim::InUse) => {}
            Err(error) => return Err(Error::io(format!("cannot make {}", shown(&dir)), error)),
        }
    }
    let taken = shown(&parent.join(plain_name(volume)));
    Err(Error::Invalid(format!("{taken} is in the way: move it, or name an empty folder")))
}
