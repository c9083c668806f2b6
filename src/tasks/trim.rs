//! Zeroing all that a volume does not use, which gives the space back to the host.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::device::{ByteOffset, Device, is_zero};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::formats;
use crate::fs::{Options, Trimmer};
use crate::image::{self, Access, Claim, Settings};

/// The smallest piece that a host gives back.
const PAGE: u64 = 4096;
/// How much is zeroed between two looks at Ctrl-C.
const STEP: u64 = 256 << 20;

pub struct Trimmed {
    /// The image and the partition, safe to print.
    pub name: String,
    /// The unused bytes, which now read as zeros.
    pub bytes: u64,
}

/// Trims every volume of the image, or the one that `settings` choose. All are checked before any
/// is written.
pub fn trim(path: &Path, settings: &Settings, job: &Job<'_>) -> Result<Vec<Trimmed>> {
    let mut claims = image::claim_all(path, settings, Access::Write)?;
    let name_of = |claim: &Claim| match claim.place.number() {
        Some(number) => format!("{}, partition {number}", claim.image.name()),
        None => claim.image.name(),
    };
    let can_trim = |claim: &Claim| {
        formats::family(&*claim.device, &Options::default())
            .is_ok_and(|family| family.trimmer().is_some())
    };
    if claims.iter().any(can_trim) {
        for claim in claims.extract_if(.., |claim| !can_trim(claim)) {
            job.notice(&format!("{}: left alone, as it cannot be trimmed", name_of(&claim)));
        }
    }
    claims.iter().take(1).flat_map(Claim::notices).for_each(|notice| job.notice(&notice));
    let prepare = |claim: &Claim| {
        if let Some(why) = claim.image.survey().why_not_alone(&claim.place) {
            return Err(Error::Invalid(format!("cannot trim: {why}")).about(name_of(claim)));
        }
        let options = claim.image.settings.apply(&Options::default());
        Trim::prepare(claim.device.clone(), &options, &claim.repair_advice(), job)
            .map_err(|error| error.about(name_of(claim)))
    };
    let trims = claims.iter().map(prepare).collect::<Result<Vec<_>>>()?;
    let run = |(trim, claim): (&Trim, &Claim)| {
        let name = name_of(claim);
        let bytes = trim.run(job).map_err(|error| error.about(&name))?;
        Ok(Trimmed { name, bytes })
    };
    trims.iter().zip(&claims).map(run).collect()
}

/// A volume that has been checked. Trimming trusts its record of free space, so any fault stops it.
pub struct Trim {
    device: Arc<dyn Device>,
    options: Options,
    trimmer: &'static dyn Trimmer,
}

impl Trim {
    /// Only reads. `repair` says how to mend the volume.
    pub fn prepare(
        device: Arc<dyn Device>,
        options: &Options,
        repair: &str,
        job: &Job<'_>,
    ) -> Result<Self> {
        let family = formats::family(&*device, options)?;
        let refuse = |why| Error::Unsupported(format!("cannot trim: {why}"));
        let trimmer = family.trimmer();
        let trimmer = trimmer.ok_or_else(|| refuse(format!("this is {}", family.name())))?;
        let reading = Options { writable: false, ..options.clone() };
        let health = family.open(device.clone(), &reading)?.health();
        if let Some(why) = health.read_only {
            return Err(refuse(why));
        }
        let report = family.check(device.clone(), &reading, job.progress)?;
        let fault = match report.findings.first() {
            Some(found) => format!("is not clean ({found})"),
            None if health.unclean || health.needs_recovery => "was not cleanly unmounted".into(),
            None => {
                return Ok(Self {
                    device,
                    options: Options { writable: true, ..reading },
                    trimmer,
                });
            }
        };
        Err(refuse(format!("the volume {fault}; {repair} first")))
    }

    /// Returns how many bytes are unused, once they read as zeros on disk.
    pub fn run(&self, job: &Job<'_>) -> Result<u64> {
        job.progress.begin("trimming", self.device.size());
        let (mut pending, mut total) = (0..0, 0);
        self.trimmer.trim(self.device.clone(), &self.options, &mut |range| {
            total += range.end - range.start;
            // Neighbours are joined, since a container can only free whole clusters of its own.
            if range.start == pending.end {
                pending.end = range.end;
            } else if !range.is_empty() {
                self.erase(std::mem::replace(&mut pending, range), job)?;
            }
            job.proceed()
        })?;
        self.erase(pending, job)?;
        self.device.barrier().map_err(Error::image_write)?;
        Ok(total)
    }

    fn erase(&self, range: Range<ByteOffset>, job: &Job<'_>) -> Result<()> {
        let mut at = range.start;
        while at < range.end {
            let end = range.end.min((at + 1).next_multiple_of(STEP));
            zero_unless_blank(&*self.device, at..end).map_err(Error::image_write)?;
            job.progress.advance(end - at);
            job.proceed()?;
            at = end;
        }
        Ok(())
    }
}

/// Writes nothing where that would gain nothing, so that no image grows by being trimmed.
fn zero_unless_blank(device: &dyn Device, range: Range<ByteOffset>) -> io::Result<()> {
    let len = range.end - range.start;
    if len < PAGE {
        let bytes = &mut [0; PAGE as usize][..len as usize];
        device.read_at(range.start, bytes)?;
        if is_zero(bytes) { Ok(()) } else { device.zero(range.start, len) }
    } else if device.has_data(range.clone())? {
        device.zero(range.start, len)
    } else {
        // What reads as zeros may be preallocated, and in a container may keep its old bytes.
        device.discard(range.start, len)
    }
}
