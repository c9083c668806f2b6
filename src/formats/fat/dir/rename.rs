//! Renaming. A node's new name reaches the disk before its old one goes.

use rustc_hash::FxHashSet;
use zerocopy::IntoBytes;

use super::edit::{AfterErase, same_sector};
use super::lookup::{Found, no_parent};
use crate::allocator::Cluster;
use crate::cache::Phase;
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::formats::fat::disk::entry::Entry;
use crate::formats::fat::disk::name;
use crate::formats::fat::volume::{NodeEntry, Volume};
use crate::formats::fat_shared::ids::Place;
use crate::fs::{Name, RenameMode, Renamed};

/// How the third name of an exchange starts.
const SPARE_PREFIX: &str = "SWAP";

pub fn is_spare(entry: &Entry) -> bool {
    let digits =
        entry.name.strip_prefix(SPARE_PREFIX.as_bytes()).and_then(|rest| rest.strip_suffix(b"TMP"));
    digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
}

impl Volume {
    pub fn move_name(&mut self, from: Name<'_>, to: Name<'_>, mode: RenameMode) -> Result<Renamed> {
        let (from_dir, to_dir) = (self.dir(from.dir)?, self.dir(to.dir)?);
        let source = self.find(from_dir, from.name)?.ok_or(Errno::NOENT)?;
        let target = self.find(to_dir, to.name)?;
        let moved = source.node.id;
        let displaced = target.as_ref().map(|target| target.node.id).filter(|id| *id != moved);
        let same = target.is_some() && displaced.is_none();
        match mode {
            RenameMode::NoReplace if displaced.is_some() || same && from.name == to.name => {
                return Err(Errno::EXIST.into());
            }
            RenameMode::Exchange if target.is_none() => return Err(Errno::NOENT.into()),
            _ if same && (mode == RenameMode::Exchange || from.name == to.name) => {
                return Ok(Renamed { moved, displaced });
            }
            _ => {}
        }
        let changes_parent = from_dir != to_dir;
        if changes_parent && self.contains(&source.node, to_dir)? {
            return Err(Errno::INVAL.into());
        }
        if let Some(target) = target.as_ref().filter(|_| changes_parent)
            && self.contains(&target.node, from_dir)?
        {
            let errno = if mode == RenameMode::Exchange { Errno::INVAL } else { Errno::NOTEMPTY };
            return Err(errno.into());
        }

        // Two such moves in one batch could be torn into a cycle that the root does not reach.
        let alone = changes_parent && source.node.entry.is_dir();
        if alone {
            self.seal();
        }
        match target {
            Some(_) if same => self.respell(&source, name::parse_new(to.name)?)?,
            Some(target) if mode == RenameMode::Exchange => self.exchange(&source, &target)?,
            Some(target) => self.replace(&source, &target)?,
            None => {
                let room = self.make_room(to_dir, name::parse_new(to.name)?)?;
                let (at, _) = self.insert(room, source.node.entry)?;
                self.erase(&source, AfterErase::Renamed)?;
                self.record_move(&source, to_dir, at)?;
            }
        }
        if alone {
            self.seal();
        }
        self.touch(from.dir)?;
        self.touch(to.dir)?;
        Ok(Renamed { moved, displaced })
    }

    /// Whether `node` is the directory `dir`, or one above it.
    fn contains(&self, node: &NodeEntry, mut dir: Cluster) -> Result<bool> {
        if !node.entry.is_dir() {
            return Ok(false);
        }
        let (top, mut seen) = (self.dir_of(node)?, FxHashSet::default());
        while dir != top && dir != self.geometry.root {
            if !seen.insert(dir) {
                return Err(no_parent(dir));
            }
            dir = self.parent(dir)?;
        }
        Ok(dir == top)
    }

    /// Notes that the node of `found` now has its entry at `at` in `dir`.
    fn record_move(&mut self, found: &Found, dir: Cluster, at: ByteOffset) -> Result<()> {
        self.ids.set(found.node.id, Place::At(at));
        self.node_at(dir, at, found.node.entry);
        if found.node.entry.is_dir() && found.dir != dir {
            self.set_parent(self.first(&found.node.entry), dir)?;
        }
        Ok(())
    }

