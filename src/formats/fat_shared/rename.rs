//! Renaming. A node's new name reaches the disk before its old one is deleted.

use rustc_hash::FxHashSet;

use super::codec::*;
use super::directory::same_sector;
use super::ids::{EntryPlace, ROOT};
use super::names::{EraseOrder, Found};
use super::node::{Attributes, Node};
use super::volume::Volume;
use crate::allocator::Cluster;
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};
use crate::fs::{Name, NodeId, RenameMode, Renamed};

/// Whether a name has the form `SWAP0000.TMP` of an exchange's temporary name.
pub fn is_temporary_name(stem: &[u8], extension: &[u8]) -> bool {
    let is_number = |digits: &[u8]| digits.len() == 4 && digits.iter().all(u8::is_ascii_hexdigit);
    extension == b"TMP" && stem.strip_prefix(b"SWAP").is_some_and(is_number)
}

impl<F: Variant> Volume<F>
where
    Self: Codec<F>,
{
    pub fn move_name(&mut self, from: Name<'_>, to: Name<'_>, mode: RenameMode) -> Result<Renamed> {
        self.open_directory(to.dir)?;
        let source = self.find(from.dir, from.name)?.ok_or(Errno::NOENT)?;
        let target = self.find(to.dir, to.name)?;
        let moved = source.node.id;
        let displaced = target.as_ref().map(|target| target.node.id).filter(|id| *id != moved);
        let is_same_node = target.is_some() && displaced.is_none();
        let exchanges = mode == RenameMode::Exchange;
        let changes_parent = from.dir != to.dir;
        let does_nothing = is_same_node && (exchanges || from.name == to.name);
        if mode == RenameMode::NoReplace && (displaced.is_some() || does_nothing) {
            return Err(Errno::EXIST.into());
        } else if does_nothing {
            return Ok(Renamed { moved, displaced });
        } else if exchanges && target.is_none() {
            return Err(Errno::NOENT.into());
        } else if changes_parent && self.contains(&source.node, to.dir)? {
            return Err(Errno::INVAL.into());
        } else if let Some(target) = target.as_ref().filter(|_| changes_parent)
            && self.contains(&target.node, from.dir)?
        {
            return Err(if exchanges { Errno::INVAL } else { Errno::NOTEMPTY }.into());
        }
        self.ensure_trusted(&source.node)?;

        // A power cut could turn two moves of directories in one batch into a cycle that the root
        // does not reach. Nor may a directory grow while its old entry still has the old size.
        let is_dir = source.node.entry.is_dir();
        self.seal_if(|_| is_dir && changes_parent);
        match target {
            Some(_) if is_same_node => self.respell(&source, to)?,
            Some(target) if exchanges => self.exchange(&source, &target)?,
            Some(target) => self.replace(&source, &target)?,
            None => self.move_to(&source, to)?,
        }
        self.seal_if(|_| is_dir && (changes_parent || F::HAS_DIRECTORY_SIZES));
        self.touch(from.dir)?;
        self.touch(to.dir)?;
        Ok(Renamed { moved, displaced })
    }

    /// Whether `node` is the directory `dir`, or one above it.
    fn contains(&self, node: &Node<F>, mut dir: NodeId) -> Result<bool> {
        let mut seen = FxHashSet::default();
        while node.entry.is_dir() && dir != node.id && dir != ROOT {
            if !seen.insert(dir) {
                return Err(Error::damage("the directory tree", "a directory lies inside itself"));
            }
            dir = self.parent_of(dir)?;
        }
        Ok(dir == node.id)
    }

    /// Records that the entry of `node` is now at `at` in `dir`.
    pub fn record_place(&mut self, node: &Node<F>, dir: Cluster, at: ByteOffset) {
        self.ids.set(node.id, EntryPlace::At(at));
        if node.entry.is_dir() {
            self.remember_parent(self.allocation(&node.entry).first, dir, at);
        }
    }

    fn record_move(&mut self, old: &Found<F>, dir: Cluster, at: ByteOffset) -> Result<()> {
        self.record_place(&old.node, dir, at);
        if old.node.entry.is_dir() && old.dir != dir {
            self.write_parent(self.allocation(&old.node.entry).first, dir)?;
        }
        Ok(())
    }

    fn move_to(&mut self, source: &Found<F>, to: Name<'_>) -> Result<()> {
        let name = self.reserve_name(to.dir, to.name, Some(source))?;
        let new = self.insert(name, source.node.entry)?;
        self.erase(source, EraseOrder::AfterNewNames)?;
        self.record_move(source, new.dir, new.at)
    }

    fn replace(&mut self, source: &Found<F>, target: &Found<F>) -> Result<()> {
        let mut entry = source.node.entry;
        self.prepare_removal(&target.node, entry.is_dir())?;
        if !entry.is_dir() {
            // If a power cut leaves both names, and a repair has no space for a copy, it must keep
            // the target. Only the target gets the archive bit, which Windows sets in a rename too.
            entry.set(Attributes::ARCHIVE, false);
            self.store(&mut Node { ..source.node }, entry)?;
            entry.set(Attributes::ARCHIVE, true);
        }
        let at = self.take_over(source, target, entry)?;
        self.erase(source, EraseOrder::AfterNewNames)?;
        self.orphan(target)?;
        self.record_move(source, target.dir, at)
    }

    /// Gives a node another spelling of its own name.
    fn respell(&mut self, source: &Found<F>, to: Name<'_>) -> Result<()> {
        if !self.respell_in_place(source, to.name)? {
            self.move_to(source, to)?;
            // If a power cut leaves both entries, they are then equal, and a repair removes one.
            self.seal();
        }
        Ok(())
    }

    /// Swaps two entries. Unless one sector holds both, a temporary name keeps the first node
    /// reachable between the two writes.
    fn exchange(&mut self, a: &Found<F>, b: &Found<F>) -> Result<()> {
        if self.has_extra_entries(a) || self.has_extra_entries(b) {
            return Err(Errno::INVAL.into());
        }
        self.ensure_trusted(&b.node)?;
        self.seal();
        let last_byte = a.at.max(b.at) + size_of::<F::Entry>() as u64 - 1;
        let mut temporary = None;
        if !same_sector(a.at.min(b.at), last_byte) {
            temporary = Some(match self.add_temporary_name(a.parent, a.node.entry) {
                Err(error) if error.is(Errno::NOSPC) => {
                    self.add_temporary_name(b.parent, a.node.entry)?
                }
                added => added?,
            });
        }
        for (name, entry) in [(a, b.node.entry), (b, a.node.entry)] {
            self.seal_if(|_| temporary.is_some());
            self.overwrite(name, entry)?;
        }
        if let Some(temporary) = temporary {
            self.erase(&temporary, EraseOrder::AfterNewNames)?;
        }
        for (old, new) in [(a, b), (b, a)] {
            self.count_subdirectory(old.dir, &old.node.entry, -1);
            self.count_subdirectory(new.dir, &old.node.entry, 1);
            self.record_move(old, new.dir, new.at)?;
        }
        self.seal();
        Ok(())
    }

    fn add_temporary_name(&mut self, parent: NodeId, entry: F::Entry) -> Result<Found<F>> {
        let name = self.unused_name(parent, |n| format!("SWAP{n:04X}.TMP"), &mut 0)?;
        let name = self.reserve_name(parent, name.as_bytes(), None)?;
        self.insert(name, entry)
    }
}
