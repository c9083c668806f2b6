//! Node ids that are unique across subvolumes, each of which numbers its inodes from 256.
//!
//! An inode of the opened subvolume keeps its number, as under Linux. Any other has its subvolume's
//! id in the bits above. Only numbers too large for that, and placeholders, need the table.

use std::hash::BuildHasher;

use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::disk::key::objectid;
use crate::error::{Errno, Result};
use crate::fs::NodeId;

const INODE_BITS: u32 = 40;
const SUBVOLUME_BITS: u32 = 22;
/// The bit that marks an id of the table.
const IN_TABLE: u64 = 1 << (INODE_BITS + SUBVOLUME_BITS);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct InodeId {
    pub subvolume: u64,
    pub number: u64,
}

impl InodeId {
    /// The root directory of a subvolume.
    pub fn root_of(subvolume: u64) -> Self {
        Self { subvolume, number: objectid::FIRST_FREE }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Object {
    Inode(InodeId),
    /// The empty directory that a snapshot has where its source had a nested subvolume.
    Placeholder {
        parent: InodeId,
        subvolume: u64,
    },
}

pub struct Ids {
    opened_subvolume: u64,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    objects: FxHashMap<NodeId, Object>,
    ids: FxHashMap<Object, NodeId>,
}

impl Ids {
    pub fn new(opened_subvolume: u64) -> Self {
        Self { opened_subvolume, table: Mutex::default() }
    }

    pub fn id_of(&self, object: Object) -> NodeId {
        if let Object::Inode(InodeId { subvolume, number }) = object
            && number >> INODE_BITS == 0
        {
            if subvolume == self.opened_subvolume {
                return NodeId(number);
            } else if (1..1 << SUBVOLUME_BITS).contains(&subvolume) {
                return NodeId(subvolume << INODE_BITS | number);
            }
        }
        let Table { objects, ids } = &mut *self.table.lock();
        *ids.entry(object).or_insert_with(|| {
            // A hash gives an object the same id again after it was forgotten.
            let mut candidate = FxBuildHasher.hash_one(object) % IN_TABLE;
            while objects.contains_key(&NodeId(IN_TABLE | candidate)) {
                candidate = (candidate + 1) % IN_TABLE;
            }
            objects.insert(NodeId(IN_TABLE | candidate), object);
            NodeId(IN_TABLE | candidate)
        })
    }

    pub fn object(&self, id: NodeId) -> Result<Object> {
        if id.0 >= IN_TABLE {
            return self.table.lock().objects.get(&id).copied().ok_or(Errno::STALE.into());
        }
        let subvolume = match id.0 >> INODE_BITS {
            0 => self.opened_subvolume,
            other if other == self.opened_subvolume => return Err(Errno::STALE.into()),
            other => other,
        };
        Ok(Object::Inode(InodeId { subvolume, number: id.0 % (1 << INODE_BITS) }))
    }

    pub fn forget(&mut self, id: NodeId) {
        let Table { objects, ids } = self.table.get_mut();
        if let Some(object) = objects.remove(&id) {
            ids.remove(&object);
            if objects.capacity() > 1024.max(objects.len() * 8) {
                objects.shrink_to_fit();
                ids.shrink_to_fit();
            }
        }
    }
}

#[test]
fn large_numbers_get_distinct_ids_that_are_dropped_on_forget() {
    let mut ids = Ids::new(5);
    let pairs = [(5, 256), (256, 256), (5, 256 << INODE_BITS | 256), (1 << SUBVOLUME_BITS, 256)];
    let objects = pairs.map(|(subvolume, number)| Object::Inode(InodeId { subvolume, number }));
    let given = objects.map(|object| ids.id_of(object));
    assert_eq!(given.map(|id| ids.object(id).unwrap()), objects);
    given.into_iter().for_each(|id| ids.forget(id));
    assert!(ids.table.get_mut().objects.is_empty() && ids.table.get_mut().ids.is_empty());
    assert_eq!(objects.map(|object| ids.id_of(object)), given);
}
