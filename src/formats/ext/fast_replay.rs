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

/// An inode that the fast commits mention.
struct Subject {
    /// The inode as the last transaction left it, if it was in use.
    old: Option<Inode>,
    /// The inode after the replay, if a transaction or a fast commit holds it.
    new: Option<Inode>,
    /// Whether `new` is a newly created file, which may reuse the number of `old`.
    is_fresh: bool,
    extents: BTreeMap<FileBlock, Extent>,
    /// Ranges may come before the inode record that says which file they belong to.
    waiting: Vec<RangeChange>,
    /// The number of directory entries that name it, without `.` and `..`.
    names: u16,
    /// The file's inline data, if a fast commit has moved it to a block.
    former_inline_data: Vec<u8>,
}

impl Subject {
    fn load(vol: &Volume, ino: Ino) -> Result<Self> {
        if !vol.geo.is_nameable(ino) || vol.system_inodes().contains(&ino) {
            return Err(Error::damage(
                ino,
                "a fast commit names it, but it is reserved or out of range",
            ));
        }
        let (group, index) = vol.geo.place_of(ino);
        let in_use = bits::get(&vol.groups.bitmap(group, Pool::Inodes)?, index.into());
        let old = in_use.then(|| inodes::load(vol, ino)).transpose()?;
        let walk = old.as_ref().map(|old| map::walk(vol, old)).transpose()?.unwrap_or_default();
        let max_names = |old: &Inode| if old.is_dir() { 1 } else { u16::MAX };
        Ok(Self {
            names: old.as_ref().map_or(0, |old| old.links.get().min(max_names(old))),
            new: old.clone(),
            old,
            is_fresh: false,
            extents: walk.extents.into_iter().map(|extent| (extent.first, extent)).collect(),
            waiting: Vec::new(),
            former_inline_data: Vec::new(),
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
        match self.new.as_mut().filter(|known| known.generation == logged.generation) {
            // A directory's size and blocks follow from the replay of its entries instead.
            Some(known) if known.is_dir() => {
                known.set_permissions(logged.permissions());
                known.set_owner(logged.uid(), logged.gid());
            }
            Some(known) => {
                if known.has(Flags::INLINE) && !logged.has(Flags::INLINE) {
                    self.former_inline_data = map::inline_content(known)?;
                    self.former_inline_data.truncate(known.size() as usize);
                    map::forget_inline(vol, known);
                }
                self.former_inline_data.truncate(logged.size() as usize);
                // Attributes in the inode are logged only along with inline data.
                put(&mut bytes, raw.len(), &known.encode(&vol.geo)[raw.len()..]);
                *known = Inode::decode(ino, &bytes);
            }
            None => {
                self.new = Some(logged);
                self.is_fresh = true;
                self.names = 0;
                self.former_inline_data.clear();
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

    /// The file's extents after the replay. Empty for a directory.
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

    /// Writes the former inline data to the file's first block, if Linux has not.
    ///
    /// After a `write`, Linux moves inline data to a block as file data, which `fsync` writes out.
    /// After `fallocate`, `truncate` or `mmap`, it moves them in the running transaction, which is
    /// lost. The records do not tell these cases apart, so the block's content must.
    fn restore_inline_data(&self, vol: &Volume, size: u64, extents: &[Extent]) -> Result<()> {
        let first = extents.first().filter(|first| first.first.0 == 0 && !first.unwritten);
        let Some(first) = first.filter(|_| !self.former_inline_data.is_empty()) else {
            return Ok(());
        };
        let at = vol.geo.offset(first.run.start);
        let mut block = vec![0; vol.geo.block_size];
        vol.cache.read_data(at, &mut block)?;
        let written = extents.iter().filter(|extent| !extent.unwritten);
        let written_blocks: u64 = written.map(|extent| extent.run.len).sum();
        let is_fully_written = written_blocks > 1 && vol.geo.bytes(written_blocks) >= size;
        let is_never_written = match block.iter().rposition(|byte| *byte != 0) {
            // Bytes past the end of a preallocated file are left over from an earlier file.
            Some(last) => {
                extents.iter().any(|extent| extent.unwritten)
                    && last as u64 >= size
                    && !block.starts_with(&self.former_inline_data)
            }
            // Zeros are believed only in a file that was overwritten from start to end.
            None => !is_fully_written,
        };
        if is_never_written {
            block.fill(0);
            put(&mut block, 0, &self.former_inline_data);
            vol.cache.write(at, &block, Phase::Data)?;
        }
        Ok(())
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

/// Replays the journal and leaves it empty. The fast commits are applied in one new transaction, so
/// after a power cut either all of them are applied or all of them are still in the journal.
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
    match quota::start(&mut fs.vol) {
        // Damaged quota files stay as they are. Opening or checking the volume reports them.
        Err(error) if error.is_damage() => {}
        started => started?,
    }
    fs.apply_fast_commits(records)
        .map_err(|error| error.about("cannot replay the fast commits (try e2fsck)"))?;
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
        let mut subjects = Subjects::default();
        let mut names = Vec::new();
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

    /// Marks the inode as used, and adds the blocks that it had before the replay to `former`.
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
            // The never-used inodes before this one may hold garbage, and become visible too.
            let geo = self.vol.geo;
            let (group, index) = geo.place_of(new.ino);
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
        let Some(mut inode) = subject.new.clone() else { return Ok(()) };
        let geo = self.vol.geo;
        quota::add_owners(&mut self.map_editor(), &inode)?;
        // i_dtime links the orphan list, which must stay as the last transaction left it.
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
                subject.restore_inline_data(&self.vol, inode.size(), &data)?;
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

    /// Adds or removes an entry. The last transaction may already hold this change, or a later one.
    fn change_name(&mut self, change: &NameChange, subjects: &mut Subjects) -> Result<()> {
        let NameChange { ino, name, is_removal, .. } = change;
        let entry = Entry { ino: *ino, code: Default::default(), name };
        if !entry.has_legal_name() || entry.is_dot() {
            return Err(Error::damage(ino, "a fast commit gives it an illegal name"));
        }
        let parent = subjects.get(&self.vol, change.dir)?;
        let was_replaced = parent.is_fresh && parent.old.is_some();
        let mut dir = parent.is_dir().then(|| inodes::load(&self.vol, change.dir)).transpose()?;
        let mut found = None;
        if let Some(dir) = &mut dir {
            self.dir_editor().open_for_change(dir)?;
            found = self.dirs.find_name(&self.vol, dir, name)?;
        }
        match (&mut dir, found) {
            (Some(dir), Some(found)) if !is_removal || found.ino == *ino => {
                self.dir_editor().remove_name(dir, &found, name, Departure::FileDies)?;
                let unlinked = subjects.get(&self.vol, found.ino)?;
                let named = if unlinked.names == 0 { &unlinked.old } else { &unlinked.new };
                if named.as_ref().is_some_and(Inode::is_dir) {
                    dir::count_subdirectories(dir, -1);
                }
                unlinked.names = unlinked.names.saturating_sub(1);
            }
            // The entry was in a deleted directory, whose inode number has been reused.
            _ if *is_removal && was_replaced => {
                let unlinked = subjects.get(&self.vol, *ino)?;
                unlinked.names = unlinked.names.saturating_sub(1);
            }
            _ => {}
        }
        let Some(mut dir) = dir else { return Ok(()) };
        let subject = subjects.get(&self.vol, *ino)?;
        if let Some(inode) = subject.new.as_ref().filter(|_| !is_removal) {
            self.dir_editor().name_node(&mut dir, name, inode)?;
            if inode.is_dir() {
                dir::count_subdirectories(&mut dir, 1);
            }
            subject.names = subject.names.saturating_add(1);
        }
        inodes::store(&self.vol, &mut dir)
    }

    /// Sets link counts, and frees the inodes that have no name left. Then frees their blocks and
    /// those in `former`, except the blocks that a remaining file now uses.
    fn release_unused(&mut self, subjects: &Subjects, mut former: Vec<Run>) -> Result<()> {
        let geo = self.vol.geo;
        let mut kept = Census::new(geo.all);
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
