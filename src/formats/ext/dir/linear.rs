//! Directories with no index on disk. A large one gets an index in memory while it is in use.

use std::collections::BTreeSet;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::list::Position;
use super::reshape::Rewrite;
use super::{Block, Found};
use crate::error::Result;
use crate::formats::ext::Ext;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::hash::Hasher;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::leaf::{self, Entry};
use crate::formats::ext::disk::{FileBlock, Ino};

/// Names indexed over all directories, at about 30 bytes each. The newest is kept even if larger.
const MAX_NAMES: usize = 500_000;
const MAX_DIRECTORIES: usize = 1024;
/// A directory of up to this many blocks gets a hash index when it has to grow.
const MAX_CONVERTED_BLOCKS: u64 = 32;

#[derive(Clone, Default)]
pub(super) struct LinearIndex {
    /// Each name, with its block and its offset there.
    names: BTreeSet<(Position, u32, u16)>,
    /// The largest gap of each block, by block and by size.
    gaps: Vec<u32>,
    by_gap: BTreeSet<(u32, u32)>,
}

impl LinearIndex {
    /// The places of the names from `from` on, in order.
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
        self.gaps.resize(self.gaps.len().max(number as usize + 1), 0);
        self.by_gap.remove(&(std::mem::replace(&mut self.gaps[number as usize], largest), number));
        self.by_gap.insert((largest, number));
    }
}

pub(in crate::formats::ext) struct LinearIndexes(Mutex<LruCache<Ino, Arc<LinearIndex>>>);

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

impl Ext {
    pub(super) fn linear_index(&self, dir: &Inode) -> Result<Arc<LinearIndex>> {
        if let Some(index) = self.linear.0.lock().get(&dir.ino) {
            return Ok(index.clone());
        }
        let (mut index, hasher) = (LinearIndex::default(), Hasher::of(&self.sb));
        for block in self.blocks(dir) {
            let block = block?;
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
        self.linear.keep(dir.ino, index.clone());
        Ok(index)
    }

    pub(super) fn find_linear(&self, dir: &Inode, name: &[u8]) -> Result<Option<Found>> {
        let (index, wanted) = (self.linear_index(dir)?, Position::of(&Hasher::of(&self.sb), name));
        for (_, block, _) in index.from(wanted).take_while(|(position, ..)| *position == wanted) {
            if let Some(found) = self.required_block(dir, block)?.find(dir, name)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Brings the directory's index in memory, if it has one, up to date with one name.
    pub(super) fn note_linear_change(
        &self,
        dir: &Inode,
        block: FileBlock,
        name: &[u8],
        at: usize,
        added: bool,
    ) -> Result<()> {
        if let Some(index) = self.linear.0.lock().get_mut(&dir.ino) {
            let index = Arc::make_mut(index);
            let key = (Position::of(&Hasher::of(&self.sb), name), block.0 as u32, at as u16);
            _ = if added { index.names.insert(key) } else { index.names.remove(&key) };
            index.measure(&self.required_block(dir, block)?);
        }
        Ok(())
    }

    pub(super) fn add_linear(&mut self, dir: &mut Inode, entry: Entry<'_>) -> Result<()> {
        let count = self.block_count(dir);
        let roomy = match count {
            0 | 1 => Some(0),
            _ => self
                .linear_index(dir)?
                .by_gap
                .range((entry.size() as u32, 0)..)
                .next()
                .map(|(_, block)| *block),
        };
        if let Some(number) = roomy {
            let block = self.required_block(dir, FileBlock(number.into()))?;
            if let Some(at) = self.insert_in_block(dir, &block, entry)? {
                return self.note_linear_change(dir, block.at, entry.name, at, true);
            }
        }
        if self.geo.has(Features::DIR_INDEX) && count <= MAX_CONVERTED_BLOCKS {
            let blocks = self.blocks(dir).collect::<Result<Vec<_>>>()?;
            let mut entries = vec![entry];
            for block in &blocks {
                block.scan(dir, |record| {
                    entries.extend(Some(record.entry).filter(|entry| !entry.is_dot()));
                    None::<()>
                })?;
            }
            let parent = self.parent_of(dir)?;
            return self.rebuild_directory(dir, parent, &entries);
        }
        let mut rewrite = Rewrite::new(count);
        let block = rewrite.append(self.pack_leaf(dir, &[entry]));
        self.reshape(dir, rewrite)?;
        self.note_linear_change(dir, block, entry.name, 0, true)
    }
}
