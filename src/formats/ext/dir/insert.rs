//! Finding or making space for a new directory entry.

use super::block::{Role, block_count, blocks_of, parent_of, required_block};
use super::hashed::{Path, key_between, leaf_of, probe_index, slots_of};
use super::reshape::Rewrite;
use super::state::DirEditor;
use crate::error::{Errno, Result};
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::hash::NameHash;
use crate::formats::ext::disk::index::{self, Slot};
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::leaf::Entry;
use crate::formats::ext::volume::Volume;

/// Puts `new` after the path's last slot, splitting index blocks upward as far as needed.
fn add_slot(
    vol: &Volume,
    dir: &Inode,
    path: &Path,
    mut new: Slot,
    rewrite: &mut Rewrite,
) -> Result<()> {
    let pack =
        |root, slots: &[Slot]| index::pack(vol.geo.block_size, dir.seed(&vol.geo), root, slots);
    for (block, taken) in path.steps.iter().rev() {
        let mut slots = slots_of(vol, dir, block)?.to_vec();
        slots.insert(taken + 1, new);
        if block.role == Role::IndexRoot {
            let mut info = path.info;
            if slots.len() > vol.geo.index_capacity(true) {
                if info.levels >= vol.geo.max_index_levels() {
                    return Err(Errno::NOSPC.into());
                }
                info.levels += 1;
                slots = vec![Slot { key: NameHash(0), block: rewrite.append(pack(None, &slots)) }];
            }
            rewrite.replace(
                block.at,
                pack(Some((vol.geo.dots(dir.ino, parent_of(vol, dir)?), info)), &slots),
            );
        } else if slots.len() > vol.geo.index_capacity(false) {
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

/// A directory of up to this many blocks gets a hash index when it has to grow.
const MAX_CONVERTED_BLOCKS: u64 = 32;

impl DirEditor<'_> {
    pub fn add_hashed(&mut self, dir: &mut Inode, entry: Entry<'_>) -> Result<()> {
        self.vol.record_hash_sign()?;
        let (path, hash) = probe_index(self.vol, dir, |hasher| hasher.hash(entry.name))?;
        let leaf = leaf_of(self.vol, dir, &path)?;
        // The directory has an index in memory if part of its hash index is damaged. That index is
        // now stale.
        self.dirs.linear.forget(dir.ino);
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
        let mut rewrite = Rewrite::new(block_count(self.vol, dir));
        if total <= self.vol.geo.leaf_capacity() * 3 / 4 {
            rewrite.replace(leaf.at, self.vol.geo.pack_leaf(dir, &entries));
            return self.reshape(dir, rewrite);
        }
        let mut filled = 0;
        let half = entries.iter().take_while(|entry| {
            filled += entry.size();
            filled - entry.size() / 2 <= total / 2
        });
        let cut = half.count().clamp(1, entries.len() - 1);
        rewrite.replace(leaf.at, self.vol.geo.pack_leaf(dir, &entries[..cut]));
        let block = rewrite.append(self.vol.geo.pack_leaf(dir, &entries[cut..]));
        add_slot(
            self.vol,
            dir,
            &path,
            Slot { key: key_between(hashed[cut - 1].0, hashed[cut].0), block },
            &mut rewrite,
        )?;
        self.reshape(dir, rewrite)
    }

    pub fn add_linear(&mut self, dir: &mut Inode, entry: Entry<'_>) -> Result<()> {
        let count = block_count(self.vol, dir);
        let block_with_space = match count {
            0 | 1 => Some(0),
            _ => self
                .dirs
                .linear
                .index_of(self.vol, dir)?
                .by_gap
                .range((entry.size() as u32, 0)..)
                .next()
                .map(|(_, block)| *block),
        };
        if let Some(number) = block_with_space {
            let block = required_block(self.vol, dir, FileBlock(number.into()))?;
            if let Some(at) = self.insert_in_block(dir, &block, entry)? {
                return self.dirs.linear.note_change(self.vol, dir, block.at, entry.name, at, true);
            }
        }
        if self.vol.geo.has(Features::DIR_INDEX) && count <= MAX_CONVERTED_BLOCKS {
            let blocks = blocks_of(self.vol, dir).collect::<Result<Vec<_>>>()?;
            let mut entries = vec![entry];
            for block in &blocks {
                block.scan(dir, |record| {
                    entries.extend(Some(record.entry).filter(|entry| !entry.is_dot()));
                    None::<()>
                })?;
            }
            let parent = parent_of(self.vol, dir)?;
            return self.rebuild_directory(dir, parent, &entries);
        }
        let mut rewrite = Rewrite::new(count);
        let block = rewrite.append(self.vol.geo.pack_leaf(dir, &[entry]));
        self.reshape(dir, rewrite)?;
        self.dirs.linear.note_change(self.vol, dir, block, entry.name, 0, true)
    }
}
