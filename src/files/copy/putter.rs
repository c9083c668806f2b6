//! Copies the items of a source into a volume.
//!
//! A file that replaces another is written under a temporary name, synced and then renamed, so
//! that after any failure either the old or the new file is complete.

use rustc_hash::FxHashMap;

use super::ahead::ReadAhead;
use super::content::{Holes, check_empty, emit_nonzero, read_host, read_stored};
use super::cursor::Cursor;
use super::limits::{check_fit, check_kinds, check_not_alias, explain};
use super::merge::Merge;
use super::overrides::{Overrides, OwnerChanges, describe_xattr};
use super::scan::open_file;
use super::source::{Item, Source};
use super::{CHUNK, NODE_WORK};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::files::resolve::Node;
use crate::files::walk::push_name;
use crate::files::{Job, selinux};
use crate::fs::{
    FileOffset, Kind, Name, NewNode, NodeId, Removal, RenameMode, SetAttr, Stores, Times,
    XattrChange,
};
use crate::text::printable;

/// Replacements share one sync, up to this many bytes and this many files.
const WAITING_BYTES: u64 = 32 << 20;
const WAITING_FILES: usize = 256;

/// The content that the copied files get.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fill {
    Data,
    /// Zeros in place of the data, written in the same way, to learn whether the tree fits.
    Space,
}

/// Copies `source` into `dir`, where its first item is called `name`.
pub fn copy_in<'a>(
    dir: Node<'a>,
    name: &[u8],
    source: &Source,
    overrides: Overrides,
    merge: Merge,
    changes: &mut OwnerChanges,
    job: &Job<'_>,
) -> Result<()> {
    std::thread::scope(|scope| {
        let ahead = ReadAhead::start(scope, source);
        Putter { overrides, merge, ..Putter::new(dir.driver(), source, ahead, job) }
            .run(dir, name, changes)
    })
}

/// Makes the root of a new volume a copy of `source`, which is a directory.
pub fn fill(driver: &Driver, source: &Source, with: Fill, job: &Job<'_>) -> Result<()> {
    let mut changes = OwnerChanges::default();
    std::thread::scope(|scope| {
        let putter = Putter::new(driver, source, ReadAhead::start(scope, source), job);
        Putter { fill: with, ..putter }.run(Node::root(driver)?, b".", &mut changes)
    })?;
    if with == Fill::Data {
        changes.report(driver, job);
    }
    Ok(())
}

/// Copies `source` into the root of a new volume that [`fill`] has filled from another.
pub fn fill_over(driver: &Driver, source: &Source, job: &Job<'_>) -> Result<()> {
    let mut changes = OwnerChanges::default();
    let root = Node::root(driver)?;
    copy_in(root, b".", source, Overrides::default(), Merge::Archive, &mut changes, job)?;
    changes.report(driver, job);
    Ok(())
}

/// A directory that is being filled.
struct Frame<'a> {
    dir: Node<'a>,
    item: &'a Item,
    /// We created it, so it contains only our copies.
    is_new: bool,
    /// It gets the metadata of its item.
    is_restamped: bool,
    /// Our copies in a directory that already existed. Holding the nodes keeps their ids valid.
    ours: FxHashMap<NodeId, Node<'a>>,
    /// The SELinux label for new files in it, if the image has labels.
    label: Option<Vec<u8>>,
    path_len: usize,
}

struct Replacement {
    dir: NodeId,
    temporary: Vec<u8>,
    name: Vec<u8>,
    size: u64,
}

struct Putter<'a> {
    driver: &'a Driver,
    source: &'a Source,
    ahead: ReadAhead,
    fill: Fill,
    job: &'a Job<'a>,
    overrides: Overrides,
    merge: Merge,
    changes: OwnerChanges,
    /// `None` unless the data is in files of the host.
    cursor: Option<Cursor>,
    frames: Vec<Frame<'a>>,
    /// The index of the current item, and its path on the host.
    index: usize,
    path: Vec<u8>,
    /// The first copy of each group of hard links, in each volume.
    linked: FxHashMap<(usize, usize), Node<'a>>,
    waiting: Vec<Replacement>,
    temporaries: u32,
    buffer: Vec<u8>,
}

