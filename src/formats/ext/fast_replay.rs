//! Recovery: replaying the journal's transactions, and then applying its fast commits.
//!
//! The records are first folded into the last state of each inode. Every block that they name is
//! marked as used before anything is allocated, and nothing is freed until the end, so a new index
//! or directory block never lands on a file's data.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as Slot;
use std::sync::Arc;

use super::dir::{self, Departure};
use super::disk::descriptor::Pool;
use super::disk::extent::Extent;
use super::disk::inode::{Flags, Inode};
use super::disk::leaf::Entry;
use super::disk::{FileBlock, Ino, put};
use super::journal::fast_commit::{NameChange, RangeChange, Record};
use super::journal::{self, Log, Pending};
use super::volume::{Safety, Volume};
use super::{Ext, commit, inodes, map, quota};
use crate::allocator::{Run, bits};
use crate::cache::Phase;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::census::Census;
use crate::fs::Options;

/// An inode that the records mention.
struct Subject {
    /// As the last transaction left it, if it was in use.
    old: Option<Inode>,
    /// As it is to be, if that is known.
    new: Option<Inode>,
    /// Whether `new` is another file than `old`.
    is_fresh: bool,
    extents: BTreeMap<FileBlock, Extent>,
    /// Ranges may come before the inode record that says which file they belong to.
    waiting: Vec<RangeChange>,
    /// How many names lead to it, without `.` and `..`.
    names: u16,
}

impl Subject {
    fn load(vol: &Volume, ino: Ino) -> Result<Self> {
        if !vol.geo.is_nameable(ino) || vol.system_inodes().contains(&ino) {
            return Err(Error::damage(ino, "a fast commit names it, but it is no file"));
        }
        let (group, index) = vol.geo.place_of(ino);
        let in_use = bits::get(&vol.groups.bitmap(group, Pool::Inodes)?, index.into());
        let old = in_use.then(|| inodes::load(vol, ino)).transpose()?;
        let walk = old.as_ref().map(|old| map::walk(vol, old)).transpose()?.unwrap_or_default();
        let most = |old: &Inode| if old.is_dir() { 1 } else { u16::MAX };
        Ok(Self {
            names: old.as_ref().map_or(0, |old| old.links.get().min(most(old))),
            new: old.clone(),
            old,
            is_fresh: false,
            extents: walk.extents.into_iter().map(|extent| (extent.first, extent)).collect(),
            waiting: Vec::new(),
        })
    }

    fn is_dir(&self) -> bool {
        self.new.as_ref().is_some_and(Inode::is_dir)
    }

    fn take_inode(&mut self, vol: &Volume, ino: Ino, raw: &[u8]) -> Result<()> {
        let mut bytes = vec![0; vol.geo.inode_size];
        let raw = &raw[..raw.len().min(bytes.len())];
        put(&mut bytes, 0, raw);
        let logged = Inode::decode(ino, &bytes);
        if logged.kind().is_none() || !logged.extra_size_is_sound() {
            return Err(logged.damage("its copy in a fast commit is malformed"));
        }
        match self.new.as_mut().filter(|held| held.generation == logged.generation) {
            // The records hold nothing else of a directory that can be used.
            Some(held) if held.is_dir() => {
                held.set_permissions(logged.permissions());
                held.set_owner(logged.uid(), logged.gid());
            }
            Some(held) => {
                if held.has(Flags::INLINE) && !logged.has(Flags::INLINE) {
                    map::forget_inline(vol, held);
                }
                // Attributes in the inode are logged only along with inline data.
                put(&mut bytes, raw.len(), &held.encode(&vol.geo)[raw.len()..]);
                *held = Inode::decode(ino, &bytes);
            }
            None => {
                (self.new, self.is_fresh, self.names) = (Some(logged), true, 0);
                self.extents.clear();
            }
        }
        self.take_ranges();
        Ok(())
    }

    fn take_ranges(&mut self) {
        for change in self.waiting.drain(..) {
            let (range, added) = match change {
                RangeChange::Map(extent) => (extent.first..extent.end(), Some(extent)),
                RangeChange::Unmap(range) => (range, None),
            };
            let before = self.extents.range(..range.end).rev().map(|(_, extent)| *extent);
            for extent in before.take_while(|extent| extent.end() > range.start).collect::<Vec<_>>()
            {
                self.extents.remove(&extent.first);
                let rests = [extent.first..range.start, range.end..extent.end()];
                let rests = rests.into_iter().filter_map(|rest| extent.clip(rest));
                self.extents.extend(rests.map(|rest| (rest.first, rest)));
            }
            self.extents.extend(added.filter(|_| !range.is_empty()).map(|new| (new.first, new)));
        }
    }

