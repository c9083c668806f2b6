//! Reading directories: finding a name, finding a parent, and listing.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::sets::Directory;
use crate::allocator::{Cluster, Run};
use crate::error::{Errno, Error, Result};
use crate::formats::exfat::disk::entry::{Allocation, MAX_SLOTS, Slot};
use crate::formats::exfat::disk::name;
use crate::formats::exfat::disk::set::{self, Set, head_of};
use crate::formats::exfat::volume::{Exfat, Volume};
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::chain::{Chain, Ending};
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::ids::{EntryPlace, ROOT};
use crate::formats::fat_shared::index::{Index, Key};
use crate::formats::fat_shared::names::Found;
use crate::formats::fat_shared::node::Node;
use crate::formats::fat_shared::volume::unless_damaged;
use crate::fs::NodeId;

pub const MAX_DIRECTORY_SIZE: u64 = MAX_SLOTS as u64 * SLOT;

impl Lookup<Exfat> for Volume {
    /// The slots of a node that must be a directory.
    fn directory_of(&self, node: &Node<Exfat>) -> Result<Arc<Directory>> {
        let allocation = node.entry.allocation();
        let first = allocation.first;
        let len = self.geometry.clusters_for(allocation.size);
        let damage = |what| Error::damage(format_args!("the directory at cluster {first}"), what);
        match node.place {
            EntryPlace::Root(_) => return self.root_directory(),
            _ if !node.entry.is_dir() => return Err(Errno::NOTDIR.into()),
            _ if len == 0 => {
                return Ok(Arc::new(Directory::new(self.geometry, Default::default())));
            }
            _ if allocation.size > MAX_DIRECTORY_SIZE => {
                return Err(damage("its DataLength is over the limit of 256 MiB"));
            }
            _ if first == self.geometry.root => {
                return Err(damage("it starts in the root directory's first cluster"));
            }
            _ if !self.geometry.clusters.contains(first) => {
                return Err(damage("there is no such cluster"));
            }
            _ => {}
        }
        self.directories.get_or(first, || {
            let chain = self.directory_chain(allocation)?;
            let mut tree = self.format.tree.write();
            tree.add(&chain);
            if let EntryPlace::At(at) = node.place {
                tree.entry_positions.insert(first, at);
            }
            drop(tree);
            self.counted(Directory::new(self.geometry, chain))
        })
    }

    fn build_index(&self, directory: &Directory) -> Result<Index> {
        let mut index = Index::default();
        let end = directory.groups(&self.cache, 0, |group| {
            index.insert(Set::parse(group.entries).map(|set| self.key_of(&set)), group.slots());
            ControlFlow::Continue(())
        })?;
        index.end = end.unwrap_or_default();
        Ok(index)
    }

    fn find(&self, parent: NodeId, name: &[u8]) -> Result<Option<Found<Exfat>>> {
        let directory = self.open_directory(parent)?;
        let Some(name) = name::parse(name)? else { return Ok(None) };
        let folded = self.fold(name);
        let search = |from, test: &dyn Fn(&str) -> bool| {
            let test = |slot, set: Set| test(&name::text(&set.name())).then_some((slot, set));
            directory.find(&self.cache, from, test)
        };
        let is_alike = |text: &str| self.fold(text) == folded;
        let found = match unless_damaged(self.index(&directory))? {
            Some(index) => match index.get(Key::new(&folded)).map(|slots| slots.start) {
                None => None,
                // If two names differ only in case, each spelling finds its own file.
                Some(slot) if index.ambiguous => match search(slot, &|text| text == name)? {
                    None => search(slot, &is_alike)?,
                    exact => exact,
                },
                Some(slot) => search(slot, &is_alike)?,
            },
            None => search(0, &is_alike)?,
        };
        match found {
            Some((slot, set)) => Ok(Some(self.found(parent, &directory, slot, set))),
            None => directory.ensure_sound().map(|()| None),
        }
    }

    /// The root is its own parent.
    fn parent_of(&self, id: NodeId) -> Result<NodeId> {
        let Some(EntryPlace::At(at)) = self.ids.place(id) else { return Ok(ROOT) };
        let tree = self.format.tree.read();
        let home = |dir: Cluster| match dir == self.geometry.root {
            true => Some(ROOT),
            false => tree.entry_positions.get(&dir).map(|at| self.ids.at(*at)),
        };
        Ok(tree.dir_at(&self.geometry, at).and_then(home).ok_or(Errno::STALE)?)
    }

