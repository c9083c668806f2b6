//! Opens the volume of an image, for writing only if that is safe.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::{Access, Image, Place, Selector};
use crate::device::{Device, FileDevice, Overlay};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::formats;
use crate::fs::{Finding, Options, Severity, Silent};
use crate::text::printable;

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

pub fn claim(path: &Path, selector: Selector, access: Access) -> Result<Claim> {
    let attempt = || {
        let mut image = Image::open(path, access)?;
        let disk = image.survey();
        let place = disk.volume(selector)?;
        image.lock(place.start, place.size)?;
        if disk.table.as_ref().is_some_and(|table| table.from_backup) {
            image.notices.push("the primary GPT is damaged: using its backup".into());
        }
        Ok(Claim { image, device: disk.device(&place), place })
    };
    attempt().map_err(|error: Error| error.about(printable(path.as_os_str().as_bytes())))
}

/// `access` decides `options.writable`.
pub fn open(path: &Path, selector: Selector, access: Access, options: &Options) -> Result<Volume> {
    claim(path, selector, access)?.open(access, options)
}

impl Claim {
    /// The command that mends this volume, ready to paste into a shell.
    pub fn repair_command(&self) -> String {
        let which = match self.place.number() {
            Some(number) => format!(" --partition {number}"),
            None if self.place.start > 0 => format!(" --offset {}", self.place.start),
            None => String::new(),
        };
        let name = self.image.name();
        let is_plain = name.chars().all(|c| c.is_alphanumeric() || "/._-+,:@".contains(c));
        let name = if is_plain { name } else { format!("'{}'", name.replace('\'', r"'\''")) };
        format!("platterfs fsck --repair{which} {name}")
    }

    pub fn notices(&self) -> Vec<String> {
        let name = self.image.name();
        self.image.notices.iter().map(|notice| format!("{name}: {notice}")).collect()
    }

    pub fn open(mut self, access: Access, options: &Options) -> Result<Volume> {
        let driver = self.start(access, options).map_err(|error| {
            let error = match error {
                Error::Damage { place, what } => {
                    Error::damage(place, format!("{what}; run `{}`", self.repair_command()))
                }
                other => other,
            };
            error.about(self.image.name())
        })?;
        let notices = self.notices();
        Ok(Volume { driver: Arc::new(driver), file: self.image.file, place: self.place, notices })
    }

    fn start(&mut self, access: Access, options: &Options) -> Result<Driver> {
        let device: Arc<dyn Device> = match access {
            Access::Snapshot => Arc::new(Overlay::new(self.device.clone())),
            _ => self.device.clone(),
        };
        let reading = Options { writable: false, ..options.clone() };
        let writable = self.image.is_writable || access == Access::Snapshot;
        let options = Options { writable, ..options.clone() };
        let fs = formats::open(device.clone(), &options)?;
        let health = fs.health();
        let mut obstacle = health.read_only.filter(|_| writable);
        if health.unclean && obstacle.is_none() && access != Access::Peek {
            let repair = self.repair_command();
            match unsafe_to_write(device.clone(), &reading) {
                None => self.image.notices.push(format!(
                    "the volume was not cleanly unmounted, but is safe to use; `{repair}` tidies it"
                )),
                Some(fault) => {
                    obstacle = Some(format!(
                        "the volume was not cleanly unmounted and is damaged ({fault}); run `{repair}`"
                    ));
                }
            }
        }
        let Some(why) = obstacle else { return Driver::new(fs, &options) };
        if access == Access::Write {
            return Err(Error::Unsupported(format!("cannot write: {why}")));
        }
        self.image.notices.push(format!("read-only: {why}"));
        drop(fs);
        Driver::new(formats::open(device, &reading)?, &reading)
    }
}

/// The first fault that writing could make worse.
fn unsafe_to_write(device: Arc<dyn Device>, reading: &Options) -> Option<String> {
    let report = match formats::check(device, reading, &Silent) {
        Ok(report) => report,
        Err(error) => return Some(format!("the check failed: {error}")),
    };
    (report.worst == Some(Severity::Unsafe)).then(|| {
        let first = report.findings.iter().find(|found| found.severity == Severity::Unsafe);
        first.map_or("in many places".into(), Finding::to_string)
    })
}
