//! Writing and deleting entry sets, and growing directories.

use std::ops::ControlFlow;

use zerocopy::{FromZeros, IntoBytes};

use super::sets::Directory;
use crate::allocator::{AllocRequest, Cluster, Owner};
use crate::cache::Phase;
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::formats::exfat::disk::entry::{Allocation, Entry, Head, MAX_SLOTS, Slot, Type};
use crate::formats::exfat::disk::name;
use crate::formats::exfat::disk::set::Set;
use crate::formats::exfat::volume::{Exfat, Volume};
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::chain::Chain;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::directory::{SECTOR_SLOTS, stop_if};
use crate::formats::fat_shared::ids::{EntryPlace, ROOT};
use crate::formats::fat_shared::index::Key;
use crate::formats::fat_shared::names::{EraseOrder, Found, NewName};
use crate::formats::fat_shared::node::Node;
use crate::fs::NodeId;

impl Editing<Exfat> for Volume {
    fn spell(
        &mut self,
        parent: NodeId,
        name: &[u8],
        old: Option<&Found<Exfat>>,
    ) -> Result<(Set, Slot)> {
        let set = self.named(name, old.map_or(&[], |old| old.stored.extras()))?;
        let vacated = (self.open_directory(parent)?.first(), self.key_of(&set));
        self.seal_if(|pending| pending.vacated_keys.contains(&vacated));
        let len = set.entries().len() as Slot;
        Ok((set, len))
    }

    fn write_name(&mut self, name: NewName<Exfat>, head: Head) -> Result<(Found<Exfat>, Vec<Key>)> {
        let NewName { parent, slots, spelling: mut set } = name;
        set.set_head(head);
        let directory = self.open_directory(parent)?;
        self.write_slots(&directory, slots.start, set.entries())?;
        let keys = vec![self.key_of(&set)];
        Ok((self.found(parent, &directory, slots.start, set), keys))
    }

    fn keys_of(&self, name: &Found<Exfat>) -> Result<Vec<Key>> {
        Ok(vec![self.key_of(&name.stored)])
    }

    fn deletion_marks(&self, name: &Found<Exfat>) -> Vec<(Slot, u8)> {
        name.slots.clone().zip(name.stored.entries().iter().map(|it| it.kind.deleted().0)).collect()
    }

    fn overwrite(&self, name: &Found<Exfat>, head: Head) -> Result<()> {
        let mut set = name.stored.clone();
        set.set_head(head);
        self.write_head(name.at, &set.head(), |at, bytes| self.cache.write(at, bytes, Phase::Link))
    }

    fn take_over(
        &mut self,
        source: &Found<Exfat>,
        target: &Found<Exfat>,
        head: Head,
    ) -> Result<ByteOffset> {
        if !self.has_extra_entries(source) && !self.has_extra_entries(target) {
            return self.overwrite(target, head).map(|()| target.at);
        }
        // A vendor's entries move with their node, so for a moment two sets have the name.
        let set =
            Set::new(head, &target.stored.name(), source.stored.extras(), &self.format.upcase);
        let spelling = set.ok_or(Errno::NAMETOOLONG)?;
        let slots = self.free_slots(target.parent, spelling.entries().len() as Slot)?;
        let new = self.insert(NewName { parent: target.parent, slots, spelling }, head)?;
        self.seal();
        self.erase(target, EraseOrder::Now).map(|()| new.at)
    }

    fn respell_in_place(&mut self, old: &Found<Exfat>, name: &[u8]) -> Result<bool> {
        let mut set = self.named(name, old.stored.extras())?;
        set.set_head(old.node.entry);
        let in_one_sector = old.slots.start / SECTOR_SLOTS == (old.slots.end - 1) / SECTOR_SLOTS;
        let fits = in_one_sector && set.entries().len() == old.slots.len();
        if fits {
            self.cache.amend(old.at, set.entries().as_bytes(), Phase::Inode)?;
        }
        Ok(fits)
    }

    fn has_extra_entries(&self, name: &Found<Exfat>) -> bool {
        !name.stored.extras().is_empty()
    }

    fn extra_allocations(&self, name: &Found<Exfat>) -> Vec<Allocation> {
        name.stored.extra_allocations().collect()
    }

    fn start_directory(&mut self, parent: NodeId, head: &mut Head) -> Result<()> {
        if !self.options.fallbacks.zero_size_dir {
            let goal = self.open_directory(parent)?.first();
            let fresh = self.pool.take(AllocRequest { goal, len: 1, growing: None })?;
            self.zero_taken(&fresh)?;
            let allocation = self.append(head.allocation(), &Chain::default(), &fresh)?;
            head.set_allocation(Allocation { size: self.geometry.cluster_size, ..allocation });
        }
        Ok(())
    }

