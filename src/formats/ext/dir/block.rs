//! The blocks of a directory: reading them, and editing one in place.

use std::ops::Range;

use crate::allocator::Cluster;
use crate::cache::{Phase, Unit};
use crate::error::Result;
use crate::formats::ext::disk::casefold;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::leaf::{self, Record};
use crate::formats::ext::disk::{FileBlock, Ino, index};
use crate::formats::ext::map;
use crate::formats::ext::volume::Volume;

/// A block of a directory, with its checksum verified.
#[derive(Clone)]
pub struct Block {
    pub(super) at: FileBlock,
    /// Absent for an inline directory.
    pub(super) cluster: Option<Cluster>,
    pub(super) bytes: Unit,
    pub(super) role: Role,
    /// The offset at which its records end.
    pub(super) end: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Leaf,
    IndexRoot,
    IndexNode,
}

impl Block {
    pub(super) fn area(&self) -> &[u8] {
        &self.bytes[..self.end]
    }

    /// Calls `visit` with each record in use, until it returns `Some`.
    pub(super) fn scan<'a, T>(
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

    pub(super) fn find(&self, dir: &Inode, name: &[u8]) -> Result<Option<Found>> {
        let mut previous: Option<Range<usize>> = None;
        let folds = dir.has(Flags::CASEFOLD) && !matches!(name, b"." | b"..");
        let key = folds.then(|| casefold::fold(name));
        let matches = |entry: leaf::Entry<'_>| {
            entry.name == name
                || key
                    .as_ref()
                    .is_some_and(|key| !entry.is_dot() && casefold::fold(entry.name) == *key)
        };
        self.scan(dir, |record| {
            let bytes = record.at..record.at + record.len;
            let previous = previous
                .replace(bytes.clone())
                .filter(|live| live.end == record.at)
                .map(|live| live.start);
            matches(record.entry).then(|| Found {
                block: self.clone(),
                bytes,
                previous,
                ino: record.entry.ino,
            })
        })
    }
}

/// The position of a directory entry. It is valid until the directory next changes.
pub struct Found {
    pub(super) block: Block,
    pub(super) bytes: Range<usize>,
    /// The live record right before it.
    pub(super) previous: Option<usize>,
    pub ino: Ino,
}

pub fn block_count(vol: &Volume, dir: &Inode) -> u64 {
    if dir.has(Flags::INLINE) { 1 } else { vol.geo.end_block(dir.size()).0 }
}

/// The role of a directory block, the offset at which its records end, and whether its checksum is
/// right.
pub fn classify(vol: &Volume, dir: &Inode, at: FileBlock, bytes: &[u8]) -> (Role, usize, bool) {
    let covered =
        leaf::record_at(bytes, 0).is_ok_and(|first| !first.is_live() && first.len == bytes.len());
    let role = match dir.has(Flags::INDEXED) {
        true if at.0 == 0 => Role::IndexRoot,
        true if covered && index::has_counts(bytes) => Role::IndexNode,
        _ => Role::Leaf,
    };
    let sound = dir.seed(&vol.geo).is_none_or(|seed| match role {
        Role::Leaf => leaf::has_tail(bytes) && leaf::checksum_is_right(bytes, seed),
        _ => index::checksum_is_right(bytes, role == Role::IndexRoot, seed),
    });
    (role, if role == Role::Leaf { vol.geo.leaf_capacity() } else { bytes.len() }, sound)
}

/// `None` for a hole.
fn dir_block(vol: &Volume, dir: &Inode, at: FileBlock) -> Result<Option<Block>> {
    if dir.has(Flags::INLINE) {
        let bytes = map::inline_directory(vol, dir)?.into();
        return Ok(Some(Block {
            at,
            cluster: None,
            bytes,
            role: Role::Leaf,
            end: vol.geo.leaf_capacity(),
        }));
    }
    let Some(cluster) = map::block_at(vol, dir, at)? else { return Ok(None) };
    let bytes = vol.block(dir, cluster)?;
    // Without a journal, a crash can leave valid entries with the checksum of an older version of
    // the block. Such a volume is mounted read-only, and the entries are still read.
    let ignores_checksum =
        vol.health.unclean && !vol.geo.has(Features::HAS_JOURNAL) && !vol.options.writable;
    match classify(vol, dir, at, &bytes) {
        (role, end, sound) if sound || ignores_checksum => {
            Ok(Some(Block { at, cluster: Some(cluster), bytes, role, end }))
        }
        _ => Err(dir.damage(format_args!("the checksum of directory block {} is wrong", at.0))),
    }
}

pub fn required_block(vol: &Volume, dir: &Inode, at: FileBlock) -> Result<Block> {
    let block = if at.0 < block_count(vol, dir) { dir_block(vol, dir, at)? } else { None };
    block.ok_or_else(|| dir.damage(format_args!("directory block {} is not allocated", at.0)))
}

pub fn blocks_of(vol: &Volume, dir: &Inode) -> impl Iterator<Item = Result<Block>> {
    (0..block_count(vol, dir)).filter_map(|at| dir_block(vol, dir, FileBlock(at)).transpose())
}

pub fn is_hashed(vol: &Volume, dir: &Inode) -> bool {
    dir.has(Flags::INDEXED) && vol.geo.has(Features::DIR_INDEX) && !dir.has(Flags::INLINE)
}

pub fn parent_of(vol: &Volume, dir: &Inode) -> Result<Ino> {
    let found = required_block(vol, dir, FileBlock(0))?.find(dir, b"..")?;
    Ok(found.ok_or_else(|| dir.damage("the directory has no `..` entry"))?.ino)
}

pub fn is_empty(vol: &Volume, dir: &Inode) -> Result<bool> {
    for block in blocks_of(vol, dir) {
        if block?.scan(dir, |record| (!record.entry.is_dot()).then_some(()))?.is_some() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Applies `edit`, which returns the bytes that it touched, to a block in place.
pub fn edit_block(
    vol: &Volume,
    dir: &Inode,
    block: &Block,
    phase: Phase,
    edit: impl FnOnce(&mut [u8]) -> Range<usize>,
) -> Result<()> {
    let at = vol.geo.offset(block.cluster.ok_or_else(|| {
        dir.damage("the inline_data flag is still set on a directory that has blocks")
    })?);
    let mut bytes = block.bytes.to_vec();
    let touched = edit(&mut bytes);
    vol.cache.write(at + touched.start as u64, &bytes[touched], phase)?;
    if let Some(seed) = dir.seed(&vol.geo) {
        vol.cache.update(at, bytes.len(), phase, |image| match block.role {
            Role::Leaf => leaf::set_checksum(image, seed),
            role => index::set_checksum(image, role == Role::IndexRoot, seed),
        })?;
    }
    if block.role == Role::Leaf {
        vol.cache.stage(at, leaf::stage);
    }
    Ok(())
}
