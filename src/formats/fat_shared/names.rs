//! Listing, adding and removing names.
//!
//! One slot of a name decides whether it exists: the short entry on FAT, the File entry on exFAT.
//! Its slots in other sectors are written a phase before that one, and deleted a phase after it.

use std::ops::Range;
use std::sync::Arc;

use super::Slot;
use super::codec::*;
use super::directory::{Directory, same_sector};
use super::ids::EntryPlace;
use super::index::Index;
use super::node::{Attributes, Node};
use super::volume::Volume;
use crate::allocator::Cluster;
use crate::cache::Phase;
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::fs::{Cookie, DirEntry, Kind, NewNode, NodeId, Removal};

/// The cookies of `.` and `..` come before those of the slots.
const DOTS: u64 = 2;

/// A name in a directory.
pub struct Found<F: Variant> {
    pub parent: NodeId,
    /// The first cluster of `parent`.
    pub dir: Cluster,
    pub slots: Range<Slot>,
    /// The position of the node's entry.
    pub at: ByteOffset,
    pub node: Node<F>,
    pub stored: F::StoredName,
}

/// A name and the free slots for it. Nothing else may be added before [`Volume::insert`].
pub struct NewName<F: Variant> {
    pub parent: NodeId,
    pub slots: Range<Slot>,
    pub spelling: F::Spelling,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EraseOrder {
    /// The name may leave the disk at once.
    Now,
    /// The name must stay on disk until the new names of this batch are there.
    AfterNewNames,
}

impl<F: Variant> Volume<F>
where
    Self: Codec<F>,
{
    /// The slots of a directory. Fails with ENOENT if it was removed.
    pub fn open_directory(&self, id: NodeId) -> Result<DirectoryOf<F>> {
        let node = self.node(id)?;
        let directory = self.directory_of(&node)?;
        if node.is_orphan() { Err(Errno::NOENT.into()) } else { Ok(directory) }
    }

    pub fn index(&self, directory: &Directory<F::Geometry>) -> Result<Arc<Index>> {
        self.indexes.get_or(directory.first(), || {
            let mut index = self.build_index(directory)?;
            let vacated = self.pending.vacated.get(&directory.first()).into_iter().flatten();
            vacated.for_each(|slots| index.occupy(slots.clone()));
            Ok(index)
        })
    }

    pub fn edit_index<T>(
        &mut self,
        directory: &Directory<F::Geometry>,
        change: impl FnOnce(&mut Index) -> T,
    ) -> Result<T> {
        self.index(directory)?;
        Ok(self.indexes.edit(directory.first(), change).expect("the newest index is kept"))
    }

    pub fn look_up(&self, id: NodeId, name: &[u8]) -> Result<Node<F>> {
        match name {
            b"." => self.open_directory(id).and_then(|_| self.node(id)),
            b".." => self.open_directory(id).and_then(|_| self.node(self.parent_of(id)?)),
            _ => Ok(self.find(id, name)?.ok_or(Errno::NOENT)?.node),
        }
    }

    pub fn list(
        &self,
        id: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let directory = self.open_directory(id)?;
        let dot = |name, id, next| DirEntry { name, id, kind: Kind::Directory, next: Cookie(next) };
        // A bad `..` is for fsck to repair, and is no reason to hide the files.
        let parent = || match self.parent_of(id) {
            Err(error) if error.is_damage() || error.is(Errno::STALE) => Ok(id),
            parent => parent,
        };
        if from.0 == 0 && !visit(dot(b".", id, 1))
            || from.0 < DOTS && !visit(dot(b"..", parent()?, DOTS))
        {
            return Ok(());
        }
        let from = Slot::try_from(from.0.saturating_sub(DOTS)).unwrap_or(Slot::MAX);
        self.list_from(&directory, from, &mut |name, node, end| {
            let next = Cookie(DOTS + u64::from(end));
            visit(DirEntry { name: name.as_bytes(), id: node.id, kind: node.kind(), next })
        })
    }

    /// The first name of a series that `parent` does not hold. `next` counts through the series.
    pub fn unused_name(
        &self,
        parent: NodeId,
        series: impl Fn(u32) -> String,
        next: &mut u32,
    ) -> Result<String> {
        loop {
            let name = series(*next);
            *next += 1;
            if self.find(parent, name.as_bytes())?.is_none() {
                return Ok(name);
            }
        }
    }

    pub fn make(&mut self, parent: NodeId, name: &[u8], new: &NewNode<'_>) -> Result<Node<F>> {
        if self.find(parent, name)?.is_some() {
            return Err(Errno::EXIST.into());
        }
        let attributes = match new.kind {
            Kind::Directory => Attributes::DIRECTORY,
            Kind::File if new.permissions & !new.umask & 0o200 != 0 => Attributes::ARCHIVE,
            Kind::File => Attributes::ARCHIVE | Attributes::READ_ONLY,
            _ => return Err(Errno::PERM.into()),
        };
        let name = self.reserve_name(parent, name, None)?;
        let mut entry = self.new_entry(attributes);
        if entry.is_dir() {
            self.start_directory(parent, &mut entry)?;
        }
        let found = self.insert(name, entry)?;
        if entry.is_dir() {
            self.remember_parent(self.allocation(&entry).first, found.dir, found.at);
        }
        let id = self.ids.assign(found.at);
        self.touch(parent).map(|()| Node { id, ..found.node })
    }

    /// Encodes a new name and finds slots for it. In a rename, `old` is the present name.
    pub fn reserve_name(
        &mut self,
        parent: NodeId,
        name: &[u8],
        old: Option<&Found<F>>,
    ) -> Result<NewName<F>> {
        let (spelling, len) = self.spell(parent, name, old)?;
        Ok(NewName { parent, slots: self.free_slots(parent, len)?, spelling })
    }

    /// Finds `len` free slots in a row, and grows the directory to hold them.
    pub fn free_slots(&mut self, parent: NodeId, len: Slot) -> Result<Range<Slot>> {
        let node = self.node(parent)?;
        self.ensure_trusted(&node)?;
        loop {
            let directory = self.directory_of(&node)?;
            directory.ensure_sound()?;
            let dir = directory.first();
            let slots = match directory.slots() {
                0 => 0..len,
                _ => self.edit_index(&directory, |index| index.find_free(len, F::align_name))?,
            };
            if slots.end <= directory.slots() {
                return Ok(slots);
            }
            drop(directory);
            match self.grow(parent, slots.end) {
                // Sealing frees the slots of the names that were renamed.
                Err(e) if e.is(Errno::NOSPC) && self.seal_if(|p| p.vacated.contains_key(&dir)) => {}
                grown => return grown.map(|()| slots),
            }
        }
    }

    /// Writes `entry` under a new name. The caller gives the node its id.
    pub fn insert(&mut self, name: NewName<F>, entry: F::Entry) -> Result<Found<F>> {
        let (found, keys) = self.write_name(name, entry)?;
        self.indexes.edit(found.dir, |index| index.insert(keys, found.slots.clone()));
        self.count_subdirectory(found.dir, &entry, 1);
        Ok(found)
    }

    pub fn count_subdirectory(&mut self, dir: Cluster, entry: &F::Entry, change: i32) {
        if entry.is_dir() {
            self.directories.edit(dir, |directory| {
                directory.subdirectories = directory.subdirectories.saturating_add_signed(change);
            });
        }
    }

    /// Deletes the slots of a name.
    pub fn erase(&mut self, found: &Found<F>, order: EraseOrder) -> Result<()> {
        let directory = self.open_directory(found.parent)?;
        let keys = self.keys_of(found)?;
        // A name that this batch made is not on disk, so it need not stay there.
        let stays = order == EraseOrder::AfterNewNames && !self.cache.is_unsealed(found.at, 1);
        for (slot, mark) in self.deletion_marks(found) {
            let at = directory.position(slot);
            let phase = match (stays, same_sector(at, found.at)) {
                (true, true) => Phase::Unlink,
                (true, false) => Phase::Unmap,
                (false, true) => Phase::Prepare,
                (false, false) => Phase::Allocate,
            };
            self.cache.amend(at, &[mark], phase)?;
        }
        drop(directory);
        let ambiguous = self.indexes.edit(found.dir, |index| {
            index.remove(&keys);
            if !stays {
                index.vacate(found.slots.clone());
            }
            index.ambiguous
        });
        // Another name may have the same key, which only a new index would show.
        if ambiguous == Some(true) {
            self.indexes.remove(found.dir);
        }
        if stays {
            let pending = self.pending();
            pending.vacated.entry(found.dir).or_default().push(found.slots.clone());
            pending.vacated_keys.extend(keys.into_iter().map(|key| (found.dir, key)));
        }
        self.count_subdirectory(found.dir, &found.node.entry, -1);
        Ok(())
    }

    /// Fails unless `node` may lose its name, to a call that expects a directory or expects a file.
    pub fn prepare_removal(&mut self, node: &Node<F>, expects_directory: bool) -> Result<()> {
        if expects_directory {
            let directory = self.directory_of(node)?;
            self.ensure_empty(&directory)?;
            // Files that were moved out must have their new names before the directory is gone.
            self.seal_if(|pending| pending.vacated.contains_key(&directory.first()));
        } else if node.entry.is_dir() {
            return Err(Errno::ISDIR.into());
        }
        self.ensure_trusted(node)
    }

    /// Records that a node has lost its name, and frees what its extra entries owned.
    pub fn orphan(&mut self, found: &Found<F>) -> Result<()> {
        self.ids.set(found.node.id, EntryPlace::Orphan(found.node.entry));
        self.extra_allocations(found).into_iter().try_for_each(|owned| self.free_all(owned))
    }

    pub fn unlink(&mut self, parent: NodeId, name: &[u8], what: Removal) -> Result<NodeId> {
        let found = self.find(parent, name)?.ok_or(Errno::NOENT)?;
        self.prepare_removal(&found.node, what == Removal::Rmdir)?;
        self.erase(&found, EraseOrder::Now)?;
        self.orphan(&found)?;
        self.touch(parent).map(|()| found.node.id)
    }
}
