//! Finds, locks and opens the volumes of an image.

use std::path::Path;
use std::sync::Arc;

use super::soundness::Verdict;
use super::survey::Root;
use super::{Access, Image, ImageTree, Purpose, Region, Selector, Settings, mirror};
use crate::device::{Device, FileDevice, Overlay};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::fs::{Options, Progress, Silent};
use crate::text::printable_path;

/// A volume that is found and locked. It cannot be written until a purpose is approved.
pub struct LockedVolume {
    pub image: Image,
    pub region: Region,
}

pub struct OpenVolume {
    /// It has no flusher. Call [`Driver::close`] when done.
    pub driver: Arc<Driver>,
    /// The whole image, through the one descriptor that we have for it. It holds the lock.
    pub file: Arc<FileDevice>,
    pub region: Region,
    /// Messages for the user, each starting with the image's name.
    pub notices: Vec<String>,
}

pub(super) fn open_image(path: &Path, settings: &Settings, access: Access) -> Result<Image> {
    let mut image = Image::open(path, access, settings)?;
    mirror::attach(&mut image)?;
    Ok(image)
}

/// Finds and locks the volume that `settings` select.
pub fn lock(path: &Path, settings: &Settings, access: Access) -> Result<LockedVolume> {
    let attempt = || {
        let mut image = open_image(path, settings, access)?;
        // A volume that we only read needs no exclusive lock.
        let first_look = image.tree.volume(&settings.selector)?;
        let is_only_read = first_look.family().is_some_and(|family| !family.is_writable());
        image.is_writable &= !(is_only_read && access == Access::WriteIfPossible);
        let choose = |tree: &mut ImageTree| Ok(vec![tree.volume(&settings.selector)?]);
        let region = image.lock_regions(choose)?.remove(0);
        settings.keyring.forget();
        image.notices.extend(selection_notices(&image.tree, &region));
        Ok(LockedVolume { image, region })
    };
    attempt().map_err(|error: Error| error.about(printable_path(path)))
}

/// Finds and locks every volume, unless `settings` select one. They share one open file.
pub fn lock_all(path: &Path, settings: &Settings, access: Access) -> Result<Vec<LockedVolume>> {
    let choose = |tree: &mut ImageTree| {
        let all = if settings.selector == Selector::Only { tree.all_volumes() } else { Vec::new() };
        if all.is_empty() { Ok(vec![tree.volume(&settings.selector)?]) } else { Ok(all) }
    };
    let attempt = || {
        let mut image = open_image(path, settings, access)?;
        let is_written = |region: &Region| region.family().is_some_and(|it| it.is_writable());
        let is_only_read = !choose(&mut image.tree)?.iter().any(is_written);
        image.is_writable &= !(is_only_read && access == Access::WriteIfPossible);
        let regions = image.lock_regions(choose)?;
        settings.keyring.forget();
        // Locks through one open file do not keep each other out.
        let written = regions.iter().filter(|region| image.is_writable && is_written(region));
        let mut ranges: Vec<_> = written.filter_map(Region::range).collect();
        ranges.sort_by_key(|range| range.start);
        if ranges.windows(2).any(|pair| pair[1].start < pair[0].end) {
            return Err(image.tree.listing("partitions overlap, and cannot be written together"));
        }
        Ok(regions
            .into_iter()
            .map(|region| LockedVolume { image: image.clone(), region })
            .collect())
    };
    attempt().map_err(|error: Error| error.about(printable_path(path)))
}

/// Opens the volume that `settings` select. `access` decides `options.writable`.
pub fn open(
    path: &Path,
    settings: &Settings,
    access: Access,
    options: &Options,
) -> Result<OpenVolume> {
    lock(path, settings, access)?.open(options)
}

/// Names the volumes that were skipped, and the options that are for another format.
fn selection_notices(tree: &ImageTree, region: &Region) -> Vec<String> {
    let skipped = tree.skipped_notice(region).filter(|_| tree.settings.selector == Selector::Only);
    let known = region.family().map_or(&[][..], |family| family.options());
    let given = tree.settings.format_options.names();
    let ignored = given
        .filter(|name| known.iter().all(|spec| spec.name != *name))
        .map(|name| format!("the option `{name}` is ignored, because it is for another format"));
    skipped.into_iter().chain(ignored).collect()
}

impl LockedVolume {
    /// See [`ImageTree::approve`].
    pub fn approve(&self, purpose: Purpose, progress: &dyn Progress) -> Result<Vec<String>> {
        self.image.tree.approve(&self.region, purpose, &Options::default(), progress)
    }

