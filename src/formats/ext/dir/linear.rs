//! Directories with no index on disk. A large one gets an index in memory while it is in use.

use std::collections::BTreeSet;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::block::{Block, blocks_of, required_block};
use super::position::Position;
use crate::error::Result;
use crate::formats::ext::disk::hash::Hasher;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::{FileBlock, Ino, leaf};
use crate::formats::ext::volume::Volume;

/// The most names to index over all directories, at about 30 bytes each. The newest index is kept
/// even if it alone is larger.
const MAX_NAMES: usize = 500_000;
const MAX_DIRECTORIES: usize = 1024;

#[derive(Clone, Default)]
pub struct LinearIndex {
    /// Each name, with its block and its offset there.
    names: BTreeSet<(Position, u32, u16)>,
    /// The size of the largest gap in each block, by block number. `by_gap` holds the same pairs,
    /// ordered by size.
    gaps: FxHashMap<u32, u32>,
    pub by_gap: BTreeSet<(u32, u32)>,
}

impl LinearIndex {
    /// The position, block and offset of each name from `from` on, in order.
    pub fn from(&self, from: Position) -> impl Iterator<Item = (Position, FileBlock, usize)> {
        self.names
            .range((from, 0, 0)..)
            .map(|(position, block, at)| (*position, FileBlock((*block).into()), (*at).into()))
    }

    fn measure(&mut self, block: &Block) {
        let number = block.at.0 as u32;
        let largest = leaf::gaps(block.area())
            .into_iter()
            .flatten()
            .map(|gap| gap.bytes.len() as u32)
            .max()
            .unwrap_or(0);
        if let Some(old) = self.gaps.insert(number, largest) {
            self.by_gap.remove(&(old, number));
        }
        self.by_gap.insert((largest, number));
    }
}

pub struct LinearIndexes(Mutex<LruCache<Ino, Arc<LinearIndex>>>);

impl Default for LinearIndexes {
    fn default() -> Self {
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl LinearIndexes {
    pub fn holds(&self, dir: Ino) -> bool {
        self.0.lock().contains(&dir)
    }

    pub fn forget(&self, dir: Ino) {
        self.0.lock().pop(&dir);
    }

    fn keep(&self, dir: Ino, index: Arc<LinearIndex>) {
        let mut indexes = self.0.lock();
        indexes.put(dir, index);
        let mut names: usize = indexes.iter().map(|(_, index)| index.names.len()).sum();
        while indexes.len() > 1 && (names > MAX_NAMES || indexes.len() > MAX_DIRECTORIES) {
            names -= indexes.pop_lru().map_or(0, |(_, index)| index.names.len());
        }
    }
}

impl LinearIndexes {
    pub fn index_of(&self, vol: &Volume, dir: &Inode) -> Result<Arc<LinearIndex>> {
        if let Some(index) = self.0.lock().get(&dir.ino) {
            return Ok(index.clone());
        }
        let mut index = LinearIndex::default();
        let hasher = Hasher::of(&vol.sb, dir);
        let mut seen = FxHashSet::default();
        for block in blocks_of(vol, dir) {
            let block = block?;
            // A few blocks that are mapped again and again could otherwise fill all memory.
            if !seen.insert(block.cluster) {
                return Err(dir.damage("the directory maps one block twice"));
            }
            block.scan(dir, |record| {
                if !record.entry.is_dot() {
                    index.names.insert((
                        Position::of(&hasher, record.entry.name),
                        block.at.0 as u32,
                        record.at as u16,
                    ));
                }
                None::<()>
            })?;
            index.measure(&block);
        }
        let index = Arc::new(index);
        self.keep(dir.ino, index.clone());
        Ok(index)
    }

    /// Brings the directory's index in memory, if it has one, up to date with one name.
    pub fn note_change(
        &self,
        vol: &Volume,
        dir: &Inode,
        block: FileBlock,
        name: &[u8],
        at: usize,
        added: bool,
    ) -> Result<()> {
        if let Some(index) = self.0.lock().get_mut(&dir.ino) {
            let index = Arc::make_mut(index);
            let key = (Position::of(&Hasher::of(&vol.sb, dir), name), block.0 as u32, at as u16);
            _ = if added { index.names.insert(key) } else { index.names.remove(&key) };
            index.measure(&required_block(vol, dir, block)?);
        }
        Ok(())
    }
}
