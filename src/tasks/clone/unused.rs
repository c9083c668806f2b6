//! Finds the bytes of a disk that a copy can do without. In any doubt, a volume is copied whole.

use std::ops::Range;

use crate::device::ByteOffset;
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::Job;
use crate::fs::Options;
use crate::image::{ImageTree, Purpose, Region, Verdict};

const CACHE: u64 = 8 << 20;

/// The free space of the volumes within `source`, in order and counted from its start.
pub fn find(tree: &ImageTree, source: &Region, job: &Job<'_>) -> Result<Vec<Range<ByteOffset>>> {
    // A volume in a layer that moves or transforms its bytes is copied as a part of that layer.
    let start_in_source = |volume: &Region| match volume.id == source.id {
        true => Some(0),
        false => volume.offset?.checked_sub(source.offset?),
    };
    let volumes = tree.volumes_in(source).into_iter();
    let mut volumes: Vec<_> = volumes.filter_map(|it| Some((start_in_source(it)?, it))).collect();
    volumes.sort_by_key(|(start, _)| *start);
    let mut unused = Vec::new();
    for (start, volume) in volumes {
        job.proceed()?;
        match free_space(tree, volume, job) {
            Ok(free) => {
                let end = (start + volume.device.size()).min(source.device.size());
                let moved = free.into_iter().map(|it| start + it.start..end.min(start + it.end));
                unused.extend(moved.filter(|range| !range.is_empty()));
            }
            // The format keeps no free space, or none that we can find.
            Err(Error::Unsupported(_)) => {}
            Err(why) => job.notice(&format!(
                "{}: {} is copied with its free space: {why}",
                tree.name(),
                tree.title(volume)
            )),
        }
    }
    Ok(unused)
}

fn free_space(tree: &ImageTree, volume: &Region, job: &Job<'_>) -> Result<Vec<Range<ByteOffset>>> {
    let options = tree.settings.apply(&Options { cache_bytes: CACHE, ..Options::default() });
    match tree.judge(volume, Purpose::SkipFreeSpace, &options, job.progress)? {
        Verdict::Fit(_) => Driver::new(tree.file_system(volume, &options)?, &options)?.free_bytes(),
        Verdict::Unfit(why) => Err(Error::Invalid(why)),
    }
}
