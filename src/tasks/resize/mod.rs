//! Resizes a volume together with its partition and its file.
//!
//! What surrounds the volume grows before it and shrinks after it, so at every moment the volume
//! lies within its partition, and the partition within the disk.

mod frame;
mod swap;

use std::path::Path;
use std::sync::Arc;

use super::defrag;
use crate::device::{Device, Window};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::Job;
use crate::formats;
use crate::fs::{Options, ResizePlan, Resizer, SizeLimits};
use crate::image::{Access, Claim, Image};
use crate::text::human_size;
pub use frame::Frame;
use swap::Replacement;

/// The size that the user asks for: of the partition if there is one, and else of the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Exactly(u64),
    More(u64),
    Least,
    /// All the room that there is without making the disk larger.
    Most,
}

pub struct Plan {
    pub limits: SizeLimits,
    pub volume: ResizePlan,
    pub frame: Frame,
    /// What the format is asked to fill.
    target: u64,
    resizer: &'static dyn Resizer,
    options: Options,
}

fn require_sound(claim: &Claim, options: &Options, job: &Job<'_>) -> Result<()> {
    let report = formats::check(claim.device.clone(), options, job.progress)?;
    let health = || formats::open(claim.device.clone(), options).map(|fs| fs.health());
    let fault = match defrag::obstacle(&report) {
        Some(damage) => format!("is damaged ({damage})"),
        None if health()?.unclean => "was not cleanly unmounted".into(),
        None => return Ok(()),
    };
    Err(Error::Invalid(format!("the volume {fault}: {} first", claim.repair_advice())))
}

/// Checks the volume, and works out what to do. Writes nothing.
pub fn plan(claim: &Claim, size: Size, job: &Job<'_>) -> Result<Plan> {
    let options = claim.image.settings.apply(&Options { use_reserve: true, ..Options::default() });
    let family = formats::family(&*claim.device, &options)?;
    let unsupported = || Error::Unsupported(format!("{} volumes cannot be resized", family.name()));
    let resizer = family.resizer().ok_or_else(unsupported)?;
    require_sound(claim, &options, job)?;
    job.proceed()?;
    let limits = resizer.limits(claim.device.clone(), &options)?;
    let frame = Frame::plan(&claim.image, &claim.place, limits, size)?;
    if frame.size < limits.least {
        return Err(Error::Invalid(format!(
            "{} is too small: the volume needs {} ({} bytes) for what it holds",
            human_size(frame.size),
            human_size(limits.least),
            limits.least
        )));
    } else if frame.size > limits.most && size != Size::Most {
        return Err(Error::Invalid(format!(
            "{} is too large: this volume can grow to {} ({} bytes), and for more its files must \
             be copied into a new one",
            human_size(frame.size),
            human_size(limits.most),
            limits.most
        )));
    }
    let target = frame.size.min(limits.most);
    let volume = resizer.plan(claim.device.clone(), &options, target)?;
    if let Some(why) = &volume.needs_copy {
        swap::require_replaceable(&claim.image, why)?;
    }
    Ok(Plan { limits, volume, frame, target, resizer, options })
}

/// The whole image must be locked. `path` leads to it.
pub fn run(path: &Path, claim: &Claim, plan: Plan, job: &Job<'_>) -> Result<()> {
    let Plan { limits, volume, mut frame, target, resizer, options } = plan;
    let writing = Options { writable: true, ..options };
    // Replays a journal, and frees what the last user left open.
    Driver::new(formats::open(claim.device.clone(), &writing)?, &writing)?.close()?;
    let (start, proceed) = (claim.place.start, || job.proceed());
    let window = |disk: &Arc<dyn Device>| -> Arc<dyn Device> {
        Arc::new(Window::new(disk.clone(), start, limits.current.max(target)))
    };
    if volume.needs_copy.is_none() {
        let disk = &claim.image.device;
        return frame.around(&**disk, || {
            resizer.resize(window(disk), &writing, target, job.progress, &proceed)
        });
    }
    let skipped = (!resizer.copy_needs_content()).then_some(start..start + limits.current);
    let replacement = Replacement::copy(path, &claim.image, skipped, job)?;
    let copy = Image::open(replacement.path(), Access::Write, &claim.image.settings)?;
    frame.around(&*copy.device, || {
        let (original, copy) = (claim.device.clone(), window(&copy.device));
        resizer.resize_into(original, copy, &writing, target, job.progress, &proceed)
    })?;
    drop(copy);
    job.proceed()?;
    replacement.swap_in()
}
