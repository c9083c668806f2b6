//! Files and directories by id: their entries and their attributes.

use super::SLOT;
use super::chain::Allocation;
use super::codec::*;
use super::ids::{EntryPlace, ROOT};
use super::volume::Volume;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Kind, NodeFlags, NodeId, SetAttr, Timestamp};

bitflags::bitflags! {
    /// FAT's DIR_Attr, and the low byte of exFAT's FileAttributes.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Attributes: u8 {
        const READ_ONLY = 0x01;
        const SYSTEM = 0x04;
        const DIRECTORY = 0x10;
        const ARCHIVE = 0x20;
        const _ = !0;
    }
}

/// A time that was never set is `None`.
pub struct EntryTimes {
    pub modified: Timestamp,
    pub accessed: Option<Timestamp>,
    pub birth: Option<Timestamp>,
}

/// A copy of a node's entry. [`Volume::store`] writes it back.
pub struct Node<F: Variant> {
    pub id: NodeId,
    pub place: EntryPlace<F::Entry>,
    pub entry: F::Entry,
}

impl<F: Variant> Node<F> {
    pub fn kind(&self) -> Kind {
        if self.entry.is_dir() { Kind::Directory } else { Kind::File }
    }

    pub fn is_orphan(&self) -> bool {
        matches!(self.place, EntryPlace::Orphan(_))
    }
}

impl<F: Variant> Volume<F>
where
    Self: Codec<F>,
{
    pub fn node(&self, id: NodeId) -> Result<Node<F>> {
        let place = self.ids.place(id).ok_or(Errno::STALE)?;
        let entry = match place {
            EntryPlace::Root(entry) | EntryPlace::Orphan(entry) => entry,
            EntryPlace::At(at) => self.read_entry(at)?.ok_or(Errno::STALE)?,
        };
        Ok(Node { id, place, entry })
    }

    /// Writes a node's entry back, if `entry` differs from it.
    pub fn store(&mut self, node: &mut Node<F>, mut entry: F::Entry) -> Result<()> {
        match node.place {
            _ if node.entry == entry => {}
            EntryPlace::At(at) => entry = self.write_entry(at, &node.entry, entry)?,
            EntryPlace::Root(_) => self.ids.set(ROOT, EntryPlace::Root(entry)),
            EntryPlace::Orphan(_) => self.ids.set(node.id, EntryPlace::Orphan(entry)),
        }
        node.entry = entry;
        Ok(())
    }

    /// Updates the entry of a directory whose names have changed.
    pub fn touch(&mut self, dir: NodeId) -> Result<()> {
        let mut node = self.node(dir)?;
        let mut entry = node.entry;
        self.set_modified(&mut entry, self.options.clock.now());
        if F::HAS_DIRECTORY_SIZES && dir != ROOT {
            // A power cut can leave a directory with more entries than its size covers.
            let size = u64::from(self.directory_of(&node)?.slots()) * SLOT;
            if size > entry.size() {
                let allocation = Allocation { size, ..self.allocation(&entry) };
                self.set_allocation(&mut entry, allocation);
            }
        }
        self.store(&mut node, entry)
    }

    pub fn attr(&self, node: &Node<F>) -> Result<Attr> {
        let entry = &node.entry;
        let options = &self.options.fallbacks;
        let (size, links, mask) = if entry.is_dir() {
            let directory = self.directory_of(node)?;
            (u64::from(directory.slots()) * SLOT, 2 + directory.subdirectories, options.dir_mask)
        } else {
            let no_write = if entry.has(Attributes::READ_ONLY) { 0o222 } else { 0 };
            let no_execute = if self.is_executable(entry) { 0 } else { 0o111 };
            (entry.size().min(i64::MAX as u64), 1, options.file_mask | no_write | no_execute)
        };
        let clusters = self.geometry.clusters_for(size) + self.pool.reserved_for(node.id);
        let times = self.times(entry);
        Ok(Attr {
            id: node.id,
            generation: 0,
            kind: node.kind(),
            permissions: 0o777 & !mask,
            links: if node.is_orphan() { 0 } else { links },
            uid: options.uid,
            gid: options.gid,
            size,
            sectors: clusters * (self.geometry.cluster_size() / 512),
            rdev: 0,
            atime: times.accessed.unwrap_or(times.modified),
            mtime: times.modified,
            ctime: times.modified,
            birth: times.birth,
            flags: NodeFlags::empty(),
        })
    }

    /// The only stored permission is the owner's write bit. Owners and change times are
    /// ignored.
    pub fn change_attr(&mut self, id: NodeId, change: &SetAttr) -> Result<Attr> {
        if change.flags.is_some_and(|flags| !flags.is_empty()) {
            return Err(Errno::OPNOTSUPP.into());
        }
        if let Some(size) = change.size {
            self.resize(id, size)?;
        }
        let mut node = self.node(id)?;
        let mut entry = node.entry;
        if let Some(permissions) = change.permissions.filter(|_| !entry.is_dir()) {
            entry.set(Attributes::READ_ONLY, permissions & 0o200 == 0);
        }
        if let Some(time) = change.atime {
            self.set_accessed(&mut entry, time);
        }
        if let Some(time) = change.mtime {
            self.set_modified(&mut entry, time);
        }
        self.store(&mut node, entry)?;
        self.attr(&node)
    }
}
