//! Directories: finding, adding and removing names.
//!
//! A directory is searched through its hash index if it has one, through an index in memory if it
//! is large and has none, and block by block otherwise. Changes within one block are made in
//! place, and the cache stages them against torn writes. Anything more goes through `reshape`.

mod hashed;
mod linear;
mod list;
mod reshape;

use std::ops::Range;

pub(super) use linear::LinearIndexes;

use super::commit::Safety;
use super::disk::features::Features;
use super::disk::inode::{Flags, Inode};
use super::disk::leaf::{self, Entry, Record, TypeCode};
use super::disk::{FileBlock, Ino, index, le32};
use super::{Ext, digest};
use crate::allocator::Cluster;
use crate::cache::{Phase, Unit};
use crate::error::{Errno, Error, Result};
use crate::fs::{Kind, NodeId};

/// A block of a directory, with its checksum verified.
#[derive(Clone)]
pub(super) struct Block {
    at: FileBlock,
    /// Absent for an inline directory.
    cluster: Option<Cluster>,
    bytes: Unit,
    role: Role,
    /// Where its records end.
    end: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Leaf,
    IndexRoot,
    IndexNode,
}

impl Block {
    fn area(&self) -> &[u8] {
        &self.bytes[..self.end]
    }

    /// Offers each live record until `visit` has an answer.
    fn scan<'a, T>(
        &'a self,
        dir: &Inode,
        mut visit: impl FnMut(Record<'a>) -> Option<T>,
    ) -> Result<Option<T>> {
        for record in leaf::records(self.area()) {
            let record = record
                .map_err(|flaw| dir.damage(format_args!("in block {}, {flaw}", self.at.0)))?;
            if let Some(answer) = record.is_live().then(|| visit(record)).flatten() {
                return Ok(Some(answer));
            }
        }
        Ok(None)
    }

    fn find(&self, dir: &Inode, name: &[u8]) -> Result<Option<Found>> {
        let mut previous: Option<Range<usize>> = None;
        self.scan(dir, |record| {
            let bytes = record.at..record.at + record.len;
            let previous = previous
                .replace(bytes.clone())
                .filter(|live| live.end == record.at)
                .map(|live| live.start);
            (record.entry.name == name).then(|| Found {
                block: self.clone(),
                bytes,
                previous,
                ino: record.entry.ino,
            })
        })
    }
}

/// Where a name is. It is good until the directory next changes.
pub(super) struct Found {
    block: Block,
    bytes: Range<usize>,
    /// The live record right before it.
    previous: Option<usize>,
    pub ino: Ino,
}

/// Why a name goes away, which decides how soon the disk may see it gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Departure {
    FileDies,
    FileLivesOn,
}

impl Ext {
    pub(super) fn directory(&self, id: NodeId) -> Result<Inode> {
        let dir = self.readable(id)?;
        match dir.is_dir() {
            true if dir.size() > self.geo.bytes(self.geo.all.len) => {
                Err(dir.damage("it is larger than the volume"))
            }
            true => Ok(dir),
            false => Err(Errno::NOTDIR.into()),
        }
    }

    pub(super) fn type_code(&self, kind: Option<Kind>) -> TypeCode {
        kind.filter(|_| self.geo.has(Features::FILETYPE)).map(TypeCode::of).unwrap_or_default()
    }

    pub(super) fn dots(&self, dir: Ino, parent: Ino) -> [Entry<'static>; 2] {
        let code = self.type_code(Some(Kind::Directory));
        [Entry { ino: dir, code, name: b"." }, Entry { ino: parent, code, name: b".." }]
    }

    pub(super) fn leaf_capacity(&self) -> usize {
        leaf::capacity(self.geo.block_size, self.geo.seed.is_some())
    }

