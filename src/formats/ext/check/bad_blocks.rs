//! The list of bad blocks, which is the indirect map of inode 1, and the metadata that it names.
//!
//! A bitmap moves off a bad block. A bad block of an inode table stays, and its inodes count as
//! used so that no file gets them. What cannot move, and has just been read, comes off the list.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;
use zerocopy::little_endian::U32;

use super::Checker;
use super::findings::Problem;
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::Result;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::{Group, Ino, words};
use crate::formats::ext::inodes;

const DIRECT_POINTERS: usize = 12;

/// Where a block number is stored: in an index block, or else in the inode.
#[derive(Clone, Copy)]
pub struct Pointer {
    home: Option<Cluster>,
    slot: usize,
}

/// Each bad block, and where it is listed.
pub type BadBlocks = BTreeMap<Cluster, Pointer>;

/// The slots that are not zero.
fn pointers_in(bytes: &[u8], home: Option<Cluster>) -> Vec<(Pointer, Cluster)> {
    let numbers = words(bytes).iter().enumerate();
    let numbers = numbers.filter(|(_, number)| number.get() != 0);
    numbers.map(|(slot, number)| (Pointer { home, slot }, Cluster(number.get().into()))).collect()
}

impl Checker<'_> {
    pub(super) fn mend_bad_block_list(&mut self) -> Result<()> {
        let geo = self.fs.vol.geo;
        let inode = inodes::load_unchecked(&self.fs.vol, Ino::BAD_BLOCKS)?;
        if [inode.mode.get(), inode.links.get()] != [0; 2]
            || [inode.uid(), inode.gid()] != [0; 2]
            || inode.has(Flags::INLINE | Flags::EXTENTS)
            || inode.xattr_block(&geo).is_some()
            || !inode.checksum_is_right(&geo) && inode.map != [0; _]
        {
            let message = "the list of bad blocks is garbled; repair empties it";
            self.findings.unsafe_to_write(Problem::BadInode, inode.ino, message);
            return self.clear_inode(inode.ino);
        }
        for pointer in self.read_bad_block_list(&inode)? {
            let message = "the list of bad blocks has an impossible entry; repair removes that";
            self.findings.unsafe_to_write(Problem::BadInode, inode.ino, message);
            self.clear_pointer(pointer)?;
        }
        // The copies of the superblock and the descriptors may be bad. The originals may not, nor
        // the blocks that the resize inode has.
        let is_needed = |block: &Cluster| {
            let group = geo.group_of(*block);
            let overhead = geo.overhead(group);
            overhead.contains(*block)
                && (group == Group(0) || overhead.end() - *block <= geo.reserved_descriptor_blocks)
        };
        let needed: Vec<_> = self.bad_blocks.keys().copied().filter(is_needed).collect();
        needed.into_iter().try_for_each(|block| self.take_off_bad_list(block))?;
        if self.bad_blocks.is_empty() { Ok(()) } else { self.place_lost_metadata() }
    }

    /// Fills `bad_blocks`, and returns the pointers that cannot be right.
    fn read_bad_block_list(&mut self, inode: &Inode) -> Result<Vec<Pointer>> {
        let vol = &self.fs.vol;
        let with_depth = |(pointer, block): (Pointer, Cluster)| {
            (pointer, block, (pointer.slot + 1).saturating_sub(DIRECT_POINTERS))
        };
        let mut pending: Vec<_> =
            pointers_in(&inode.map, None).into_iter().map(with_depth).collect();
        let (mut seen, mut wrong) = (FxHashSet::default(), Vec::new());
        while let Some((pointer, block, depth)) = pending.pop() {
            if !vol.geo.all.contains(block) || !seen.insert(block) {
                wrong.push(pointer);
            } else if depth == 0 {
                self.bad_blocks.insert(block, pointer);
            } else if !vol.groups.is_ownable(Run::new(block, 1)) {
                wrong.push(pointer);
            } else {
                // A block with an impossible number in it may be a file's, and is not edited.
                let below = pointers_in(&vol.block(inode, block)?, Some(block));
                match below.iter().all(|(_, block)| vol.geo.all.contains(*block)) {
                    true => pending.extend(below.into_iter().map(|(at, to)| (at, to, depth - 1))),
                    false => wrong.push(pointer),
                }
            }
        }
        Ok(wrong)
    }

    fn clear_pointer(&self, Pointer { home, slot }: Pointer) -> Result<()> {
        let (vol, at) = (&self.fs.vol, slot * size_of::<U32>());
        if let Some(block) = home {
            return vol.cache.write(vol.geo.offset(block) + at as u64, &[0; 4], Phase::Map);
        }
        let mut inode = inodes::load_unchecked(vol, Ino::BAD_BLOCKS)?;
        inode.map[at..][..size_of::<U32>()].fill(0);
        inodes::store_in(vol, &mut inode, Phase::Inode)
    }

    fn take_off_bad_list(&mut self, block: Cluster) -> Result<()> {
        let Some(pointer) = self.bad_blocks.remove(&block) else { return Ok(()) };
        let message = format!(
            "block {block} is listed as bad, but holds metadata that can be read; repair takes it off the list"
        );
        self.findings.unsafe_to_write(Problem::BadBlock, Ino::BAD_BLOCKS, message);
        self.clear_pointer(pointer)
    }

    fn table_block_of(&self, ino: Ino) -> Option<Cluster> {
        let at = inodes::offset_of(&self.fs.vol, ino).ok()?;
        Some(Cluster(at / self.fs.vol.geo.bytes(1)))
    }

    pub(super) fn lies_in_bad_block(&self, ino: Ino) -> bool {
        !self.bad_blocks.is_empty()
            && self.table_block_of(ino).is_some_and(|block| self.bad_blocks.contains_key(&block))
    }

    /// Keeps the files that have names, and the volume's own inodes.
    pub(super) fn keep_inodes_in_bad_blocks(&mut self, named: &FxHashSet<Ino>) -> Result<()> {
        let reserved = (1..self.fs.vol.geo.first_inode.0).map(Ino);
        let needed =
            reserved.chain(named.iter().copied()).filter(|ino| self.lies_in_bad_block(*ino));
        let mut blocks: Vec<_> = needed.filter_map(|ino| self.table_block_of(ino)).collect();
        blocks.sort_unstable();
        blocks.into_iter().try_for_each(|block| self.take_off_bad_list(block))
    }

    /// The inodes that no file may get.
    pub(super) fn inodes_in_bad_blocks(&self) -> Vec<Ino> {
        let (geo, mut found) = (&self.fs.vol.geo, Vec::new());
        let per_block = (geo.block_size / geo.inode_size) as u32;
        for group in geo.each_group() {
            let table = Run::new(self.fs.vol.groups.get(group).table(), geo.inode_table_blocks());
            for (block, _) in self.bad_blocks.range(table.start..table.end()) {
                let first = (*block - table.start) as u32 * per_block;
                let slots = first..(first + per_block).min(geo.inodes_per_group);
                found.extend(slots.map(|index| geo.ino_at(group, index)));
            }
        }
        found.retain(|ino| !self.is_hidden(*ino));
        found
    }
}
