//! Whether a directory's hash index (htree) leads to all of its entries.

use rustc_hash::FxHashSet;

use super::directory::Content;
use super::encryption::has_keyed_hashes;
use crate::formats::ext::dir::Role;
use crate::formats::ext::disk::hash::Hasher;
use crate::formats::ext::disk::index::{RootInfo, Slots};
use crate::formats::ext::disk::inode::Flags;
use crate::formats::ext::disk::leaf::{self, Record};
use crate::formats::ext::disk::{FileBlock, Flaw, words};
use crate::formats::ext::volume::Volume;

/// The hash that is stored after the name, if the record has space for one.
fn stored_hash(block: &[u8], record: Record<'_>) -> Option<u32> {
    let after_name = &block[record.at + record.entry.size()..record.at + record.len];
    words(after_name).first().map(|hash| hash.get() & !1)
}

/// The index must refer to every block once, and every name's hash must be in its leaf's range.
pub fn check(vol: &Volume, content: &Content) -> Result<(), Flaw> {
    if !content.dir.has(Flags::INDEXED) {
        return Ok(());
    }
    let has_checksums = vol.geo.seed.is_some();
    let root = &content.blocks[0].bytes;
    let (hasher, levels) = if has_keyed_hashes(&content.dir) {
        (None, RootInfo::levels_with_keyed_hash(root)?)
    } else {
        let info = RootInfo::parse(root)?;
        (Some(Hasher::of(&vol.sb, &content.dir).using(info.algorithm)), info.levels)
    };
    if levels > vol.geo.max_index_levels() {
        return Err("its hash index is too deep");
    }
    let mut seen = FxHashSet::default();
    // Each block comes with its level, the lowest hash that it may hold, and the first that it may not.
    let mut pending = vec![(FileBlock(0), 0, 0u32, 1u64 << 32)];
    while let Some((at, level, low, high)) = pending.pop() {
        let block = content.blocks.get(at.0 as usize).filter(|_| seen.insert(at.0));
        let block = block.ok_or("its hash index refers to a block twice, or to a missing block")?;
        if level > levels {
            let hash_of = |record: Record<'_>| match hasher {
                Some(hasher) => Some(hasher.hash(record.entry.name).0),
                None => stored_hash(&block.bytes, record),
            };
            let is_in_range = |hash: u32| (u64::from(low & !1)..high).contains(&hash.into());
            let mut live =
                leaf::records(&block.bytes[..block.end]).flatten().filter(Record::is_live);
            if block.role != Role::Leaf && has_checksums {
                return Err("its hash index has an interior node in place of a leaf");
            } else if !live.all(|record| hash_of(record).is_some_and(is_in_range)) {
                return Err("an entry is in the wrong leaf of its hash index");
            }
            continue;
        }
        let mut slots = Slots::parse(&block.bytes, level == 0, has_checksums)?.to_vec();
        slots[0].key.0 = low;
        for (i, slot) in slots.iter().enumerate() {
            let next = slots.get(i + 1).map_or(high, |next| next.key.0.into());
            if u64::from(slot.key.0) > next {
                return Err("the hashes in its hash index are out of order");
            }
            pending.push((slot.block, level + 1, slot.key.0, next));
        }
    }
    match seen.len() == content.blocks.len() {
        true => Ok(()),
        false => Err("its hash index does not refer to all of its blocks"),
    }
}
