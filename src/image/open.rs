//! Opens the volume of an image, for writing only if that is safe.

use std::path::Path;
use std::sync::Arc;

use super::{Access, Disk, Image, Place, Remedy, Selector, Settings, mirror};
use crate::device::{Device, FileDevice, Overlay};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::formats;
use crate::fs::{Options, Rank, Severity, Silent};
use crate::layers::container::{NoHost, Stack};
use crate::text::printable_path;

/// A volume that is found and locked, but not yet opened.
pub struct Claim {
    pub image: Image,
    pub place: Place,
    /// The volume's bytes alone.
    pub device: Arc<dyn Device>,
}

pub struct Volume {
    /// It has no flusher. Call [`Driver::close`] when done.
    pub driver: Arc<Driver>,
    /// The whole image, through the one descriptor that we have for it. It holds the lock.
    pub file: Arc<FileDevice>,
    pub place: Place,
    /// What the user should be told, each starting with the image's name.
    pub notices: Vec<String>,
}

fn about(path: &Path) -> impl Fn(Error) -> Error {
    move |error| error.about(printable_path(path))
}

/// Finds and locks the volume that `settings` select.
pub fn claim(path: &Path, settings: &Settings, access: Access) -> Result<Claim> {
    let attempt = || {
        let mut image = Image::open(path, access, settings)?;
        mirror::attach(&mut image)?;
        let disk = image.survey();
        let place = disk.volume(settings.selector)?;
        if settings.selector == Selector::Only {
            image.notices.extend(disk.others(&place));
        }
        Claim::new(image, &disk, place)
    };
    attempt().map_err(about(path))
}

/// Finds and locks every volume. They share one open file, and so one lease.
pub fn claim_all(path: &Path, settings: &Settings, access: Access) -> Result<Vec<Claim>> {
    let attempt = || {
        let mut image = Image::open(path, access, settings)?;
        mirror::attach(&mut image)?;
        let disk = image.survey();
        let mut places: Vec<Place> = disk.volumes().into_iter().cloned().collect();
        if places.is_empty() || settings.selector != Selector::Only {
            places = vec![disk.volume(settings.selector)?];
        }
        // Locks through one open file do not keep each other out.
        for (index, place) in places.iter().enumerate() {
            let overlaps = |other: &Place| other.start < place.end() && place.start < other.end();
            if image.is_writable
                && places[..index].iter().any(|other| overlaps(other) && other.rank == place.rank)
            {
                return Err(disk.listing("partitions overlap, and cannot be written together"));
            }
        }
        places.into_iter().map(|place| Claim::new(image.clone(), &disk, place)).collect()
    };
    attempt().map_err(about(path))
}

/// `access` decides `options.writable`.
pub fn open(path: &Path, settings: &Settings, access: Access, options: &Options) -> Result<Volume> {
    claim(path, settings, access)?.open(access, options)
}

impl Claim {
    fn new(mut image: Image, disk: &Disk, place: Place) -> Result<Self> {
        if let Some(guess) = disk.guess_behind(&place, image.settings.selector) {
            image.access.give_up_writing(guess, &mut image.is_writable, &mut image.notices)?;
        }
        if place.rank == Rank::LastChoice && image.access == Access::WriteIfPossible {
            image.is_writable = false;
        }
        image.lock(place.start, place.size)?;
        if disk.table.as_ref().is_some_and(|table| table.from_backup) {
            image.notices.push("the primary GPT is damaged: using its backup".into());
        }
        Ok(Self { image, device: disk.device(&place), place })
    }

    /// How to mend this volume, such as "run `...`".
    pub fn repair_advice(&self) -> String {
        repair_advice(&self.image.name(), &self.place, &self.image.settings)
    }

    pub fn notices(&self) -> Vec<String> {
        let name = self.image.name();
        self.image.notices.iter().map(|notice| format!("{name}: {notice}")).collect()
    }

