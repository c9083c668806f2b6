//! Adding and removing names.
//!
//! A set exists while its first entry does. Its parts in other sectors are written a phase before
//! that entry and deleted a phase after it.

use std::ops::{ControlFlow, Range};

use zerocopy::IntoBytes;

use super::folder::Folder;
use super::index::{Index, Key, SECTOR_SLOTS};
use super::lookup::Found;
use crate::allocator::{AllocRequest, Cluster, Owner};
use crate::cache::Phase;
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::formats::exfat::disk::entry::{Allocation, Entry, Head, MAX_SLOTS, Slot, Type};
use crate::formats::exfat::disk::name;
use crate::formats::exfat::disk::set::Set;
use crate::formats::exfat::node::NodeHead;
use crate::formats::exfat::volume::Volume;
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::chain::{Chain, Heap};
use crate::formats::fat_shared::ids::{Place, ROOT};
use crate::fs::{Kind, NewNode, NodeId, Removal};

/// A set with slots to go to, which nothing else may take before [`Volume::insert`].
pub struct Room {
    parent: NodeId,
    slots: Range<Slot>,
    pub set: Set,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Leaving {
    /// The name may go at once.
    Now,
    /// The name must stay on disk until those that this batch writes are there.
    AfterNewNames,
}

/// The slots in the sector of the first, and the others.
fn by_sector(slots: &Range<Slot>) -> [Range<Slot>; 2] {
    let middle = (slots.start + 1).next_multiple_of(SECTOR_SLOTS).min(slots.end);
    [slots.start..middle, middle..slots.end]
}

impl Volume {
    pub fn make(&mut self, parent: NodeId, name: &[u8], new: &NewNode<'_>) -> Result<NodeHead> {
        if self.find(parent, name)?.is_some() {
            return Err(Errno::EXIST.into());
        }
        let attributes = match new.kind {
            Kind::Directory => Head::DIRECTORY,
            Kind::File if new.permissions & !new.umask & 0o200 != 0 => Head::ARCHIVE,
            Kind::File => Head::ARCHIVE | Head::READ_ONLY,
            _ => return Err(Errno::PERM.into()),
        };
        let mut head = Head::new(attributes, self.now());
        let mut room = self.make_room(parent, self.named(head, name, &[])?)?;
        if head.is_dir() && !self.options.fallbacks.zero_size_dir {
            let goal = self.folder(parent)?.dir();
            let fresh = self.take_zeroed(AllocRequest { goal, len: 1, growing: None })?;
            let allocation = self.append(head.allocation(), &Chain::default(), &fresh)?;
            head.set_allocation(Allocation { size: self.geometry.cluster_size, ..allocation });
            room.set.set_head(head);
        }
        let (head, at) = (room.set.head(), self.insert(room)?);
        let id = self.ids.assign(at);
        self.touch(parent).map(|()| NodeHead { id, place: Place::At(at), head })
    }

    /// The set of a node under a name from a caller.
    pub fn named(&self, head: Head, name: &[u8], extras: &[Entry]) -> Result<Set> {
        let name = name::parse_new(name, self.options.fallbacks.keep_last_dots)?;
        let units: Vec<u16> = name.encode_utf16().collect();
        Ok(Set::new(head, &units, extras, &self.upcase).ok_or(Errno::NAMETOOLONG)?)
    }

    fn take_zeroed(&mut self, request: AllocRequest) -> Result<Chain> {
        let (fresh, geometry) = (self.pool.take(request)?, self.geometry);
        let zeroed = fresh.runs().try_for_each(|run| {
            self.cache.zero_data(geometry.offset(run.start), run.len * geometry.cluster_size)
        });
        zeroed.inspect_err(|_| self.pool.give_back(&fresh)).map(|()| fresh)
    }

    fn edit_index<T>(
        &mut self,
        folder: &Folder,
        change: impl FnOnce(&mut Index) -> T,
    ) -> Result<T> {
        self.index(folder)?;
        Ok(self.indexes.edit(folder.dir(), change).expect("the newest index is kept"))
    }

    /// Chooses the slots of a new set.
    pub fn make_room(&mut self, parent: NodeId, set: Set) -> Result<Room> {
        let dir = self.folder(parent)?.dir();
        let key = self.key_of(&set);
        self.seal_if(|pending| pending.vacated_keys.contains(&(dir, key)));
        let slots = self.free_slots(parent, set.entries().len() as Slot)?;
        Ok(Room { parent, slots, set })
    }

