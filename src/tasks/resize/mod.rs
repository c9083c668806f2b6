//! Resizes a volume together with its partition and its file.
//!
//! The disk and the partition grow before the volume and shrink after it, so at every moment the
//! volume lies within its partition, and the partition within the disk.

mod partition_change;
mod partition_only;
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
use partition_change::ALIGNMENT;
pub use partition_change::PartitionChange;
use swap::Replacement;

/// The requested size: the partition's if there is one, or else the volume's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Exactly(u64),
    More(u64),
    Least,
    /// The least that leaves this much free.
    LeastPlus(u64),
    /// All the space that there is without making the disk larger.
    Most,
}

#[derive(Clone, Copy)]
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
    /// `None` if only the partition grows.
    pub volume: Option<ResizePlan>,
    pub partition: PartitionChange,
}

/// The work on a volume that we resize.
struct Plan {
    limits: SizeLimits,
    volume: ResizePlan,
    partition: PartitionChange,
    /// The size that the format is asked to fill.
    target: u64,
    resizer: &'static dyn Resizer,
    options: Options,
}

/// Returns what was changed, or in a dry run what would be.
pub fn resize(request: &Request<'_>, job: &Job<'_>) -> Result<Changes> {
    /// How often a volume grows again if it has less free space than was asked for.
    const CORRECTIONS: usize = 3;
    let access = if request.dry_run { Access::Peek } else { Access::Write };
    let about_image = |error: Error| error.about(printable_path(request.image));
    if partition_only::applies(request) {
        return partition_only::grow(request, access, job).map_err(about_image);
    }
    let mut changes = resize_volume(request, access, job)?;
    let Size::LeastPlus(wanted) = request.size else { return Ok(changes) };
    for round in (0..=CORRECTIONS).filter(|_| !request.dry_run) {
        let locked = image::lock(request.image, request.settings, Access::Read)?;
        let space = FreeSpace::of(&locked).map_err(about_image)?;
        drop(locked);
        let missing = wanted.saturating_sub(space.available);
        if missing == 0 {
            break;
        } else if round == CORRECTIONS {
            let [has, wanted] = [space.available, wanted].map(human_size);
            let text =
                format!("it has only {has} free, and not {wanted}: add more with `--size +SIZE`");
            return Err(about_image(Error::Invalid(text)));
        }
        let size = Size::More(space.size_for(missing, 0).next_multiple_of(ALIGNMENT));
        let again = resize_volume(&Request { size, ..*request }, access, job)?;
        changes.volume = again.volume;
        changes.partition.size = again.partition.size;
        changes.partition.new_disk_size = again.partition.new_disk_size;
    }
    Ok(changes)
}

fn resize_volume(request: &Request<'_>, access: Access, job: &Job<'_>) -> Result<Changes> {
    let mut locked = image::lock(request.image, request.settings, access)?;
    let mut attempt = || -> Result<Changes> {
        if !request.dry_run {
            locked.image.lock_everything()?;
            locked.region = locked.image.tree.volume(&request.settings.selector)?;
        }
        locked.image.named_notices().iter().for_each(|notice| job.notice(notice));
        let mut plan = plan(&locked, request, job)?;
        plan.volume.warning.iter().for_each(|warning| job.notice(warning));
        if !request.dry_run {
            apply(request.image, &locked, &mut plan, job)?;
            plan.partition.tell_of_kernel(&locked.image, job);
        }
        Ok(Changes { limits: plan.limits, volume: Some(plan.volume), partition: plan.partition })
    };
    attempt().map_err(|error| error.about(printable_path(request.image)))
}

/// The free space of a volume, in bytes.
struct FreeSpace {
    /// What any user may fill, as `df` shows it.
    available: u64,
    reserved: u64,
    /// All clusters, used or not.
    total: u64,
}

impl FreeSpace {
    fn of(locked: &LockedVolume) -> Result<Self> {
        let fs = locked.image.tree.file_system(&locked.region, &Options::default())?;
        let usage = fs.usage()?;
        let bytes = |clusters: u64| clusters.saturating_mul(fs.capabilities().cluster_size.into());
        Ok(Self {
            available: bytes(usage.available),
            reserved: bytes(usage.free.saturating_sub(usage.available)),
            total: bytes(usage.clusters).max(1),
        })
    }

    /// An estimate of the size that adds `wanted` of available space to `full` bytes that have none,
    /// not even the reserved share.
    fn size_for(&self, wanted: u64, full: u64) -> u64 {
        /// The share of new space that goes to tables, as a divisor.
        const TABLES: u64 = 32;
        let usable = self.total.saturating_sub(self.reserved).max(self.total.div_ceil(2));
        let plain = u128::from(full) + u128::from(wanted) + u128::from(wanted / TABLES);
        (plain * u128::from(self.total) / u128::from(usable)).min(1 << 62) as u64
    }
}

/// Checks the volume, and works out what to do. Writes nothing.
fn plan(locked: &LockedVolume, request: &Request<'_>, job: &Job<'_>) -> Result<Plan> {
    let options = locked.options(&Options { use_reserve: true, ..Options::default() });
    let family = locked.image.tree.require_family(&locked.region)?;
    let unsupported = || Error::Unsupported(format!("{} volumes cannot be resized", family.name()));
    let resizer = family.resizer().ok_or_else(unsupported)?;
    locked.approve(Purpose::Resize, job.progress)?;
    job.proceed()?;
    let limits = resizer.limits(locked.region.device.clone(), &options)?;
    let size = match request.size {
        Size::LeastPlus(free) => {
            let estimate = FreeSpace::of(locked)?.size_for(free, limits.least);
            Size::Exactly(estimate.next_multiple_of(ALIGNMENT))
        }
        other => other,
    };
    let partition = PartitionChange::of_region(&locked.image.tree, &locked.region, limits, size)?;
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
    Ok(Plan { limits, volume, partition, target, resizer, options })
}

/// The whole image must be locked. `path` leads to it.
fn apply(path: &Path, locked: &LockedVolume, plan: &mut Plan, job: &Job<'_>) -> Result<()> {
    let Plan { limits, ref volume, ref mut partition, target, resizer, ref options } = *plan;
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
