//! Zeroes the unused space of a volume, which returns that space to the host.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::device::{ByteOffset, Device, is_zero};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::fs::{Options, Trimmer};
use crate::image::{self, Access, ImageTree, LockedVolume, Purpose, Region, Selector, Settings};

/// The smallest range that a host can free.
const PAGE: u64 = 4096;
/// How much is zeroed between two checks for Ctrl-C.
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
    let mut volumes = image::lock_all(path, settings, Access::Write)?;
    let image = volumes[0].image.clone();
    let name_of = |region: &Region| match region.path.is_empty() {
        true => image.name(),
        false => format!("{}, {}", image.name(), image.tree.title(region)),
    };
    let can_trim = |LockedVolume { region, .. }: &LockedVolume| {
        region.read_only.is_none() && region.family().is_some_and(|it| it.trimmer().is_some())
    };
    if volumes.iter().any(can_trim) && settings.selector == Selector::Only {
        volumes.retain(can_trim);
        let trimmed: Vec<&Region> = volumes.iter().map(|volume| &volume.region).collect();
        for region in image.tree.skipped(&trimmed) {
            let (name, content) = (name_of(region), image.tree.summary(region));
            job.notice(&format!("{name}: left alone, as it cannot be trimmed: {content}"));
        }
    }
    image.named_notices().iter().for_each(|notice| job.notice(notice));
    let prepare = |LockedVolume { region, .. }: &LockedVolume| {
        Trim::prepare(&image.tree, region, job).map_err(|error| error.about(name_of(region)))
    };
    let trims = volumes.iter().map(prepare).collect::<Result<Vec<_>>>()?;
    let run = |(trim, volume): (&Trim, &LockedVolume)| {
        let name = name_of(&volume.region);
        let bytes = trim.run(job).map_err(|error| error.about(&name))?;
        Ok(Trimmed { name, bytes })
    };
    let trimmed = trims.iter().zip(&volumes).map(run).collect::<Result<_>>()?;
    for volume in volumes.iter().filter(|volume| image.tree.is_encrypted(&volume.region)) {
        job.notice(&format!(
            "{}: the volume is encrypted, so deleted data was overwritten but no space was given \
             back; space that was never written still reads as noise",
            name_of(&volume.region)
        ));
    }
    let remnants = image.tree.remnants();
    if !remnants.is_empty() {
        job.notice(&format!(
            "{}: deleted files may remain in {}; `platterfs clone` makes a copy without them",
            image.name(),
            remnants.join(" and ")
        ));
    }
    Ok(trimmed)
}

/// A volume that has been checked. Trimming trusts its record of free space, so any fault stops it.
pub struct Trim {
    device: Arc<dyn Device>,
    options: Options,
    trimmer: &'static dyn Trimmer,
}

impl Trim {
    /// Checks the volume, and writes nothing.
    pub fn prepare(tree: &ImageTree, region: &Region, job: &Job<'_>) -> Result<Self> {
        let family = tree.require_family(region)?;
        let unsupported = || Error::Unsupported(format!("cannot trim: this is {}", family.name()));
        let trimmer = family.trimmer().ok_or_else(unsupported)?;
        let options = tree.settings.apply(&Options { writable: true, ..Options::default() });
        tree.approve(region, Purpose::EraseFreeSpace, &options, job.progress)?;
        Ok(Self { device: region.device.clone(), options, trimmer })
    }

    /// Returns how many bytes are unused, once they read as zeros on disk.
    pub fn run(&self, job: &Job<'_>) -> Result<u64> {
        job.progress.begin("trimming", self.device.size());
        let mut pending = 0..0;
        let mut total = 0;
        self.trimmer.trim(self.device.clone(), &self.options, &mut |range| {
            total += range.end - range.start;
            // Adjacent ranges are joined, since a container can only free whole clusters of its own.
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

/// Zeroes a range, but writes nothing if it is blank, so that trimming never enlarges an image.
fn zero_unless_blank(device: &dyn Device, range: Range<ByteOffset>) -> io::Result<()> {
    let len = range.end - range.start;
    if len < PAGE {
        let bytes = &mut [0; PAGE as usize][..len as usize];
        device.read_at(range.start, bytes)?;
        if is_zero(bytes) { Ok(()) } else { device.erase(range.start, len) }
    } else if device.has_data(range.clone())? {
        device.erase(range.start, len)
    } else {
        // A range that reads as zeros may be preallocated, and in a container may keep its old bytes.
        device.discard(range.start, len)
    }
}
