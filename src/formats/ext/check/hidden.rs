//! Inodes that a scan of the tables would miss.
//!
//! A descriptor says how much of its table was ever used, and past that the table may hold
//! anything. But without a journal, the kernel's `fsync` writes an inode and its name, and leaves
//! the descriptor for later. So where anything speaks against that count, the rest is read too.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use super::Checker;
use super::findings::Problem;
use crate::error::{Error, Result};
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::inode::{Inode, Time};
use crate::formats::ext::disk::{Group, Ino, leaf};
use crate::formats::ext::inodes;
use crate::fs::Severity;

/// An earlier time comes from a machine whose clock was never set.
const CLOCK_WAS_SET: i64 = 365 * 24 * 3600;

fn is_linked(inode: &Inode) -> bool {
    inode.links.get() > 0 && inode.kind().is_some()
}

impl Checker<'_> {
    /// How many slots of the group's table its descriptor calls used.
    fn slots_claimed(&self, group: Group) -> u32 {
        let (geo, descriptor) = (&self.fs.vol.geo, self.fs.vol.groups.get(group));
        descriptor.inodes_ever_used(geo).unwrap_or(geo.inodes_per_group)
    }

    pub(super) fn is_hidden(&self, ino: Ino) -> bool {
        let geo = &self.fs.vol.geo;
        (1..=geo.inodes()).contains(&ino.0) && {
            let (group, index) = geo.place_of(ino);
            index >= self.slots_claimed(group)
        }
    }

    /// Whether a hidden slot holds a file of this volume, going by the slot alone. A table that
    /// was never zeroed may hold those of an earlier volume.
    fn is_own_file(&self, inode: &Inode) -> bool {
        let (vol, changed) = (&self.fs.vol, inode.time(Time::Change).secs);
        let is_older = (CLOCK_WAS_SET..vol.sb.mkfs_time.get().into()).contains(&changed);
        is_linked(inode)
            && inode.validate(&vol.geo).is_ok()
            && inode.deletion.get() == 0
            && (vol.geo.seed.is_some() || !is_older)
    }

    /// Doubts the counts that contradict the rest of their descriptor, and on a volume that was
    /// in use, those with a file right after them.
    pub(super) fn doubt_slot_counts(&mut self) -> Result<()> {
        let geo = self.fs.vol.geo;
        for group in geo.each_group() {
            let claimed = self.slots_claimed(group);
            if claimed == geo.inodes_per_group {
                continue;
            }
            let next = geo.ino_at(group, claimed);
            if geo.inodes_per_group - claimed > self.fs.vol.groups.get(group).free(Pool::Inodes)
                || next < geo.first_inode
                || !self.fs.vol.sb.is_clean()
                    && self.is_own_file(&inodes::load_unchecked(&self.fs.vol, next)?)
            {
                self.doubted_groups.insert(group);
            }
        }
        Ok(())
    }

    /// The inode numbers in a directory, as far as it can be read. It counts its blocks in `read`.
    fn numbers_in(&self, dir: Ino, read: &mut u64) -> Result<Vec<Ino>> {
        let content = match self.read_directory(dir) {
            Ok(content) => content,
            Err(error @ Error::Io { .. }) => return Err(error),
            Err(_) => return Ok(Vec::new()),
        };
        *read += content.blocks.len() as u64;
        let records = content.blocks.iter().flat_map(|(_, bytes)| leaf::records(bytes).flatten());
        Ok(records.filter(|record| record.is_live()).map(|record| record.entry.ino).collect())
    }

    /// Follows every name, and returns the inodes that have one though they are hidden or lie in a
    /// bad block. The group of a hidden one comes into doubt.
    pub(super) fn find_named_inodes(&mut self) -> Result<FxHashSet<Ino>> {
        let vol = &self.fs.vol;
        let (mut dirs, mut named) = (Vec::new(), FxHashSet::default());
        for group in vol.geo.each_group() {
            let mut scan = inodes::scan_slots(group, 0..self.slots_claimed(group));
            while let Some(inode) = scan.next(vol)? {
                let is_wanted = inode.is_dir() && is_linked(&inode);
                dirs.extend((is_wanted && !self.lies_in_bad_block(inode.ino)).then_some(inode.ino));
            }
        }
        let (mut doubted, mut unread) =
            (BTreeSet::new(), Vec::from_iter(self.doubted_groups.clone()));
        let mut numbers = [vec![Ino::ROOT], vol.system_inodes()].concat();
        let (mut listed, mut read) = (FxHashSet::default(), 0);
        // Directories that hold more blocks than the volume are not all directories.
        while read <= 2 * vol.geo.all.len {
            if let Some(ino) = numbers.pop() {
                if !self.is_hidden(ino) && !self.lies_in_bad_block(ino) {
                    continue;
                }
                let inode = inodes::load_unchecked(vol, ino)?;
                if is_linked(&inode) && named.insert(ino) {
                    dirs.extend(inode.is_dir().then_some(ino));
                    unread.extend(self.is_hidden(ino).then(|| vol.geo.place_of(ino).0));
                }
            } else if let Some(dir) = dirs.pop() {
                if listed.insert(dir) {
                    numbers = self.numbers_in(dir, &mut read)?;
                }
            } else if let Some(group) = unread.pop() {
                let end = if doubted.insert(group) { vol.geo.inodes_per_group } else { 0 };
                let mut scan = inodes::scan_slots(group, self.slots_claimed(group)..end);
                while let Some(inode) = scan.next(vol)? {
                    dirs.extend((inode.is_dir() && self.is_own_file(&inode)).then_some(inode.ino));
                }
            } else {
                break;
            }
        }
        self.doubted_groups.append(&mut doubted);
        Ok(named)
    }

    /// Makes the descriptor of each doubted group cover its last file.
    pub(super) fn reveal_hidden_inodes(&mut self, named: &FxHashSet<Ino>) -> Result<()> {
        let geo = self.fs.vol.geo;
        for group in std::mem::take(&mut self.doubted_groups) {
            let claimed = self.slots_claimed(group);
            let (mut used, mut strangers) = (claimed, Vec::new());
            let mut scan = inodes::scan_slots(group, claimed..geo.inodes_per_group);
            while let Some(inode) = scan.next(&self.fs.vol)? {
                let ino = inode.ino;
                match ino < geo.first_inode || named.contains(&ino) || self.is_own_file(&inode) {
                    true => used = geo.place_of(ino).1 + 1,
                    false => strangers.push(ino),
                }
            }
            if used == claimed {
                continue;
            }
            let message =
                format!("{group} counts inodes as never used that are; repair corrects the count");
            self.findings.add(Problem::Descriptor, Severity::Unsafe, None, message);
            for ino in strangers.into_iter().filter(|ino| geo.place_of(*ino).1 < used) {
                self.clear_inode(ino)?;
            }
            self.flush()?;
            let groups = &mut self.fs.vol.groups;
            groups.initialise(group, Pool::Inodes)?;
            let mut descriptor = groups.get(group);
            descriptor.set_inodes_ever_used(&geo, used);
            groups.set(group, &descriptor)?;
        }
        Ok(())
    }
}
