//! The extents of a file: a list of the stored sizes of its blocks, and its tail in a fragment block.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use super::disk::{DATA_IS_PLAIN, FragmentEntry, NO_INDEX};
use super::inode::{Body, Inode};
use super::metadata::Position;
use super::volume::Volume;
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};
use crate::formats::packed::{Extent, Framing, Mapper, Source, Storage, Unit, Visit};
use crate::fs::{Kind, NodeId};

const BLOCKS_PER_CHECKPOINT: u64 = 256;
const FILES_WITH_CHECKPOINTS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// The search for the next file gives up after this many other inodes.
const MAX_SKIPPED_INODES: usize = 256;

#[derive(Clone)]
pub struct FileMap {
    pub blocks_start: ByteOffset,
    pub frag_index: u32,
    /// The offset of the file's tail in its fragment block.
    pub frag_offset: u32,
    pub is_sparse: bool,
}

/// The places of one block's size and of its data.
#[derive(Clone, Copy)]
struct Checkpoint {
    list: Position,
    data: ByteOffset,
}

/// A block's position is the sum of all earlier sizes, so large files keep some of those sums.
pub struct Checkpoints(Mutex<LruCache<NodeId, Vec<Checkpoint>>>);

impl Checkpoints {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(FILES_WITH_CHECKPOINTS)))
    }
}

fn after(data: ByteOffset, size: u32) -> ByteOffset {
    data.saturating_add((size & !DATA_IS_PLAIN).into())
}

impl Volume {
    /// The number of entries in a file's block list.
    pub fn block_count(&self, size: u64, map: &FileMap) -> u64 {
        if map.frag_index == NO_INDEX {
            size.div_ceil(self.block_size)
        } else {
            size / self.block_size
        }
    }

    fn checkpoint(&self, file: &Inode, map: &FileMap, number: usize) -> Result<Checkpoint> {
        let first = Checkpoint { list: file.rest, data: map.blocks_start };
        if number == 0 {
            return Ok(first);
        }
        let mut files = self.checkpoints.0.lock();
        let known = files.get_or_insert_mut(file.attr.id, || vec![first]);
        while known.len() <= number {
            let Checkpoint { list, mut data } = known[known.len() - 1];
            let mut cursor = self.cursor(list)?;
            for _ in 0..BLOCKS_PER_CHECKPOINT {
                data = after(data, cursor.u32()?);
            }
            known.push(Checkpoint { list: cursor.position(), data });
        }
        Ok(known[number])
    }

    /// The source of `len` bytes that lie `skip` bytes into a block of at most `capacity` bytes.
    fn source(
        &self,
        at: ByteOffset,
        size: u32,
        capacity: u64,
        skip: u64,
        len: u64,
    ) -> Result<Source> {
        let stored_len = size & !DATA_IS_PLAIN;
        let is_plain = size & DATA_IS_PLAIN != 0;
        let available = if is_plain { stored_len.into() } else { capacity };
        if u64::from(stored_len) > self.block_size || skip + len > available {
            let what = "its stored size does not fit the file's data";
            return Err(Error::damage(format_args!("the block at byte {at}"), what));
        } else if is_plain {
            return Ok(Source::Plain(at.saturating_add(skip)));
        }
        let len = capacity as u32;
        Ok(Source::Encoded(
            Unit { at, stored_len, len, codec: self.codec, framing: Framing::Whole },
            skip,
        ))
    }

    fn tail(&self, file: &Inode, map: &FileMap, start: u64) -> Result<Extent> {
        let table = self.superblock.frag_table.get();
        let count = self.superblock.frag_count.get();
        let entry: FragmentEntry = self.table_entry("fragment", table, count, map.frag_index)?;
        let skip = map.frag_offset.into();
        let len = file.attr.size - start;
        let source =
            self.source(entry.start.get(), entry.size.get(), self.block_size, skip, len)?;
        Ok(Extent { range: start..file.attr.size, source })
    }
}

impl Mapper for Volume {
    type Inode = Inode;

    fn storage(&self) -> &Storage {
        &self.storage
    }

    fn extents(&self, file: &Inode, from: u64, visit: Visit<'_>) -> Result<()> {
        let Body::File(map) = &file.body else { return Err(Errno::INVAL.into()) };
        let count = self.block_count(file.attr.size, map);
        let first = from / self.block_size;
        if first < count {
            let number = first / BLOCKS_PER_CHECKPOINT;
            let Checkpoint { list, mut data } = self.checkpoint(file, map, number as usize)?;
            let mut cursor = self.cursor(list)?;
            for block in number * BLOCKS_PER_CHECKPOINT..count {
                let size = cursor.u32()?;
                if block >= first {
                    let start = block * self.block_size;
                    let len = self.block_size.min(file.attr.size - start);
                    let source = if size == 0 {
                        Source::Hole
                    } else {
                        self.source(data, size, len, 0, len)?
                    };
                    if !visit(Extent { range: start..start + len, source })? {
                        return Ok(());
                    }
                }
                data = after(data, size);
            }
        }
        let start = count * self.block_size;
        if start < file.attr.size {
            visit(self.tail(file, map, start)?)?;
        }
        Ok(())
    }

    /// `mksquashfs` writes the inodes in the order of a depth-first walk by name.
    fn next_file(&self, file: &Inode) -> Option<Inode> {
        let following = |inode: &Inode| self.inode(self.following(inode).ok()??).ok();
        let mut inode = following(file)?;
        for _ in 0..MAX_SKIPPED_INODES {
            if inode.attr.kind == Kind::File {
                return Some(inode);
            }
            inode = following(&inode)?;
        }
        None
    }
}
