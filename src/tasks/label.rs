//! Changes the label and the UUID of a volume.

use crate::error::Result;
use crate::formats;
use crate::fs::{Options, Relabel};
use crate::image::LockedVolume;

/// `locked` must be open for writing. Returns notices for the user.
pub fn relabel(locked: LockedVolume, change: Relabel<'_>) -> Result<Vec<String>> {
    let device = locked.region.device.clone();
    let name = locked.image.name();
    let options = locked.options(&Options { writable: true, ..Options::default() });
    // Opening it replays its journal, and refuses a volume that is not safe to write.
    let mut volume = locked.open(&options)?;
    let attempt = || {
        let format = volume.driver.view(|fs| fs.describe())?.format;
        volume.driver.close()?;
        formats::maker(format)?.relabel(device, &options, change)
    };
    let notice = attempt().map_err(|error| error.about(&name))?;
    volume.notices.extend(notice.map(|notice| format!("{name}: {notice}")));
    Ok(volume.notices)
}
