//! Checks a volume, and repairs it if asked.

use crate::error::Result;
use crate::fs::{Options, Progress, Report};
use crate::image::{LockedVolume, Purpose};

/// Repairs the volume if `options.writable`. `notify` is given anything that the user should know.
pub fn check(
    volume: &LockedVolume,
    options: &Options,
    progress: &dyn Progress,
    notify: &dyn Fn(&str),
) -> Result<Report> {
    let tree = &volume.image.tree;
    let family = tree.require_family(&volume.region)?;
    // A format without a check says so itself, which is the better message.
    if options.writable && family.has_check() {
        volume.approve(Purpose::Repair, progress)?;
    } else if let Some(contest) = tree.contest(&volume.region) {
        notify(&contest);
    }
    family.check(volume.region.device.clone(), &volume.options(options), progress)
}
