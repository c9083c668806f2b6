//! The file system of a joined driver: it translates ids, and crosses mount points.

use std::sync::Arc;

use super::{Graft, MountTable};
use crate::cache::Cache;
use crate::driver::{Driver, no_cache};
use crate::error::{Errno, Error, Result};
use crate::fs::*;

/// How many entries are read at a time. A member's lock must be free while they are visited.
const BATCH: usize = 128;
/// The cookies from here down follow the mount points that a directory itself lacks. They fit the
/// `d_off` of a 32-bit program.
const LAST_GRAFT_COOKIE: u64 = i32::MAX as u64 - 2;

pub struct Joined {
    table: Arc<MountTable>,
    cache: Arc<Cache>,
}

impl MountTable {
    pub(super) fn writable_member(&self, index: usize) -> Result<&Driver> {
        let member = &self.members[index];
        match member.driver.is_writable() {
            true => Ok(&member.driver),
            false => Err(Error::from(Errno::ROFS).about(&member.why_read_only)),
        }
    }
}

impl Joined {
    pub fn new(table: Arc<MountTable>) -> Self {
        Self { table, cache: no_cache::empty_cache() }
    }

    fn root(&self) -> &Driver {
        &self.table.members[0].driver
    }

    fn view<T>(
        &self,
        node: NodeId,
        look: impl FnOnce(&dyn FileSystem, NodeId) -> Result<T>,
    ) -> Result<T> {
        let (index, node) = self.table.split(node)?;
        self.table.members[index].driver.view(|fs| look(fs, node))
    }

    fn change<T>(
        &self,
        node: NodeId,
        mut edit: impl FnMut(&mut dyn Writable, NodeId) -> Result<T>,
    ) -> Result<T> {
        let (index, node) = self.table.split(node)?;
        self.table.writable_member(index)?.change(|fs| edit(fs, node))
    }

    /// Translates the attributes that the member of `sibling` returned.
    fn joined(&self, sibling: NodeId, attr: Result<Attr>) -> Result<Attr> {
        Ok(self.table.joined_attr(self.table.split(sibling)?.0, attr?))
    }

    /// The member's id for `node`. EXDEV unless `other` is in the same member.
    fn beside(&self, node: NodeId, other: NodeId) -> Result<NodeId> {
        let (index, node) = self.table.split(node)?;
        if index == self.table.split(other)?.0 { Ok(node) } else { Err(Errno::XDEV.into()) }
    }

    /// Whether the directory itself has an entry at the graft.
    fn covers_entry(&self, graft: &Graft) -> Result<bool> {
        match self.view(graft.dir, |fs, dir| fs.lookup(dir, &graft.name)) {
            Err(error) if error.is(Errno::NOENT) => Ok(false),
            found => found.map(|_| true),
        }
    }

    /// The graft at a name that is about to change. EBUSY for a mount point.
    fn replaceable_at(&self, at: Name<'_>) -> Result<Option<Graft>> {
        match self.table.graft_at(at) {
            Some(graft) if !graft.is_replaceable => {
                Err(Error::from(Errno::BUSY).about("this is a mount point"))
            }
            found => Ok(found),
        }
    }

    fn require_vacant(&self, dir: NodeId, name: Option<&[u8]>) -> Result<()> {
        match name.and_then(|name| self.table.graft_at(Name { dir, name })) {
            Some(_) => Err(Errno::EXIST.into()),
            None => Ok(()),
        }
    }

    /// Lists the entries that the member has. Returns false if `visit` did.
    fn read_own_entries(
        &self,
        dir: NodeId,
        mut from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<bool> {
        let index = self.table.split(dir)?.0;
        loop {
            let mut batch = Vec::new();
            let listed = self.view(dir, |fs, dir| {
                fs.read_dir(dir, from, &mut |entry| {
                    batch.push((entry.name.to_vec(), entry.id, entry.kind, entry.next));
                    batch.len() < BATCH
                })
            });
            for (name, id, kind, next) in &batch {
                let (id, kind) = match self.table.graft_at(Name { dir, name }) {
                    Some(graft) => (graft.top, self.getattr(graft.top)?.kind),
                    None => {
                        let holder = (name == b"..").then(|| self.table.holder_of(dir)).flatten();
                        (holder.unwrap_or_else(|| self.table.joined_id(index, *id)), *kind)
                    }
                };
                if !visit(DirEntry { name, id, kind, next: *next }) {
                    return Ok(false);
                }
                from = *next;
            }
            listed?;
            if batch.len() < BATCH {
                return Ok(true);
            }
        }
    }
}

impl FileSystem for Joined {
    /// The root volume's, with all that any member stores.
    fn capabilities(&self) -> Capabilities {
        let own = self.root().capabilities;
        let stores = self.table.drivers().fold(own.stores, |all, it| all | it.capabilities.stores);
        Capabilities { root: self.table.joined_id(0, own.root), stores, ..own }
    }

