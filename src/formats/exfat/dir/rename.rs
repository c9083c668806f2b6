//! Renaming. A node's new name reaches the disk before its old one goes.

use rustc_hash::FxHashSet;
use zerocopy::IntoBytes;

use super::edit::Leaving;
use super::index::SECTOR_SLOTS;
use super::lookup::Found;
use crate::cache::Phase;
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};
use crate::formats::exfat::disk::entry::Head;
use crate::formats::exfat::disk::set::Set;
use crate::formats::exfat::node::{NodeHead, can_tear};
use crate::formats::exfat::volume::Volume;
use crate::formats::fat_shared::ids::{Place, ROOT};
use crate::fs::{Name, NodeId, RenameMode, Renamed};

/// The third name of an exchange has a number between these.
const SPARE: [&str; 2] = ["SWAP", ".TMP"];

pub fn is_spare(name: &str) -> bool {
    let digits = name.strip_prefix(SPARE[0]).and_then(|rest| rest.strip_suffix(SPARE[1]));
    digits.is_some_and(|digits| digits.len() == 4 && u16::from_str_radix(digits, 16).is_ok())
}

impl Volume {
    pub fn move_name(&mut self, from: Name<'_>, to: Name<'_>, mode: RenameMode) -> Result<Renamed> {
        let target = self.find(to.dir, to.name)?;
        let source = self.find(from.dir, from.name)?.ok_or(Errno::NOENT)?;
        let moved = source.node.id;
        let displaced = target.as_ref().map(|target| target.node.id).filter(|id| *id != moved);
        let (same, exchanges) =
            (target.is_some() && displaced.is_none(), mode == RenameMode::Exchange);
        let does_nothing = same && (exchanges || from.name == to.name);
        if mode == RenameMode::NoReplace && (displaced.is_some() || does_nothing) {
            return Err(Errno::EXIST.into());
        } else if does_nothing {
            return Ok(Renamed { moved, displaced });
        } else if exchanges && target.is_none() {
            return Err(Errno::NOENT.into());
        } else if self.contains(&source.node, to.dir)? {
            return Err(Errno::INVAL.into());
        } else if let Some(target) = &target
            && self.contains(&target.node, from.dir)?
        {
            return Err(if exchanges { Errno::INVAL } else { Errno::NOTEMPTY }.into());
        }
        self.ensure_trusted(&source.node)?;

        // Two moves of directories in one batch could be torn into a cycle that the root does not
        // reach. Nor may a directory grow while its old name, with its old size, is still there.
        let is_dir = source.node.head.is_dir();
        self.seal_if(|_| is_dir && from.dir != to.dir);
        match target {
            Some(_) if same => self.respell(&source, to)?,
            Some(target) if exchanges => self.exchange(&source, &target)?,
            Some(target) => self.replace(&source, &target)?,
            None => {
                let set = self.named(source.node.head, to.name, source.set.extras())?;
                self.move_to(&source, to.dir, set)?;
            }
        }
        self.seal_if(|_| is_dir);
        self.touch(from.dir)?;
        self.touch(to.dir)?;
        Ok(Renamed { moved, displaced })
    }

    /// Whether `node` is the directory `dir`, or one above it.
    fn contains(&self, node: &NodeHead, mut dir: NodeId) -> Result<bool> {
        let mut seen = FxHashSet::default();
        while node.head.is_dir() && dir != node.id && dir != ROOT {
            if !seen.insert(dir) {
                return Err(Error::damage("a directory", "it lies inside itself"));
            }
            dir = self.parent(dir)?;
        }
        Ok(dir == node.id)
    }

    /// Notes that a node now has its entry at `at`.
    pub fn arrive(&mut self, node: &NodeHead, at: ByteOffset) {
        self.ids.set(node.id, Place::At(at));
        let first = node.head.allocation().first;
        if let Some(home) = self.tree.get_mut().homes.get_mut(&first).filter(|_| node.head.is_dir())
        {
            *home = at;
        }
    }

    fn move_to(&mut self, source: &Found, parent: NodeId, set: Set) -> Result<()> {
        let room = self.make_room(parent, set)?;
        let at = self.insert(room)?;
        self.erase(source, Leaving::AfterNewNames)?;
        self.arrive(&source.node, at);
        Ok(())
    }

