//! Changes to a directory that touch several blocks, or move names within one.
//!
//! With a journal they are made in place. Without one, every affected block is written to a new
//! location, and one write of the directory's inode switches to all of them. That write is in the
//! `Link` phase, because the blocks hold new entries.

use super::block::block_count;
use super::hashed::key_between;
use super::state::DirEditor;
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Error, Result};
use crate::formats::ext::disk::extent::Extent;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::hash::{Hasher, NameHash};
use crate::formats::ext::disk::index::{self, RootInfo, Slot};
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::leaf::Entry;
use crate::formats::ext::disk::{FileBlock, Ino};
use crate::formats::ext::volume::{Safety, Volume};
use crate::formats::ext::{inodes, map};

/// The extra blocks that a directory's block map may need during one rewrite.
const MAP_MARGIN: u64 = 8;
/// The kernel treats a larger directory as damaged.
const MAX_SIZE: u64 = 1 << 31;

/// New contents for some blocks of a directory.
pub struct Rewrite {
    blocks: Vec<(FileBlock, Vec<u8>)>,
    /// How many blocks the directory is to have.
    count: u64,
    /// Whether it is to have a hash index, if that changes.
    indexed: Option<bool>,
}

impl Rewrite {
    pub fn new(count: u64) -> Self {
        Self { blocks: Vec::new(), count, indexed: None }
    }

    pub fn replace(&mut self, at: FileBlock, bytes: Vec<u8>) {
        self.blocks.push((at, bytes));
    }

    pub fn append(&mut self, bytes: Vec<u8>) -> FileBlock {
        self.replace(FileBlock(self.count), bytes);
        self.count += 1;
        FileBlock(self.count - 1)
    }
}

/// Splits `items` into the longest slices whose entries take at most `capacity` bytes.
fn fill<'a, T>(
    items: &'a [T],
    capacity: usize,
    size: impl Fn(&T) -> usize + 'a,
) -> impl Iterator<Item = &'a [T]> {
    let mut rest = items;
    std::iter::from_fn(move || {
        let mut used = 0;
        let fitting = rest.iter().take_while(|item| {
            used += size(item);
            used <= capacity
        });
        rest.split_off(..fitting.count()).filter(|part| !part.is_empty())
    })
}

