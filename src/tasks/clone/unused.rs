//! Finds the bytes of a disk that a copy can do without. In any doubt, a volume is copied whole.

use std::ops::Range;

use crate::device::ByteOffset;
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::Job;
use crate::formats;
use crate::fs::{Options, Severity};
use crate::image::{Disk, Image, Place};

const CACHE: u64 = 8 << 20;

/// The free space within `wanted`, in order and counted from its start.
pub fn find(
    image: &Image,
    disk: &Disk,
    wanted: Range<ByteOffset>,
    job: &Job<'_>,
) -> Result<Vec<Range<ByteOffset>>> {
    let options = image.settings.apply(&Options { cache_bytes: CACHE, ..Options::default() });
    let mut volumes = disk.volumes();
    volumes.retain(|place| wanted.contains(&place.start));
    volumes.sort_by_key(|place| place.start);
    let mut unused = Vec::new();
    for place in volumes {
        job.proceed()?;
        let free = match disk.why_not_alone(place) {
            Some(why) => Err(Error::Invalid(why.into())),
            None => free_space(disk, place, &options, job),
        };
        match free {
            Ok(free) => {
                let (start, end) =
                    (place.start - wanted.start, place.end().min(wanted.end) - wanted.start);
                let moved =
                    free.into_iter().map(|range| start + range.start..end.min(start + range.end));
                unused.extend(moved.filter(|range| !range.is_empty()));
            }
            // The format keeps no free space, or none that we can find.
            Err(Error::Unsupported(_)) => {}
            Err(why) => {
                let which =
                    place.number().map_or("the volume".into(), |n| format!("partition {n}"));
                job.notice(&format!(
                    "{}: {which} is copied with its free space: {why}",
                    image.name()
                ));
            }
        }
    }
    Ok(unused)
}

fn free_space(
    disk: &Disk,
    place: &Place,
    options: &Options,
    job: &Job<'_>,
) -> Result<Vec<Range<ByteOffset>>> {
    let fs = formats::open(disk.device(place), options)?;
    let health = fs.health();
    if health.unclean || health.needs_recovery {
        return Err(Error::Invalid("it was not cleanly unmounted".into()));
    }
    // A cluster in use may be listed as free, and only a check shows that.
    if formats::check(disk.device(place), options, job.progress)?.worst == Some(Severity::Unsafe) {
        return Err(Error::Invalid("it is damaged".into()));
    }
    Driver::new(fs, options)?.free_bytes()
}
