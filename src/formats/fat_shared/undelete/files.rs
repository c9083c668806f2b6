//! The clusters that a deleted file had.
//!
//! FAT keeps only the first cluster and the size. exFAT also keeps whether the file was contiguous,
//! and most of its drivers leave the chain of a fragmented file in the FAT.

use std::cmp::Reverse;

use super::directories::Listing;
use super::{DeletedEntries, FoundName, Scene};
use crate::allocator::{Cluster, Run};
use crate::device::{SECTOR, is_zero};
use crate::error::Result;
use crate::formats::fat_shared::chain::{Allocation, Ending};
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::volume::Volume;
use crate::fs::{DeletedFile, DirectoryKey, OldContent, OldName, Remains, StoredRange};

/// The number of clusters that the low word of a FAT32 entry can address.
const LOW_WORD: u64 = 1 << 16;

const STEPS_OVER: &str = "its chain is lost; the free clusters after its first one were taken";
const HIGH_WORD: &str = "the high word of its first cluster may have been cleared";

/// The stored first cluster, and then those that differ from it in the high word, if Windows may
/// have cleared that.
pub fn first_cluster_candidates<F: Variant>(
    volume: &Volume<F>,
    stored: Cluster,
) -> impl Iterator<Item = Cluster>
where
    Volume<F>: DeletedEntries<F>,
{
    let all = volume.geometry.clusters();
    let may_be_cleared = volume.may_lose_high_word() && stored.0 < LOW_WORD;
    let end = if may_be_cleared { all.end().0 } else { stored.0 + 1 };
    (stored.0..end).step_by(LOW_WORD as usize).map(Cluster).filter(move |it| all.contains(*it))
}

pub fn add_files<F: Variant>(
    scene: &Scene<'_, F>,
    listing: &Listing<F>,
    remains: &mut Remains<'_>,
) -> Result<()>
where
    Volume<F>: Codec<F>,
{
    let volume = scene.volume;
    let has_high_word = |found: &FoundName<F>| volume.allocation(&found.entry).first.0 >= LOW_WORD;
    let keeps_high_words =
        listing.files.iter().any(|found| found.is_marked && has_high_word(found));
    for found in &listing.files {
        let allocation = volume.allocation(&found.entry);
        let stored = allocation.first;
        let mut add = |first: Cluster, doubt: Option<&'static str>| {
            let mut file = locate(scene, listing.first, found, Allocation { first, ..allocation });
            file.doubt = doubt.or(file.doubt);
            remains.add_file(file)
        };
        let is_certain = keeps_high_words || !found.is_marked || allocation.size == 0;
        match (!is_certain).then(|| best_other_start(scene, listing.first, found)).flatten() {
            None => add(stored, None)?,
            Some((other, is_better)) => {
                if is_better {
                    add(other, Some(HIGH_WORD))?;
                }
                if scene.is_free(stored) || !is_better {
                    add(stored, Some(HIGH_WORD))?;
                }
            }
        }
    }
    Ok(())
}

/// The likeliest start with a high word, and whether it is likelier than the stored one. A start is
/// likely if its bytes fit the name's extension, and then if it lies near its directory.
fn best_other_start<F: Variant>(
    scene: &Scene<'_, F>,
    directory: Cluster,
    found: &FoundName<F>,
) -> Option<(Cluster, bool)>
where
    Volume<F>: Codec<F>,
{
    let volume = scene.volume;
    let stored = volume.allocation(&found.entry).first;
    let extension = found.name.rsplit('.').next().unwrap_or_default().to_ascii_lowercase();
    let extension = if extension == "jpeg" { "jpg" } else { &extension };
    let likelihood = |cluster: Cluster| {
        let mut head = [0; SECTOR];
        scene.is_free(cluster).then_some(())?;
        volume.cache.read_data(volume.geometry.offset(cluster), &mut head).ok()?;
        let fits = infer::is(&head, extension);
        (!is_zero(&head)).then_some((fits, Reverse(cluster.0.abs_diff(directory.0))))
    };
    let others = first_cluster_candidates(volume, stored).filter(|cluster| *cluster != stored);
    let (best, other) = others.filter_map(|it| Some((likelihood(it)?, it))).max()?;
    match likelihood(stored) {
        Some((true, _)) if !best.0 => None,
        own => Some((other, own < Some(best))),
    }
}

fn locate<F: Variant>(
    scene: &Scene<'_, F>,
    directory: Cluster,
    found: &FoundName<F>,
    allocation: Allocation,
) -> DeletedFile<'static>
where
    Volume<F>: Codec<F>,
{
    let volume = scene.volume;
    let geometry = &volume.geometry;
    let name = OldName { parent: Some(DirectoryKey(directory.0)), name: found.name.clone().into() };
    let modified = Some(volume.times(&found.entry).modified);
    let mut file = DeletedFile::new(name, allocation.size, modified);
    file.doubt = found.doubt;
    let len = geometry.clusters_for(allocation.size);
    if len == 0 {
        return file;
    } else if !geometry.clusters().contains(allocation.first) || len > geometry.clusters().len {
        let content = OldContent::Lost("its entry no longer says where its data was");
        return DeletedFile { content, ..file };
    }
    // On FAT, a chain that starts at a free cluster cannot be the file's own.
    let chain = F::HAS_CONTIGUOUS_FILES.then(|| volume.table.chain(allocation).ok()).flatten();
    let runs: Vec<Run> = match chain.filter(|it| it.len() == len && it.ending == Ending::Proper) {
        Some(chain) => chain.runs().collect(),
        None => {
            let runs = guess_runs(scene, allocation.first, len);
            let is_one_run = matches!(runs[..], [only] if only.len == len);
            // An exFAT file that had a chain was probably fragmented.
            if !is_one_run || F::HAS_CONTIGUOUS_FILES && len > 1 {
                file.doubt = Some(STEPS_OVER);
            }
            runs
        }
    };
    let mut offset = 0;
    for bytes in runs.into_iter().map(|run| geometry.bytes_of(run)) {
        let len = bytes.end - bytes.start;
        file.add_extent(StoredRange { offset, at: bytes.start, len }, found.entry.valid_size());
        offset += len;
    }
    file
}

/// Up to `len` free clusters from `first` on. If `first` is in use again, the file is taken to have
/// been contiguous.
fn guess_runs<F: Variant>(scene: &Scene<'_, F>, first: Cluster, len: u64) -> Vec<Run> {
    let all = scene.volume.geometry.clusters();
    if !scene.is_free(first) {
        return Run::new(first, len).overlap(all).into_iter().collect();
    }
    // Drivers continue at the start of the volume when they reach its end.
    let wrapped =
        scene.free_from(all.start).map_while(|run| run.overlap(Run::between(all.start, first)));
    let mut missing = len;
    let taken = scene.free_from(first).chain(wrapped).map_while(|run| {
        let part = run.split(missing).0;
        missing -= part.len;
        (part.len > 0).then_some(part)
    });
    taken.collect()
}
