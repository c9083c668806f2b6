//! The bad block list, which is the indirect block map of inode 1, and metadata on that list.
//!
//! A bitmap is moved off a bad block. A bad block of an inode table stays, and its inodes are
//! marked as used so that no file gets them. Metadata that cannot move is taken off the list.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;
use zerocopy::little_endian::U32;

use super::findings::{Findings, Problem};
use super::hidden::is_hidden;
use super::inode::clear_inode;
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::Result;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::{Group, Ino, words};
use crate::formats::ext::inodes;
use crate::formats::ext::volume::Volume;

const DIRECT_POINTERS: usize = 12;

/// The location of a block number.
#[derive(Clone, Copy)]
struct Pointer {
    /// `None` if the number is in the inode itself.
    indirect_block: Option<Cluster>,
    slot: usize,
}

impl Pointer {
    fn clear(self, vol: &Volume) -> Result<()> {
        let at = self.slot * size_of::<U32>();
        if let Some(block) = self.indirect_block {
            return vol.cache.write(vol.geo.offset(block) + at as u64, &[0; 4], Phase::Map);
        }
        let mut inode = inodes::load_unchecked(vol, Ino::BAD_BLOCKS)?;
        inode.map[at..][..size_of::<U32>()].fill(0);
        inodes::store_in(vol, &mut inode, Phase::Inode)
    }
}

/// The nonzero block numbers in `bytes`.
fn pointers_in(bytes: &[u8], indirect_block: Option<Cluster>) -> Vec<(Pointer, Cluster)> {
    let numbers = words(bytes).iter().map(|number| Cluster(number.get().into())).enumerate();
    let nonzero = numbers.filter(|(_, block)| block.0 != 0);
    nonzero.map(|(slot, block)| (Pointer { indirect_block, slot }, block)).collect()
}

/// Each bad block, and where it is listed.
#[derive(Default)]
pub struct BadBlocks(BTreeMap<Cluster, Pointer>);

impl BadBlocks {
    /// Reads the list and repairs it.
    pub fn load(vol: &Volume, findings: &mut Findings) -> Result<Self> {
        let geo = &vol.geo;
        let inode = inodes::load_unchecked(vol, Ino::BAD_BLOCKS)?;
        let mut list = Self::default();
        if [inode.mode.get(), inode.links.get()] != [0; 2]
            || [inode.uid(), inode.gid()] != [0; 2]
            || inode.has(Flags::INLINE | Flags::EXTENTS)
            || inode.xattr_block(geo).is_some()
            || !inode.checksum_is_right(geo) && inode.map != [0; _]
        {
            let message = "the bad block inode is invalid; repair clears it";
            findings.add_unsafe(Problem::BadInode, inode.ino, message);
            return clear_inode(vol, inode.ino).map(|()| list);
        }
        for pointer in list.read(vol, &inode)? {
            let message = "the bad block list has an illegal block number; repair removes it";
            findings.add_unsafe(Problem::BadInode, inode.ino, message);
            pointer.clear(vol)?;
        }
        // Backups of the superblock and the descriptors may be on bad blocks. The primary copies
        // may not, nor may the reserved descriptor blocks, which belong to the resize inode.
        let is_needed = |block: &Cluster| {
            let group = geo.group_of(*block);
            let overhead = geo.overhead(group);
            overhead.contains(*block)
                && (group == Group(0) || overhead.end() - *block <= geo.reserved_descriptor_blocks)
        };
        let needed: Vec<_> = list.blocks().filter(is_needed).collect();
        needed.into_iter().try_for_each(|block| list.remove(vol, findings, block))?;
        Ok(list)
    }

    /// Fills the list, and returns the invalid pointers.
    fn read(&mut self, vol: &Volume, inode: &Inode) -> Result<Vec<Pointer>> {
        let with_depth = |(pointer, block): (Pointer, Cluster)| {
            (pointer, block, (pointer.slot + 1).saturating_sub(DIRECT_POINTERS))
        };
        let mut pending = Vec::from_iter(pointers_in(&inode.map, None).into_iter().map(with_depth));
        let mut seen = FxHashSet::default();
        let mut invalid = Vec::new();
        while let Some((pointer, block, depth)) = pending.pop() {
            if !vol.geo.all.contains(block) || !seen.insert(block) {
                invalid.push(pointer);
            } else if depth == 0 {
                self.0.insert(block, pointer);
            } else if !vol.groups.is_ownable(Run::new(block, 1)) {
                invalid.push(pointer);
            } else {
                // An indirect block with an illegal number may be a file's data, so never edit it.
                let below = pointers_in(&vol.block(inode, block)?, Some(block));
                match below.iter().all(|(_, block)| vol.geo.all.contains(*block)) {
                    true => pending.extend(below.into_iter().map(|(at, to)| (at, to, depth - 1))),
                    false => invalid.push(pointer),
                }
            }
        }
        Ok(invalid)
    }

    fn remove(&mut self, vol: &Volume, findings: &mut Findings, block: Cluster) -> Result<()> {
        let Some(pointer) = self.0.remove(&block) else { return Ok(()) };
        let message = format!(
            "block {block} is on the bad block list, but holds metadata that is needed; \
            repair takes it off the list"
        );
        findings.add_unsafe(Problem::BadBlock, Ino::BAD_BLOCKS, message);
        pointer.clear(vol)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, block: Cluster) -> bool {
        self.0.contains_key(&block)
    }

    pub fn blocks(&self) -> impl Iterator<Item = Cluster> {
        self.0.keys().copied()
    }

    /// Whether the inode is in a bad block. A number that the volume does not have is in none.
    pub fn holds_inode(&self, vol: &Volume, ino: Ino) -> bool {
        let is_bad = |offset| self.contains(Cluster(offset / vol.geo.bytes(1)));
        !self.is_empty() && inodes::offset_of(vol, ino).is_ok_and(is_bad)
    }

    /// Each inode in a bad block of the group's table, with that block.
    fn inodes_in(&self, vol: &Volume, group: Group) -> impl Iterator<Item = (Ino, Cluster)> {
        let geo = &vol.geo;
        let per_block = (geo.block_size / geo.inode_size) as u32;
        let table = Run::new(vol.groups.get(group).table(), geo.inode_table_blocks());
        self.0.range(table.start..table.end()).flat_map(move |(block, _)| {
            let first = (*block - table.start) as u32 * per_block;
            let indexes = first..(first + per_block).min(geo.inodes_per_group);
            indexes.map(move |index| (geo.ino_at(group, index), *block))
        })
    }

    /// Takes the blocks that hold reserved or `named` inodes off the list.
    pub fn keep_inodes(
        &mut self,
        vol: &Volume,
        findings: &mut Findings,
        named: &FxHashSet<Ino>,
    ) -> Result<()> {
        let all = vol.geo.each_group().flat_map(|group| self.inodes_in(vol, group));
        let needed: Vec<_> =
            all.filter(|(ino, _)| *ino < vol.geo.first_inode || named.contains(ino)).collect();
        needed.into_iter().try_for_each(|(_, block)| self.remove(vol, findings, block))
    }

    /// The inodes of the group that must be marked as used, so that no file gets them.
    pub fn unusable_inodes(&self, vol: &Volume, group: Group) -> impl Iterator<Item = Ino> {
        self.inodes_in(vol, group).map(|(ino, _)| ino).filter(|ino| !is_hidden(vol, *ino))
    }
}
