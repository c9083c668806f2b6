//! ext2, ext3 and ext4: one driver, whose behaviour follows the volume's feature flags.
//!
//! [`Ext`] holds the state, and each module adds the methods of one job. With a journal, a batch
//! of the cache is a transaction. Without one, the phases keep the volume safe, and whatever
//! cannot change in a single sector (an extent tree, the shape of a directory) is copied and
//! switched to by one write of its inode.

mod attributes;
mod blocks;
mod check;
mod commit;
mod dir;
mod disk;
mod family;
mod file;
mod filesystem;
mod groups;
mod inline;
mod inodes;
mod journal;
mod map;
mod mkfs;
mod namespace;
mod open;
mod orphans;
mod relocate;
mod rename;
mod xattrs;

use std::collections::BTreeSet;
use std::sync::Arc;

use lru::LruCache;

pub use family::ExtFamily;

use crate::allocator::{Cluster, Space};
use crate::cache::Cache;
use crate::fs::{Health, Options};
use disk::geometry::Geometry;
use disk::superblock::Superblock;
use disk::{Ino, checksum::Crc};

struct Ext {
    cache: Arc<Cache>,
    options: Options,
    sb: Superblock,
    /// Whether `sb` has changes that the next commit must write.
    superblock_is_stale: bool,
    geo: Geometry,
    groups: groups::Groups,
    space: Space,
    health: Health,
    safety: commit::Safety,
    recent: commit::Recent,
    /// The orphan list on disk runs through these in ascending order.
    orphans: BTreeSet<Ino>,
    /// Files whose extent trees may have grown sparse.
    loose_trees: BTreeSet<Ino>,
    linear: dir::LinearIndexes,
    /// Attribute blocks that we wrote lately, by content, for other inodes to share.
    shareable: LruCache<u32, Cluster>,
    last_generation: u32,
}

/// A quick hash for tables in memory.
fn digest(bytes: &[u8]) -> u32 {
    Crc::START.feed(bytes).0
}
