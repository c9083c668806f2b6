//! Copies the items of a source into a volume.
//!
//! A file that replaces another is written under a temporary name, synced and then renamed, so
//! that whatever goes wrong, one of the two is whole.

use rustc_hash::FxHashMap;

use super::ahead::ReadAhead;
use super::content::{Holes, check_empty, give, read_host, read_stored};
use super::cursor::Cursor;
use super::limits::{check_fit, check_not_alias, explain};
use super::overrides::{Overrides, Takeovers};
use super::scan::open_file;
use super::source::{Item, Source};
use super::{CHUNK, NODE_WORK};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::files::resolve::Node;
use crate::files::walk::push_name;
use crate::fs::{
    FileOffset, Kind, Name, NewNode, NodeId, Removal, RenameMode, SetAttr, Stores, Times,
    XattrChange,
};
use crate::text::printable;

/// Replacements share one sync, up to this many bytes and this many files.
const WAITING_BYTES: u64 = 32 << 20;
const WAITING_FILES: usize = 256;

/// What files are given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fill {
    Data,
    /// Zeros in place of the data, written in the same way, to learn whether the tree fits.
    Space,
}

/// Copies `source` into `dir`, where its top gets `name`.
pub fn copy_in<'a>(
    dir: Node<'a>,
    name: &[u8],
    source: &Source,
    overrides: Overrides,
    job: &Job<'_>,
) -> Result<()> {
    std::thread::scope(|scope| {
        let ahead = ReadAhead::start(scope, source);
        Putter { overrides, ..Putter::new(dir.driver(), source, ahead, job) }.run(dir, name, false)
    })
}

/// Makes the root of a new volume a copy of `source`, which is a directory.
pub fn fill(driver: &Driver, source: &Source, with: Fill, job: &Job<'_>) -> Result<()> {
    std::thread::scope(|scope| {
        let putter = Putter::new(driver, source, ReadAhead::start(scope, source), job);
        Putter { fill: with, ..putter }.run(Node::root(driver)?, b".", true)
    })
}

