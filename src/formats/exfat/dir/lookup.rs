//! Reading directories: finding a name, finding a parent, and listing.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use super::folder::Folder;
use super::index::{Index, Key};
use crate::allocator::Cluster;
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};
use crate::formats::exfat::disk::entry::{Allocation, MAX_SLOTS, Slot};
use crate::formats::exfat::disk::name;
use crate::formats::exfat::disk::set::{Set, head_of};
use crate::formats::exfat::node::NodeHead;
use crate::formats::exfat::volume::{Volume, unless_damaged};
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::chain::Ending;
use crate::formats::fat_shared::ids::{Place, ROOT};
use crate::fs::{Cookie, DirEntry, Kind, NodeId};

/// The cookies of `.` and `..` come before those of the slots.
const DOTS: u64 = 2;
pub const MAX_DIRECTORY_SIZE: u64 = MAX_SLOTS as u64 * SLOT;

/// A name that was found.
#[derive(Clone)]
pub struct Found {
    pub parent: NodeId,
    pub slots: Range<Slot>,
    /// Where its first entry lies.
    pub at: ByteOffset,
    pub set: Set,
    pub node: NodeHead,
}

impl Volume {
    /// The root directory has no size, and ends where its chain does.
    pub fn root_allocation(&self) -> Allocation {
        Allocation { first: self.geometry.root, size: MAX_DIRECTORY_SIZE, is_contiguous: false }
    }

    pub fn root_folder(&self) -> Result<Arc<Folder>> {
        self.folders.get_or(self.geometry.root, || {
            let chain = self.table.chain(self.root_allocation())?;
            self.tree.write().add(&chain);
            self.counted(Folder::new(self.geometry, chain))
        })
    }

    /// The slots of a node that must be a directory.
    pub fn folder_of(&self, node: &NodeHead) -> Result<Arc<Folder>> {
        let allocation = node.head.allocation();
        let (first, len) = (allocation.first, self.geometry.clusters_for(allocation.size));
        let damage = |what| Error::damage(format_args!("the directory at cluster {first}"), what);
        match node.place {
            Place::Root(_) => return self.root_folder(),
            _ if !node.head.is_dir() => return Err(Errno::NOTDIR.into()),
            _ if len == 0 => return Ok(Arc::new(Folder::new(self.geometry, Default::default()))),
            _ if allocation.size > MAX_DIRECTORY_SIZE => return Err(damage("it is too large")),
            _ if first == self.geometry.root => return Err(damage("it is the root directory")),
            _ if !self.geometry.clusters.contains(first) => {
                return Err(damage("there is no such cluster"));
            }
            _ => {}
        }
        self.folders.get_or(first, || {
            let mut chain = self.table.chain(allocation)?;
            match chain.ending {
                Ending::Overlong => chain.ending = Ending::Proper,
                Ending::Proper if chain.len() < len => chain.ending = Ending::Free,
                _ => {}
            }
            let mut tree = self.tree.write();
            tree.add(&chain);
            if let Place::At(at) = node.place {
                tree.homes.insert(first, at);
            }
            drop(tree);
            self.counted(Folder::new(self.geometry, chain))
        })
    }

    fn counted(&self, mut folder: Folder) -> Result<Folder> {
        let mut count = 0;
        // The part of a directory that a truncated image still holds stays readable.
        unless_damaged(folder.groups(&self.cache, 0, |group| {
            let is_dir = head_of(group.entries).is_some_and(|head| head.is_dir());
            count += u32::from(is_dir && Set::is_whole(group.entries));
            ControlFlow::Continue(())
        }))?;
        folder.subdirectories = count;
        Ok(folder)
    }

    /// The slots of a directory that has not been removed.
    pub fn folder(&self, id: NodeId) -> Result<Arc<Folder>> {
        let node = self.node(id)?;
        let folder = self.folder_of(&node)?;
        if node.is_orphan() { Err(Errno::NOENT.into()) } else { Ok(folder) }
    }

    /// What all spellings of a name have in common.
    pub fn fold(&self, name: &str) -> Vec<u16> {
        let keep = self.options.fallbacks.keep_last_dots;
        let name = if keep { name } else { name.trim_end_matches('.') };
        let mut folded = Vec::with_capacity(name.len());
        folded.extend(name.encode_utf16().map(|unit| self.upcase.upper(unit)));
        folded
    }

