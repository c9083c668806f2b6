//! Whether a directory's hash index leads to all of its names.

use rustc_hash::FxHashSet;

use super::Checker;
use super::directory::Content;
use super::encryption::has_keyed_hashes;
use crate::formats::ext::dir::{self, Role};
use crate::formats::ext::disk::hash::Hasher;
use crate::formats::ext::disk::index::{RootInfo, Slots};
use crate::formats::ext::disk::inode::Flags;
use crate::formats::ext::disk::leaf::{self, Record};
use crate::formats::ext::disk::{FileBlock, Flaw, words};

/// The hashes that one block of an index may hold: from the first, and below the second.
type Bounds = (u32, u64);

/// The hash that follows the name, if the record has room for one.
fn stored_hash(block: &[u8], record: Record<'_>) -> Option<u32> {
    let after_name = &block[record.at + record.entry.size()..record.at + record.len];
    words(after_name).first().map(|hash| hash.get() & !1)
}

impl Checker<'_> {
    /// Every block must be in the index once, and every name within its leaf's bounds.
    pub(super) fn check_index(&self, content: &Content) -> Result<(), Flaw> {
        const ASTRAY: Flaw = "its hash index does not lead to all of its names";
        if !content.dir.has(Flags::INDEXED) {
            return Ok(());
        }
        let root = &content.blocks[0].1;
        let (hasher, levels) = if has_keyed_hashes(&content.dir) {
            (None, RootInfo::levels_with_keyed_hash(root)?)
        } else {
            let info = RootInfo::parse(root)?;
            (Some(Hasher::of(&self.fs.vol.sb, &content.dir).using(info.algorithm)), info.levels)
        };
        let mut seen = FxHashSet::default();
        let mut pending: Vec<(FileBlock, u8, Bounds)> = vec![(FileBlock(0), 0, (0, 1 << 32))];
        while let Some((at, level, (low, high))) = pending.pop() {
            let (_, bytes) =
                content.blocks.get(at.0 as usize).filter(|_| seen.insert(at.0)).ok_or(ASTRAY)?;
            let (role, end, _) = dir::classify(&self.fs.vol, &content.dir, at, bytes);
            if level > levels {
                let hash_of = |record: Record<'_>| match hasher {
                    Some(hasher) => Some(hasher.hash(record.entry.name).0),
                    None => stored_hash(bytes, record),
                };
                let within = |hash: u32| (u64::from(low & !1)..high).contains(&hash.into());
                let mut live =
                    leaf::records(&bytes[..end]).flatten().filter(|record| record.is_live());
                if role != Role::Leaf && self.fs.vol.geo.seed.is_some()
                    || !live.all(|record| hash_of(record).is_some_and(within))
                {
                    return Err(ASTRAY);
                }
                continue;
            }
            let mut slots =
                Slots::parse(bytes, level == 0, self.fs.vol.geo.seed.is_some())?.to_vec();
            slots[0].key.0 = low;
            for (i, slot) in slots.iter().enumerate() {
                let next = slots.get(i + 1).map_or(high, |next| next.key.0.into());
                if u64::from(slot.key.0) > next {
                    return Err("the keys of its hash index are out of order");
                }
                pending.push((slot.block, level + 1, (slot.key.0, next)));
            }
        }
        if seen.len() == content.blocks.len() && levels <= self.fs.vol.geo.max_index_levels() {
            Ok(())
        } else {
            Err(ASTRAY)
        }
    }
}
