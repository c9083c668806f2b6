//! Reading directories: finding a name, finding a parent, and listing.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::slots::{DirLocation, Directory, Listed, read_slot};
use crate::allocator::Cluster;
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};
use crate::formats::fat::disk::entry::{
    Assembler, DOT_DOT, END, Entry, MAX_READ_SLOTS, SLOT, Slot,
};
use crate::formats::fat::disk::geometry::Geometry;
use crate::formats::fat::disk::name;
use crate::formats::fat::volume::{Fat, Volume};
use crate::formats::fat_shared::chain::Chain;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::directory::stop_if;
use crate::formats::fat_shared::ids::{EntryPlace, ROOT};
use crate::formats::fat_shared::index::Index;
use crate::formats::fat_shared::names::Found;
use crate::formats::fat_shared::node::Node;
use crate::formats::fat_shared::volume::unless_damaged;
use crate::fs::NodeId;

impl Lookup<Fat> for Volume {
    fn directory_of(&self, node: &Node<Fat>) -> Result<Arc<Directory>> {
        self.directory(self.dir_of(node)?)
    }

    fn build_index(&self, directory: &Directory) -> Result<Index> {
        let mut index = Index::default();
        let mut assembler = Assembler::default();
        let mut end = None;
        directory.scan(&self.cache, 0, |slot, _, entry| {
            if entry.name[0] == END {
                end.get_or_insert(slot);
            } else if end.is_some() {
                index.stale_tail = end;
                return ControlFlow::Break(());
            } else if let Some((slots, long)) = assembler.feed(slot, entry) {
                index.insert(name::keys(entry, long, self.format.codepage), slots);
            } else if !entry.is_free() {
                index.occupy(slot..slot + 1);
            }
            ControlFlow::Continue(())
        })?;
        Ok(index)
    }

    fn find(&self, parent: NodeId, name: &[u8]) -> Result<Option<Found<Fat>>> {
        let directory = self.open_directory(parent)?;
        let Some(name) = name::parse(name)? else { return Ok(None) };
        let key = name::key(name);
        let search = |test: &dyn Fn(&str) -> bool| {
            directory.find(&self.cache, 0, |Listed { slots, entry, long, .. }| {
                test(name::text(entry, long, self.format.codepage).trim_end_matches('.'))
                    .then_some(slots)
            })
        };
        let slots = match unless_damaged(self.index(&directory))? {
            // Linux can make names that differ only in case. Each spelling then finds its own.
            Some(index) if index.ambiguous => search(&|text| text == name)?.or(index.get(key)),
            Some(index) => index.get(key),
            None => search(&|text| name::key(text) == key)?,
        };
        let Some(slots) = slots else { return directory.ensure_sound().map(|()| None) };
        let dir = directory.first();
        let at = directory.position(slots.end - 1);
        let node = self.node_at(dir, at, read_slot(&self.cache, at)?);
        Ok(Some(Found { parent, dir, slots, at, node, stored: () }))
    }

    fn parent_of(&self, dir: NodeId) -> Result<NodeId> {
        self.id_of(self.parent(self.dir_of(&self.node(dir)?)?)?)
    }

    fn list_from(
        &self,
        directory: &Directory,
        from: Slot,
        visit: ListVisitor<'_, Fat>,
    ) -> Result<()> {
        let dir = directory.first();
        directory.list(&self.cache, from, |Listed { slots, at, entry, long }| {
            let shown = entry.shown_in(self.options.fallbacks.short_case);
            let name = name::text(&shown, long, self.format.codepage);
            stop_if(!visit(&name, &self.node_at(dir, at, *entry), slots.end))
        })
    }
}

impl Volume {
    pub fn directory(&self, dir: Cluster) -> Result<Arc<Directory>> {
        self.directories.get_or(dir, || {
            let geometry = self.geometry;
            let mut directory = if dir == geometry.root && dir == Geometry::FIXED_ROOT {
                Directory::fixed_root(geometry, geometry.root_start(), geometry.root_slots)
            } else {
                let limit = geometry.clusters_for(u64::from(MAX_READ_SLOTS) * SLOT);
                Directory::new(geometry, Chain::load(&mut self.table.reader(), dir, limit)?)
            };
            let mut count = 0;
            // The part of a directory that a truncated image still holds stays readable.
            unless_damaged(directory.scan(&self.cache, 0, |_, _, entry| {
                count += u32::from(entry.is_node() && entry.is_dir());
                stop_if(entry.name[0] == END)
            }))?;
            directory.subdirectories = count;
            Ok(directory)
        })
    }

    /// The first cluster of a node that must be a directory.
    pub fn dir_of(&self, node: &Node<Fat>) -> Result<Cluster> {
        let first = self.first(&node.entry);
        let valid = self.geometry.clusters.contains(first) && first != self.geometry.root;
        match node.place {
            _ if !node.entry.is_dir() => Err(Errno::NOTDIR.into()),
            EntryPlace::At(at) if !valid => Err(Error::damage(
                format_args!("the directory entry at byte {at}"),
                format_args!("no subdirectory can start at cluster {first}"),
            )),
            _ => Ok(first),
        }
    }

    /// The node whose entry was seen in `dir`.
    pub fn node_at(&self, dir: Cluster, at: ByteOffset, entry: Entry) -> Node<Fat> {
        if entry.is_dir() {
            self.format.locations.put(self.first(&entry), DirLocation { parent: dir, at });
        }
        Node { id: self.ids.at(at), place: EntryPlace::At(at), entry }
    }

    /// The position and content of a directory's `..` entry, if it is where it belongs.
    pub fn dot_dot(&self, dir: Cluster) -> Result<Option<(ByteOffset, Entry)>> {
        let at = self.directory(dir)?.position(1);
        Ok(Some((at, read_slot(&self.cache, at)?)).filter(|(_, entry)| entry.name == DOT_DOT))
    }

    pub fn parent(&self, dir: Cluster) -> Result<Cluster> {
        if dir == self.geometry.root {
            return Ok(dir);
        }
        if let Some(location) = self.format.locations.get(dir) {
            return Ok(location.parent);
        }
        match self.dot_dot(dir)?.map(|(_, entry)| self.first(&entry)) {
            Some(Cluster(0)) => Ok(self.geometry.root),
            Some(parent) if self.geometry.clusters.contains(parent) => Ok(parent),
            _ => Err(no_parent(dir)),
        }
    }

    fn id_of(&self, dir: Cluster) -> Result<NodeId> {
        if dir == self.geometry.root {
            return Ok(ROOT);
        }
        let location = self.format.locations.get_or(dir, || {
            let parent = self.parent(dir)?;
            let location =
                self.directory(parent)?.find(&self.cache, 0, |Listed { at, entry, .. }| {
                    (entry.is_dir() && self.first(entry) == dir)
                        .then_some(DirLocation { parent, at })
                });
            location?.ok_or_else(|| no_parent(dir))
        })?;
        Ok(self.ids.at(location.at))
    }
}

fn no_parent(dir: Cluster) -> Error {
    let place = format_args!("the directory at cluster {dir}");
    Error::damage(place, "its `..` entry does not lead to its parent")
}
