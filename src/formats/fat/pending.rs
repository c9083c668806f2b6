//! What the open batch has done that a later call in the same batch must not build on.
//!
//! The cache orders changes by phase, and sees no dependency between different bytes. Where a
//! call needs an earlier change of a late phase to land first, it seals the batch.

use std::collections::HashSet;
use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::entry::Slot;
use super::name::Key;
use super::volume::Volume;
use crate::allocator::Cluster;
use crate::cache::Epoch;

#[derive(Default)]
pub struct Pending {
    epoch: Epoch,
    /// By directory: the names that were moved away. They stay on disk until the new ones are.
    pub vacated: FxHashMap<Cluster, Vacated>,
    /// The chains that were shortened. The cut reaches the disk after any new link would.
    pub cut: FxHashSet<Cluster>,
}

#[derive(Default)]
pub struct Vacated {
    pub keys: HashSet<Key>,
    pub slots: Vec<Range<Slot>>,
}

impl Pending {
    pub fn is_vacated(&self, dir: Cluster, key: &Key) -> bool {
        self.vacated.get(&dir).is_some_and(|vacated| vacated.keys.contains(key))
    }
}

impl Volume {
    /// What is pending now. The slots that an earlier batch vacated become free here.
    pub fn pending(&mut self) -> &mut Pending {
        let epoch = self.cache.epoch();
        if self.pending.epoch != epoch {
            let past =
                std::mem::replace(&mut self.pending, Pending { epoch, ..Pending::default() });
            for (dir, vacated) in past.vacated {
                self.indexes
                    .edit(dir, |index| vacated.slots.into_iter().for_each(|s| index.vacate(s)));
            }
        }
        &mut self.pending
    }

    /// Puts everything so far before everything that follows.
    pub fn seal(&mut self) {
        self.cache.seal();
        self.pending();
    }

    pub fn seal_if(&mut self, test: impl FnOnce(&Pending) -> bool) -> bool {
        let needed = test(self.pending());
        if needed {
            self.seal();
        }
        needed
    }
}
