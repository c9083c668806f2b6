//! Listing a directory. Entries are listed in the order of their hashes, so a position stays valid
//! when entries move between blocks, and when the directory gains an index.

use rustc_hash::FxHashSet;

use super::block::{Block, block_count, is_hashed, parent_of, required_block};
use super::hashed::{advance, has_its_own_hash, leaf_of, probe_index};
use super::position::Position;
use super::state::Directories;
use crate::error::Result;
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::hash::Hasher;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::leaf::{self, Entry};
use crate::formats::ext::inodes;
use crate::formats::ext::volume::Volume;
use crate::fs::{Cookie, DirEntry, Kind};

type Visit<'a> = &'a mut dyn FnMut(DirEntry<'_>) -> bool;

fn emit_entry(
    vol: &Volume,
    dir: &Inode,
    position: Position,
    entry: Entry<'_>,
    visit: Visit<'_>,
) -> Result<bool> {
    if !entry.has_legal_name() {
        return Err(
            dir.damage("the directory has an entry whose name is empty or contains a slash or NUL")
        );
    }
    // A damaged inode is still listed. It fails when it is used.
    let kind = match entry.code.kind() {
        Some(kind) => kind,
        None => match inodes::load_unchecked(vol, entry.ino) {
            Ok(inode) => inode.kind().unwrap_or(Kind::File),
            Err(error) if error.is_damage() => Kind::File,
            Err(error) => return Err(error),
        },
    };
    Ok(visit(DirEntry {
        name: entry.name,
        id: entry.ino.into(),
        kind,
        next: Cookie(position.0 + 1),
    }))
}

/// Passes the entries of `blocks` to `visit` in hash order, starting at `from`. Returns false if
/// `visit` asked to stop.
fn emit_sorted(
    vol: &Volume,
    dir: &Inode,
    blocks: &[Block],
    hasher: &Hasher,
    from: Position,
    visit: Visit<'_>,
) -> Result<bool> {
    let mut entries = Vec::new();
    for block in blocks {
        block.scan(dir, |record| {
            let position = Position::of(hasher, record.entry.name);
            entries.extend(
                (position >= from && !record.entry.is_dot()).then_some((position, record.entry)),
            );
            None::<()>
        })?;
    }
    entries.sort_unstable_by_key(|(position, _)| *position);
    for (position, entry) in entries {
        if !emit_entry(vol, dir, position, entry, visit)? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn list_hashed(vol: &Volume, dir: &Inode, from: &mut Position, visit: Visit<'_>) -> Result<()> {
    let (mut path, _) = probe_index(vol, dir, |_| from.hash())?;
    loop {
        // Leaves that share a hash are sorted together.
        let mut blocks = vec![leaf_of(vol, dir, &path)?];
        let mut seen = FxHashSet::default();
        while advance(vol, dir, &mut path, |key| key.0 & 1 == 1)? {
            let leaf = leaf_of(vol, dir, &path)?;
            if !seen.insert(leaf.cluster) {
                return Err(dir.damage("its hash index points to one block twice"));
            }
            blocks.push(leaf);
        }
        let start = *from;
        let mut onward = |entry: DirEntry<'_>| {
            *from = Position(entry.next.0);
            visit(entry)
        };
        if !emit_sorted(vol, dir, &blocks, &path.hasher, start, &mut onward)?
            || !advance(vol, dir, &mut path, |_| true)?
        {
            return Ok(());
        }
    }
}

impl Directories {
    pub fn list(&self, vol: &Volume, dir: &Inode, from: Cookie, visit: Visit<'_>) -> Result<()> {
        if dir.links.get() == 0 {
            return Ok(());
        }
        if from.0 < Position::FIRST_NAME.0 {
            for (position, entry) in
                (0..).zip(vol.geo.dots(dir.ino, parent_of(vol, dir)?)).skip(from.0 as usize)
            {
                if !emit_entry(vol, dir, Position(position), entry, visit)? {
                    return Ok(());
                }
            }
        }
        let from = Position(from.0).max(Position::FIRST_NAME);
        if is_hashed(vol, dir) {
            // Positions must only rise, even in a damaged index, or a reader would never finish.
            let mut reached = from;
            list_hashed(vol, dir, &mut reached, visit).or_else(|error| {
                if has_its_own_hash(vol, dir) {
                    // An index in memory uses the volume's hash, so the positions given out so far
                    // would not match it.
                    return Err(error);
                }
                self.fall_back_to_leaves(vol, dir, error)?;
                self.list_linear(vol, dir, reached, visit)
            })
        } else if block_count(vol, dir) > 1 {
            self.list_linear(vol, dir, from, visit)
        } else {
            let only = [required_block(vol, dir, FileBlock(0))?];
            emit_sorted(vol, dir, &only, &Hasher::of(&vol.sb, dir), from, visit).map(drop)
        }
    }

    fn list_linear(
        &self,
        vol: &Volume,
        dir: &Inode,
        from: Position,
        visit: Visit<'_>,
    ) -> Result<()> {
        for (position, block, at) in self.linear.index_of(vol, dir)?.from(from) {
            let block = required_block(vol, dir, block)?;
            let record = leaf::record_at(block.area(), at).map_err(|flaw| dir.damage(flaw))?;
            if !emit_entry(vol, dir, position, record.entry, visit)? {
                break;
            }
        }
        Ok(())
    }
}
