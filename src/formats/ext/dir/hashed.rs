//! Directories with a hash index: a shallow tree whose leaves are ordinary blocks.

use super::reshape::Rewrite;
use super::{Block, Found, Role};
use crate::error::{Errno, Result};
use crate::formats::ext::Ext;
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::hash::{Hasher, NameHash};
use crate::formats::ext::disk::index::{self, RootInfo, Slot, Slots};
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::leaf::Entry;

/// The way from the root to one leaf: each index block, and the slot taken there.
pub(super) struct Path {
    pub hasher: Hasher,
    info: RootInfo,
    steps: Vec<(Block, usize)>,
    /// Leaves that a walk may still visit. A damaged index could lead to some over and over.
    patience: u64,
}

/// The key for a block whose first name has hash `first`, after one whose last has `previous`.
pub(super) fn key_between(previous: NameHash, first: NameHash) -> NameHash {
    NameHash(first.0 | u32::from(previous == first))
}

impl Ext {
    fn slots<'a>(&self, dir: &Inode, block: &'a Block) -> Result<Slots<'a>> {
        Slots::parse(&block.bytes, block.at.0 == 0, self.geo.seed.is_some())
            .map_err(|flaw| dir.damage(flaw))
    }

    fn slot(&self, dir: &Inode, (block, i): &(Block, usize)) -> Result<Slot> {
        Ok(self.slots(dir, block)?.get(*i))
    }

    /// Whether the index uses another hash than the volume's.
    pub(super) fn has_its_own_hash(&self, dir: &Inode) -> bool {
        let root = self.required_block(dir, FileBlock(0)).ok();
        let info = root.and_then(|root| RootInfo::parse(&root.bytes).ok());
        info.is_some_and(|info| info.algorithm != Hasher::of(&self.sb).algorithm)
    }

    /// The path to the first leaf that may hold the hash that `hash` computes.
    pub(super) fn probe_index(
        &self,
        dir: &Inode,
        hash: impl FnOnce(&Hasher) -> NameHash,
    ) -> Result<(Path, NameHash)> {
        let root = self.required_block(dir, FileBlock(0))?;
        let info = RootInfo::parse(&root.bytes).map_err(|flaw| dir.damage(flaw))?;
        let hasher = Hasher::of(&self.sb).using(info.algorithm);
        let hash = hash(&hasher);
        let slot = self.slots(dir, &root)?.find(hash);
        let mut path =
            Path { hasher, info, steps: vec![(root, slot)], patience: self.block_count(dir) };
        self.finish_path(dir, &mut path, |slots| slots.find(hash))?;
        Ok((path, hash))
    }

    fn finish_path(
        &self,
        dir: &Inode,
        path: &mut Path,
        choose: impl Fn(Slots<'_>) -> usize,
    ) -> Result<()> {
        while path.steps.len() <= path.info.levels.into() {
            let block = self.child(dir, path, Role::IndexNode)?;
            let slot = choose(self.slots(dir, &block)?);
            path.steps.push((block, slot));
        }
        Ok(())
    }

    fn child(&self, dir: &Inode, path: &Path, role: Role) -> Result<Block> {
        let block =
            self.required_block(dir, self.slot(dir, &path.steps[path.steps.len() - 1])?.block)?;
        // Without checksums, an emptied leaf can look like an index block.
        let fits = block.role == role
            || role == Role::Leaf && block.role == Role::IndexNode && self.geo.seed.is_none();
        if fits {
            Ok(Block { role, ..block })
        } else {
            Err(dir.damage("its hash index leads to the wrong block"))
        }
    }

    pub(super) fn leaf(&self, dir: &Inode, path: &Path) -> Result<Block> {
        self.child(dir, path, Role::Leaf)
    }

    /// Moves to the next leaf if there is one and `wanted` likes its key.
    pub(super) fn advance(
        &self,
        dir: &Inode,
        path: &mut Path,
        wanted: impl FnOnce(NameHash) -> bool,
    ) -> Result<bool> {
        for level in (0..path.steps.len()).rev() {
            let (slots, next) = (self.slots(dir, &path.steps[level].0)?, path.steps[level].1 + 1);
            if next == slots.len() {
                continue;
            } else if !wanted(slots.get(next).key) {
                break;
            }
            path.patience = path
                .patience
                .checked_sub(1)
                .ok_or_else(|| dir.damage("its hash index has a loop"))?;
            path.steps.truncate(level + 1);
            path.steps[level].1 = next;
            return self.finish_path(dir, path, |_| 0).map(|()| true);
        }
        Ok(false)
    }

    pub(super) fn find_hashed(&self, dir: &Inode, name: &[u8]) -> Result<Option<Found>> {
        let (mut path, hash) = self.probe_index(dir, |hasher| hasher.hash(name))?;
        loop {
            let found = self.leaf(dir, &path)?.find(dir, name)?;
            if found.is_some() || !self.advance(dir, &mut path, |key| key.0 & !1 == hash.0)? {
                return Ok(found);
            }
        }
    }

    pub(super) fn add_hashed(&mut self, dir: &mut Inode, entry: Entry<'_>) -> Result<()> {
        let (path, hash) = self.probe_index(dir, |hasher| hasher.hash(entry.name))?;
        let leaf = self.leaf(dir, &path)?;
        // It has an index in memory if another branch of this one is damaged.
        self.linear.forget(dir.ino);
        if self.insert_in_block(dir, &leaf, entry)?.is_some() {
            return Ok(());
        }
        let mut hashed = vec![(hash, entry)];
        leaf.scan(dir, |record| {
            hashed.push((path.hasher.hash(record.entry.name), record.entry));
            None::<()>
        })?;
        hashed.sort_by_key(|(hash, _)| *hash);
        let entries: Vec<_> = hashed.iter().map(|(_, entry)| *entry).collect();
        let total: usize = entries.iter().map(Entry::size).sum();
        let mut rewrite = Rewrite::new(self.block_count(dir));
        if total <= self.leaf_capacity() * 3 / 4 {
            rewrite.replace(leaf.at, self.pack_leaf(dir, &entries));
            return self.reshape(dir, rewrite);
        }
        let mut filled = 0;
        let half = entries.iter().take_while(|entry| {
            filled += entry.size();
            filled - entry.size() / 2 <= total / 2
        });
        let cut = half.count().clamp(1, entries.len() - 1);
        rewrite.replace(leaf.at, self.pack_leaf(dir, &entries[..cut]));
        let block = rewrite.append(self.pack_leaf(dir, &entries[cut..]));
        self.add_slot(
            dir,
            &path,
            Slot { key: key_between(hashed[cut - 1].0, hashed[cut].0), block },
            &mut rewrite,
        )?;
        self.reshape(dir, rewrite)
    }

    pub(in crate::formats::ext) fn max_index_levels(&self) -> u8 {
        if self.geo.has(Features::LARGE_DIR) { 2 } else { 1 }
    }

    pub(super) fn index_capacity(&self, is_root: bool) -> usize {
        index::capacity(self.geo.block_size, is_root, self.geo.seed.is_some())
    }

    /// Puts `new` after the path's last slot, splitting index blocks upward as far as needed.
    fn add_slot(
        &self,
        dir: &Inode,
        path: &Path,
        mut new: Slot,
        rewrite: &mut Rewrite,
    ) -> Result<()> {
        let pack = |root, slots: &[Slot]| {
            index::pack(self.geo.block_size, dir.seed(&self.geo), root, slots)
        };
        for (block, taken) in path.steps.iter().rev() {
            let mut slots = self.slots(dir, block)?.to_vec();
            slots.insert(taken + 1, new);
            if block.role == Role::IndexRoot {
                let mut info = path.info;
                if slots.len() > self.index_capacity(true) {
                    if info.levels >= self.max_index_levels() {
                        return Err(Errno::NOSPC.into());
                    }
                    info.levels += 1;
                    slots =
                        vec![Slot { key: NameHash(0), block: rewrite.append(pack(None, &slots)) }];
                }
                rewrite.replace(
                    block.at,
                    pack(Some((self.dots(dir.ino, self.parent_of(dir)?), info)), &slots),
                );
            } else if slots.len() > self.index_capacity(false) {
                let upper = slots.split_off(slots.len() / 2);
                rewrite.replace(block.at, pack(None, &slots));
                new = Slot { key: upper[0].key, block: rewrite.append(pack(None, &upper)) };
            } else {
                rewrite.replace(block.at, pack(None, &slots));
                break;
            }
        }
        Ok(())
    }
}
