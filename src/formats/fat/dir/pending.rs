//! What the open batch has done that a later call in the same batch must not build on.
//!
//! The cache orders changes by phase, and sees no dependency between different bytes. Where a
//! call needs an earlier change of a late phase to land first, it seals the batch.

use std::collections::HashSet;
use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::allocator::Cluster;
use crate::cache::Epoch;
use crate::formats::fat::disk::entry::Slot;
use crate::formats::fat::disk::name::Key;

#[derive(Default)]
pub struct Pending {
    pub epoch: Epoch,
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