/// A directory that is being filled.
struct Frame<'a> {
    dir: Node<'a>,
    item: &'a Item,
    /// We made it, so any name that is taken was taken by us.
    is_new: bool,
    /// What we have put in a directory that was there, held so that the ids stay theirs.
    ours: FxHashMap<NodeId, Node<'a>>,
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
    takeovers: Takeovers,
    /// `None` unless the data is in files of the host.
    cursor: Option<Cursor>,
    frames: Vec<Frame<'a>>,
    /// The item in hand, and its path on the host.
    index: usize,
    path: Vec<u8>,
    linked: FxHashMap<usize, Node<'a>>,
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
            takeovers: Takeovers::default(),
            cursor: source.origin.store().is_none().then(Cursor::default),
            frames: Vec::new(),
            path: source.items[0].name.clone(),
            linked: FxHashMap::default(),
            waiting: Vec::new(),
            temporaries: 0,
            buffer: vec![0; CHUNK],
        }
    }

    /// `is_new` says that the directories which are there already may take the source's modes.
    fn run(mut self, dir: Node<'a>, name: &[u8], is_new: bool) -> Result<()> {
        self.job.progress.begin("copying", self.source.work());
        let item = &self.source.items[0];
        self.frames.push(Frame {
            dir,
            item,
            is_new: false,
            ours: FxHashMap::default(),
            path_len: 0,
        });
        let copied = self.copy_all(name, is_new);
        self.takeovers.sum_up(self.job);
        copied.and(self.replace_waiting())
    }

    fn copy_all(&mut self, top_name: &[u8], is_new: bool) -> Result<()> {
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
                self.leave(is_new)?;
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

    fn leave(&mut self, is_new: bool) -> Result<()> {
        self.replace_waiting()?;
        self.ascend()?;
        let Some(frame) = self.frames.pop() else { return Ok(()) };
        self.path.truncate(frame.path_len);
        let times = SetAttr { mtime: Some(frame.item.mtime), ..SetAttr::default() };
        self.report(match frame.is_new || is_new {
            true => self.finish(&frame.dir, frame.item),
            false => self.driver.setattr(frame.dir.id, &times).map(drop),
        })?;
        self.keep(frame.dir);
        Ok(())
    }

    fn keep(&mut self, node: Node<'a>) {
        if self.driver.capabilities().names.ignores_case && !self.frame().is_new {
            self.frame().ours.insert(node.id, node);
        }
    }

    fn place(&mut self, item: &'a Item, name: &[u8]) -> Result<()> {
        check_fit(self.driver.capabilities(), item, name)?;
        let frame = self.frame();
        let dir = frame.dir.id;
        let old = if frame.is_new { None } else { frame.dir.find(name)? };
        if old.as_ref().is_some_and(|old| frame.ours.contains_key(&old.id)) {
            return Err(explain(self.driver, Errno::EXIST.into()));
        }
        // Whoever types a short alias as the destination means the file that it stands for.
        if let Some(old) = old.as_ref().filter(|_| item.name.ends_with(name)) {
            check_not_alias(&self.frame().dir, name, old)?;
        }
        match (item.kind == Kind::Directory, old) {
            (true, Some(old)) if !old.is_dir() => Err(Error::Invalid(
                "a directory cannot replace the file or symlink of that name".into(),
            )),
            (false, Some(old)) if old.is_dir() => {
                Err(Error::Invalid("a file cannot replace the directory of that name".into()))
            }
            (true, old) => {
                self.cursor.as_mut().map_or(Ok(()), |cursor| cursor.descend(&item.name))?;
                let is_new = old.is_none();
                let dir = match old.map_or_else(|| self.create(dir, name, item), Ok) {
                    Ok(dir) => dir,
                    Err(error) => return self.ascend().and(Err(error)),
                };
                let (ours, path_len) = (FxHashMap::default(), self.path.len());
                self.frames.push(Frame { dir, item, is_new, ours, path_len });
                Ok(())
            }
            (false, None) => self.make(dir, name, item),
            (false, Some(old)) => self.replace(old, name, item),
        }
    }

    fn create(&self, dir: NodeId, name: &[u8], item: &Item) -> Result<Node<'a>> {
        let Item { uid, gid, rdev, .. } = *item;
        let node = NewNode::new(item.kind, item.permissions);
        let node = NewNode { uid, gid, rdev, target: &item.target, ..node };
        let attr =
            self.driver.create(dir, Some(name), &node).map_err(|e| explain(self.driver, e))?;
        let node = Node::adopt(self.driver, attr);
        // The copy is to have the source's ACLs, not those of a directory that was there before.
        if self.frames.last().is_some_and(|frame| !frame.is_new) {
            for key in self.driver.view(|fs| fs.list_xattrs(node.id))? {
                self.driver.change(|fs| fs.change_xattr(node.id, &key, XattrChange::Remove))?;
            }
        }
        Ok(node)
    }

    /// Makes anything but a directory, wholly or not at all.
    fn make(&mut self, dir: NodeId, name: &[u8], item: &Item) -> Result<()> {
        if let Some(first) = item.link_group.and_then(|group| self.linked.get(&group)) {
            drop(Node::adopt(self.driver, self.driver.link(first.id, dir, name)?));
            return Ok(());
        }
        let node = self.create(dir, name, item)?;
        if let Err(error) = self.write(&node, item).and_then(|()| self.finish(&node, item)) {
            let _ = self.driver.remove(dir, name, Removal::Unlink);
            return Err(error);
        }
        match item.link_group {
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
            Some(bytes) => give(FileOffset::START, bytes, holes, take)?,
            None => match (open()?, self.source.origin.store()) {
                (Some(file), _) => read_host(&file, item.size, holes, &mut self.buffer, take)?,
                (None, store) => read_stored(
                    store.ok_or(Errno::NOENT)?,
                    &item.pieces,
                    holes,
                    &mut self.buffer,
                    take,
                )?,
            },
        }
        let has_holes = self.driver.capabilities().has(Stores::HOLES);
        if end < FileOffset(item.size) && !has_holes {
            // Where a format records how much was written, not every driver reads past that.
            self.driver.write(node.id, FileOffset(item.size - 1), &[0], Times::Keep)?;
        } else if end < FileOffset(item.size) {
            self.driver
                .setattr(node.id, &SetAttr { size: Some(item.size), ..SetAttr::default() })?;
        }
        Ok(())
    }

    /// Comes last for a directory, whose default ACL and setgid bit must not reach what it holds.
    fn finish(&self, node: &Node<'_>, item: &Item) -> Result<()> {
        let attributes = SetAttr {
            permissions: Some(item.permissions).filter(|_| item.kind != Kind::Symlink),
            uid: Some(item.uid),
            gid: Some(item.gid),
            atime: Some(item.atime),
            mtime: Some(item.mtime),
            ..SetAttr::default()
        };
        self.driver.setattr(node.id, &attributes)?;
        item.xattrs.iter().try_for_each(|(key, value)| {
            let set =
                self.driver.change(|fs| fs.change_xattr(node.id, key, XattrChange::Set(value)));
            set.map_err(|error| match error.cause() {
                Error::Posix(_) => Error::Unsupported(format!(
                    "cannot store attribute {}: {error}",
                    printable(key)
                )),
                _ => error,
            })
        })?;
        // An ACL brings its own mode.
        if self.overrides.mode.is_some() && item.kind == Kind::File && !item.xattrs.is_empty() {
            let mode = SetAttr { permissions: Some(item.permissions), ..SetAttr::default() };
            self.driver.setattr(node.id, &mode)?;
        }
        Ok(())
    }

    fn replace(&mut self, old: Node<'a>, name: &[u8], item: &Item) -> Result<()> {
        if item.link_group.and_then(|group| self.linked.get(&group)).is_some_and(|n| n.id == old.id)
        {
            return Ok(());
        }
        let dir = self.frame().dir.id;
        let temporary = loop {
            self.temporaries += 1;
            let candidate = format!("{:08X}.$$$", self.temporaries).into_bytes();
            if self.frame().dir.find(&candidate)?.is_none() {
                break candidate;
            }
        };
        self.make(dir, &temporary, item).map_err(|error| match error.is(Errno::NOSPC) {
            true => error.about("the old file is kept until the new one is whole"),
            false => error,
        })?;
        self.takeovers.note(&old, item, self.overrides, &self.path, self.job);
        self.waiting.push(Replacement { dir, temporary, name: name.to_vec(), size: item.data });
        // While it keeps its name, a second spelling of that name must find it to be ours.
        self.keep(old);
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
