//! Makes each call on a volume and on the model, and fails if their answers differ.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::model::{DEVICE_NUMBER, Model, PERMISSIONS};
use super::op::{Key, Op, Place, XattrMode};
use super::preset;
use super::rules::refusals;
use super::runner::{Context, Failure, Verdict, is_tracing};
use super::setup::Case;
use super::suite::Properties;
use super::workload::Workload;
use crate::allocator::Run;
use crate::device::Device;
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::fs::{
    Cookie, Fallocate, FileOffset, Kind, Name, NewNode, NodeId, SetAttr, Stores, XattrChange,
};

/// A directory that is being listed a few entries at a time, while it changes.
struct Listing {
    dir: Key,
    next: Cookie,
    /// The entries that have stayed since the start, and how often each was offered.
    stayed: BTreeMap<Rc<str>, (Key, u32)>,
}

pub struct Session<'a> {
    pub case: &'a Case,
    device: Arc<dyn Device>,
    pub driver: Driver,
    pub model: Model,
    /// We have one reference to each of these.
    held: BTreeMap<Key, NodeId>,
    listing: Option<Listing>,
    /// How many calls found the volume full.
    pub refused_space: u64,
}

impl<'a> Session<'a> {
    /// The volume must be as its setup made it.
    pub fn new(case: &'a Case, device: Arc<dyn Device>) -> Result<Self> {
        let driver = case.open(device.clone())?;
        let (mut model, held) = (Model::new(driver.capabilities()), BTreeMap::new());
        if case.setup.has(Properties::PRESET) {
            preset::ops().iter().for_each(|op| model.apply(op));
        }
        Ok(Self { case, device, driver, model, held, listing: None, refused_space: 0 })
    }

    pub fn next_op(&self, workload: &mut Workload) -> Op {
        loop {
            let op = workload.next(&self.model);
            if self.is_modelled(&op) {
                return op;
            }
        }
    }

    /// Whether the volume does what the model does for `op`.
    fn is_modelled(&self, op: &Op) -> bool {
        let is_respelt = |at: &Place| {
            self.model.find(at).is_some_and(|key| !self.model.node(key).names.contains(at))
        };
        match op {
            Op::Relocate { .. } => !self.case.setup.has(Properties::CLUSTERS),
            Op::Rename { from, to, .. } if self.case.setup.has(Properties::KEEPS_SPELLING) => {
                !is_respelt(from) && !is_respelt(to)
            }
            _ => true,
        }
    }

    pub fn step(&mut self, op: &Op) -> Verdict {
        let result = self.call(op);
        if is_tracing() {
            println!("{op:?} -> {result:?}");
        }
        self.conclude(op, result).during(format_args!("{op:?}"))
    }

    /// The second half of a step: judges what [`Session::call`] returned.
    pub fn conclude(&mut self, op: &Op, result: Result<()>) -> Verdict {
        let refusals = refusals(&self.model, op);
        match result {
            Ok(()) => {
                ensure!(refusals.is_empty(), "it succeeded, but should give one of {refusals:?}");
                self.model.apply(op);
                self.observe(op)?;
            }
            Err(error) if refusals.iter().any(|errno| error.is(*errno)) => {}
            Err(error) if error.is(Errno::NOSPC) && refusals.is_empty() => self.ran_out(op)?,
            Err(error) if error.errno() == Errno::OPNOTSUPP && self.is_optional(op) => {}
            Err(error) => return Err(Failure(format!("{error}, but expected {refusals:?}"))),
        }
        if let Some(listing) = &mut self.listing {
            let (model, dir) = (&self.model, listing.dir);
            if !model.is_named(dir) || matches!(op, Op::Reopen) {
                self.listing = None;
            } else if matches!(op, Op::Remove { .. } | Op::Rename { .. }) {
                let now: BTreeSet<_> = model.node(dir).entries.values().cloned().collect();
                listing.stayed.retain(|name, (key, _)| now.contains(&(name.clone(), *key)));
            }
        }
        Ok(())
    }