    pub fn open(mut self, access: Access, options: &Options) -> Result<Volume> {
        let options = self.image.settings.apply(options);
        let options = Options { writable: self.image.is_writable, ..options };
        let repair = self.repair_advice();
        let driver = start(self.device.clone(), access, &options, &repair, &mut self.image.notices)
            .map_err(|error| error.about(self.image.name()))?;
        let notices = self.notices();
        Ok(Volume { driver: Arc::new(driver), file: self.image.file, place: self.place, notices })
    }
}

/// As [`open`], for a disk that is no host file and so has no locks. Also returns the notices.
pub fn open_device(
    device: Arc<dyn Device>,
    settings: &Settings,
    access: Access,
    options: &Options,
) -> Result<(Driver, Vec<String>)> {
    let mut writable = access.wants_to_write();
    let stack = Stack::open(device, None, Path::new(""), writable, &NoHost)?;
    let disk = Disk::survey(stack.device, settings, stack.sector_size);
    let place = disk.volume(settings.selector)?;
    let mut notices = Vec::new();
    if let Some(why) = stack.read_only.filter(|_| writable) {
        access.give_up_writing(why, &mut writable, &mut notices)?;
    }
    if let Some(guess) = disk.guess_behind(&place, settings.selector) {
        access.give_up_writing(guess, &mut writable, &mut notices)?;
    }
    let options = Options { writable, ..settings.apply(options) };
    let repair = repair_advice("", &place, settings);
    Ok((start(disk.device(&place), access, &options, &repair, &mut notices)?, notices))
}

fn repair_advice(image: &str, place: &Place, settings: &Settings) -> String {
    if place.rank == Rank::LastChoice {
        return "copy or download the image again".into();
    }
    let volume = place.number().map_or(settings.selector, Selector::Partition);
    (settings.advise)(Remedy::Repair { image, volume })
}

/// Opens the volume that fills `device`, which may be written if `options.writable`.
fn start(
    device: Arc<dyn Device>,
    access: Access,
    options: &Options,
    repair: &str,
    notices: &mut Vec<String>,
) -> Result<Driver> {
    let advised = |error| match error {
        Error::Damage { place, what } => Error::damage(place, format!("{what}; {repair}")),
        other => other,
    };
    let device: Arc<dyn Device> = match access {
        Access::Snapshot => Arc::new(Overlay::new(device)),
        _ => device,
    };
    let reading = Options { writable: false, ..options.clone() };
    let writable = options.writable || access == Access::Snapshot;
    let options = Options { writable, ..options.clone() };
    let fs = formats::open(device.clone(), &options).map_err(advised)?;
    let health = fs.health();
    notices.extend(fs.notices());
    let mut obstacle = health.read_only.filter(|_| writable);
    if health.unclean && obstacle.is_none() && access != Access::Peek {
        match unsafe_to_write(device.clone(), &reading) {
            None => notices.push(format!(
                "the volume was not cleanly unmounted, but is safe to use; to tidy it, {repair}"
            )),
            Some(fault) => {
                obstacle = Some(format!(
                    "the volume was not cleanly unmounted and is damaged ({fault}); {repair}"
                ));
            }
        }
    }
    let Some(why) = obstacle else { return Driver::new(fs, &options).map_err(advised) };
    if access == Access::Write {
        return Err(Error::Unsupported(format!("cannot write: {why}")));
    }
    notices.push(format!("read-only: {why}"));
    drop(fs);
    formats::open(device, &reading).and_then(|fs| Driver::new(fs, &reading)).map_err(advised)
}

/// The first fault that writing could make worse.
fn unsafe_to_write(device: Arc<dyn Device>, reading: &Options) -> Option<String> {
    let report = match formats::check(device, reading, &Silent) {
        Ok(report) => report,
        Err(error) => return Some(format!("the check failed: {error}")),
    };
    report.first(Severity::Unsafe)
}