    fn list_from(
        &self,
        directory: &Directory,
        from: Slot,
        visit: ListVisitor<'_, Exfat>,
    ) -> Result<()> {
        let stopped = directory.find(&self.cache, from, |slot, set| {
            let node = self.node_in(directory, slot, &set);
            let end = slot + set.entries().len() as Slot;
            (!visit(&name::text(&set.name()), &node, end)).then_some(())
        });
        stopped.map(drop)
    }
}

impl Volume {
    /// The root directory has no size, and ends where its chain does.
    pub fn root_allocation(&self) -> Allocation {
        Allocation { first: self.geometry.root, size: MAX_DIRECTORY_SIZE, is_contiguous: false }
    }

    pub fn root_directory(&self) -> Result<Arc<Directory>> {
        self.directories.get_or(self.geometry.root, || {
            let chain = self.table.chain(self.root_allocation())?;
            self.format.tree.write().add(&chain);
            self.counted(Directory::new(self.geometry, chain))
        })
    }

    fn counted(&self, mut directory: Directory) -> Result<Directory> {
        let mut count = 0;
        // The part of a directory that a truncated image still holds stays readable.
        unless_damaged(directory.groups(&self.cache, 0, |group| {
            let is_dir = head_of(group.entries).is_some_and(|head| head.is_dir());
            count += u32::from(is_dir && Set::is_whole(group.entries));
            ControlFlow::Continue(())
        }))?;
        directory.subdirectories = count;
        Ok(directory)
    }

    /// The name in upper case, by the volume's up-case table.
    pub fn fold(&self, name: &str) -> Vec<u16> {
        let keep = self.options.fallbacks.keep_last_dots;
        let name = if keep { name } else { name.trim_end_matches('.') };
        let mut folded = Vec::with_capacity(name.len());
        folded.extend(name.encode_utf16().map(|unit| self.format.upcase.upper(unit)));
        folded
    }

    pub fn key_of(&self, set: &Set) -> Key {
        Key::new(self.fold(&name::text(&set.name())))
    }

    /// The clusters of a subdirectory.
    pub fn directory_chain(&self, allocation: Allocation) -> Result<Chain> {
        let mut chain = self.table.chain(allocation)?;
        if let Some(grown) = self.grown_directory(&chain, |_| true)? {
            chain = grown;
        }
        match chain.ending {
            Ending::Overlong => chain.ending = Ending::Proper,
            Ending::Proper if chain.len() < self.geometry.clusters_for(allocation.size) => {
                chain.ending = Ending::Free
            }
            _ => {}
        }
        Ok(chain)
    }

    /// The longer chain of a directory that has files past its DataLength, which covers only
    /// `sized`. Linux leaves such a directory when a card is pulled out, and reads it to the end of
    /// its chain.
    pub fn grown_directory(
        &self,
        sized: &Chain,
        is_available: impl Fn(Cluster) -> bool,
    ) -> Result<Option<Chain>> {
        let (Some(first), Ending::Overlong) = (sized.first(), sized.ending) else {
            return Ok(None);
        };
        let bitmap = &self.pool.map;
        let limit = self.geometry.clusters_for(MAX_DIRECTORY_SIZE);
        let chain = Chain::load_while(&mut self.table.reader(), first, limit, |at| {
            Ok(is_available(at) && (!bitmap.exists() || bitmap.is_used(Run::new(at, 1))?))
        })?;
        let mut directory = Directory::new(self.geometry, chain);
        let mut end = 0;
        unless_damaged(directory.groups(&self.cache, 0, |group| {
            if Set::is_whole(group.entries) && set::has_valid_checksum(group.entries) {
                end = group.slots().end;
            }
            ControlFlow::Continue(())
        }))?;
        let len = self.geometry.clusters_for(u64::from(end) * SLOT);
        if !directory.chain.split_off(len).is_empty() {
            directory.chain.ending = Ending::Overlong;
        }
        Ok((len > sized.len()).then_some(directory.chain))
    }

    pub fn node_in(&self, directory: &Directory, slot: Slot, set: &Set) -> Node<Exfat> {
        let at = directory.position(slot);
        Node { id: self.ids.at(at), place: EntryPlace::At(at), entry: set.head() }
    }

    pub fn found(
        &self,
        parent: NodeId,
        directory: &Directory,
        slot: Slot,
        set: Set,
    ) -> Found<Exfat> {
        Found {
            parent,
            dir: directory.first(),
            slots: slot..slot + set.entries().len() as Slot,
            at: directory.position(slot),
            node: self.node_in(directory, slot, &set),
            stored: set,
        }
    }
}