/// `None` if there are more names than an index can hold.
fn indexed_layout(
    vol: &Volume,
    dir: &Inode,
    parent: Ino,
    entries: &[Entry<'_>],
) -> Option<Rewrite> {
    let hasher = Hasher::of(&vol.sb, dir);
    let mut hashed: Vec<_> =
        entries.iter().map(|entry| (hasher.hash(entry.name), *entry)).collect();
    hashed.sort_by_key(|(hash, _)| *hash);
    // A growing directory gets free space in each leaf, and never fewer blocks than it had. A
    // repair fills the leaves, because the volume may have no block to spare.
    let total: usize = entries.iter().map(Entry::size).sum();
    let capacity = match vol.safety {
        Safety::None => vol.geo.leaf_capacity(),
        _ => (total / block_count(vol, dir).max(1) as usize)
            .clamp(272, vol.geo.leaf_capacity() * 3 / 4),
    };
    let mut rewrite = Rewrite { indexed: Some(true), ..Rewrite::new(1) };
    let mut slots = Vec::new();
    let mut previous = NameHash(1);
    for part in fill(&hashed, capacity, |(_, entry)| entry.size()) {
        let entries: Vec<_> = part.iter().map(|(_, entry)| *entry).collect();
        slots.push(Slot {
            key: key_between(previous, part[0].0),
            block: rewrite.append(vol.geo.pack_leaf(dir, &entries)),
        });
        previous = part[part.len() - 1].0;
    }
    let pack =
        |root, slots: &[Slot]| index::pack(vol.geo.block_size, dir.seed(&vol.geo), root, slots);
    let mut info = RootInfo { algorithm: hasher.algorithm, levels: 0 };
    while slots.len() > vol.geo.index_capacity(true) {
        let node =
            |part: &[Slot]| Slot { key: part[0].key, block: rewrite.append(pack(None, part)) };
        slots = slots.chunks(vol.geo.index_capacity(false)).map(node).collect();
        info.levels += 1;
    }
    rewrite.replace(FileBlock(0), pack(Some((vol.geo.dots(dir.ino, parent), info)), &slots));
    (info.levels <= vol.geo.max_index_levels()).then_some(rewrite)
}

impl DirEditor<'_> {
    /// Gives a directory with an empty map its first block.
    pub fn start_directory(&mut self, dir: &mut Inode, parent: Ino) -> Result<()> {
        let bytes = &self.vol.geo.pack_leaf(dir, &self.vol.geo.dots(dir.ino, parent));
        let put = |vol: &Volume, extent: Extent| vol.put_block(extent.run.start, bytes);
        self.map_editor().fill_hole(
            dir,
            FileBlock(0)..FileBlock(1),
            false,
            &mut FileBlock(0),
            put,
        )?;
        dir.set_size(self.vol.geo.bytes(1));
        Ok(())
    }

    /// Applies all of `rewrite` and stores the inode. If space is short, it fails before changing
    /// anything.
    pub fn reshape(&mut self, dir: &mut Inode, mut rewrite: Rewrite) -> Result<()> {
        let copying = self.vol.safety == Safety::Phases;
        let old_count = block_count(self.vol, dir);
        let geo = self.vol.geo;
        let size = geo.blocks_per_bit;
        let needed = if copying {
            rewrite.blocks.len() as u64
        } else {
            rewrite.count.div_ceil(size).saturating_sub(old_count.div_ceil(size))
        };
        // A small directory's map fits in its inode.
        let margin = if needed == 0 || rewrite.count <= 4 || self.vol.safety == Safety::None {
            0
        } else {
            MAP_MARGIN + needed / 32
        };
        if (needed + margin) * size > self.blocks.allowance(self.vol, dir)
            || self.vol.geo.bytes(rewrite.count) >= MAX_SIZE
        {
            return Err(Errno::NOSPC.into());
        }
        if self.dirs.has_moved_names(self.vol) {
            // The new blocks lack entries that must stay on disk until their files' new entries are
            // there.
            self.vol.fence();
        }
        if rewrite.indexed == Some(true) {
            self.vol.record_hash_sign()?;
        }
        rewrite.blocks.sort_unstable_by_key(|(at, _)| *at);
        let mut last = map::block_at(self.vol, dir, FileBlock(old_count.saturating_sub(1)))?;
        let mut clusters =
            rewrite.blocks.chunk_by(|(a, _), (b, _)| geo.cluster_around(*a).contains(b));
        let applied =
            clusters.try_for_each(|blocks| self.write_cluster(dir, blocks, copying, &mut last));
        applied.map_err(|error: Error| {
            match error.is(Errno::NOSPC) && self.vol.safety != Safety::None {
                true => dir.damage(
                    "the directory could not grow: the free block count is higher than the bitmaps show",
                ),
                false => error,
            }
        })?;
        if rewrite.indexed.is_some() {
            // A new layout replaces every block.
            self.map_editor().unmap(dir, FileBlock(rewrite.count)..FileBlock::END + 1)?;
        }
        dir.set_size(self.vol.geo.bytes(rewrite.count));
        rewrite.indexed.inspect(|indexed| dir.set_flag(Flags::INDEXED, *indexed));
        inodes::store_in(self.vol, dir, Phase::Link)
    }

    /// Writes blocks that share a cluster, which without `bigalloc` is one block. A new cluster
    /// goes after `last`.
    fn write_cluster(
        &mut self,
        dir: &mut Inode,
        blocks: &[(FileBlock, Vec<u8>)],
        copying: bool,
        last: &mut Option<Cluster>,
    ) -> Result<()> {
        let range = self.vol.geo.cluster_around(blocks[0].0);
        let old = map::cluster_at(self.vol, dir, range.start)?;
        let start = match old.filter(|_| !copying) {
            Some(start) => start,
            None => {
                let run = self.blocks.take(self.vol, dir, *last, 1)?;
                self.blocks.adopt(self.vol, dir, run)?;
                *last.insert(run.start)
            }
        };
        for at in (range.start.0..range.end.0).map(FileBlock) {
            let held = map::block_at(self.vol, dir, at)?;
            let place = start + (at - range.start);
            match (blocks.iter().find(|(changed, _)| *changed == at), held) {
                (Some((_, bytes)), _) => self.vol.put_block(place, bytes)?,
                (None, Some(held)) if held != place => {
                    self.vol.put_block(place, &self.vol.block(dir, held)?)?
                }
                (None, _) => continue,
            }
            if held != Some(place) {
                self.map_editor().remap_privately(dir, Extent::new(at, Run::new(place, 1)))?;
            }
        }
        old.filter(|old| *old != start)
            .map_or(Ok(()), |old| self.blocks.free(self.vol, dir, Run::new(old, 1)))
    }

    /// Rebuilds a directory from `entries`, with a hash index if it needs more than one block.
    pub fn rebuild_directory(
        &mut self,
        dir: &mut Inode,
        parent: Ino,
        entries: &[Entry<'_>],
    ) -> Result<()> {
        let all = [&self.vol.geo.dots(dir.ino, parent), entries].concat();
        let small = all.iter().map(Entry::size).sum::<usize>() <= self.vol.geo.leaf_capacity();
        let indexed =
            self.vol.geo.has(Features::DIR_INDEX) && (!small || self.vol.safety != Safety::None);
        let rewrite = indexed
            .then(|| indexed_layout(self.vol, dir, parent, entries))
            .flatten()
            .unwrap_or_else(|| {
                let mut rewrite = Rewrite { indexed: Some(false), ..Rewrite::new(0) };
                fill(&all, self.vol.geo.leaf_capacity(), Entry::size)
                    .for_each(|part| _ = rewrite.append(self.vol.geo.pack_leaf(dir, part)));
                rewrite
            });
        self.dirs.linear.forget(dir.ino);
        // If there is space, a repair also writes to new blocks, so that a power cut corrupts no
        // entry.
        let safety = self.vol.safety;
        let ample = 2 * (rewrite.blocks.len() as u64 + MAP_MARGIN) * self.vol.geo.blocks_per_bit;
        if safety == Safety::None && self.blocks.allowance(self.vol, dir) >= ample {
            self.vol.safety = Safety::Phases;
        }
        let result = self.reshape(dir, rewrite);
        self.vol.safety = safety;
        result
    }
}