    /// The blocks that it is to have. A directory's follow from its names instead.
    fn data(&self) -> Vec<Extent> {
        let mut joined: Vec<Extent> = Vec::new();
        let has_data = self.new.as_ref().is_some_and(Inode::has_block_map) && !self.is_dir();
        for extent in self.extents.values().filter(|_| has_data) {
            match joined.last_mut() {
                Some(last) if last.leads_to(*extent) => last.run.len += extent.run.len,
                _ => joined.push(*extent),
            }
        }
        joined
    }
}

#[derive(Default)]
struct Subjects(BTreeMap<Ino, Subject>);

impl Subjects {
    fn get(&mut self, vol: &Volume, ino: Ino) -> Result<&mut Subject> {
        Ok(match self.0.entry(ino) {
            Slot::Occupied(slot) => slot.into_mut(),
            Slot::Vacant(slot) => slot.insert(Subject::load(vol, ino)?),
        })
    }
}

/// Replays the journal and leaves it empty. What its fast commits change is one new transaction,
/// so a power cut leaves either them or all of their effect.
pub fn recover(
    device: &Arc<dyn Device>,
    log: &mut Log,
    pending: Pending,
    options: &Options,
) -> Result<()> {
    let records = log.replay(&**device, pending)?;
    if records.is_empty() {
        return Ok(());
    }
    let mut fs = Ext::read(device.clone(), &Options { use_reserve: true, ..options.clone() })?.0;
    fs.vol.safety = Safety::Journal { budget: usize::MAX };
    let writer = log.clone().into_continuing_writer(&fs.vol.geo, options.clock);
    fs.vol.cache.set_journal(Box::new(writer));
    // Quota files that are damaged stay as they are, for a check to find.
    let _ = quota::start(&mut fs.vol);
    fs.apply_fast_commits(records)
        .map_err(|error| error.about("cannot replay the fast commits"))?;
    fs.map_editor().repack_trees()?;
    commit::close_batch(&mut fs.vol, &mut fs.blocks)?;
    fs.vol.cache.flush()?;
    if let Some(written) = journal::read_log(&fs.vol)? {
        *log = written;
    }
    log.close(&**device)
}

impl Ext {
    /// Leaves all changes in the cache's open batch.
    fn apply_fast_commits(&mut self, records: Vec<Record>) -> Result<()> {
        let (mut subjects, mut names) = (Subjects::default(), Vec::new());
        for record in records {
            match record {
                Record::Inode(ino, raw) => {
                    subjects.get(&self.vol, ino)?.take_inode(&self.vol, ino, &raw)?;
                }
                Record::Range(ino, change) => subjects.get(&self.vol, ino)?.waiting.push(change),
                Record::Name(change) => {
                    subjects.get(&self.vol, change.dir)?;
                    subjects.get(&self.vol, change.ino)?;
                    names.push(change);
                }
                Record::Tail => subjects.0.values_mut().for_each(Subject::take_ranges),
            }
        }
        for subject in subjects.0.values() {
            self.reserve_data(subject)?;
        }
        let mut former = Vec::new();
        for subject in subjects.0.values() {
            self.reserve_inode(subject, &mut former)?;
        }
        let additions = names.iter().filter(|change| !change.is_removal);
        let parents: BTreeMap<_, _> = additions.map(|change| (change.ino, change.dir)).collect();
        for (ino, subject) in &subjects.0 {
            self.write_subject(subject, parents.get(ino).copied().unwrap_or(Ino::ROOT))?;
        }
        for change in &names {
            self.change_name(change, &mut subjects)?;
        }
        self.release_unused(&subjects, former)
    }

    fn reserve_data(&mut self, subject: &Subject) -> Result<()> {
        let Some(new) = &subject.new else { return Ok(()) };
        for extent in subject.data() {
            self.vol.require_ownable(new, extent.run)?;
            self.vol.groups.mark_blocks(self.vol.geo.whole_clusters(extent.run), true)?;
        }
        Ok(())
    }

    /// Marks its inode as used, and adds the blocks that it had to `former`.
    fn reserve_inode(&mut self, subject: &Subject, former: &mut Vec<Run>) -> Result<()> {
        let Some(new) = &subject.new else { return Ok(()) };
        if let Some(mut old) = subject.old.clone() {
            former.extend(map::walk(&self.vol, &old)?.runs());
            if subject.is_fresh {
                self.xattr_editor().drop_all(&mut old)?;
                old.links.set(0);
                self.inodes.free(&mut self.vol, &mut old)?;
            }
        }
        if subject.is_fresh {
            // Slots that are skipped come into use as well, and may hold anything.
            let (geo, (group, index)) = (self.vol.geo, self.vol.geo.place_of(new.ino));
            for skipped in self.vol.groups.get(group).inodes_ever_used(&geo).unwrap_or(index)..index
            {
                let at = inodes::offset_of(&self.vol, geo.ino_at(group, skipped))?;
                self.vol.cache.write(at, &vec![0; geo.inode_size], Phase::Prepare)?;
            }
            self.inodes.claim(&mut self.vol, new.ino, new.is_dir())?;
        }
        Ok(())
    }