    fn grow(&mut self, id: NodeId, slots: Slot) -> Result<()> {
        if slots > MAX_SLOTS {
            return Err(Errno::NOSPC.into());
        }
        let mut node = self.node(id)?;
        let mut directory = Directory::clone(&*self.directory_of(&node)?);
        let has = directory.chain.len();
        let wanted = self.geometry.clusters_for(u64::from(slots) * SLOT);
        let goal = directory.chain.last().map_or(Cluster(0), |last| last + 1);
        let growing = (has > 0).then_some((Owner(id.0), has));
        let fresh = self.pool.take(AllocRequest { goal, len: wanted - has, growing })?;
        self.zero_taken(&fresh)?;
        let old = if id == ROOT { self.root_allocation() } else { node.entry.allocation() };
        let grown = self.append(old, &directory.chain, &fresh)?;
        directory.chain.extend(fresh.runs());
        self.format.tree.get_mut().add(&directory.chain);
        self.directories.put(grown.first, directory);
        let EntryPlace::At(at) = node.place else { return Ok(()) };
        self.format.tree.get_mut().entry_positions.insert(grown.first, at);
        let mut head = node.entry;
        head.set_allocation(Allocation { size: wanted * self.geometry.cluster_size, ..grown });
        self.store(&mut node, head)
    }

    fn ensure_empty(&self, directory: &Directory) -> Result<()> {
        let end =
            directory.groups(&self.cache, 0, |it| stop_if(it.entries[0].kind == Type::FILE))?;
        if end.is_none() { Err(Errno::NOTEMPTY.into()) } else { directory.ensure_sound() }
    }

    fn free_directory(&mut self, head: &Head) -> Result<()> {
        let directory = Directory::new(self.geometry, self.table.chain(head.allocation())?);
        self.format.tree.get_mut().remove(&directory.chain);
        self.directories.remove(directory.first());
        self.indexes.remove(directory.first());
        let owned = self.benign_allocations(&directory)?;
        owned.into_iter().chain([head.allocation()]).try_for_each(|it| self.free_all(it))
    }

    fn remember_parent(&mut self, dir: Cluster, _parent: Cluster, at: ByteOffset) {
        self.format.tree.get_mut().entry_positions.entry(dir).and_modify(|old| *old = at);
    }

    /// Updates the ids of its nodes.
    fn follow_directory(&mut self, dir: &Node<Exfat>, old: Chain) -> Result<()> {
        self.format.tree.get_mut().remove(&old);
        let before = Directory::new(self.geometry, old);
        let directory = self.directory_of(dir)?;
        let mut children = Vec::new();
        directory.find(&self.cache, 0, |slot, set| {
            children.push((self.node_in(&before, slot, &set), directory.position(slot)));
            None::<()>
        })?;
        children.iter().for_each(|(node, at)| self.record_place(node, directory.first(), *at));
        Ok(())
    }
}

impl Volume {
    /// The set for a name from a caller. Its head is still to be filled in.
    fn named(&self, name: &[u8], extras: &[Entry]) -> Result<Set> {
        let name = name::parse_new(name, self.options.fallbacks.keep_last_dots)?;
        let units: Vec<u16> = name.encode_utf16().collect();
        let set = Set::new(Head::new_zeroed(), &units, extras, &self.format.upcase);
        Ok(set.ok_or(Errno::NAMETOOLONG)?)
    }

    /// Writes entries to free slots.
    pub fn write_slots(
        &mut self,
        directory: &Directory,
        start: Slot,
        entries: &[Entry],
    ) -> Result<()> {
        let slots = start..start + entries.len() as Slot;
        let end = self.edit_index(directory, |index| {
            let end = index.end;
            index.occupy(slots.clone());
            end
        })?;
        // Earlier changes of this batch to a slot concern a name that is gone, so they may be
        // overwritten in every phase.
        let put = |slot, bytes: &[u8], phase| {
            self.cache.update(directory.position(slot), bytes.len(), phase, |it| {
                it.copy_from_slice(bytes)
            })
        };
        // Old entries past the end mark are cleared, because moving the mark would uncover them.
        let mut stale = Vec::new();
        if slots.end > end {
            directory.scan(&self.cache, end, |slot, _, entry| {
                stale.extend((entry.kind != Type::END).then_some(slot));
                if slot < slots.end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
        }
        stale.into_iter().try_for_each(|slot| put(slot, &[0; SLOT as usize], Phase::Prepare))?;
        (end..start).try_for_each(|slot| put(slot, Type::FILLER.as_bytes(), Phase::Link))?;
        let next_sector = (start + 1).next_multiple_of(SECTOR_SLOTS).min(slots.end);
        for slot in next_sector..slots.end {
            put(slot, entries[(slot - start) as usize].as_bytes(), Phase::Allocate)?;
        }
        put(start, entries[..(next_sector - start) as usize].as_bytes(), Phase::Link)
    }

    /// The allocations of a directory's sets that are not files.
    pub fn benign_allocations(&self, directory: &Directory) -> Result<Vec<Allocation>> {
        let mut owned = Vec::new();
        directory.groups(&self.cache, 0, |group| {
            if group.is_benign_set() {
                owned.extend(group.entries.iter().filter_map(Entry::allocation));
            }
            ControlFlow::Continue(())
        })?;
        Ok(owned)
    }
}