    pub fn set_parent(&self, dir: Cluster, parent: Cluster) -> Result<()> {
        let Some((at, mut entry)) = self.dot_dot(dir)? else { return Ok(()) };
        entry.set_first(self.geometry.width, self.geometry.parent_link(parent));
        self.cache.amend(at, entry.as_bytes(), Phase::Unlink)
    }

    /// Makes the name of `target` lead to the node of `entry`, in one step.
    fn overwrite(&self, target: &Found, entry: Entry) -> Result<()> {
        self.cache.write(target.at, entry.named_as(&target.node.entry).as_bytes(), Phase::Link)
    }

    fn replace(&mut self, source: &Found, target: &Found) -> Result<()> {
        self.prepare_removal(&target.node, source.node.entry.is_dir())?;
        let mut entry = source.node.entry;
        if !entry.is_dir() {
            // If a power cut leaves both names and a repair has no room for a copy, it must keep the
            // target. The archive bit, which a rename sets anyway on Windows, tells the two apart.
            entry.attributes &= !Entry::ARCHIVE;
            self.cache.amend(source.at, entry.as_bytes(), Phase::Inode)?;
            entry.attributes |= Entry::ARCHIVE;
        }
        self.overwrite(target, entry)?;
        self.erase(source, AfterErase::Renamed)?;
        self.ids.set(target.node.id, Place::Orphan(target.node.entry));
        self.record_move(source, target.dir, target.at)
    }

    /// Gives a node another spelling of its own name, or its short alias as its name.
    fn respell(&mut self, source: &Found, name: &str) -> Result<()> {
        let (spelling, entry) = (name::spell(name, self.codepage, |_| false), source.node.entry);
        if source.slots.len() == 1 && spelling.long.is_empty() && spelling.short == entry.name {
            let mut node = source.node;
            return self.store(&mut node, entry.named(spelling.short, spelling.case));
        }
        let room = self.make_room(source.dir, name)?;
        let (at, _) = self.insert(room, entry)?;
        self.erase(source, AfterErase::Renamed)?;
        self.indexes.remove(source.dir);
        self.record_move(source, source.dir, at)
    }

    /// Swaps two entries. Unless one sector holds both, a third name keeps the first node
    /// reachable between the two writes.
    fn exchange(&mut self, a: &Found, b: &Found) -> Result<()> {
        self.seal();
        if same_sector(a.at, b.at) {
            self.overwrite(a, b.node.entry)?;
            self.overwrite(b, a.node.entry)?;
        } else {
            let spare = self.add_spare_name(a.dir, a.node.entry).or_else(|error| match error {
                _ if error.is(Errno::NOSPC) => self.add_spare_name(b.dir, a.node.entry),
                _ => Err(error),
            })?;
            self.seal();
            self.overwrite(a, b.node.entry)?;
            self.seal();
            self.overwrite(b, a.node.entry)?;
            self.erase(&spare, AfterErase::Renamed)?;
        }
        for (leaver, other) in [(a, b), (b, a)] {
            self.count_subdirectory(leaver.dir, &leaver.node.entry, -1);
            self.count_subdirectory(other.dir, &leaver.node.entry, 1);
            self.record_move(leaver, other.dir, other.at)?;
        }
        self.seal();
        Ok(())
    }

    fn add_spare_name(&mut self, dir: Cluster, entry: Entry) -> Result<Found> {
        let name = self.unused_name(dir, |n| format!("{SPARE_PREFIX}{n:04X}.TMP"), &mut 0)?;
        let room = self.make_room(dir, &name)?;
        self.insert(room, entry)?;
        Ok(self.find(dir, name.as_bytes())?.ok_or(Errno::NOENT)?)
    }

    /// The first name of a series that `dir` does not hold, counting from `next`.
    pub fn unused_name(
        &self,
        dir: Cluster,
        series: impl Fn(u32) -> String,
        next: &mut u32,
    ) -> Result<String> {
        loop {
            let name = series(*next);
            *next += 1;
            if self.find(dir, name.as_bytes())?.is_none() {
                return Ok(name);
            }
        }
    }
}