    fn write_subject(&mut self, subject: &Subject, parent: Ino) -> Result<()> {
        let (geo, Some(mut inode)) = (self.vol.geo, subject.new.clone()) else { return Ok(()) };
        quota::add_owners(&mut self.map_editor(), &inode)?;
        // The orphan list runs through this field, and is as the last transaction left it.
        inode.deletion.set(subject.old.as_ref().map_or(0, |old| old.deletion.get()));
        let old = subject.old.as_ref().filter(|_| !subject.is_fresh);
        inode.set_xattr_block(old.and_then(|old| old.xattr_block(&geo)));
        if !inode.is_dir() {
            let data = subject.data();
            inode.set_sectors(old.map_or(0, |old| old.sectors(&geo)));
            if let Some(old) = old {
                let walk = map::walk(&self.vol, old)?;
                inode.add_blocks(&geo, -(walk.blocks_taken(&geo) as i64));
            }
            inode.add_blocks(&geo, geo.blocks_taken(&data) as i64);
            if inode.has_block_map() {
                self.map_editor().build_map(&mut inode, &data)?;
            }
        } else if subject.is_fresh {
            map::forget_inline(&self.vol, &mut inode);
            inode.set_flag(Flags::INDEXED, false);
            inode.set_sectors(0);
            inode.links.set(2);
            self.dir_editor().start_directory(&mut inode, parent)?;
        }
        inodes::store(&self.vol, &mut inode)
    }

    /// The last transaction may already hold the change, or a later one.
    fn change_name(&mut self, change: &NameChange, subjects: &mut Subjects) -> Result<()> {
        let NameChange { ino, name, is_removal, .. } = change;
        let entry = Entry { ino: *ino, code: Default::default(), name };
        if !entry.has_legal_name() || entry.is_dot() {
            return Err(Error::damage(ino, "a fast commit gives it an illegal name"));
        }
        let home = subjects.get(&self.vol, change.dir)?;
        let was_replaced = home.is_fresh && home.old.is_some();
        let mut dir = home.is_dir().then(|| inodes::load(&self.vol, change.dir)).transpose()?;
        let mut found = None;
        if let Some(dir) = &mut dir {
            self.dir_editor().open_for_change(dir)?;
            found = self.dirs.find_name(&self.vol, dir, name)?;
        }
        match (&mut dir, found) {
            (Some(dir), Some(found)) if !is_removal || found.ino == *ino => {
                self.dir_editor().remove_name(dir, &found, name, Departure::FileDies)?;
                let loser = subjects.get(&self.vol, found.ino)?;
                let named = if loser.names == 0 { &loser.old } else { &loser.new };
                if named.as_ref().is_some_and(Inode::is_dir) {
                    dir::count_subdirectories(dir, -1);
                }
                loser.names = loser.names.saturating_sub(1);
            }
            // The name went with the directory that had this inode before.
            _ if *is_removal && was_replaced => {
                let loser = subjects.get(&self.vol, *ino)?;
                loser.names = loser.names.saturating_sub(1);
            }
            _ => {}
        }
        let (Some(mut dir), subject) = (dir, subjects.get(&self.vol, *ino)?) else { return Ok(()) };
        if let Some(inode) = subject.new.as_ref().filter(|_| !is_removal) {
            self.dir_editor().name_node(&mut dir, name, inode)?;
            if inode.is_dir() {
                dir::count_subdirectories(&mut dir, 1);
            }
            subject.names = subject.names.saturating_add(1);
        }
        inodes::store(&self.vol, &mut dir)
    }

    /// Sets link counts, frees the inodes that have no name left, and then every block of theirs
    /// or of `former` that no subject has.
    fn release_unused(&mut self, subjects: &Subjects, mut former: Vec<Run>) -> Result<()> {
        let (geo, mut kept) = (self.vol.geo, Census::new(self.vol.geo.all));
        for (ino, subject) in subjects.0.iter().filter(|(_, subject)| subject.new.is_some()) {
            let mut inode = inodes::load(&self.vol, *ino)?;
            let walk = map::walk(&self.vol, &inode)?;
            if !inode.is_dir() || subject.names == 0 {
                inode.links.set(subject.names);
            }
            let is_orphan = |old: &Inode| old.links.get() == 0 || old.deletion.get() != 0;
            if subject.names > 0 || subject.old.as_ref().is_some_and(is_orphan) {
                walk.runs().for_each(|run| _ = kept.add_use(geo.whole_clusters(run)));
                inodes::store(&self.vol, &mut inode)?;
            } else {
                former.extend(walk.runs());
                self.xattr_editor().drop_all(&mut inode)?;
                map::reset(&self.vol, &mut inode);
                inode.set_size(0);
                inode.set_sectors(0);
                self.inodes.free(&mut self.vol, &mut inode)?;
            }
        }
        let mut unused = former.into_iter().flat_map(|run| kept.unused(geo.whole_clusters(run)));
        unused.try_for_each(|run| self.vol.groups.mark_blocks(run, false))
    }
}