impl<'a> Putter<'a> {
    fn new(driver: &'a Driver, source: &'a Source, ahead: ReadAhead, job: &'a Job<'a>) -> Self {
        Self {
            driver,
            source,
            ahead,
            fill: Fill::Data,
            index: 0,
            job,
            overrides: Overrides::default(),
            merge: Merge::NewVolume,
            changes: OwnerChanges::default(),
            cursor: source.origin.store().is_none().then(Cursor::default),
            frames: Vec::new(),
            path: source.items[0].name.clone(),
            linked: FxHashMap::default(),
            waiting: Vec::new(),
            temporaries: 0,
            buffer: vec![0; CHUNK],
        }
    }

    fn run(mut self, dir: Node<'a>, name: &[u8], changes: &mut OwnerChanges) -> Result<()> {
        self.job.progress.begin("copying", self.source.work());
        let item = &self.source.items[0];
        let label = selinux::label_of(&dir)?;
        self.frames.push(Frame {
            dir,
            item,
            is_new: false,
            is_restamped: false,
            ours: FxHashMap::default(),
            label,
            path_len: 0,
        });
        self.changes = std::mem::take(changes);
        let copied = self.copy_all(name).and(self.replace_waiting());
        *changes = self.changes;
        copied
    }

    fn copy_all(&mut self, top_name: &[u8]) -> Result<()> {
        let mut index = 0;
        while let Some(item) = self.source.items.get(index) {
            self.job.proceed()?;
            self.index = index;
            if index > 0 {
                let path_len = self.frame().path_len;
                self.path.truncate(path_len);
                push_name(&mut self.path, &item.name);
            }
            let name = if index == 0 { top_name } else { &item.name };
            let mut placed = self.place(item, name);
            if placed.as_ref().is_err_and(|e| e.is(Errno::NOSPC)) && !self.waiting.is_empty() {
                placed = self.replace_waiting().and_then(|()| self.place(item, name));
            }
            index = if placed.is_ok() { index + 1 } else { item.end };
            self.report(placed)?;
            self.job.progress.advance(NODE_WORK);
            while self.frames.len() > 1 && self.frame().item.end <= index {
                self.leave()?;
            }
        }
        Ok(())
    }

