//! What changing a block map needs.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use crate::allocator::Cluster;
use crate::formats::ext::batch::PerBatch;
use crate::formats::ext::blocks::Blocks;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::volume::Volume;

/// What is remembered about block maps between calls.
#[derive(Default)]
pub struct Maps {
    /// Files whose extent trees may have more nodes than they need.
    pub loose_trees: BTreeSet<Ino>,
    /// Indirect blocks of directories that nothing on disk points at yet.
    pub private_blocks: PerBatch<FxHashSet<Cluster>>,
}

impl Maps {
    pub fn forget(&mut self, ino: Ino) {
        self.loose_trees.remove(&ino);
    }
}

/// Its methods change an inode in memory. The caller stores it.
pub struct MapEditor<'a> {
    pub vol: &'a mut Volume,
    pub blocks: &'a mut Blocks,
    pub maps: &'a mut Maps,
}
