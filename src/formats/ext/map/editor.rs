//! The editor that changes block maps, and its state.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use crate::allocator::Cluster;
use crate::formats::ext::batch::PerBatch;
use crate::formats::ext::blocks::Blocks;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::volume::Volume;

/// The state of block maps that is kept between calls.
#[derive(Default)]
pub struct Maps {
    /// Files whose extent trees may have more nodes than they need.
    pub trees_to_repack: BTreeSet<Ino>,
    /// Indirect blocks of directories that nothing on disk points at yet.
    pub private_blocks: PerBatch<FxHashSet<Cluster>>,
}

impl Maps {
    pub fn forget(&mut self, ino: Ino) {
        self.trees_to_repack.remove(&ino);
    }
}

/// An editor of block maps. Its methods change an inode in memory, and the caller stores it.
pub struct MapEditor<'a> {
    pub vol: &'a mut Volume,
    pub blocks: &'a mut Blocks,
    pub maps: &'a mut Maps,
}
