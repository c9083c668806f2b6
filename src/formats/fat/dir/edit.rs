//! Adding and removing names.
//!
//! A short entry lies in one sector, so it comes and goes at once. The parts of its long name in
//! other sectors are written a phase before it and deleted a phase after it.

use std::ops::{ControlFlow, Range};

use zerocopy::IntoBytes;

use super::index;
use super::lookup::Found;
use super::slots::read_entry;
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::device::{ByteOffset, SECTOR};
use crate::error::{Errno, Error, Result};
use crate::formats::fat::disk::entry::{
    self, DELETED, DOT, DOT_DOT, END, Entry, MAX_SLOTS, SLOT, Slot,
};
use crate::formats::fat::disk::name::{self, Key, Spelling};
use crate::formats::fat::volume::{NodeEntry, Volume};
use crate::formats::fat_shared::ids::Place;
use crate::fs::{Kind, NewNode, NodeId, Removal};

/// A name with slots to go to, which nothing else may take before [`Volume::insert`].
pub struct NewName {
    dir: Cluster,
    slots: Range<Slot>,
    spelling: Spelling,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AfterErase {
    Freed,
    /// The node lives on under a name that this batch writes.
    Renamed,
}

pub fn same_sector(a: ByteOffset, b: ByteOffset) -> bool {
    a / SECTOR as u64 == b / SECTOR as u64
}

impl Volume {
    pub fn make(&mut self, parent: NodeId, name: &[u8], new: &NewNode<'_>) -> Result<NodeEntry> {
        let dir = self.dir(parent)?;
        if self.find(dir, name)?.is_some() {
            return Err(Errno::EXIST.into());
        }
        let attributes = match new.kind {
            Kind::Directory => Entry::DIRECTORY,
            Kind::File if new.permissions & !new.umask & 0o200 == 0 => {
                Entry::ARCHIVE | Entry::READ_ONLY
            }
            Kind::File => Entry::ARCHIVE,
            _ => return Err(Errno::PERM.into()),
        };
        let room = self.make_room(dir, name::parse_new(name)?)?;
        let mut entry = Entry::new(attributes, self.now());
        if entry.is_dir() {
            let first = self.start_directory(dir, entry)?;
            entry.set_first(self.geometry.width, first);
        }
        let (at, entry) = self.insert(room, entry)?;
        self.ids.assign(at);
        self.touch(parent)?;
        Ok(self.node_at(dir, at, entry))
    }

    /// Adds an empty cluster to the chain that ends at `tail`, or starts a chain with it.
    pub fn add_empty_cluster(&mut self, goal: Cluster, tail: Option<Cluster>) -> Result<Run> {
        let run = self.pool.take_within_sector(goal)?;
        let zeroed =
            self.cache.zero_data(self.geometry.offset(run.start), self.geometry.cluster_size);
        zeroed.inspect_err(|_| self.pool.give_back(&[run]))?;
        self.pool.append(tail, &[run]).map(|()| run)
    }

    fn start_directory(&mut self, parent: Cluster, entry: Entry) -> Result<Cluster> {
        let first = self.add_empty_cluster(parent, None)?.start;
        let (width, up) = (self.geometry.width, self.geometry.parent_link(parent));
        let dots = [entry.dot(DOT, width, first), entry.dot(DOT_DOT, width, up)];
        self.cache.write(self.geometry.offset(first), dots.as_bytes(), Phase::Prepare)?;
        Ok(first)
    }

