//! Writing and deleting the slots of names, and growing directories.

use std::ops::ControlFlow;

use zerocopy::IntoBytes;

use super::slots::{DirLocation, Directory, Listed, read_slot};
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::device::{ByteOffset, SECTOR};
use crate::error::{Errno, Error, Result};
use crate::formats::fat::disk::entry::{
    self, DELETED, DOT, DOT_DOT, END, Entry, MAX_SLOTS, SLOT, Slot,
};
use crate::formats::fat::disk::name::{self, Spelling};
use crate::formats::fat::volume::{Fat, Volume};
use crate::formats::fat_shared::chain::Chain;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::directory::{SECTOR_SLOTS, same_sector};
use crate::formats::fat_shared::ids::EntryPlace;
use crate::formats::fat_shared::index::Key;
use crate::formats::fat_shared::names::{Found, NewName};
use crate::formats::fat_shared::node::Node;
use crate::fs::NodeId;

impl Editing<Fat> for Volume {
    fn spell(
        &mut self,
        parent: NodeId,
        name: &[u8],
        old: Option<&Found<Fat>>,
    ) -> Result<(Spelling, Slot)> {
        let name = name::parse_new(name)?;
        let directory = self.open_directory(parent)?;
        directory.ensure_sound()?;
        let dir = directory.first();
        let key = name::key(name);
        self.seal_if(|pending| pending.vacated_keys.contains(&(dir, key)));
        let index = self.index(&directory)?;
        let spelling = match old {
            // A rename to another case keeps the short name. If a power cut leaves both entries,
            // that proves to a repair that they are one file.
            Some(old) if old.dir == dir && self.keys_of(old)?.contains(&key) => {
                name::spell_with_short(name, old.node.entry.name, self.format.codepage)
            }
            _ => name::spell(name, self.format.codepage, |short| {
                let key = name::short_key(short, self.format.codepage);
                index.get(key).is_some() || self.pending.vacated_keys.contains(&(dir, key))
            }),
        };
        if let Some(end) = index.stale_tail {
            self.ensure_no_hidden_files(dir, end)?;
            self.clear_tail(dir, end)?;
            drop(index);
            self.edit_index(&directory, |index| index.stale_tail = None)?;
        }
        let len = entry::slots_for(spelling.long.len());
        Ok((spelling, len))
    }

    fn write_name(&mut self, name: NewName<Fat>, entry: Entry) -> Result<(Found<Fat>, Vec<Key>)> {
        let NewName { parent, slots, spelling } = name;
        let directory = self.open_directory(parent)?;
        let entry = entry.named(spelling.short, spelling.case);
        let short_at = directory.position(slots.end - 1);
        // The new entry must not adopt an orphaned long name.
        if let Some(before) = slots.start.checked_sub(1).map(|slot| directory.position(slot))
            && read_slot(&self.cache, before)?.is_long()
        {
            self.cache.amend(before, &[DELETED], Phase::Prepare)?;
        }
        for (slot, content) in slots.clone().zip(entry::encode(&spelling.long, entry)) {
            let at = directory.position(slot);
            if slot > 0 && slot % SECTOR_SLOTS == 0 && read_slot(&self.cache, at)?.name[0] == END {
                self.remove_end_marks(directory.position(slot - SECTOR_SLOTS))?;
            }
            let phase = if same_sector(at, short_at) { Phase::Link } else { Phase::Allocate };
            // Earlier changes of this batch to the slot concern a name that is gone, so they may
            // be overwritten in every phase.
            let copy = |target: &mut [u8]| target.copy_from_slice(content.as_bytes());
            self.cache.update(at, SLOT as usize, phase, copy)?;
        }
        let node = Node { id: self.ids.at(short_at), place: EntryPlace::At(short_at), entry };
        let found = Found { parent, dir: directory.first(), slots, at: short_at, node, stored: () };
        Ok((found, name::keys(&entry, &spelling.long, self.format.codepage)))
    }

    fn keys_of(&self, name: &Found<Fat>) -> Result<Vec<Key>> {
        let keys =
            |listed: Listed<'_>| Some(name::keys(listed.entry, listed.long, self.format.codepage));
        let keys = self.directory(name.dir)?.find(&self.cache, name.slots.end - 1, keys)?;
        Ok(keys.ok_or(Errno::STALE)?)
    }

    fn deletion_marks(&self, name: &Found<Fat>) -> Vec<(Slot, u8)> {
        name.slots.clone().rev().map(|slot| (slot, DELETED)).collect()
    }

    fn overwrite(&self, name: &Found<Fat>, entry: Entry) -> Result<()> {
        self.cache.write(name.at, entry.named_as(&name.node.entry).as_bytes(), Phase::Link)
    }

    fn respell_in_place(&mut self, old: &Found<Fat>, name: &[u8]) -> Result<bool> {
        let entry = old.node.entry;
        let spelling =
            name::spell_with_short(name::parse_new(name)?, entry.name, self.format.codepage);
        let fits = old.slots.len() == 1 && spelling.long.is_empty();
        if fits {
            self.write_entry(old.at, &entry, entry.named(entry.name, spelling.case))?;
        }
        Ok(fits)
    }