    fn frame(&mut self) -> &mut Frame<'a> {
        let last = self.frames.len() - 1;
        &mut self.frames[last]
    }

    fn report(&self, outcome: Result<()>) -> Result<()> {
        let Err(error) = outcome else { return Ok(()) };
        let is_fatal = !self.driver.is_writable() || error.is_image_write();
        let error = error.about(printable(&self.path));
        if is_fatal { Err(error) } else { self.job.fail(error) }
    }

    fn ascend(&mut self) -> Result<()> {
        self.cursor.as_mut().map_or(Ok(()), |cursor| cursor.ascend().map(drop))
    }

    fn leave(&mut self) -> Result<()> {
        self.replace_waiting()?;
        self.ascend()?;
        let Some(frame) = self.frames.pop() else { return Ok(()) };
        self.path.truncate(frame.path_len);
        let times = SetAttr { mtime: Some(frame.item.mtime), ..SetAttr::default() };
        self.report(match frame.is_restamped {
            _ if self.driver.is_writable()
                && self.driver.require_writable(frame.dir.id).is_err() =>
            {
                Ok(())
            }
            true => self.finish(&frame.dir, frame.item, frame.label.as_deref()),
            false if frame.item.is_implied => Ok(()),
            false => self.driver.setattr(frame.dir.id, &times).map(drop),
        })?;
        self.keep(frame.dir);
        Ok(())
    }

    fn keep(&mut self, node: Node<'a>) {
        if self.frame().dir.capabilities().names.ignores_case && !self.frame().is_new {
            self.frame().ours.insert(node.id, node);
        }
    }

    fn place(&mut self, item: &'a Item, name: &[u8]) -> Result<()> {
        let capabilities = self.frame().dir.capabilities();
        check_fit(capabilities, item, name)?;
        self.changes.note_item(self.source, item, capabilities);
        let merge = self.merge;
        let frame = self.frame();
        let dir = frame.dir.id;
        let old = if frame.is_new { None } else { merge.find(&frame.dir, name, item)? };
        if old.as_ref().is_some_and(|old| frame.ours.contains_key(&old.id)) {
            return Err(explain(self.driver.volume_at(dir), Errno::EXIST.into()));
        }
        // A short name that the user typed as the destination does mean the file that has it.
        if let Some(old) = old.as_ref().filter(|_| item.name.ends_with(name)) {
            check_not_alias(&self.frame().dir, name, old)?;
        }
        check_kinds(item, old.as_ref())?;
        match (item.kind == Kind::Directory, old) {
            (true, old) => {
                let is_restamped =
                    old.is_none() || merge.restamps(&self.frame().dir, name, item)?;
                if let Some(old) = old.as_ref().filter(|_| is_restamped && merge == Merge::Archive)
                {
                    self.changes.note_directory(old, item, &self.path, self.job);
                }
                self.cursor.as_mut().map_or(Ok(()), |cursor| cursor.descend(&item.name))?;
                let is_new = old.is_none();
                let entered = match old {
                    Some(old) => selinux::label_of(&old).map(|label| (old, label)),
                    None => {
                        self.create(dir, name, item).map(|new| (new, self.inherited_label(item)))
                    }
                };
                let (dir, label) = match entered {
                    Ok(entered) => entered,
                    Err(error) => return self.ascend().and(Err(error)),
                };
                let ours = FxHashMap::default();
                self.frames.push(Frame {
                    dir,
                    item,
                    is_new,
                    is_restamped,
                    ours,
                    label,
                    path_len: self.path.len(),
                });
                Ok(())
            }
            (false, None) => self.make(dir, name, item, None),
            (false, Some(old)) => self.replace(old, name, item),
        }
    }

    fn inherited_label(&mut self, item: &Item) -> Option<Vec<u8>> {
        let label = self.own_label(item);
        label.or_else(|| {
            self.frame().label.clone().inspect(|it| self.changes.note_label(item, it, true))
        })
    }

    /// The label that an archive records. A file of the host has the host's, which is not kept.
    fn own_label(&self, item: &Item) -> Option<Vec<u8>> {
        let found = item.xattrs.iter().find(|(key, _)| key == selinux::XATTR);
        found.filter(|_| self.merge == Merge::Archive).map(|(_, label)| label.clone())
    }

    /// The key in [`Self::linked`] for a copy of `item` in `dir`.
    fn link_key(&self, dir: NodeId, item: &Item) -> Option<(usize, usize)> {
        let can_link = |_: &usize| self.driver.capabilities_at(dir).has(Stores::HARD_LINKS);
        item.link_group.filter(can_link).map(|group| (self.driver.volume_index(dir), group))
    }

    fn create(&self, dir: NodeId, name: &[u8], item: &Item) -> Result<Node<'a>> {
        let Item { uid, gid, rdev, .. } = *item;
        let node = NewNode::new(item.kind, item.permissions);
        let node = NewNode { uid, gid, rdev, target: &item.target, ..node };
        let attr = self
            .driver
            .create(dir, Some(name), &node)
            .map_err(|e| explain(self.driver.volume_at(dir), e))?;
        let node = Node::adopt(self.driver, attr);
        // The copy gets the source's ACLs, not those that it inherits from an existing directory.
        if self.frames.last().is_some_and(|frame| !frame.is_new) {
            for key in self.driver.view(|fs| fs.list_xattrs(node.id))? {
                self.driver.change(|fs| fs.change_xattr(node.id, &key, XattrChange::Remove))?;
            }
        }
        Ok(node)
    }

    /// Creates anything but a directory, and removes it again if that fails halfway. `old_label` is
    /// the SELinux label of the file that it replaces.
    fn make(
        &mut self,
        dir: NodeId,
        name: &[u8],
        item: &Item,
        old_label: Option<Vec<u8>>,
    ) -> Result<()> {
        let link_key = self.link_key(dir, item);
        if let Some(first) = link_key.and_then(|key| self.linked.get(&key)) {
            drop(Node::adopt(self.driver, self.driver.link(first.id, dir, name)?));
            return Ok(());
        }
        let node = self.create(dir, name, item)?;
        let old_label = self.own_label(item).or(old_label);
        old_label.iter().for_each(|label| self.changes.note_label(item, label, false));
        let label = old_label.or_else(|| self.inherited_label(item));
        if let Err(error) =
            self.write(&node, item).and_then(|()| self.finish(&node, item, label.as_deref()))
        {
            if let Err(why) = self.driver.remove(dir, name, Removal::Unlink) {
                let name = printable(name);
                self.job.notice(&format!("cannot remove the incomplete copy {name}: {why}"));
            }
            return Err(error);
        }
        match link_key {
            Some(group) => _ = self.linked.insert(group, node),
            None => self.keep(node),
        }
        Ok(())
    }

    fn write(&mut self, node: &Node<'_>, item: &Item) -> Result<()> {
        if item.kind != Kind::File {
            return Ok(());
        }
        let open = || self.cursor.as_ref().map(|cursor| open_file(cursor, &item.name)).transpose();
        if item.size == 0 {
            // An empty file that cannot be opened has no data to lose.
            return open().ok().flatten().map_or(Ok(()), check_empty);
        }
        let holes = match () {
            () if self.source.is_reproducible => Holes::Zeros,
            () if item.data < item.size => Holes::Reported,
            () => Holes::None,
        };
        let mut end = FileOffset::START;
        let take = |at, bytes: &[u8]| {
            self.job.proceed()?;
            self.job.progress.advance(bytes.len() as u64);
            end = at + bytes.len() as u64;
            let zeros = (self.fill == Fill::Space).then(|| vec![0; bytes.len()]);
            self.driver.write(node.id, at, zeros.as_deref().unwrap_or(bytes), Times::Keep)
        };
        match self.ahead.content(self.index, item) {
            Some(bytes) => emit_nonzero(FileOffset::START, bytes, holes, take)?,
            None => match (open()?, self.source.origin.store()) {
                (Some(file), _) => {
                    read_host(&file, item.size, holes, &mut self.buffer, take)?;
                    self.check_size(&file, item)?;
                }
                (None, store) => {
                    read_stored(store.ok_or(Errno::NOENT)?, item, holes, &mut self.buffer, take)?
                }
            },
        }
        let has_holes = node.capabilities().has(Stores::HOLES);
        if end < FileOffset(item.size) && !has_holes {
            // Write the last byte, because some drivers do not read past exFAT's valid data length.
            self.driver.write(node.id, FileOffset(item.size - 1), &[0], Times::Keep)?;
        } else if end < FileOffset(item.size) {
            self.driver
                .setattr(node.id, &SetAttr { size: Some(item.size), ..SetAttr::default() })?;
        }
        Ok(())
    }

    /// Reports a source file whose size has changed since it was listed.
    fn check_size(&self, file: &std::fs::File, item: &Item) -> Result<()> {
        let size = super::host::fstat(file)?.st_size as u64;
        if size < item.size {
            return Err(super::content::shrank());
        } else if size > item.size {
            self.job.notice(&format!(
                "{}: the file grew during the copy, which has only its first {} bytes",
                printable(&self.path),
                item.size
            ));
        }
        Ok(())
    }

    /// Sets the metadata. A directory gets it last, so that its contents do not inherit its default
    /// ACL and group. `label` takes the place of the source's SELinux label.
    fn finish(&self, node: &Node<'_>, item: &Item, label: Option<&[u8]>) -> Result<()> {
        let attributes = SetAttr {
            permissions: Some(item.permissions).filter(|_| item.kind != Kind::Symlink),
            uid: Some(item.uid),
            gid: Some(item.gid),
            atime: Some(item.atime),
            mtime: Some(item.mtime),
            ..SetAttr::default()
        };
        self.driver.setattr(node.id, &attributes)?;
        if !node.capabilities().has(Stores::XATTRS) {
            return Ok(());
        }
        label.map_or(Ok(()), |label| selinux::set_label(node, label))?;
        let mut xattrs =
            item.xattrs.iter().filter(|(key, _)| label.is_none() || key != selinux::XATTR);
        xattrs.try_for_each(|(key, value)| {
            let set =
                self.driver.change(|fs| fs.change_xattr(node.id, key, XattrChange::Set(value)));
            set.map_err(|error| match error.cause() {
                Error::Posix(_) => {
                    Error::Unsupported(format!("cannot store its {}: {error}", describe_xattr(key)))
                }
                _ => error,
            })
        })?;
        // Setting an ACL has changed the mode.
        if self.overrides.mode.is_some() && item.kind == Kind::File && !item.xattrs.is_empty() {
            let mode = SetAttr { permissions: Some(item.permissions), ..SetAttr::default() };
            self.driver.setattr(node.id, &mode)?;
        }
        Ok(())
    }

    fn replace(&mut self, old: Node<'a>, name: &[u8], item: &Item) -> Result<()> {
        let dir = self.frame().dir.id;
        let first = self.link_key(dir, item).and_then(|key| self.linked.get(&key));
        if first.is_some_and(|first| first.id == old.id) {
            return Ok(());
        }
        let with_old_owner = (self.merge == Merge::KeepOwners && old.kind == item.kind)
            .then(|| Item { uid: old.uid, gid: old.gid, ..item.clone() });
        let item = with_old_owner.as_ref().unwrap_or(item);
        let temporary = loop {
            self.temporaries += 1;
            let candidate = format!("{:08X}.$$$", self.temporaries).into_bytes();
            if self.frame().dir.find(&candidate)?.is_none() {
                break candidate;
            }
        };
        let label = if old.kind == item.kind { selinux::label_of(&old)? } else { None };
        self.make(dir, &temporary, item, label).map_err(|error| match error.is(Errno::NOSPC) {
            true => {
                error.about("the old file is kept until the new one is complete, so both must fit")
            }
            false => error,
        })?;
        let noted = self.frame().dir.lookup(&temporary).and_then(|new| {
            self.changes.note_replacement(&old, &new, self.overrides, &self.path, self.job)
        });
        self.waiting.push(Replacement { dir, temporary, name: name.to_vec(), size: item.data });
        // Until the rename, a source whose name differs only in case finds the old file. That must
        // count as a clash too.
        self.keep(old);
        noted?;
        let bytes: u64 = self.waiting.iter().map(|waiting| waiting.size).sum();
        let is_enough = bytes >= WAITING_BYTES || self.waiting.len() >= WAITING_FILES;
        if is_enough { self.replace_waiting() } else { Ok(()) }
    }

    fn replace_waiting(&mut self) -> Result<()> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        self.driver.sync()?;
        for Replacement { dir, temporary, name, .. } in std::mem::take(&mut self.waiting) {
            let (from, to) = (Name { dir, name: &temporary }, Name { dir, name: &name });
            match self.driver.rename(from, to, RenameMode::Replace) {
                Ok(renamed) => {
                    let frame = self.frames.iter_mut().rev().find(|frame| frame.dir.id == dir);
                    frame.zip(renamed.displaced).map(|(frame, old)| frame.ours.remove(&old));
                }
                Err(error) => {
                    self.driver.remove(dir, &temporary, Removal::Unlink)?;
                    self.job.fail(error.about(printable(&name)))?;
                }
            }
        }
        Ok(())
    }
}