    /// Chooses the short name and the slots of a new name, and grows the directory to hold them.
    pub fn make_room(&mut self, dir: Cluster, name: &str) -> Result<NewName> {
        self.directory(dir)?.ensure_sound()?;
        self.seal_if(|pending| pending.is_vacated(dir, &Key::new(name)));
        let index = self.index(dir)?;
        let spelling = name::spell(name, self.codepage, |short| {
            let key = Key::of_short(short, self.codepage);
            index.get(&key).is_some() || self.pending.is_vacated(dir, &key)
        });
        if let Some(end) = index.stale_tail {
            self.ensure_no_hidden_files(dir, end)?;
            self.clear_tail(dir, end)?;
        }
        drop(index);
        loop {
            let slots = self.edit_index(dir, |index| {
                index.stale_tail = None;
                index.find_room(entry::slots_for(spelling.long.len()))
            })?;
            match self.grow(dir, slots.end) {
                Err(e) if e.is(Errno::NOSPC) && self.seal_if(|p| p.vacated.contains_key(&dir)) => {}
                grown => return grown.map(|()| NewName { dir, slots, spelling }),
            }
        }
    }

    /// Fails if an entry after the end mark has clusters. Windows hides such a file, but Linux and
    /// fsck.fat do not, so it may be in use.
    fn ensure_no_hidden_files(&self, dir: Cluster, end: Slot) -> Result<()> {
        let mut firsts = Vec::new();
        self.directory(dir)?.scan(&self.cache, end, |_, _, entry| {
            firsts.extend((entry.is_node() && entry.is_well_formed()).then(|| self.first(entry)));
            ControlFlow::Continue(())
        })?;
        let mut reader = self.table.reader();
        for first in firsts {
            if self.geometry.clusters.contains(first) && reader.value(first)? != 0 {
                let at = self.directory(dir)?.position(end);
                let what = "files follow this end mark; a repair brings them back";
                return Err(Error::damage(format_args!("the directory slot at byte {at}"), what));
            }
        }
        Ok(())
    }

    /// Makes every slot from `end` on an end mark.
    pub fn clear_tail(&self, dir: Cluster, end: Slot) -> Result<()> {
        let mut stale = Vec::new();
        self.directory(dir)?.scan(&self.cache, end, |_, at, entry| {
            stale.extend((entry.name[0] != END).then_some(at));
            ControlFlow::Continue(())
        })?;
        stale
            .into_iter()
            .try_for_each(|at| self.cache.write(at, &[0; SLOT as usize], Phase::Prepare))
    }

    pub fn grow(&mut self, dir: Cluster, slots: Slot) -> Result<()> {
        while self.directory(dir)?.slots() < slots {
            let tail = self.directory(dir)?.chain.as_ref().and_then(|chain| chain.last());
            let tail = tail.filter(|_| slots <= MAX_SLOTS).ok_or(Errno::NOSPC)?;
            let run = self.add_empty_cluster(tail, Some(tail))?;
            self.directories
                .edit(dir, |directory| directory.chain.as_mut().map(|chain| chain.push(run)));
        }
        Ok(())
    }

    /// Writes `entry` under a new name. Returns where it went, and what it became.
    pub fn insert(&mut self, room: NewName, entry: Entry) -> Result<(ByteOffset, Entry)> {
        let NewName { dir, slots, spelling } = room;
        let (directory, entry) = (self.directory(dir)?, entry.named(spelling.short, spelling.case));
        let short_at = directory.position(slots.end - 1);
        // The new entry must not adopt a long name that lost its own.
        if let Some(before) = slots.start.checked_sub(1).map(|slot| directory.position(slot))
            && read_entry(&self.cache, before)?.is_long()
        {
            self.cache.amend(before, &[DELETED], Phase::Prepare)?;
        }
        for (slot, content) in slots.clone().zip(entry::encode(&spelling.long, entry)) {
            let at = directory.position(slot);
            let phase = if same_sector(at, short_at) { Phase::Link } else { Phase::Allocate };
            // What this batch did to the slot before concerns a name that is gone, so it may be
            // overwritten in every phase.
            let copy = |target: &mut [u8]| target.copy_from_slice(content.as_bytes());
            self.cache.update(at, SLOT as usize, phase, copy)?;
        }
        drop(directory);
        let keys = index::keys(&entry, &spelling.long, self.codepage);
        self.indexes.edit(dir, |index| index.insert(keys, slots));
        self.count_subdirectory(dir, &entry, 1);
        Ok((short_at, entry))
    }