    pub fn key_of(&self, set: &Set) -> Key {
        Key::new(&self.fold(&name::text(&set.name())))
    }

    pub fn index(&self, folder: &Folder) -> Result<Arc<Index>> {
        self.indexes.get_or(folder.dir(), || {
            let mut index = Index::default();
            let end = folder.groups(&self.cache, 0, |group| {
                match Set::parse(group.entries) {
                    Some(set) => index.insert(self.key_of(&set), group.slots()),
                    None => index.occupy(group.slots()),
                }
                ControlFlow::Continue(())
            })?;
            index.end = end.unwrap_or_default();
            let vacated = self.pending.vacated.get(&folder.dir()).into_iter().flatten();
            vacated.for_each(|slots| index.occupy(slots.clone()));
            Ok(index)
        })
    }

    pub fn find(&self, parent: NodeId, name: &[u8]) -> Result<Option<Found>> {
        let folder = self.folder(parent)?;
        let Some(name) = name::parse(name)? else { return Ok(None) };
        let folded = self.fold(name);
        let search = |from, test: &dyn Fn(&str) -> bool| {
            let test = |slot, set: Set| test(&name::text(&set.name())).then_some((slot, set));
            folder.find(&self.cache, from, test)
        };
        let is_alike = |text: &str| self.fold(text) == folded;
        let found = match unless_damaged(self.index(&folder))? {
            Some(index) => match index.get(Key::new(&folded)) {
                None => None,
                // Of names that we hold to be equal, each spelling finds its own.
                Some(slot) if index.ambiguous => match search(slot, &|text| text == name)? {
                    None => search(slot, &is_alike)?,
                    exact => exact,
                },
                Some(slot) => search(slot, &is_alike)?,
            },
            None => search(0, &is_alike)?,
        };
        match found {
            Some((slot, set)) => Ok(Some(self.found(parent, &folder, slot, set))),
            None => folder.ensure_sound().map(|()| None),
        }
    }

    pub fn found(&self, parent: NodeId, folder: &Folder, slot: Slot, set: Set) -> Found {
        let (at, slots) = (folder.position(slot), slot..slot + set.entries().len() as Slot);
        let node = NodeHead { id: self.ids.at(at), place: Place::At(at), head: set.head() };
        Found { parent, slots, at, set, node }
    }

    pub fn look_up(&self, id: NodeId, name: &[u8]) -> Result<NodeHead> {
        match name {
            b"." => self.folder(id).and_then(|_| self.node(id)),
            b".." => self.folder(id).and_then(|_| self.node(self.parent(id)?)),
            _ => Ok(self.find(id, name)?.ok_or(Errno::NOENT)?.node),
        }
    }

    /// The root is its own parent.
    pub fn parent(&self, id: NodeId) -> Result<NodeId> {
        let Some(Place::At(at)) = self.ids.place(id) else { return Ok(ROOT) };
        let tree = self.tree.read();
        let home = |dir: Cluster| match dir == self.geometry.root {
            true => Some(ROOT),
            false => tree.homes.get(&dir).map(|at| self.ids.at(*at)),
        };
        Ok(tree.dir_at(&self.geometry, at).and_then(home).ok_or(Errno::STALE)?)
    }

    pub fn list(
        &self,
        id: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let folder = self.folder(id)?;
        let dots = [(&b"."[..], id), (b"..", self.parent(id).unwrap_or(id))];
        for (next, (name, id)) in (1..).zip(dots).filter(|(next, _)| *next > from.0) {
            if !visit(DirEntry { name, id, kind: Kind::Directory, next: Cookie(next) }) {
                return Ok(());
            }
        }
        let from = Slot::try_from(from.0.saturating_sub(DOTS)).unwrap_or(Slot::MAX);
        let refused = folder.find(&self.cache, from, |slot, set| {
            let Found { slots, set, node, .. } = self.found(id, &folder, slot, set);
            let (name, next) = (name::text(&set.name()), Cookie(DOTS + u64::from(slots.end)));
            let entry = DirEntry { name: name.as_bytes(), id: node.id, kind: node.kind(), next };
            (!visit(entry)).then_some(())
        });
        refused.map(drop)
    }
}
