//! An open FAT or exFAT volume, and the changes of its open batch that later calls must wait for.
//!
//! The cache orders changes by phase, and sees no dependency between different bytes. A call that
//! needs an earlier change of a late phase to reach the disk first must seal the batch.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::Slot;
use super::chain::Chain;
use super::codec::{Codec, Header, Layout, Variant};
use super::directory::Directory;
use super::ids::Ids;
use super::index::{Index, Key};
use super::memo::Memo;
use super::pool::Pool;
use super::table::Table;
use crate::allocator::Cluster;
use crate::cache::{Cache, Epoch};
use crate::device::Device;
use crate::error::Result;
use crate::fs::{Health, Options};
use crate::text::human_size;

pub struct Volume<F: Variant> {
    /// The state that only this format has.
    pub format: F,
    pub cache: Arc<Cache>,
    pub geometry: F::Geometry,
    pub table: Table<F::Geometry>,
    pub pool: Pool<F::FreeMap>,
    pub ids: Ids<F::Entry>,
    pub pending: Pending,
    /// The chains of files, except contiguous ones that are not in the FAT.
    pub chains: Memo<Chain>,
    pub directories: Memo<Directory<F::Geometry>>,
    pub indexes: Memo<Index>,
    pub health: Health,
    pub options: Options,
}

/// The changes of the open batch that reach the disk in a late phase.
#[derive(Default)]
pub struct Pending {
    epoch: Epoch,
    /// By directory, the slots of names that were renamed. They stay on disk until the new names
    /// are there.
    pub vacated: FxHashMap<Cluster, Vec<Range<Slot>>>,
    pub vacated_keys: FxHashSet<(Cluster, Key)>,
    /// The first clusters of chains that were shortened or relinked.
    pub relinked: FxHashSet<Cluster>,
}

pub fn new_cache(device: Arc<dyn Device>, layout: &impl Layout, options: &Options) -> Arc<Cache> {
    let unit_size = layout.unit_size() as usize;
    Arc::new(Cache::new(device, unit_size, layout.heap_start(), options.cache_bytes))
}

/// Turns damage into `None`. Other errors stay errors.
pub fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    result.map(Some).or_else(|error| if error.is_damage() { Ok(None) } else { Err(error) })
}

impl<F: Variant> Volume<F> {
    /// `root` stands in for the entry that the root directory does not have.
    pub fn new(
        format: F,
        cache: Arc<Cache>,
        table: Table<F::Geometry>,
        free_map: F::FreeMap,
        root: F::Entry,
        options: &Options,
    ) -> Self {
        let geometry = table.geometry;
        Self {
            pool: Pool::new(free_map, cache.clone(), options.policy, geometry.clusters()),
            ids: Ids::new(root, geometry.end()),
            pending: Pending::default(),
            chains: Memo::new(32 << 20),
            directories: Memo::new(4 << 20),
            indexes: Memo::new(64 << 20),
            health: Health::default(),
            options: options.clone(),
            format,
            cache,
            geometry,
            table,
        }
    }

    pub fn is_truncated(&self) -> bool {
        self.cache.device().size() < self.geometry.end()
    }

    /// The message for a volume of `size` bytes whose last clusters are missing, if they are.
    pub fn truncation(&self, size: u64) -> Option<String> {
        let present = self.cache.device().size();
        self.is_truncated().then(|| {
            format!(
                "the volume is truncated: the boot sector gives it {size} bytes, but its partition \
                 or image ends {} earlier; enlarge the partition (`sfdisk -N`), or if the image \
                 was cut short, copy it again or extend it (`truncate`)",
                human_size(size - present)
            )
        })
    }

    /// Keeps the cache within its bound during long work.
    pub fn flush_if_full(&self) -> Result<()> {
        if self.cache.is_batch_full() { self.cache.flush() } else { Ok(()) }
    }

    /// The pending changes of the open batch. Slots that an earlier batch vacated become free here.
    pub fn pending(&mut self) -> &mut Pending {
        let epoch = self.cache.epoch();
        if self.pending.epoch != epoch {
            for (dir, vacated) in std::mem::take(&mut self.pending).vacated {
                self.indexes.edit(dir, |index| vacated.into_iter().for_each(|it| index.vacate(it)));
            }
            self.pending.epoch = epoch;
        }
        &mut self.pending
    }

    /// Makes all changes so far reach the disk before all that follow.
    pub fn seal(&mut self) {
        self.cache.seal();
        self.pending();
    }

    /// Seals if `test` passes, and returns whether it did.
    pub fn seal_if(&mut self, test: impl FnOnce(&Pending) -> bool) -> bool {
        let needed = test(self.pending());
        if needed {
            self.seal();
        }
        needed
    }

    /// Adds the discards of freed clusters, and the new free count, to the open batch.
    pub fn complete_batch(&mut self) -> Result<()>
    where
        Self: Codec<F>,
    {
        if self.options.discard {
            let freed = self.pool.newly_freed().iter();
            self.cache.discard(freed.map(|run| self.geometry.bytes_of(*run)));
        }
        self.pool.stamp_frees();
        self.write_free_count()
    }
}
