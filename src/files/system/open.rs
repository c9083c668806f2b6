//! Opens an image for work on its files: as a system, or as one volume.

use std::path::Path;
use std::sync::Arc;

use super::{System, root};
use crate::device::{Device, FileDevice};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::fs::Options;
use crate::image::{self, Access, Image, ImageTree, OpenVolume, Region, Selector, Settings};
use crate::text::printable_path;

/// Whether an image is opened as a system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Inspect {
    Yes,
    /// Only if no volume is the default, and exactly one is a root.
    #[default]
    IfAmbiguous,
}

impl From<bool> for Inspect {
    fn from(is_asked: bool) -> Self {
        if is_asked { Self::Yes } else { Self::IfAmbiguous }
    }
}

pub struct Files {
    /// For a system, the root's region, and a driver that joins all the volumes.
    pub volume: OpenVolume,
    pub is_system: bool,
}

/// A system may mix volumes that we write with volumes that we only read.
fn for_members(access: Access) -> Access {
    if access == Access::Write { Access::WriteIfPossible } else { access }
}

fn for_all_volumes(settings: &Settings) -> Settings {
    match settings.selector {
        Selector::Offset(_) => settings.clone(),
        _ => Settings { selector: Selector::Only, ..settings.clone() },
    }
}

/// The volume among `regions` that `selector` names.
fn select<'a>(
    tree: &ImageTree,
    regions: &'a [Region],
    selector: &Selector,
) -> Result<Option<&'a Region>> {
    let chosen = tree.clone().volume(selector)?;
    Ok(regions.iter().find(|it| match (it.offset, chosen.offset) {
        (Some(own), Some(other)) if chosen.path.is_empty() => own == other,
        _ => it.path == chosen.path,
    }))
}

impl System {
    /// Locks all volumes of the image. The selector in `settings` may name the root.
    pub fn open(
        path: &Path,
        settings: &Settings,
        inspect: Inspect,
        access: Access,
        options: &Options,
    ) -> Result<(Self, Arc<FileDevice>)> {
        let lock = |settings: &Settings| -> Result<(Image, Vec<Region>)> {
            let locked = image::lock_all(path, settings, for_members(access))?;
            Ok((locked[0].image.clone(), locked.into_iter().map(|it| it.region).collect()))
        };
        let about = |error: Error| error.about(printable_path(path));
        let selector = &settings.selector;
        let (mut image, mut regions) = lock(&for_all_volumes(settings))?;
        // The root may lie in a region that opens only when it is named.
        if *selector != Selector::Only
            && select(&image.tree, &regions, selector).map_err(about)?.is_none()
        {
            drop((image, regions));
            (image, regions) = lock(settings)?;
        }
        let options = Options { writable: image.is_writable, ..options.clone() };
        let notices = image.named_notices();
        let mut system =
            Self::of_tree(image.tree, &regions, selector, inspect, &options).map_err(about)?;
        system.notices.splice(0..0, notices);
        Ok((system, image.file))
    }

    fn of_tree(
        tree: ImageTree,
        regions: &[Region],
        selector: &Selector,
        inspect: Inspect,
        options: &Options,
    ) -> Result<Self> {
        let root = match selector {
            Selector::Only => root::choose(&tree, regions, inspect == Inspect::IfAmbiguous)?,
            _ => {
                let missing = || Error::Invalid(format!("{selector} cannot be opened"));
                root::examine(&tree, select(&tree, regions, selector)?.ok_or_else(missing)?)?.0
            }
        };
        let title = tree.title(&root.region);
        // The system shows the files of a format without owners as root's.
        let mut options = options.clone();
        if !options.fallbacks.is_owner_given {
            options.fallbacks.uid = 0;
            options.fallbacks.gid = 0;
        }
        let mut system = Self::assemble(tree, regions, root, &options)?;
        if inspect == Inspect::IfAmbiguous {
            system.notices.push(format!(
                "using {title} as the root, with the volumes of its /etc/fstab in place, as with \
                 --inspect"
            ));
        }
        Ok(system)
    }

    /// Joins the volumes. It fails if `access` demands writing and none can be written.
    fn into_driver(mut self, access: Access) -> Result<(Arc<Driver>, Vec<String>)> {
        let driver = self.join()?;
        if access == Access::Write && !driver.is_writable() {
            let root = self.tree.summary(&self.mounts[0].region);
            let problem = format!("cannot write: the system, whose root is {root}, is read-only");
            return Err(Error::Unsupported([vec![problem], self.notices].concat().join("\n  ")));
        }
        Ok((driver, self.notices))
    }
}

/// Runs `as_volume`, or `as_system` if `inspect` calls for that. If the image turns out to be no
/// system, the answer of `as_volume` stands.
fn either<T>(
    inspect: Inspect,
    settings: &Settings,
    as_volume: impl FnOnce() -> Result<T>,
    as_system: impl FnOnce() -> Result<T>,
) -> Result<T> {
    if inspect == Inspect::Yes {
        return as_system();
    }
    match as_volume() {
        Err(error) if settings.selector == Selector::Only && image::is_ambiguity(&error) => {
            as_system().map_err(|other| if root::is_unclear(&other) { error } else { other })
        }
        opened => opened,
    }
}

/// As [`image::open`], but for a system if `inspect` calls for that.
pub fn open_files(
    path: &Path,
    settings: &Settings,
    inspect: Inspect,
    access: Access,
    options: &Options,
) -> Result<Files> {
    let as_volume =
        || Ok(Files { volume: image::open(path, settings, access, options)?, is_system: false });
    either(inspect, settings, as_volume, || {
        let (system, file) = System::open(path, settings, inspect, access, options)?;
        let region = system.mounts[0].region.clone();
        let (driver, notices) =
            system.into_driver(access).map_err(|error| error.about(printable_path(path)))?;
        Ok(Files { volume: OpenVolume { driver, file, region, notices }, is_system: true })
    })
}

/// As [`open_files`], for a disk that is no host file.
pub fn open_device(
    device: &Arc<dyn Device>,
    settings: &Settings,
    inspect: Inspect,
    access: Access,
    options: &Options,
) -> Result<(Arc<Driver>, Vec<String>)> {
    let as_volume = || {
        let (driver, notices) = image::open_device(device.clone(), settings, access, options)?;
        Ok((Arc::new(driver), notices))
    };
    either(inspect, settings, as_volume, || {
        let mut tree = ImageTree::of_device(device.clone(), settings, for_members(access))?;
        let regions = volumes_of(&mut tree, &for_all_volumes(settings).selector)?;
        System::of_tree(tree, &regions, &settings.selector, inspect, options)?.into_driver(access)
    })
}

fn volumes_of(tree: &mut ImageTree, selector: &Selector) -> Result<Vec<Region>> {
    let all = if *selector == Selector::Only { tree.all_volumes() } else { Vec::new() };
    if all.is_empty() { Ok(vec![tree.volume(selector)?]) } else { Ok(all) }
}

/// The selector of the root's volume, for a command that works on one volume.
pub fn root_selector(path: &Path, settings: &Settings) -> Result<Selector> {
    let find = || {
        let mut tree = Image::open(path, Access::Peek, settings)?.tree;
        let regions = volumes_of(&mut tree, &Selector::Only)?;
        Ok(tree.selector_of(&root::choose(&tree, &regions, false)?.region))
    };
    find().map_err(|error: Error| error.about(printable_path(path)))
}