    pub(super) fn pack_leaf(&self, dir: &Inode, entries: &[Entry<'_>]) -> Vec<u8> {
        leaf::pack(self.geo.block_size, dir.seed(&self.geo), entries)
    }

    fn block_count(&self, dir: &Inode) -> u64 {
        if dir.has(Flags::INLINE) { 1 } else { self.geo.end_block(dir.size()).0 }
    }

    /// What a block is, where its records end, and whether its checksum is right.
    pub(super) fn classify(&self, dir: &Inode, at: FileBlock, bytes: &[u8]) -> (Role, usize, bool) {
        let covered = leaf::record_at(bytes, 0)
            .is_ok_and(|first| !first.is_live() && first.len == bytes.len());
        let role = match dir.has(Flags::INDEXED) {
            true if at.0 == 0 => Role::IndexRoot,
            true if covered && le32(bytes, 8) != 0 => Role::IndexNode,
            _ => Role::Leaf,
        };
        let sound = dir.seed(&self.geo).is_none_or(|seed| match role {
            Role::Leaf => leaf::has_tail(bytes) && leaf::checksum_is_right(bytes, seed),
            _ => index::checksum_is_right(bytes, role == Role::IndexRoot, seed),
        });
        (role, if role == Role::Leaf { self.leaf_capacity() } else { bytes.len() }, sound)
    }

    /// `None` for a hole.
    fn dir_block(&self, dir: &Inode, at: FileBlock) -> Result<Option<Block>> {
        if dir.has(Flags::INLINE) {
            let bytes = self.inline_directory(dir)?.into();
            return Ok(Some(Block {
                at,
                cluster: None,
                bytes,
                role: Role::Leaf,
                end: self.leaf_capacity(),
            }));
        }
        let Some(cluster) = self.block_at(dir, at)? else { return Ok(None) };
        let bytes = self.block(dir, cluster)?;
        // Without a journal, a crash can leave a sound block with the checksum of another version.
        // The check at mount then keeps the volume read-only, and the names are still good.
        let forgiving =
            self.health.unclean && !self.geo.has(Features::HAS_JOURNAL) && !self.options.writable;
        match self.classify(dir, at, &bytes) {
            (role, end, sound) if sound || forgiving => {
                Ok(Some(Block { at, cluster: Some(cluster), bytes, role, end }))
            }
            _ => Err(dir.damage(format_args!("the checksum of its block {} is wrong", at.0))),
        }
    }

    fn required_block(&self, dir: &Inode, at: FileBlock) -> Result<Block> {
        let block = if at.0 < self.block_count(dir) { self.dir_block(dir, at)? } else { None };
        block.ok_or_else(|| dir.damage(format_args!("its block {} is missing", at.0)))
    }

    fn blocks(&self, dir: &Inode) -> impl Iterator<Item = Result<Block>> {
        (0..self.block_count(dir)).filter_map(|at| self.dir_block(dir, FileBlock(at)).transpose())
    }

    /// Case-folded directories hash names in a form that we do not compute.
    fn is_hashed(&self, dir: &Inode) -> bool {
        dir.has(Flags::INDEXED)
            && self.geo.has(Features::DIR_INDEX)
            && !dir.has(Flags::INLINE | Flags::CASEFOLD)
    }

    /// Where only the hash index is damaged, the names are still read from the leaves, as the
    /// kernel does. Otherwise this returns `error`.
    fn do_without_index(&self, dir: &Inode, error: Error) -> Result<()> {
        if !matches!(error.cause(), Error::Damage { .. }) {
            return Err(error);
        } else if !self.linear.holds(dir.ino) {
            if self.linear_index(dir).is_err() {
                return Err(error);
            }
            log::warn!("{error}; reading it without: run `platterfs fsck --repair`");
        }
        Ok(())
    }

    pub(super) fn find_name(&self, dir: &Inode, name: &[u8]) -> Result<Option<Found>> {
        if name.len() > leaf::MAX_NAME {
            Err(Errno::NAMETOOLONG.into())
        } else if dir.links.get() == 0 {
            Ok(None)
        } else if self.block_count(dir) <= 1 || matches!(name, b"." | b"..") {
            self.required_block(dir, FileBlock(0))?.find(dir, name)
        } else if self.is_hashed(dir) {
            self.find_hashed(dir, name).or_else(|error| {
                self.do_without_index(dir, error).and_then(|()| self.find_linear(dir, name))
            })
        } else {
            self.find_linear(dir, name)
        }
    }

    pub(super) fn parent_of(&self, dir: &Inode) -> Result<Ino> {
        let found = self.required_block(dir, FileBlock(0))?.find(dir, b"..")?;
        Ok(found.ok_or_else(|| dir.damage("it has no `..`"))?.ino)
    }

    pub(super) fn is_empty_directory(&self, dir: &Inode) -> Result<bool> {
        for block in self.blocks(dir) {
            if block?.scan(dir, |record| (!record.entry.is_dot()).then_some(()))?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Readies a directory for changes to its names. Call this before finding them.
    pub(super) fn open_for_change(&mut self, dir: &mut Inode) -> Result<()> {
        self.leave_inline(dir)?;
        if dir.has(Flags::INDEXED) && !self.is_hashed(dir) {
            if self.geo.seed.is_some() {
                return Err(
                    dir.damage("it has a hash index that the volume's features do not allow")
                );
            }
            // `tune2fs -O ^dir_index` leaves the flag. Without it, the index is free space.
            dir.set_flag(Flags::INDEXED, false);
            self.store(dir)?;
        }
        Ok(())
    }

    /// Applies `edit`, which returns the bytes that it touched, to a block in place.
    fn edit_block(
        &self,
        dir: &Inode,
        block: &Block,
        phase: Phase,
        edit: impl FnOnce(&mut [u8]) -> Range<usize>,
    ) -> Result<()> {
        let at =
            self.geo.offset(block.cluster.ok_or_else(|| dir.damage("it is both inline and not"))?);
        let mut bytes = block.bytes.to_vec();
        let touched = edit(&mut bytes);
        self.cache.write(at + touched.start as u64, &bytes[touched], phase)?;
        if let Some(seed) = dir.seed(&self.geo) {
            self.cache.update(at, bytes.len(), phase, |image| match block.role {
                Role::Leaf => leaf::set_checksum(image, seed),
                role => index::set_checksum(image, role == Role::IndexRoot, seed),
            })?;
        }
        if block.role == Role::Leaf {
            self.cache.stage(at, leaf::stage);
        }
        Ok(())
    }

    /// Adds `entry` to a block that has a gap for it, and returns where.
    fn insert_in_block(
        &mut self,
        dir: &Inode,
        block: &Block,
        entry: Entry<'_>,
    ) -> Result<Option<usize>> {
        let gaps = leaf::gaps(block.area()).map_err(|flaw| dir.damage(flaw))?;
        let mut fitting = gaps.iter().filter(|gap| gap.bytes.len() >= entry.size());
        // An early gap may be a name that has to stay on disk a while, and taking it costs a seal.
        let gap =
            if self.recent().moved_names.is_empty() { fitting.next() } else { fitting.next_back() };
        let Some(gap) = gap else { return Ok(None) };
        self.edit_block(dir, block, Phase::Link, |bytes| leaf::insert(bytes, gap, entry))?;
        Ok(Some(gap.bytes.start))
    }

    /// Adds a name that the directory lacks, or fails having changed no name. The caller stores
    /// `dir`, and has stored the inode that the name is for.
    pub(super) fn add_name(&mut self, dir: &mut Inode, entry: Entry<'_>) -> Result<()> {
        if self.recent().moved_names.contains(&(dir.ino, digest(entry.name))) {
            self.fence();
        }
        match self.is_hashed(dir) {
            true => self.add_hashed(dir, entry)?,
            false => self.add_linear(dir, entry)?,
        }
        if self.safety == Safety::Phases {
            self.recent().new_names.insert((dir.ino, entry.name.into()));
        }
        Ok(())
    }

    pub(super) fn remove_name(
        &mut self,
        dir: &Inode,
        found: &Found,
        name: &[u8],
        why: Departure,
    ) -> Result<()> {
        let late = self.safety == Safety::Phases
            && !self.recent().new_names.remove(&(dir.ino, name.into()))
            && why == Departure::FileLivesOn;
        // The stager moves a removal in `Link` to the very start. A late one changes one word only.
        let (phase, previous) =
            if late { (Phase::Unlink, None) } else { (Phase::Link, found.previous) };
        self.edit_block(dir, &found.block, phase, |bytes| {
            leaf::remove(bytes, found.bytes.clone(), previous)
        })?;
        if late {
            self.recent().moved_names.insert((dir.ino, digest(name)));
        }
        self.note_linear_change(dir, found.block.at, name, found.bytes.start, false)
    }

    /// Points an existing name at another node, in one write.
    pub(super) fn retarget_name(
        &mut self,
        dir: &Inode,
        found: &Found,
        target: &Inode,
    ) -> Result<()> {
        let code = self.type_code(target.kind());
        self.edit_block(dir, &found.block, Phase::Link, |bytes| {
            leaf::retarget(bytes, found.bytes.start, target.ino, code)
        })
    }
}