    pub fn count_subdirectory(&mut self, dir: Cluster, entry: &Entry, change: i32) {
        if entry.is_dir() {
            self.directories.edit(dir, |directory| {
                directory.subdirectories = directory.subdirectories.saturating_add_signed(change);
            });
        }
    }

    /// Deletes the slots of a name.
    pub fn erase(&mut self, found: &Found, after: AfterErase) -> Result<()> {
        let Found { dir, slots, at: short_at, node } = found.clone();
        let directory = self.directory(dir)?;
        let keys = directory.find(&self.cache, slots.end - 1, |listed| {
            Some(index::keys(listed.entry, listed.long, self.codepage))
        });
        let keys = keys?.unwrap_or_default();
        // A name that the disk was never promised need not outlast anything.
        let lingers = after == AfterErase::Renamed && !self.cache.is_unsealed(short_at, 1);
        for at in slots.clone().rev().map(|slot| directory.position(slot)) {
            let phase = match (lingers, same_sector(at, short_at)) {
                (true, true) => Phase::Unlink,
                (true, false) => Phase::Unmap,
                (false, true) => Phase::Prepare,
                (false, false) => Phase::Allocate,
            };
            self.cache.amend(at, &[DELETED], phase)?;
        }
        drop(directory);
        let ambiguous = self.indexes.edit(dir, |index| {
            index.remove(&keys);
            if !lingers {
                index.vacate(slots.clone());
            }
            index.ambiguous
        });
        if ambiguous == Some(true) {
            self.indexes.remove(dir);
        }
        if lingers {
            let vacated = self.pending().vacated.entry(dir).or_default();
            vacated.keys.extend(keys);
            vacated.slots.push(slots);
        }
        self.count_subdirectory(dir, &node.entry, -1);
        Ok(())
    }

    /// Fails unless `node` may lose its name to a call that expects a directory, or expects none.
    pub fn prepare_removal(&mut self, node: &NodeEntry, directory: bool) -> Result<()> {
        if !directory {
            return if node.entry.is_dir() { Err(Errno::ISDIR.into()) } else { Ok(()) };
        }
        let dir = self.dir_of(node)?;
        if self.directory(dir)?.find(&self.cache, 0, |_| Some(()))?.is_some() {
            return Err(Errno::NOTEMPTY.into());
        }
        if let Some(end) = self.index(dir)?.stale_tail {
            self.ensure_no_hidden_files(dir, end)?;
        }
        // What was moved out of it must have its new name before the old one is out of reach.
        self.seal_if(|pending| pending.vacated.contains_key(&dir));
        Ok(())
    }

    pub fn unlink(&mut self, parent: NodeId, name: &[u8], what: Removal) -> Result<NodeId> {
        let found = self.find(self.dir(parent)?, name)?.ok_or(Errno::NOENT)?;
        self.prepare_removal(&found.node, what == Removal::Rmdir)?;
        self.erase(&found, AfterErase::Freed)?;
        self.ids.set(found.node.id, Place::Orphan(found.node.entry));
        self.touch(parent).map(|()| found.node.id)
    }

    /// Frees the clusters of a node that has no name.
    pub fn destroy(&mut self, entry: &Entry) -> Result<()> {
        let first = self.first(entry);
        if entry.is_dir() {
            let directory = self.directory(first)?;
            directory.ensure_sound()?;
            self.forget_directory(first);
            self.pool.free(directory.chain.iter().flat_map(|chain| chain.runs()))
        } else {
            let chain = self.whole_chain(entry)?;
            self.chains.remove(first);
            self.pool.free(chain.runs())
        }
    }

    pub fn forget_directory(&mut self, dir: Cluster) {
        self.directories.remove(dir);
        self.indexes.remove(dir);
        self.locations.remove(dir);
    }
}
