//! Directories with a hash index: a shallow tree whose leaves are ordinary blocks.

use super::block::{Block, Found, Role, block_count, required_block};
use crate::error::Result;
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::hash::{Hasher, NameHash};
use crate::formats::ext::disk::index::{RootInfo, Slot, Slots};
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::volume::Volume;

/// The path from the root of the index to one leaf: each index block, and the slot followed in it.
pub struct Path {
    pub hasher: Hasher,
    pub info: RootInfo,
    pub steps: Vec<(Block, usize)>,
    /// How many more leaves the walk may visit. A damaged index could lead to the same ones
    /// forever.
    leaves_left: u64,
}

/// The index key of a leaf whose first hash is `first`, when the leaf before it ends with
/// `previous`.
pub fn key_between(previous: NameHash, first: NameHash) -> NameHash {
    NameHash(first.0 | u32::from(previous == first))
}

pub fn slots_of<'a>(vol: &Volume, dir: &Inode, block: &'a Block) -> Result<Slots<'a>> {
    Slots::parse(&block.bytes, block.at.0 == 0, vol.geo.seed.is_some())
        .map_err(|flaw| dir.damage(flaw))
}

fn slot_taken(vol: &Volume, dir: &Inode, (block, i): &(Block, usize)) -> Result<Slot> {
    Ok(slots_of(vol, dir, block)?.get(*i))
}

/// Whether the index uses another hash than the volume's.
pub fn has_its_own_hash(vol: &Volume, dir: &Inode) -> bool {
    let root = required_block(vol, dir, FileBlock(0)).ok();
    let info = root.and_then(|root| RootInfo::parse(&root.bytes).ok());
    info.is_some_and(|info| info.algorithm != Hasher::of(&vol.sb, dir).algorithm)
}

/// The path to the first leaf that may hold the hash that `hash` computes.
pub fn probe_index(
    vol: &Volume,
    dir: &Inode,
    hash: impl FnOnce(&Hasher) -> NameHash,
) -> Result<(Path, NameHash)> {
    let root = required_block(vol, dir, FileBlock(0))?;
    let info = RootInfo::parse(&root.bytes).map_err(|flaw| dir.damage(flaw))?;
    let hasher = Hasher::of(&vol.sb, dir).using(info.algorithm);
    let hash = hash(&hasher);
    let slot = slots_of(vol, dir, &root)?.find(hash);
    let mut path =
        Path { hasher, info, steps: vec![(root, slot)], leaves_left: block_count(vol, dir) };
    finish_path(vol, dir, &mut path, |slots| slots.find(hash))?;
    Ok((path, hash))
}

fn finish_path(
    vol: &Volume,
    dir: &Inode,
    path: &mut Path,
    choose: impl Fn(Slots<'_>) -> usize,
) -> Result<()> {
    while path.steps.len() <= path.info.levels.into() {
        let block = child_of(vol, dir, path, Role::IndexNode)?;
        let slot = choose(slots_of(vol, dir, &block)?);
        path.steps.push((block, slot));
    }
    Ok(())
}

fn child_of(vol: &Volume, dir: &Inode, path: &Path, role: Role) -> Result<Block> {
    let block =
        required_block(vol, dir, slot_taken(vol, dir, &path.steps[path.steps.len() - 1])?.block)?;
    // Without checksums, an emptied leaf can look like an index block.
    let fits = block.role == role
        || role == Role::Leaf && block.role == Role::IndexNode && vol.geo.seed.is_none();
    if fits {
        Ok(Block { role, ..block })
    } else {
        Err(dir.damage("its hash index points to a block of the wrong type"))
    }
}

pub fn leaf_of(vol: &Volume, dir: &Inode, path: &Path) -> Result<Block> {
    child_of(vol, dir, path, Role::Leaf)
}

/// Moves to the next leaf, if there is one and `wanted` accepts its key.
pub fn advance(
    vol: &Volume,
    dir: &Inode,
    path: &mut Path,
    wanted: impl FnOnce(NameHash) -> bool,
) -> Result<bool> {
    for level in (0..path.steps.len()).rev() {
        let slots = slots_of(vol, dir, &path.steps[level].0)?;
        let next = path.steps[level].1 + 1;
        if next == slots.len() {
            continue;
        } else if !wanted(slots.get(next).key) {
            break;
        }
        path.leaves_left = path
            .leaves_left
            .checked_sub(1)
            .ok_or_else(|| dir.damage("its hash index has a loop"))?;
        path.steps.truncate(level + 1);
        path.steps[level].1 = next;
        return finish_path(vol, dir, path, |_| 0).map(|()| true);
    }
    Ok(false)
}

pub fn find_hashed(vol: &Volume, dir: &Inode, name: &[u8]) -> Result<Option<Found>> {
    let (mut path, hash) = probe_index(vol, dir, |hasher| hasher.hash(name))?;
    loop {
        let found = leaf_of(vol, dir, &path)?.find(dir, name)?;
        if found.is_some() || !advance(vol, dir, &mut path, |key| key.0 & !1 == hash.0)? {
            return Ok(found);
        }
    }
}
