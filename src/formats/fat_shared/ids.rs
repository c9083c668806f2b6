//! Node ids for a format that has none.
//!
//! A node's id is the position of its entry, so most nodes cost no memory. The exceptions
//! are kept here until they are released: a node that moved or lost its name keeps its id, and a
//! new node whose position's id is still held gets one past the end of the volume.

use rustc_hash::FxHashMap;

use super::SLOT;
use crate::device::ByteOffset;
use crate::fs::NodeId;

/// No entry lies in the boot sector, so no position has this id.
pub const ROOT: NodeId = NodeId(1);

#[derive(Clone, Copy, Debug)]
pub enum EntryPlace<E> {
    /// The entry is here on the volume.
    At(ByteOffset),
    /// The root directory, whose entry exists only in memory.
    Root(E),
    /// It has no name any more, and this was its entry.
    Orphan(E),
}

pub struct Ids<E> {
    places: FxHashMap<NodeId, EntryPlace<E>>,
    by_position: FxHashMap<ByteOffset, NodeId>,
    first_spare: u64,
    next_spare: u64,
    orphans: usize,
}

fn natural(at: ByteOffset) -> NodeId {
    NodeId(at / SLOT)
}

impl<E: Copy> Ids<E> {
    pub fn new(root: E, volume_end: ByteOffset) -> Self {
        let first_spare = natural(volume_end).0;
        Self {
            places: [(ROOT, EntryPlace::Root(root))].into_iter().collect(),
            by_position: FxHashMap::default(),
            first_spare,
            next_spare: first_spare,
            orphans: 0,
        }
    }

    /// The id of the node whose entry is at `at`.
    pub fn at(&self, at: ByteOffset) -> NodeId {
        self.by_position.get(&at).copied().unwrap_or(natural(at))
    }

    pub fn place(&self, id: NodeId) -> Option<EntryPlace<E>> {
        let unmoved = || (id.0 < self.first_spare).then(|| EntryPlace::At(id.0 * SLOT));
        self.places.get(&id).copied().or_else(unmoved)
    }

    /// Gives an id to a new node.
    pub fn assign(&mut self, at: ByteOffset) -> NodeId {
        if self.places.contains_key(&natural(at)) {
            self.next_spare += 1;
            self.set(NodeId(self.next_spare), EntryPlace::At(at));
        }
        self.at(at)
    }

    pub fn set(&mut self, id: NodeId, place: EntryPlace<E>) {
        self.forget(id);
        match place {
            EntryPlace::At(at) if natural(at) == id => return,
            EntryPlace::At(at) => _ = self.by_position.insert(at, id),
            EntryPlace::Orphan(_) => self.orphans += 1,
            EntryPlace::Root(_) => {}
        }
        self.places.insert(id, place);
    }

    fn forget(&mut self, id: NodeId) {
        match self.places.remove(&id) {
            Some(EntryPlace::At(at)) if self.at(at) == id => _ = self.by_position.remove(&at),
            Some(EntryPlace::Orphan(_)) => self.orphans -= 1,
            _ => {}
        }
    }

    /// Lets a node go back to the id of its position, if that is free. Returns an orphan's entry.
    pub fn release(&mut self, id: NodeId) -> Option<E> {
        let orphan = match *self.places.get(&id)? {
            EntryPlace::Orphan(entry) => Some(entry),
            EntryPlace::At(at) if !self.places.contains_key(&natural(at)) => None,
            _ => return None,
        };
        self.forget(id);
        if self.places.capacity() > 1024.max(self.places.len() * 8) {
            self.places.shrink_to_fit();
            self.by_position.shrink_to_fit();
        }
        orphan
    }

    pub fn has_orphans(&self) -> bool {
        self.orphans > 0
    }
}
