//! Finds the bytes of a disk that a copy can do without. In any doubt, a volume is copied whole.

use std::ops::Range;

use crate::allocator::runs;
use crate::device::ByteOffset;
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::Job;
use crate::fs::Options;
use crate::image::{ImageTree, Purpose, Region, Verdict};
use crate::tasks::layout_map::LayoutMap;

const CACHE: u64 = 8 << 20;

/// The free space and the bad clusters of the volumes within `source`, in order and counted from its start.
pub fn find(tree: &ImageTree, source: &Region, job: &Job<'_>) -> Result<Vec<Range<ByteOffset>>> {
    // A volume in a layer that moves or transforms its bytes is copied as a part of that layer.
    let start_in_source = |volume: &Region| tree.offset_within(volume, source);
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
    Ok(joined(unused))
}

/// Sorts ranges, and joins those that touch or overlap.
pub fn joined(mut ranges: Vec<Range<ByteOffset>>) -> Vec<Range<ByteOffset>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, previous| {
        let touches = next.start <= previous.end;
        if touches {
            previous.end = previous.end.max(next.end);
        }
        touches
    });
    ranges
}

fn free_space(tree: &ImageTree, volume: &Region, job: &Job<'_>) -> Result<Vec<Range<ByteOffset>>> {
    let options = tree.settings.apply(&Options { cache_bytes: CACHE, ..Options::default() });
    match tree.judge(volume, Purpose::SkipFreeSpace, &options, job.progress)? {
        Verdict::Fit(_) => {
            let driver = Driver::new(tree.file_system(volume, &options)?, &options)?;
            Ok([driver.free_bytes()?, unowned_bad_clusters(&driver, job)?].concat())
        }
        Verdict::Unfit(why) => Err(Error::Invalid(why)),
    }
}

/// The clusters that are marked bad, and that no file has. On exFAT the FAT entries of a contiguous
/// file mean nothing, so a mark may be stale.
fn unowned_bad_clusters(driver: &Driver, job: &Job<'_>) -> Result<Vec<Range<ByteOffset>>> {
    let bad = driver.bad_clusters()?;
    if bad.is_empty() {
        return Ok(Vec::new());
    }
    let LayoutMap { owners, fault: None, .. } = LayoutMap::read(driver, job)? else {
        return Ok(Vec::new());
    };
    let owned = runs::union(owners.iter().flat_map(|file| &file.pieces).map(|piece| piece.run));
    let places = driver.cluster_places()?;
    Ok(runs::difference(&bad, &owned).into_iter().map(|run| places.bytes(run)).collect())
}
