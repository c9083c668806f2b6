//! What deleted files leave on FAT: free clusters, the bytes after the end of other files, and
//! their directory entries.

use std::ops::ControlFlow;

use zerocopy::{FromZeros, IntoBytes};

use super::disk::entry::Entry;
use super::table::LONG_WINDOW;
use super::volume::Volume;
use crate::allocator::Record;
use crate::cache::Phase;
use crate::error::Result;
use crate::fs::{Erase, FileOffset};

pub fn trim(volume: &Volume, erase: Erase<'_>) -> Result<()> {
    let geometry = &volume.geometry;
    volume.walk(|dir, entries| {
        let mut remains = Vec::new();
        volume.directory(dir)?.scan(&volume.cache, 0, |_, at, entry| {
            // The first byte says whether the slot is deleted or ends the directory.
            let mut blank = Entry::new_zeroed();
            blank.name[0] = entry.name[0];
            remains.extend((entry.is_free() && *entry != blank).then_some((at, blank)));
            ControlFlow::Continue(())
        })?;
        for (at, blank) in remains {
            volume.cache.write(at, blank.as_bytes(), Phase::Prepare)?;
        }
        for file in entries.iter().filter(|entry| entry.is_node() && !entry.is_dir()) {
            let end = FileOffset(file.len());
            let slack = end..end.next_multiple_of(geometry.cluster_size);
            for (at, part) in volume.whole_chain(file)?.extents(geometry, slack) {
                erase(at..at + (part.end - part.start))?;
            }
        }
        volume.flush_if_full()
    })?;
    volume.cache.flush()?;

    let mut rest = geometry.clusters;
    while rest.len > 0 {
        let zone;
        (zone, rest) = rest.split(LONG_WINDOW);
        for run in volume.table.free_runs(zone)? {
            erase(geometry.offset(run.start)..geometry.offset(run.end()))?;
        }
    }
    erase(geometry.end()..geometry.size.min(volume.cache.device().size()))
}
