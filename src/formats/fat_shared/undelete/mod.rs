//! Deleted files of FAT and exFAT.
//!
//! Deleting a name marks its slots and frees its clusters. The search reads every directory in use,
//! and every free cluster that looks like a part of a directory. `directories` puts those together,
//! and `files` works out which clusters each deleted file had.

mod directories;
mod files;

use zerocopy::{FromZeros, IntoBytes};

use super::SLOT;
use super::chain::Chain;
use super::codec::{Codec, Layout, RawEntryOf, Variant};
use super::pool::zones;
use super::volume::Volume;
use crate::allocator::{Cluster, Record, Run, runs};
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::Result;
use crate::fs::{Remains, Search, Undelete};

/// A name that was found in the slots of a directory.
pub struct FoundName<F: Variant> {
    pub name: String,
    pub entry: F::Entry,
    /// Whether its slots are marked as deleted.
    pub is_marked: bool,
    /// The reason why the entry may be wrong.
    pub doubt: Option<&'static str>,
}

/// The role of a cluster whose first slots look like those of a directory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DirectoryPart {
    /// The first cluster of a directory, by its `.` and `..` entries.
    First { parent: Cluster },
    /// A later cluster, or any cluster if the format has no such entries.
    Other,
}

/// Reading deleted entries.
pub trait DeletedEntries<F: Variant> {
    /// The names in consecutive slots, deleted or not.
    fn found_names(&self, slots: &[RawEntryOf<F>]) -> Vec<FoundName<F>>;

    /// Judges the first sector of a free cluster.
    fn directory_part(&self, cluster: Cluster, slots: &[RawEntryOf<F>]) -> Option<DirectoryPart>;

    /// Whether a deleted entry may have lost the high word of its first cluster.
    fn may_lose_high_word(&self) -> bool {
        false
    }
}

/// A volume, with its free clusters.
struct Scene<'a, F: Variant> {
    volume: &'a Volume<F>,
    free: Vec<Run>,
}

impl<F: Variant> Scene<'_, F> {
    fn is_free(&self, cluster: Cluster) -> bool {
        runs::touches(&self.free, Run::new(cluster, 1))
    }

    /// The free clusters from `first` on, in order.
    fn free_from(&self, first: Cluster) -> impl Iterator<Item = Run> {
        let end = self.volume.geometry.clusters().end();
        runs::within(&self.free, Run::between(first.min(end), end))
    }

    fn read_slots(&self, at: ByteOffset, bytes: u64) -> Result<Vec<RawEntryOf<F>>> {
        let mut slots = vec![RawEntryOf::<F>::new_zeroed(); (bytes / SLOT) as usize];
        self.volume.cache.read_data(at, slots.as_mut_bytes())?;
        Ok(slots)
    }

    fn read_chain(&self, chain: &Chain) -> Result<Vec<RawEntryOf<F>>> {
        let mut slots = Vec::new();
        for bytes in chain.runs().map(|run| self.volume.geometry.bytes_of(run)) {
            slots.extend(self.read_slots(bytes.start, bytes.end - bytes.start)?);
        }
        Ok(slots)
    }
}

impl<F: Variant> Undelete for Volume<F>
where
    Self: Codec<F>,
{
    fn find_deleted<'a>(&'a self, remains: &mut Remains<'a>, search: &Search<'_>) -> Result<()> {
        find_deleted(self, remains, search)
    }

    fn volume_cache(&self) -> &Cache {
        &self.cache
    }
}

fn find_deleted<F: Variant>(
    volume: &Volume<F>,
    remains: &mut Remains<'_>,
    search: &Search<'_>,
) -> Result<()>
where
    Volume<F>: Codec<F>,
{
    let geometry = &volume.geometry;
    let present = Run::between(
        geometry.clusters().start,
        geometry.cluster_at(volume.cache.device().size()).min(geometry.clusters().end()),
    );
    let mut free = Vec::new();
    for zone in zones::<F::FreeMap>(present) {
        volume.pool.map.free_runs(zone)?.into_iter().for_each(|run| run.append_to(&mut free));
    }
    remains.free = free.iter().map(|run| geometry.bytes_of(*run)).collect();
    remains.pads_with_zeros = true;
    let scene = Scene { volume, free };
    let found = directories::gather(&scene, remains, search)?;
    search.progress.begin("locating deleted files", found.len() as u64);
    for listing in &found {
        search.advance(1)?;
        files::add_files(&scene, listing, remains)?;
    }
    Ok(())
}