    fn health(&self) -> Health {
        Health::default()
    }

    fn describe(&self) -> Result<Description> {
        self.root().view(|fs| fs.describe())
    }

    fn takes_owner_options(&self) -> bool {
        self.table.drivers().any(|driver| driver.takes_owner_options())
    }

    fn usage(&self) -> Result<Usage> {
        self.root().view(|fs| fs.usage())
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        let crossed = match name {
            b".." => self.table.holder_of(dir),
            _ => self.table.graft_at(Name { dir, name }).map(|graft| graft.top),
        };
        match crossed {
            Some(node) => self.getattr(node),
            None => self.joined(dir, self.view(dir, |fs, dir| fs.lookup(dir, name))),
        }
    }

    fn getattr(&self, node: NodeId) -> Result<Attr> {
        self.view(node, |fs, own| fs.getattr(own)).map(|attr| Attr { id: node, ..attr })
    }

    fn project(&self, node: NodeId) -> Result<u32> {
        self.view(node, |fs, node| fs.project(node))
    }

    fn dos_attributes(&self, node: NodeId) -> Result<DosAttributes> {
        self.view(node, |fs, node| fs.dos_attributes(node))
    }

    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let grafts: Vec<Graft> =
            self.table.grafts.read().iter().filter(|graft| graft.dir == dir).cloned().collect();
        let cookie_after = |index: usize| Cookie(LAST_GRAFT_COOKIE - index as u64);
        let listed_last = (0..grafts.len()).find(|index| cookie_after(*index) == from);
        if listed_last.is_none() && !self.read_own_entries(dir, from, visit)? {
            return Ok(());
        }
        for (index, graft) in grafts.iter().enumerate().skip(listed_last.map_or(0, |at| at + 1)) {
            let kind = self.getattr(graft.top)?.kind;
            let entry =
                DirEntry { name: &graft.name, id: graft.top, kind, next: cookie_after(index) };
            if !self.covers_entry(graft)? && !visit(entry) {
                break;
            }
        }
        Ok(())
    }

    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        self.view(file, |fs, file| fs.read(file, offset, buf))
    }

    fn seek(&self, file: NodeId, offset: FileOffset, target: Seek) -> Result<FileOffset> {
        self.view(file, |fs, file| fs.seek(file, offset, target))
    }

    fn read_link(&self, link: NodeId) -> Result<Vec<u8>> {
        self.view(link, |fs, link| fs.read_link(link))
    }

    fn get_xattr(&self, node: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        // The kernel asks for ACLs during permission checks, and fails those on any other error.
        self.view(node, |fs, node| match fs.get_xattr(node, name) {
            Err(error) if error.is(Errno::OPNOTSUPP) && !fs.capabilities().has(Stores::XATTRS) => {
                Err(Errno::NODATA.into())
            }
            value => value,
        })
    }

    fn list_xattrs(&self, node: NodeId) -> Result<Vec<Vec<u8>>> {
        self.view(node, |fs, node| fs.list_xattrs(node))
    }

    fn writable(&mut self) -> Option<&mut dyn Writable> {
        Some(self)
    }
}

impl Writable for Joined {
    fn cache(&self) -> &Arc<Cache> {
        &self.cache
    }

    fn create(&mut self, dir: NodeId, name: Option<&[u8]>, node: &NewNode<'_>) -> Result<Attr> {
        self.require_vacant(dir, name)?;
        self.joined(dir, self.change(dir, |fs, dir| fs.create(dir, name, node)))
    }

    fn link(&mut self, node: NodeId, dir: NodeId, name: &[u8]) -> Result<Attr> {
        self.require_vacant(dir, Some(name))?;
        let node = self.beside(node, dir)?;
        self.joined(dir, self.change(dir, |fs, dir| fs.link(node, dir, name)))
    }

