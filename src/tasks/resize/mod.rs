//! Resizes a volume together with its partition and its file.
//!
//! The disk and the partition grow before the volume and shrink after it, so at every moment the
//! volume lies within its partition, and the partition within the disk.

mod partition_change;
mod swap;

use std::path::Path;
use std::sync::Arc;

use crate::device::{Device, Window};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::Job;
use crate::fs::{Options, ResizePlan, Resizer, SizeLimits};
use crate::image::{self, Access, Image, LockedVolume, Purpose, Settings};
use crate::text::{human_size, printable_path};
pub use partition_change::PartitionChange;
use swap::Replacement;

/// The requested size: the partition's if there is one, or else the volume's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Exactly(u64),
    More(u64),
    Least,
    /// All the space that there is without making the disk larger.
    Most,
}

pub struct Request<'a> {
    pub image: &'a Path,
    pub settings: &'a Settings,
    pub size: Size,
    /// Whether data after the volume may be overwritten or cut off.
    pub force: bool,
    pub dry_run: bool,
}

/// Everything that a resize changes.
pub struct Changes {
    pub limits: SizeLimits,
    pub volume: ResizePlan,
    pub partition: PartitionChange,
    /// The size that the format is asked to fill.
    target: u64,
    resizer: &'static dyn Resizer,
    options: Options,
}

/// Returns what was changed, or in a dry run what would be.
pub fn resize(request: &Request<'_>, job: &Job<'_>) -> Result<Changes> {
    let access = if request.dry_run { Access::Peek } else { Access::Write };
    let mut locked = image::lock(request.image, request.settings, access)?;
    let mut attempt = || -> Result<Changes> {
        if !request.dry_run {
            locked.image.lock_everything()?;
            locked.region = locked.image.tree.volume(&request.settings.selector)?;
        }
        locked.image.named_notices().iter().for_each(|notice| job.notice(notice));
        let mut changes = plan(&locked, request, job)?;
        changes.volume.warning.iter().for_each(|warning| job.notice(warning));
        if !request.dry_run {
            apply(request.image, &locked, &mut changes, job)?;
            let PartitionChange { partition, size, .. } = changes.partition;
            if partition.is_some_and(|(_, old)| old != size) && locked.image.is_device() {
                job.notice("the kernel may still have the old partition table: run `partprobe`");
            }
        }
        Ok(changes)
    };
    attempt().map_err(|error| error.about(printable_path(request.image)))
}

fn plan_partition(
    locked: &LockedVolume,
    limits: SizeLimits,
    size: Size,
) -> Result<PartitionChange> {
    let LockedVolume { image, region } = locked;
    let tree = &image.tree;
    let disk = &*image.device();
    let is_on_disk = region.path.is_empty() || region.number().is_some();
    match (tree.table(), region.number(), region.offset.filter(|_| is_on_disk)) {
        (_, _, None) => Err(Error::Unsupported(format!(
            "{} lies in {}, which platterfs cannot resize: use that layer's own tools",
            tree.title(region),
            tree.layer_around(region)
        ))),
        (None, _, Some(start)) => PartitionChange::without_table(disk, start, limits, size),
        (Some(table), Some(number), _) => {
            tree.guess_in_table(region).map_or(Ok(()), |guess| Err(Error::Invalid(guess)))?;
            PartitionChange::in_table(disk, table, number, limits, size)
        }
        (Some(_), None, _) => {
            Err(tree.listing("the disk has a partition table, and this volume is not in it"))
        }
    }
}

/// Checks the volume, and works out what to do. Writes nothing.
fn plan(locked: &LockedVolume, request: &Request<'_>, job: &Job<'_>) -> Result<Changes> {
    let options = locked.options(&Options { use_reserve: true, ..Options::default() });
    let family = locked.image.tree.require_family(&locked.region)?;
    let unsupported = || Error::Unsupported(format!("{} volumes cannot be resized", family.name()));
    let resizer = family.resizer().ok_or_else(unsupported)?;
    locked.approve(Purpose::Resize, job.progress)?;
    job.proceed()?;
    let limits = resizer.limits(locked.region.device.clone(), &options)?;
    let partition = plan_partition(locked, limits, request.size)?;
    if partition.size < limits.least {
        return Err(Error::Invalid(format!(
            "{} is too small: the volume needs {} ({} bytes) for its files; `--size min` chooses that",
            human_size(partition.size),
            human_size(limits.least),
            limits.least
        )));
    } else if partition.size > limits.most && request.size != Size::Most {
        return Err(Error::Invalid(format!(
            "{} is too large: this volume can grow to {} ({} bytes), so for more, copy its files \
             into a new volume",
            human_size(partition.size),
            human_size(limits.most),
            limits.most
        )));
    }
    locked
        .image
        .approve_resize(&partition.ranges(limits.current), request.force, &|| job.proceed())?;
    let target = partition.size.min(limits.most);
    let volume = resizer.plan(locked.region.device.clone(), &options, target)?;
    if let Some(why) = &volume.needs_copy {
        swap::require_replaceable(&locked.image, why)?;
    }
    Ok(Changes { limits, volume, partition, target, resizer, options })
}

/// The whole image must be locked. `path` leads to it.
fn apply(path: &Path, locked: &LockedVolume, changes: &mut Changes, job: &Job<'_>) -> Result<()> {
    let Changes { limits, ref volume, ref mut partition, target, resizer, ref options } = *changes;
    let writing = Options { writable: true, ..options.clone() };
    // Opening for writing frees the orphans that the last user left.
    let family = locked.image.tree.require_family(&locked.region)?;
    Driver::new(family.open(locked.region.device.clone(), &writing)?, &writing)?.close()?;
    let proceed = || job.proceed();
    let start = partition.start;
    let larger_size = limits.current.max(target);
    let window = |disk: &Arc<dyn Device>| Arc::new(Window::new(disk.clone(), start, larger_size));
    let vacated = partition.vacated(limits.current, volume.size);
    // Old copies of moved files would later pass for someone else's data.
    let erase_vacated = |disk: &dyn Device| {
        let len = vacated.end.saturating_sub(vacated.start);
        let erased = match len {
            0 => Ok(()),
            // Writing zeros to a card would take as long as filling it.
            _ if locked.image.is_device() => disk.discard(vacated.start, len),
            _ => disk.zero(vacated.start, len),
        };
        erased.and_then(|()| disk.barrier()).map_err(Error::image_write)
    };
    if volume.needs_copy.is_none() {
        let disk = &locked.image.device();
        let touched = partition.touched(limits.current);
        return locked.image.while_resizing(touched, || {
            partition.around(&**disk, || {
                resizer.resize(window(disk), &writing, target, job.progress, &proceed)?;
                erase_vacated(&**disk)
            })
        });
    }
    let skipped = (!resizer.copy_needs_content()).then_some(start..start + limits.current);
    let replacement = Replacement::copy(path, &locked.image, skipped, job)?;
    let copy = Image::open(replacement.path(), Access::Write, locked.image.settings())?;
    // The same ranges of the original have been approved.
    copy.approve_resize(&partition.ranges(limits.current), true, &proceed)?;
    partition.around(&*copy.device(), || {
        let original = locked.region.device.clone();
        resizer.resize_into(
            original,
            window(&copy.device()),
            &writing,
            target,
            job.progress,
            &proceed,
        )?;
        erase_vacated(&*copy.device())
    })?;
    drop(copy);
    job.proceed()?;
    replacement.swap_in()
}
