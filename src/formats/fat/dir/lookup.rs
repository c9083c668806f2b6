//! Reading directories: finding a name, finding a parent, and listing.
//!
//! Within this module's callers, a directory is known by its first cluster.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use super::index::Index;
use super::slots::{DirLocation, Directory, Listed, read_entry};
use crate::allocator::Cluster;
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};
use crate::formats::fat::disk::entry::{DOT_DOT, END, Entry, Slot};
use crate::formats::fat::disk::name::{self, Key};
use crate::formats::fat::volume::{NodeEntry, Volume};
use crate::formats::fat_shared::ids::{Place, ROOT};
use crate::fs::{Cookie, DirEntry, Kind, NodeId};

/// The cookies of `.` and `..` come before those of the slots.
const DOTS: u64 = 2;

/// A name that was found.
#[derive(Clone)]
pub struct Found {
    pub dir: Cluster,
    pub slots: Range<Slot>,
    /// Where the short entry lies.
    pub at: ByteOffset,
    pub node: NodeEntry,
}

impl Volume {
    /// The first cluster of a node that must be a directory.
    pub fn dir_of(&self, node: &NodeEntry) -> Result<Cluster> {
        let first = self.first(&node.entry);
        let valid = self.geometry.clusters.contains(first) && first != self.geometry.root;
        match node.place {
            _ if !node.entry.is_dir() => Err(Errno::NOTDIR.into()),
            Place::At(at) if !valid => Err(Error::damage(
                format_args!("the directory entry at byte {at}"),
                format_args!("no subdirectory can start at cluster {first}"),
            )),
            _ => Ok(first),
        }
    }

    /// The first cluster of a directory that has not been removed.
    pub fn dir(&self, id: NodeId) -> Result<Cluster> {
        let node = self.node(id)?;
        let dir = self.dir_of(&node)?;
        if node.is_orphan() { Err(Errno::NOENT.into()) } else { Ok(dir) }
    }

    pub fn directory(&self, dir: Cluster) -> Result<Arc<Directory>> {
        self.directories.get_or(dir, || {
            let (mut directory, mut count) = (Directory::load(&mut self.table.reader(), dir)?, 0);
            let counted = directory.scan(&self.cache, 0, |_, _, entry| {
                count += u32::from(entry.is_node() && entry.is_dir());
                if entry.name[0] == END {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
            directory.subdirectories = count;
            // The part of a directory that a truncated image still holds stays readable.
            counted
                .map(drop)
                .or_else(|error| if error.is_damage() { Ok(()) } else { Err(error) })?;
            Ok(directory)
        })
    }

    pub fn index(&self, dir: Cluster) -> Result<Arc<Index>> {
        self.indexes.get_or(dir, || {
            let mut index = Index::build(&*self.directory(dir)?, &self.cache, self.codepage)?;
            let vacated = self.pending.vacated.get(&dir).into_iter().flat_map(|v| &v.slots);
            vacated.for_each(|slots| index.occupy(slots.clone()));
            Ok(index)
        })
    }

    pub fn edit_index<T>(
        &mut self,
        dir: Cluster,
        change: impl FnOnce(&mut Index) -> T,
    ) -> Result<T> {
        self.index(dir)?;
        Ok(self.indexes.edit(dir, change).expect("the newest index is kept"))
    }

    pub fn find(&self, dir: Cluster, name: &[u8]) -> Result<Option<Found>> {
        let Some(name) = name::parse(name)? else { return Ok(None) };
        let (directory, key) = (self.directory(dir)?, Key::new(name));
        let search = |test: &dyn Fn(&str) -> bool| {
            directory.find(&self.cache, 0, |Listed { slots, entry, long, .. }| {
                test(name::text(entry, long, self.codepage).trim_end_matches('.')).then_some(slots)
            })
        };
        let slots = match self.index(dir) {
            // Linux folds only ASCII in some modes, and so makes names that we hold to be equal.
            Ok(index) if index.ambiguous => search(&|text| text == name)?.or(index.get(&key)),
            Ok(index) => index.get(&key),
            Err(error) if error.is_damage() => search(&|text| Key::new(text) == key)?,
            Err(error) => return Err(error),
        };
        let Some(slots) = slots else { return directory.ensure_sound().map(|()| None) };
        let at = directory.position(slots.end - 1);
        let node = self.node_at(dir, at, read_entry(&self.cache, at)?);
        Ok(Some(Found { dir, slots, at, node }))
    }

    /// The node whose entry was seen in `dir`.
    pub fn node_at(&self, dir: Cluster, at: ByteOffset, entry: Entry) -> NodeEntry {
        if entry.is_dir() {
            self.locations.put(self.first(&entry), DirLocation { parent: dir, at });
        }
        NodeEntry { id: self.ids.at(at), place: Place::At(at), entry }
    }

    pub fn look_up(&self, id: NodeId, name: &[u8]) -> Result<NodeEntry> {
        let dir = self.dir(id)?;
        match name {
            b"." => self.node(id),
            b".." => self.node(self.id_of(self.parent(dir)?)?),
            _ => Ok(self.find(dir, name)?.ok_or(Errno::NOENT)?.node),
        }
    }

    /// The position and content of a directory's `..` entry, if it is where it belongs.
    pub fn dot_dot(&self, dir: Cluster) -> Result<Option<(ByteOffset, Entry)>> {
        let at = self.directory(dir)?.position(1);
        Ok(Some((at, read_entry(&self.cache, at)?)).filter(|(_, entry)| entry.name == DOT_DOT))
    }

    pub fn parent(&self, dir: Cluster) -> Result<Cluster> {
        if dir == self.geometry.root {
            return Ok(dir);
        }
        if let Some(location) = self.locations.get(dir) {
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
        let location = self.locations.get_or(dir, || {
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

    pub fn list(
        &self,
        id: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let dir = self.dir(id)?;
        let dot = |name, id, next| DirEntry { name, id, kind: Kind::Directory, next: Cookie(next) };
        if from.0 == 0 && !visit(dot(b".", id, 1)) {
            return Ok(());
        }
        // A bad `..` is a matter for fsck, and no reason to hide the files.
        let parent = || self.parent(dir).and_then(|parent| self.id_of(parent)).unwrap_or(id);
        if from.0 < DOTS && !visit(dot(b"..", parent(), DOTS)) {
            return Ok(());
        }
        let from = Slot::try_from(from.0.saturating_sub(DOTS)).unwrap_or(Slot::MAX);
        self.directory(dir)?.list(&self.cache, from, |Listed { slots, at, entry, long }| {
            let shown = entry.shown_in(self.options.fallbacks.short_case);
            let (node, name) =
                (self.node_at(dir, at, *entry), name::text(&shown, long, self.codepage));
            let next = Cookie(DOTS + u64::from(slots.end));
            match visit(DirEntry { name: name.as_bytes(), id: node.id, kind: node.kind(), next }) {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        })
    }
}

pub fn no_parent(dir: Cluster) -> Error {
    Error::damage(format_args!("the directory at cluster {dir}"), "its `..` leads to no parent")
}