    fn remove(&mut self, dir: NodeId, name: &[u8], what: Removal) -> Result<NodeId> {
        let at = Name { dir, name };
        let graft = self.replaceable_at(at)?;
        let removed = match (self.change(dir, |fs, dir| fs.remove(dir, name, what)), &graft) {
            (Err(error), Some(graft)) if error.is(Errno::NOENT) => graft.top,
            (removed, _) => self.table.joined_id(self.table.split(dir)?.0, removed?),
        };
        graft.inspect(|_| self.table.end_graft(at));
        Ok(removed)
    }

    fn rename(&mut self, from: Name<'_>, to: Name<'_>, mode: RenameMode) -> Result<Renamed> {
        let own_to = Name { dir: self.beside(to.dir, from.dir)?, ..to };
        let source = self.replaceable_at(from)?;
        let target = self.replaceable_at(to)?;
        if target.is_some() && mode == RenameMode::NoReplace {
            return Err(Errno::EXIST.into());
        }
        let stays_in_dir = from.dir == to.dir && mode != RenameMode::Exchange;
        let index = self.table.split(from.dir)?.0;
        let moved = self.change(from.dir, |fs, dir| fs.rename(Name { dir, ..from }, own_to, mode));
        let renamed = match (moved, &source) {
            // Nothing is beneath the cover. After EXDEV, `mv` copies the file and removes the name.
            (Err(error), Some(graft)) if error.is(Errno::NOENT) => {
                if !stays_in_dir || self.lookup(to.dir, to.name).is_ok() {
                    return Err(Errno::XDEV.into());
                }
                Renamed { moved: graft.top, displaced: None }
            }
            (moved, _) => moved.map(|Renamed { moved, displaced }| Renamed {
                moved: self.table.joined_id(index, moved),
                displaced: displaced.map(|node| self.table.joined_id(index, node)),
            })?,
        };
        target.inspect(|_| self.table.end_graft(to));
        // The cover moves with the entry beneath it, so a script that renames it back loses nothing.
        if let Some(graft) = source {
            self.table.end_graft(from);
            let moved = stays_in_dir.then(|| Graft { name: to.name.into(), ..graft });
            self.table.grafts.write().extend(moved);
        }
        Ok(renamed)
    }

    fn setattr(&mut self, node: NodeId, change: &SetAttr) -> Result<Attr> {
        self.joined(node, self.change(node, |fs, node| fs.setattr(node, change)))
    }

    fn set_dos_attributes(&mut self, node: NodeId, new: DosAttributes) -> Result<()> {
        self.change(node, |fs, node| fs.set_dos_attributes(node, new))
    }

    fn write(&mut self, file: NodeId, at: FileOffset, bytes: &[u8], times: Times) -> Result<()> {
        self.change(file, |fs, file| fs.write(file, at, bytes, times))
    }

    fn fallocate(&mut self, file: NodeId, at: FileOffset, len: u64, mode: Fallocate) -> Result<()> {
        self.change(file, |fs, file| fs.fallocate(file, at, len, mode))
    }

    fn change_xattr(&mut self, node: NodeId, name: &[u8], change: XattrChange<'_>) -> Result<()> {
        self.change(node, |fs, node| fs.change_xattr(node, name, change))
    }

    fn release(&mut self, node: NodeId) -> Result<()> {
        let (index, node) = self.table.split(node)?;
        self.table.members[index].driver.release(node)
    }

    fn has_orphans(&self) -> bool {
        let has_orphans =
            |it: &Arc<Driver>| it.inner.write().fs.writable().is_some_and(|fs| fs.has_orphans());
        self.table.drivers().any(has_orphans)
    }

    // Each member commits for itself, and the joined driver's `drain` waits for them all.

    fn has_pending_frees(&self) -> bool {
        false
    }

    fn needs_commit(&self) -> bool {
        false
    }

    fn prepare_commit(&mut self) -> Result<()> {
        Ok(())
    }

    /// A member marks itself as in use, or as damaged, only if that is true of it.
    fn mark(&mut self, state: State) -> Result<()> {
        if state == State::InUse { Ok(()) } else { self.table.for_all(Driver::settle) }
    }

    fn close(&mut self) -> Result<()> {
        self.table.for_all(Driver::close)
    }
}
