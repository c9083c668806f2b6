//! Directories: blocks of entries and then their names, sorted by name across all blocks.

use std::cmp::Ordering;
use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;
use zerocopy::FromBytes;

use super::disk::Dirent;
use super::inode::{Inode, damage};
use super::volume::Volume;
use crate::codec::Block;
use crate::error::{Errno, Result};
use crate::formats::packed::{self, DOTS, is_valid_name, offer_dots};
use crate::fs::{Cookie, DirEntry, Kind, NodeId};

const MAX_NAME: usize = 255;
/// The kinds by `file_type`, which starts at 1.
const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::CharDevice,
    Kind::BlockDevice,
    Kind::Fifo,
    Kind::Socket,
    Kind::Symlink,
];
/// The flag in the second number of a directory block's cache key. No other key has it.
const BLOCK_KEY: u64 = 1 << 63;
const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(16 << 10).unwrap();

/// For the files that were listed last, the next regular file of the same directory.
pub struct Successors(Mutex<LruCache<NodeId, NodeId, FxBuildHasher>>);

impl Successors {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::with_hasher(REMEMBERED_FILES, FxBuildHasher)))
    }

    pub fn after(&self, file: NodeId) -> Option<NodeId> {
        self.0.lock().peek(&file).copied()
    }
}

struct DirectoryBlock {
    dir: NodeId,
    bytes: Block,
}

impl DirectoryBlock {
    /// The entries, of which there is at least one. The first name starts where they end.
    fn entries(&self) -> Result<&[Dirent]> {
        let first = Dirent::ref_from_prefix(&self.bytes).ok();
        let len = first.map_or(0, |(first, _)| usize::from(first.nameoff.get()));
        let entries = self.bytes.get(..len).and_then(|it| <[Dirent]>::ref_from_bytes(it).ok());
        let entries = entries.filter(|entries| !entries.is_empty());
        entries.ok_or_else(|| damage(self.dir, "the first nameoff of a directory block is invalid"))
    }

    fn name(&self, entries: &[Dirent], index: usize) -> Result<&[u8]> {
        let start = usize::from(entries[index].nameoff.get());
        let name = match entries.get(index + 1) {
            Some(next) => self.bytes.get(start..next.nameoff.get().into()),
            None => self.bytes.get(start..).and_then(|rest| rest.split(|byte| *byte == 0).next()),
        };
        let name = name.filter(|name| is_valid_name(name) && name.len() <= MAX_NAME);
        name.ok_or_else(|| {
            damage(self.dir, "a name is empty or too long, or holds a slash or a NUL")
        })
    }
}

impl Volume {
    fn block_count(&self, dir: &Inode) -> Result<u64> {
        if dir.attr.kind != Kind::Directory {
            return Err(Errno::NOTDIR.into());
        }
        Ok(dir.attr.size.div_ceil(self.block_size))
    }

    fn directory_block(&self, dir: &Inode, number: u64) -> Result<DirectoryBlock> {
        let bytes = self.storage.cache.get((dir.attr.id.0, BLOCK_KEY | number), || {
            let start = self.byte_of(number);
            let mut bytes = vec![0; (dir.attr.size - start).min(self.block_size) as usize];
            packed::read(self, dir, start, &mut bytes).map(|_| bytes)
        })?;
        Ok(DirectoryBlock { dir: dir.attr.id, bytes })
    }

    /// Searches the blocks, and each block's entries, by halving.
    pub fn find(&self, dir: &Inode, name: &[u8]) -> Result<NodeId> {
        let mut blocks = 0..self.block_count(dir)?;
        if name == b"." {
            return Ok(dir.attr.id);
        } else if name.len() > MAX_NAME {
            return Err(Errno::NAMETOOLONG.into());
        }
        while !blocks.is_empty() {
            let number = blocks.start.midpoint(blocks.end);
            let block = self.directory_block(dir, number)?;
            let entries = block.entries()?;
            let mut candidates = 0..entries.len();
            while !candidates.is_empty() {
                let index = candidates.start.midpoint(candidates.end);
                match name.cmp(block.name(entries, index)?) {
                    Ordering::Less => candidates.end = index,
                    Ordering::Equal => return Ok(NodeId(entries[index].nid.get())),
                    Ordering::Greater => candidates.start = index + 1,
                }
            }
            match candidates.start {
                0 => blocks.end = number,
                after if after == entries.len() => blocks.start = number + 1,
                _ => break,
            }
        }
        Err(Errno::NOENT.into())
    }

    /// A cookie counts an entry's index within a block's bytes, after those of the dots.
    pub fn list(
        &self,
        dir: &Inode,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let count = self.block_count(dir)?;
        if from.0 < DOTS {
            let parent = match self.find(dir, b"..") {
                Err(error) if error.is(Errno::NOENT) => dir.attr.id,
                found => found?,
            };
            if !offer_dots(dir.attr.id, parent, from, visit) {
                return Ok(());
            }
        }
        for number in from.0.saturating_sub(DOTS) / self.block_size..count {
            let block = self.directory_block(dir, number)?;
            let entries = block.entries()?;
            self.note_successors(entries);
            for (index, entry) in entries.iter().enumerate() {
                let next = Cookie(DOTS + self.byte_of(number) + index as u64 + 1);
                let name = block.name(entries, index)?;
                if next <= from || matches!(name, b"." | b"..") {
                    continue;
                }
                let id = NodeId(entry.nid.get());
                if id.0 > u64::MAX - 3 {
                    return Err(damage(
                        dir.attr.id,
                        "an entry's nid lies past the end of the image",
                    ));
                }
                let kind = match KINDS.get(usize::from(entry.file_type).wrapping_sub(1)) {
                    Some(kind) => *kind,
                    None => self.inode(id)?.attr.kind,
                };
                if !visit(DirEntry { name, id, kind, next }) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn note_successors(&self, entries: &[Dirent]) {
        let files = entries.iter().filter(|entry| entry.file_type == 1);
        let files = files.map(|entry| NodeId(entry.nid.get()));
        let mut successors = self.successors.0.lock();
        for (file, next) in files.clone().zip(files.skip(1)) {
            successors.put(file, next);
        }
    }
}