    fn start_directory(&mut self, parent: NodeId, entry: &mut Entry) -> Result<()> {
        let parent = self.open_directory(parent)?.first();
        let first = self.add_empty_cluster(parent, None)?;
        entry.set_first(self.geometry.width, first);
        self.write_dots(*entry, parent, Phase::Prepare)
    }

    fn grow(&mut self, dir: NodeId, slots: Slot) -> Result<()> {
        self.grow_directory(self.dir_of(&self.node(dir)?)?, slots)
    }

    fn ensure_empty(&self, directory: &Directory) -> Result<()> {
        if directory.find(&self.cache, 0, |_| Some(()))?.is_some() {
            return Err(Errno::NOTEMPTY.into());
        }
        let stale_tail = self.index(directory)?.stale_tail;
        stale_tail.map_or(Ok(()), |end| self.ensure_no_hidden_files(directory.first(), end))
    }

    fn free_directory(&mut self, entry: &Entry) -> Result<()> {
        let dir = self.first(entry);
        let directory = self.directory(dir)?;
        directory.ensure_sound()?;
        self.directories.remove(dir);
        self.indexes.remove(dir);
        self.format.locations.remove(dir);
        self.free(false, directory.chain.runs())
    }

    fn remember_parent(&mut self, dir: Cluster, parent: Cluster, at: ByteOffset) {
        self.format.locations.put(dir, DirLocation { parent, at });
    }

    fn write_parent(&self, dir: Cluster, parent: Cluster) -> Result<()> {
        let Some((at, mut entry)) = self.dot_dot(dir)? else { return Ok(()) };
        entry.set_first(self.geometry.width, self.geometry.parent_link(parent));
        self.cache.amend(at, entry.as_bytes(), Phase::Unlink)
    }

    /// Updates the ids of its nodes, its `.` entry, and `..` in its subdirectories.
    fn follow_directory(&mut self, node: &Node<Fat>, old: Chain) -> Result<()> {
        let before = Directory::new(self.geometry, old);
        let dir = self.first(&node.entry);
        if let Some(location) = self.format.locations.remove(before.first()) {
            self.format.locations.put(dir, location);
        }
        let mut children = Vec::new();
        self.directory(dir)?.list(&self.cache, 0, |Listed { slots, at, entry, .. }| {
            let id = self.ids.at(before.position(slots.end - 1));
            children.push((Node { id, place: EntryPlace::At(at), entry: *entry }, at));
            ControlFlow::Continue(())
        })?;
        let start_moved = dir != before.first();
        for (child, at) in children {
            self.record_place(&child, dir, at);
            if child.entry.is_dir() && start_moved {
                self.write_parent(self.dir_of(&child)?, dir)?;
            }
        }
        let at = self.geometry.offset(dir);
        let mut dot = read_slot(&self.cache, at)?;
        if dot.name == DOT && start_moved {
            dot.set_first(self.geometry.width, dir);
            self.cache.amend(at, dot.as_bytes(), Phase::Prepare)?;
        }
        Ok(())
    }
}

impl Volume {
    /// Adds a zeroed cluster to the chain that ends at `tail`, or starts a chain with it.
    pub fn add_empty_cluster(&mut self, goal: Cluster, tail: Option<Cluster>) -> Result<Cluster> {
        let fresh = self.take_untearable(goal)?;
        self.zero_taken(&fresh)?;
        self.extend_chain(tail, &fresh).map(|()| fresh.first().unwrap_or_default())
    }

    pub fn grow_directory(&mut self, dir: Cluster, slots: Slot) -> Result<()> {
        while self.directory(dir)?.slots() < slots {
            let tail = self.directory(dir)?.chain.last();
            let tail = tail.filter(|_| slots <= MAX_SLOTS).ok_or(Errno::NOSPC)?;
            let added = Run::new(self.add_empty_cluster(tail, Some(tail))?, 1);
            self.directories.edit(dir, |directory| directory.chain.push(added));
        }
        Ok(())
    }

    /// Writes `.` and `..` to the directory that `entry` describes.
    pub fn write_dots(&self, entry: Entry, parent: Cluster, phase: Phase) -> Result<()> {
        let dir = self.first(&entry);
        let dots = [(DOT, dir), (DOT_DOT, self.geometry.parent_link(parent))];
        let dots = dots.map(|(name, target)| entry.dot(name, self.geometry.width, target));
        self.cache.write(self.geometry.offset(dir), dots.as_bytes(), phase)
    }

    /// Marks the unused slots of a sector as deleted, a phase before the new names of this batch.
    /// Otherwise a power cut could store a name in the next sector and leave an end mark in this
    /// one, which would hide that name from Windows but not from Linux.
    fn remove_end_marks(&self, sector: ByteOffset) -> Result<()> {
        self.cache.update(sector, SECTOR, Phase::Allocate, |bytes| {
            let first_bytes = bytes.iter_mut().step_by(SLOT as usize);
            first_bytes.filter(|byte| **byte == END).for_each(|byte| *byte = DELETED);
        })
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
                let what = "files follow this end mark, and a repair brings them back";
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
}