    /// Finds `len` slots, and grows the directory to hold them.
    pub fn free_slots(&mut self, parent: NodeId, len: Slot) -> Result<Range<Slot>> {
        self.ensure_trusted(&self.node(parent)?)?;
        loop {
            let folder = self.folder(parent)?;
            folder.ensure_sound()?;
            let (dir, has) = (folder.dir(), folder.slots());
            let slots = match has {
                0 => 0..len,
                _ => self.edit_index(&folder, |index| index.find_room(len))?,
            };
            drop(folder);
            match if slots.end > has { self.grow(parent, slots.end) } else { Ok(()) } {
                Err(e) if e.is(Errno::NOSPC) && self.seal_if(|p| p.vacated.contains_key(&dir)) => {}
                grown => return grown.map(|()| slots),
            }
        }
    }

    fn grow(&mut self, id: NodeId, slots: Slot) -> Result<()> {
        if slots > MAX_SLOTS {
            return Err(Errno::NOSPC.into());
        }
        let mut node = self.node(id)?;
        let mut folder = Folder::clone(&*self.folder_of(&node)?);
        let (has, wanted) =
            (folder.chain.len(), self.geometry.clusters_for(u64::from(slots) * SLOT));
        let goal = folder.chain.last().map_or(Cluster(0), |last| last + 1);
        let growing = (has > 0).then_some((Owner(id.0), has));
        let fresh = self.take_zeroed(AllocRequest { goal, len: wanted - has, growing })?;
        let old = if id == ROOT { self.root_allocation() } else { node.head.allocation() };
        let grown = self.append(old, &folder.chain, &fresh)?;
        fresh.runs().for_each(|run| folder.chain.push(run));
        self.tree.get_mut().add(&folder.chain);
        self.folders.put(grown.first, folder);
        let Place::At(at) = node.place else { return Ok(()) };
        self.tree.get_mut().homes.insert(grown.first, at);
        let mut head = node.head;
        head.set_allocation(Allocation { size: wanted * self.geometry.cluster_size, ..grown });
        self.store(&mut node, head)
    }