    /// Linux punches no hole in a format without them, and only extents reach past a file's end.
    fn is_optional(&self, op: &Op) -> bool {
        let Op::Fallocate { mode, .. } = op else { return false };
        match mode {
            Fallocate::Allocate { keep_size: false } => false,
            Fallocate::PunchHole => !self.model.capabilities.has(Stores::HOLES),
            _ => !self.case.setup.has(Properties::EXTENTS),
        }
    }

    pub fn held(&self) -> impl Iterator<Item = (Key, NodeId)> {
        self.held.iter().map(|(key, id)| (*key, *id))
    }

    fn id(&mut self, key: Key) -> Result<NodeId> {
        if key == Key::ROOT {
            return Ok(self.driver.capabilities().root);
        }
        if !self.held.contains_key(&key) {
            let at = self.model.node(key).names[0].clone();
            let dir = self.id(at.dir)?;
            self.held.insert(key, self.driver.lookup(dir, at.name.as_bytes())?.id);
        }
        Ok(self.held[&key])
    }

    fn name<'n>(&mut self, at: &'n Place) -> Result<Name<'n>> {
        Ok(Name { dir: self.id(at.dir)?, name: at.name.as_bytes() })
    }

    /// Gives back the references that `keep` does not ask for.
    fn forget(&mut self, keep: impl Fn(&Self, Key) -> bool) -> Result<()> {
        let going: Vec<_> = self.held().filter(|(key, _)| !keep(self, *key)).collect();
        going.into_iter().try_for_each(|(key, id)| {
            self.held.remove(&key);
            self.driver.forget(id, 1)
        })
    }

    /// The first half of a step: makes the call on the volume alone.
    pub fn call(&mut self, op: &Op) -> Result<()> {
        // As with the kernel, a dead node is forgotten a little after its last use.
        self.forget(|this, key| this.model.nodes.contains_key(&key))?;
        match op {
            Op::Create { at, key, kind, target } => {
                let (at, target) = (self.name(at)?, &target.bytes());
                let permissions = if *kind == Kind::Symlink { 0o777 } else { PERMISSIONS };
                let is_device = matches!(kind, Kind::CharDevice | Kind::BlockDevice);
                let rdev = if is_device { DEVICE_NUMBER } else { 0 };
                let new = NewNode { target, rdev, ..NewNode::new(*kind, permissions) };
                self.held.insert(*key, self.driver.create(at.dir, Some(at.name), &new)?.id);
            }
            Op::Tmpfile { dir, key } => {
                let (dir, new) = (self.id(*dir)?, NewNode::new(Kind::File, PERMISSIONS));
                self.held.insert(*key, self.driver.create(dir, None, &new)?.id);
            }
            Op::Link { node, at } => {
                let (node, at) = (self.id(*node)?, self.name(at)?);
                self.driver.forget(self.driver.link(node, at.dir, at.name)?.id, 1)?;
            }
            Op::Remove { at, what } => {
                let at = self.name(at)?;
                self.driver.remove(at.dir, at.name, *what)?;
            }
            Op::Rename { from, to, mode } => {
                let (from, to) = (self.name(from)?, self.name(to)?);
                self.driver.rename(from, to, *mode)?;
            }
            Op::Write { file, range, tag, times } => {
                let file = self.id(*file)?;
                self.driver.write(file, range.start, &tag.bytes(range.clone()), *times)?;
            }
            Op::Resize { file, size } => {
                let file = self.id(*file)?;
                self.driver.setattr(file, &SetAttr { size: Some(*size), ..SetAttr::default() })?;
            }
            Op::Fallocate { file, range, mode } => {
                let (file, len) = (self.id(*file)?, range.end - range.start);
                self.driver.change(|fs| fs.fallocate(file, range.start, len, *mode))?;
            }
            Op::SetAttr { node, permissions, owner: (uid, gid), mtime } => {
                let change = SetAttr {
                    permissions: Some(*permissions),
                    uid: Some(*uid),
                    gid: Some(*gid),
                    mtime: Some(*mtime),
                    ..SetAttr::default()
                };
                let node = self.id(*node)?;
                self.driver.setattr(node, &change)?;
            }
            Op::Xattr { node, name, value, mode } => {
                let (node, value) = (self.id(*node)?, &value.bytes());
                let change = match mode {
                    XattrMode::Set => XattrChange::Set(value),
                    XattrMode::Create => XattrChange::Create(value),
                    XattrMode::Replace => XattrChange::Replace(value),
                    XattrMode::Remove => XattrChange::Remove,
                };
                self.driver.change(|fs| fs.change_xattr(node, name.as_bytes(), change))?;
            }
            Op::Relocate { node, choice } => self.relocate(*node, *choice)?,
            Op::Lookup(at) => {
                let at = self.name(at)?;
                self.driver.forget(self.driver.lookup(at.dir, at.name)?.id, 1)?;
            }
            Op::Read { file: key, .. } | Op::List { dir: key, .. } | Op::Open(key) => {
                self.id(*key)?;
            }
            Op::Close(_) => {}
            Op::Evict => self.forget(|this, key| {
                this.model.open.contains(&key)
                    || this.listing.as_ref().is_some_and(|l| l.dir == key)
            })?,
            Op::Drain => self.driver.cache().drain()?,
            Op::Sync => self.driver.sync()?,
            Op::Settle => self.driver.settle()?,
            Op::Reopen => {
                self.held.clear();
                self.driver.close()?;
                self.driver = self.case.open(self.device.clone())?;
            }
        }
        Ok(())
    }

    /// Goes on with another device that holds the same files.
    #[cfg(test)]
    pub fn reopen_on(&mut self, device: Arc<dyn Device>) -> Verdict {
        self.device = device;
        self.step(&Op::Reopen)
    }

    fn relocate(&mut self, node: Key, choice: u64) -> Result<()> {
        let (node, mut rng) = (self.id(node)?, fastrand::Rng::with_seed(choice));
        let mut free = self.driver.free_runs()?;
        let mut pieces = self.driver.layout(node)?;
        rng.shuffle(&mut free);
        rng.shuffle(&mut pieces);
        let pairs = pieces.iter().zip(free).take(rng.usize(1..6));
        let moves: Vec<_> = pairs
            .map(|(piece, room)| {
                let len = rng.u64(1..=piece.run.len.min(room.len));
                let from = Run::new(piece.run.start + rng.u64(..=piece.run.len - len), len);
                (from, room.start + rng.u64(..=room.len - len))
            })
            .collect();
        if moves.is_empty() { Ok(()) } else { self.driver.relocate(node, &moves) }
    }

    /// Checks what a call that succeeded lets us see.
    fn observe(&mut self, op: &Op) -> Verdict {
        match op {
            Op::Read { file, range } => {
                let content = &self.model.node(*file).content;
                let expected =
                    content.read(range.start..range.end.min(content.end()).max(range.start));
                ensure!(self.read(*file, range.clone())? == expected, "it read the wrong bytes");
            }
            Op::Lookup(at) => {
                let (id, at) = (self.id(self.model.find(at).unwrap())?, self.name(at)?);
                let found = self.driver.lookup(at.dir, at.name)?.id;
                self.driver.forget(found, 1)?;
                ensure!(found == id, "it found {found:?}, but the node is held as {id:?}");
            }
            Op::List { dir, count } if self.model.is_named(*dir) => self.list(*dir, *count)?,
            _ => {}
        }
        Ok(())
    }

    fn read(&mut self, file: Key, range: Range<FileOffset>) -> Result<Vec<u8>, Error> {
        let (file, mut bytes) = (self.id(file)?, vec![0xff; (range.end - range.start) as usize]);
        let len = self.driver.read(file, range.start, &mut bytes)?;
        bytes.truncate(len);
        Ok(bytes)
    }

    fn list(&mut self, dir: Key, mut count: usize) -> Verdict {
        let mut listing = self.listing.take().unwrap_or_else(|| {
            let entries = self.model.node(dir).entries.values();
            let stayed = entries.map(|(name, key)| (name.clone(), (*key, 0))).collect();
            Listing { dir, next: Cookie::default(), stayed }
        });
        let dir = self.id(listing.dir)?;
        self.driver.view(|fs| {
            fs.read_dir(dir, listing.next, &mut |entry| {
                if count == 0 {
                    return false;
                }
                (count, listing.next) = (count - 1, entry.next);
                if let Some((_, seen)) =
                    listing.stayed.get_mut(&*String::from_utf8_lossy(entry.name))
                {
                    *seen += 1;
                }
                true
            })
        })?;
        if count == 0 {
            self.listing = Some(listing);
            return Ok(());
        }
        let wrong = listing.stayed.iter().find(|(_, (_, seen))| *seen != 1);
        ensure!(wrong.is_none(), "a listing did not offer this entry once: {wrong:?}");
        Ok(())
    }

    /// Checks that ENOSPC was the truth, and tells the model how far the call got.
    fn ran_out(&mut self, op: &Op) -> Verdict {
        /// Clusters that a call may need for indexes and names.
        const SLACK: u64 = 16;
        self.refused_space += 1;
        let (usage, capabilities) = (self.driver.view(|fs| fs.usage())?, self.model.capabilities);
        let cluster = u64::from(capabilities.cluster_size);
        let size_of = |file| self.model.node(file).content.size;
        let in_fixed_root =
            |at: &Place| at.dir == Key::ROOT && self.case.setup.has(Properties::FIXED_ROOT);
        let (wanted, other_limit) = match op {
            Op::Write { file, range, .. } | Op::Fallocate { file, range, .. } => {
                let from = if capabilities.has(Stores::HOLES) {
                    range.start
                } else {
                    range.start.min(FileOffset(size_of(*file)))
                };
                (range.end - from, false)
            }
            Op::Resize { file, size } if !capabilities.has(Stores::HOLES) => {
                (size.saturating_sub(size_of(*file)), false)
            }
            Op::Create { at, .. } => {
                (0, in_fixed_root(at) || usage.nodes > 0 && usage.free_nodes == 0)
            }
            Op::Tmpfile { .. } => (0, usage.free_nodes == 0),
            Op::Rename { to, .. } => (0, in_fixed_root(to)),
            Op::Xattr { node, value, .. } => {
                let others = self.model.node(*node).xattrs.values().map(|value| value.len + 48);
                (0, others.sum::<u64>() + value.len + 96 > cluster)
            }
            Op::Resize { .. } | Op::Link { .. } | Op::Relocate { .. } => (0, false),
            Op::SetAttr { .. } if self.case.setup.has(Properties::QUOTAS) => (0, false),
            _ => return Err(Failure("ENOSPC from a call that needs no space".into())),
        };
        let kept_back =
            if self.case.setup.has(Properties::EXTENTS) { usage.clusters / 50 } else { 0 };
        let slack = if self.case.setup.has(Properties::CLUSTERS) { 4 * SLACK } else { SLACK };
        let needed = wanted / cluster + wanted / cluster / 64 + slack + kept_back;
        ensure!(other_limit || usage.free < needed, "ENOSPC with {usage:?}");
        self.adopt_partial(op)
    }

    fn adopt_partial(&mut self, op: &Op) -> Verdict {
        let (Op::Write { file, range, .. } | Op::Fallocate { file, range, .. }) = op else {
            return Ok(());
        };
        let id = self.id(*file)?;
        let (size, old) = (self.driver.getattr(id)?.size, self.model.node(*file).content.size);
        ensure!((old..=old.max(range.end.0)).contains(&size), "the size went from {old} to {size}");
        let mut done = self.model.clone();
        done.apply(op);
        let new = done.node(*file).content.read(range.clone());
        let found = self.read(*file, range.clone())?;
        let same = found.iter().zip(&new).take_while(|(found, new)| found == new).count();
        let prefix = range.start.span(same as u64);
        let node = self.model.edit(*file);
        (node.content.size, node.mtime) = (size, None);
        match op {
            Op::Write { tag, .. } => node.content.write(prefix, *tag),
            Op::Fallocate { mode: Fallocate::Allocate { .. }, .. } => {}
            _ => node.content.zero(prefix),
        }
        Ok(())
    }
}