    /// `options`, with what the user said about the inside of a volume.
    pub fn options(&self, options: &Options) -> Options {
        self.image.settings().apply(options)
    }

    /// How to repair this volume, such as "run `...`".
    pub fn repair_advice(&self) -> String {
        self.image.tree.repair_advice(&self.region)
    }

    /// Opens the volume, for writing if the image's access asks for that and it is safe.
    pub fn open(mut self, options: &Options) -> Result<OpenVolume> {
        let image = &mut self.image;
        let options = Options { writable: image.is_writable, ..options.clone() };
        let driver = start(&image.tree, &self.region, &options, &mut image.notices)
            .map_err(|error| error.about(image.tree.name()))?;
        let notices = image.named_notices();
        let file = self.image.file;
        Ok(OpenVolume { driver: Arc::new(driver), file, region: self.region, notices })
    }
}

impl ImageTree {
    /// Surveys a disk that is no host file, and so has no locks and names no other files.
    pub fn of_device(device: Arc<dyn Device>, settings: &Settings, access: Access) -> Result<Self> {
        let is_writable = access.wants_to_write();
        let root =
            Root { device, file: None, origin: None, name: String::new(), access, is_writable };
        Self::open(root, settings)
    }

    /// Judges and opens a volume that the caller has locked. Also returns the notices.
    pub fn open_volume(&self, region: &Region, options: &Options) -> Result<(Driver, Vec<String>)> {
        let mut notices = Vec::new();
        Ok((start(self, region, options, &mut notices)?, notices))
    }
}

/// As [`open`], for a disk that is no host file. Also returns the notices.
pub fn open_device(
    device: Arc<dyn Device>,
    settings: &Settings,
    access: Access,
    options: &Options,
) -> Result<(Driver, Vec<String>)> {
    let mut tree = ImageTree::of_device(device, settings, access)?;
    let region = tree.volume(&settings.selector)?;
    let mut notices: Vec<String> = tree.notices().cloned().collect();
    notices.extend(selection_notices(&tree, &region));
    let options = Options { writable: access.wants_to_write(), ..options.clone() };
    Ok((start(&tree, &region, &options, &mut notices)?, notices))
}

/// Judges the volume, and starts its driver. It is written only if `options.writable`.
fn start(
    tree: &ImageTree,
    region: &Region,
    options: &Options,
    notices: &mut Vec<String>,
) -> Result<Driver> {
    let with_advice = |error| match error {
        Error::Damage { place, what } => {
            Error::damage(place, format!("{what}; {}", tree.repair_advice(region)))
        }
        other => other,
    };
    let access = tree.root.access;
    let family = tree.require_family(region)?;
    let wants_snapshot = access == Access::Snapshot && family.is_writable();
    let wants_to_write = options.writable && (family.is_writable() || access == Access::Write);
    let verdict = match access {
        Access::Write => tree.approve(region, Purpose::Write, options, &Silent).map(Verdict::Fit),
        Access::Peek => Ok(Verdict::Fit(Vec::new())),
        _ if wants_snapshot => tree.judge_for_snapshot(region, options, &Silent),
        _ if wants_to_write => tree.judge(region, Purpose::Write, options, &Silent),
        _ if family.has_check() => tree.judge(region, Purpose::Read, options, &Silent),
        _ => Ok(Verdict::Fit(Vec::new())),
    };
    let verdict = verdict.map_err(with_advice)?;
    let writable = (wants_to_write || wants_snapshot) && matches!(verdict, Verdict::Fit(_));
    let contest = tree.contest(region);
    match verdict {
        Verdict::Unfit(why) => {
            notices.extend(contest.filter(|contest| !why.contains(contest)));
            notices.push(format!("read-only: {why}"));
        }
        Verdict::Fit(remarks) => notices.extend(contest.into_iter().chain(remarks)),
    }
    let device: Arc<dyn Device> = match access {
        Access::Snapshot => Arc::new(Overlay::new(region.device.clone())),
        _ => region.device.clone(),
    };
    let options = Options { writable, ..tree.settings.apply(options) };
    let fs = family.open(device, &options).map_err(with_advice)?;
    notices.extend(fs.notices());
    // Opening for writing can meet an obstacle that reading does not, such as another machine's use.
    if let Some(why) = fs.health().read_only.filter(|_| writable) {
        if access == Access::Write {
            return Err(Error::Unsupported(format!("cannot write: {why}")));
        }
        notices.push(format!("read-only: {why}"));
    }
    Driver::new(fs, &options).map_err(with_advice)
}
