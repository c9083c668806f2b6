//! What the open batch has done that a later call in the same batch must not build on.
//!
//! The cache orders changes by phase, and sees no dependency between different bytes. Where a
//! call needs an earlier change of a late phase to land first, it seals the batch.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::index::Key;
use crate::allocator::Cluster;
use crate::cache::Epoch;
use crate::formats::exfat::disk::entry::Slot;
use crate::formats::exfat::volume::Volume;

#[derive(Default)]
pub struct Pending {
    epoch: Epoch,
    /// By directory: the slots of names that were moved away. They stay on disk until the new
    /// names are there.
    pub vacated: FxHashMap<Cluster, Vec<Range<Slot>>>,
    pub vacated_keys: FxHashSet<(Cluster, Key)>,
    /// The chains that were shortened or relinked. That reaches the disk after any new link would.
    pub cut: FxHashSet<Cluster>,
}

impl Volume {
    /// What is pending now. The slots that an earlier batch vacated become free here.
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

    /// If `test` says so, puts everything so far before everything that follows.
    pub fn seal_if(&mut self, test: impl FnOnce(&Pending) -> bool) -> bool {
        let needed = test(self.pending());
        if needed {
            self.cache.seal();
            self.pending();
        }
        needed
    }

    pub fn seal(&mut self) {
        self.seal_if(|_| true);
    }
}