    /// Writes entries to free slots.
    pub fn write_slots(&mut self, folder: &Folder, start: Slot, entries: &[Entry]) -> Result<()> {
        let slots = start..start + entries.len() as Slot;
        let end = self.edit_index(folder, |index| {
            let end = index.end;
            index.occupy(slots.clone());
            end
        })?;
        // What this batch did to a slot before concerns a name that is gone, so it may be
        // overwritten in every phase.
        let put = |slot, bytes: &[u8], phase| {
            self.cache
                .update(folder.position(slot), bytes.len(), phase, |it| it.copy_from_slice(bytes))
        };
        // Old bytes past the end mark must not come to light as it moves.
        let mut stale = Vec::new();
        if slots.end > end {
            folder.scan(&self.cache, end, |slot, entry| {
                stale.extend((entry.kind != Type::END).then_some(slot));
                if slot < slots.end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
        }
        stale.into_iter().try_for_each(|slot| put(slot, &[0; SLOT as usize], Phase::Prepare))?;
        (end..start).try_for_each(|slot| put(slot, Type::FILLER.as_bytes(), Phase::Link))?;
        let [first, others] = by_sector(&slots);
        for slot in others {
            put(slot, entries[(slot - start) as usize].as_bytes(), Phase::Allocate)?;
        }
        put(start, entries[..first.len()].as_bytes(), Phase::Link)
    }

    /// Writes a new name, and returns where it went.
    pub fn insert(&mut self, Room { parent, slots, set }: Room) -> Result<ByteOffset> {
        let (folder, key) = (self.folder(parent)?, self.key_of(&set));
        let (dir, at) = (folder.dir(), folder.position(slots.start));
        self.write_slots(&folder, slots.start, set.entries())?;
        drop(folder);
        self.indexes.edit(dir, |index| index.insert(key, slots));
        self.count_subdirectory(dir, &set.head(), 1);
        Ok(at)
    }

    pub fn count_subdirectory(&mut self, dir: Cluster, head: &Head, change: i32) {
        if head.is_dir() {
            let count = |it: &mut Folder| {
                it.subdirectories = it.subdirectories.saturating_add_signed(change)
            };
            self.folders.edit(dir, count);
        }
    }

    /// Deletes the slots of a name.
    pub fn erase(&mut self, found: &Found, leaving: Leaving) -> Result<()> {
        let (folder, key) = (self.folder(found.parent)?, self.key_of(&found.set));
        let (dir, slots) = (folder.dir(), found.slots.clone());
        // A name that the disk was never promised need not outlast anything.
        let lingers = leaving == Leaving::AfterNewNames && !self.cache.is_unsealed(found.at, 1);
        let phases = match lingers {
            true => [Phase::Unlink, Phase::Unmap],
            false => [Phase::Prepare, Phase::Allocate],
        };
        for (part, phase) in by_sector(&slots).into_iter().zip(phases) {
            for slot in part {
                let kind = found.set.entries()[(slot - slots.start) as usize].kind.deleted();
                self.cache.amend(folder.position(slot), kind.as_bytes(), phase)?;
            }
        }
        drop(folder);
        self.forget_name(dir, key);
        if lingers {
            self.pending().vacated.entry(dir).or_default().push(slots);
            self.pending.vacated_keys.insert((dir, key));
        } else {
            self.indexes.edit(dir, |index| index.vacate(slots));
        }
        self.count_subdirectory(dir, &found.node.head, -1);
        Ok(())
    }

    fn forget_name(&mut self, dir: Cluster, key: Key) {
        let ambiguous = self.indexes.edit(dir, |index| {
            index.remove(key);
            index.ambiguous
        });
        if ambiguous == Some(true) {
            self.indexes.remove(dir);
        }
    }

    /// Fails unless a node may lose its name to a call that expects a directory, or expects none.
    pub fn prepare_removal(&mut self, node: &NodeHead, directory: bool) -> Result<()> {
        if directory {
            let folder = self.folder_of(node)?;
            let is_file = |entry: &Entry| entry.kind == Type::FILE;
            let stop = |it| if it { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
            if folder.groups(&self.cache, 0, |group| stop(is_file(&group.entries[0])))?.is_none() {
                return Err(Errno::NOTEMPTY.into());
            }
            folder.ensure_sound()?;
            // What was moved out of it must have its new name before the old one is out of reach.
            self.seal_if(|pending| pending.vacated.contains_key(&folder.dir()));
        } else if node.head.is_dir() {
            return Err(Errno::ISDIR.into());
        }
        self.ensure_trusted(node)
    }

    /// Notes that a node has lost its name. What its other entries owned goes with that.
    pub fn orphan(&mut self, found: &Found) -> Result<()> {
        self.ids.set(found.node.id, Place::Orphan(found.node.head));
        found.set.extra_allocations().try_for_each(|allocation| self.free_all(allocation))
    }

    pub fn unlink(&mut self, parent: NodeId, name: &[u8], what: Removal) -> Result<NodeId> {
        let found = self.find(parent, name)?.ok_or(Errno::NOENT)?;
        self.prepare_removal(&found.node, what == Removal::Rmdir)?;
        self.erase(&found, Leaving::Now)?;
        self.orphan(&found)?;
        self.touch(parent).map(|()| found.node.id)
    }

    /// Frees the clusters of a node that has no name.
    pub fn destroy(&mut self, head: &Head) -> Result<()> {
        if head.is_dir() {
            let folder = Folder::new(self.geometry, self.table.chain(head.allocation())?);
            self.forget_directory(&folder.chain);
            let owned = self.benign_allocations(&folder)?;
            owned.into_iter().try_for_each(|allocation| self.free_all(allocation))?;
        }
        self.free_all(head.allocation())
    }

    pub fn forget_directory(&mut self, chain: &Chain) {
        self.tree.get_mut().remove(chain);
        if let Some(dir) = chain.first() {
            self.folders.remove(dir);
            self.indexes.remove(dir);
        }
    }

    /// What the sets in a directory own that are not files.
    pub fn benign_allocations(&self, folder: &Folder) -> Result<Vec<Allocation>> {
        let mut owned = Vec::new();
        folder.groups(&self.cache, 0, |group| {
            if group.is_benign_set() {
                owned.extend(group.entries.iter().filter_map(Entry::allocation));
            }
            ControlFlow::Continue(())
        })?;
        Ok(owned)
    }
}
