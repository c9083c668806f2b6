//! What deleted files leave on exFAT: free clusters, the bytes after the valid part of other files,
//! and their directory entries.

use std::ops::ControlFlow;

use zerocopy::IntoBytes;

use super::dir::walk::heads;
use super::disk::entry::{Entry, Type};
use super::volume::Volume;
use crate::cache::Phase;
use crate::error::Result;
use crate::formats::fat_shared::chain::{Chain, Heap};
use crate::fs::{Erase, FileOffset};

pub fn trim(volume: &Volume, erase: Erase<'_>) -> Result<()> {
    let geometry = &volume.geometry;
    let mut erase_from = |chain: &Chain, valid: u64| {
        let rest = FileOffset(valid)..FileOffset(chain.len() * geometry.cluster_size);
        let mut parts = chain.extents(geometry, rest);
        parts.try_for_each(|(at, part)| erase(at..at + (part.end - part.start)))
    };
    volume.walk(|folder, entries| {
        let mut remains = Vec::new();
        folder.scan(&volume.cache, 0, |slot, entry| {
            let is_before_end = (slot as usize) < entries.len();
            let blank = Entry::new(if is_before_end { entry.kind } else { Type::END });
            remains.extend((!entry.kind.is_in_use() && *entry != blank).then_some((slot, blank)));
            ControlFlow::Continue(())
        })?;
        for (slot, blank) in remains {
            volume.cache.write(folder.position(slot), blank.as_bytes(), Phase::Prepare)?;
        }
        for file in heads(&entries).filter(|head| !head.is_dir()) {
            erase_from(&*volume.whole_chain(file.allocation())?, file.valid_size())?;
        }
        if volume.cache.is_batch_full() { volume.cache.flush() } else { Ok(()) }
    })?;
    volume.cache.flush()?;

    // A formatter leaves in the last clusters of its tables what the disk held before.
    let bitmap = &volume.pool.bitmap;
    erase_from(&bitmap.chain, geometry.bitmap_size())?;
    if let Some((_, upcase)) = volume.root_entry(|entry| entry.kind == Type::UPCASE)? {
        erase_from(&volume.upcase_chain, upcase.size.get())?;
    }
    for zone in bitmap.zones() {
        for run in bitmap.runs(zone, false)? {
            erase(geometry.offset(run.start)..geometry.offset(run.end()))?;
        }
    }
    erase(geometry.table_start + geometry.clusters.end().0 * 4..geometry.heap_start)?;
    erase(geometry.end()..geometry.size.min(volume.cache.device().size()))
}