    /// Makes a name lead to the node of `head`, in one step.
    fn overwrite(&self, name: &Found, head: Head) -> Result<()> {
        let mut set = name.set.clone();
        set.set_head(head);
        self.write_head(name.at, &set.head(), |at, bytes| self.cache.write(at, bytes, Phase::Link))
    }

    fn replace(&mut self, source: &Found, target: &Found) -> Result<()> {
        let (mut node, mut head) = (source.node, source.node.head);
        self.prepare_removal(&target.node, head.is_dir())?;
        if !head.is_dir() {
            // If a power cut leaves both names and a repair has no room for a copy, it must keep the
            // target. The archive bit, which a rename sets anyway, tells the two apart.
            head.set(Head::ARCHIVE, false);
            self.store(&mut node, head)?;
            head.set(Head::ARCHIVE, true);
        }
        let extras = source.set.extras();
        if extras.is_empty() && target.set.extras().is_empty() {
            self.overwrite(target, head)?;
            self.erase(source, Leaving::AfterNewNames)?;
            self.orphan(target)?;
            self.arrive(&source.node, target.at);
            return Ok(());
        }
        // A vendor's entries go with their node, so for a moment two sets have the name.
        let set = Set::new(head, &target.set.name(), extras, &self.upcase);
        let room = self.make_room(target.parent, set.ok_or(Errno::NAMETOOLONG)?)?;
        let at = self.insert(room)?;
        self.seal();
        self.erase(target, Leaving::Now)?;
        self.erase(source, Leaving::AfterNewNames)?;
        self.orphan(target)?;
        self.arrive(&source.node, at);
        Ok(())
    }

    /// Gives a node another spelling of its own name.
    fn respell(&mut self, source: &Found, to: Name<'_>) -> Result<()> {
        let set = self.named(source.node.head, to.name, source.set.extras())?;
        let in_one_sector =
            source.slots.start / SECTOR_SLOTS == (source.slots.end - 1) / SECTOR_SLOTS;
        if in_one_sector && set.entries().len() == source.slots.len() {
            return self.cache.amend(source.at, set.entries().as_bytes(), Phase::Inode);
        }
        // Alone in its batch, so that both spellings describe the same file.
        self.move_to(source, to.dir, set)?;
        self.seal();
        Ok(())
    }

    /// Swaps two heads. Unless one sector holds both, a third name keeps the first node reachable
    /// between the two writes.
    fn exchange(&mut self, a: &Found, b: &Found) -> Result<()> {
        if !a.set.extras().is_empty() || !b.set.extras().is_empty() {
            return Err(Errno::INVAL.into());
        }
        self.ensure_trusted(&b.node)?;
        self.seal();
        let sector = |at: ByteOffset| at / crate::device::SECTOR as u64;
        let mut spare = None;
        if sector(a.at) != sector(b.at) || can_tear(a.at) || can_tear(b.at) {
            spare = Some(match self.add_spare_name(a.parent, a.node.head) {
                Err(error) if error.is(Errno::NOSPC) => {
                    self.add_spare_name(b.parent, a.node.head)?
                }
                added => added?,
            });
        }
        for (name, head) in [(a, b.node.head), (b, a.node.head)] {
            self.seal_if(|_| spare.is_some());
            self.overwrite(name, head)?;
        }
        spare.map(|spare| self.erase(&spare, Leaving::AfterNewNames)).transpose()?;
        for (leaver, other) in [(a, b), (b, a)] {
            for (place, change) in [(leaver, -1), (other, 1)] {
                let dir = self.folder(place.parent)?.dir();
                self.count_subdirectory(dir, &leaver.node.head, change);
            }
            self.arrive(&leaver.node, other.at);
        }
        self.seal();
        Ok(())
    }

    fn add_spare_name(&mut self, parent: NodeId, head: Head) -> Result<Found> {
        let name =
            self.unused_name(parent, |n| format!("{}{n:04X}{}", SPARE[0], SPARE[1]), &mut 0)?;
        let room = self.make_room(parent, self.named(head, name.as_bytes(), &[])?)?;
        self.insert(room)?;
        Ok(self.find(parent, name.as_bytes())?.ok_or(Errno::NOENT)?)
    }

    /// The first name of a series that `parent` does not hold, counting from `next`.
    pub fn unused_name(
        &self,
        parent: NodeId,
        series: impl Fn(u32) -> String,
        next: &mut u32,
    ) -> Result<String> {
        while self.find(parent, series(*next).as_bytes())?.is_some() {
            *next += 1;
        }
        Ok(series(*next))
    }
}
