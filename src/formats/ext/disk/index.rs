//! The index blocks of a hashed directory. To a reader of plain records they look empty, apart
//! from `.` and `..` in the root.

use super::checksum::Crc;
use super::hash::{Algorithm, NameHash};
use super::leaf::{self, Entry, TypeCode};
use super::{FileBlock, Flaw, Ino, le16, le32, put};

const ROOT_INFO: usize = 24;
const SLOT: usize = 8;

/// A block, and the lowest hash in it.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    pub key: NameHash,
    pub block: FileBlock,
}

#[derive(Clone, Copy, Debug)]
pub struct RootInfo {
    pub algorithm: Algorithm,
    /// Levels of index blocks below the root.
    pub levels: u8,
}

impl RootInfo {
    pub fn parse(block: &[u8]) -> Result<Self, Flaw> {
        let &[0, 0, 0, 0, code, 8, levels @ 0..=2, 0] = &block[ROOT_INFO..ROOT_INFO + 8] else {
            return Err("its hash index has a bad header");
        };
        Ok(Self {
            algorithm: Algorithm::from_code(code).ok_or("its hash index uses an unknown hash")?,
            levels,
        })
    }
}

fn slots_start(is_root: bool) -> usize {
    if is_root { ROOT_INFO + 8 } else { 8 }
}

/// How many slots fit in a block.
pub fn capacity(block_size: usize, is_root: bool, checksummed: bool) -> usize {
    (block_size - slots_start(is_root)) / SLOT - usize::from(checksummed)
}

/// The slots of a block whose counts are sound.
#[derive(Clone, Copy)]
pub struct Slots<'a>(&'a [u8]);

impl<'a> Slots<'a> {
    pub fn parse(block: &'a [u8], is_root: bool, checksummed: bool) -> Result<Self, Flaw> {
        let start = slots_start(is_root);
        let cover = leaf::record_at(block, if is_root { 12 } else { 0 })?;
        let (limit, count) = (usize::from(le16(block, start)), usize::from(le16(block, start + 2)));
        let hidden = cover.at + cover.len == block.len() && (is_root || !cover.is_live());
        if !hidden
            || limit != capacity(block.len(), is_root, checksummed)
            || !(1..=limit).contains(&count)
        {
            return Err("a block of its hash index is malformed");
        }
        Ok(Self(&block[start..start + count * SLOT]))
    }

    pub fn len(self) -> usize {
        self.0.len() / SLOT
    }

    /// The first slot has no key on disk, and reads as zero.
    pub fn get(self, i: usize) -> Slot {
        let key = if i == 0 { 0 } else { le32(self.0, i * SLOT) };
        Slot {
            key: NameHash(key),
            block: FileBlock((le32(self.0, i * SLOT + 4) & 0x0fff_ffff).into()),
        }
    }

    /// The last slot whose key is at most `hash`.
    pub fn find(self, hash: NameHash) -> usize {
        self.0.as_chunks::<SLOT>().0[1..].partition_point(|slot| le32(slot, 0) <= hash.0)
    }

    pub fn to_vec(self) -> Vec<Slot> {
        (0..self.len()).map(|i| self.get(i)).collect()
    }
}

fn checksum(block: &[u8], is_root: bool, seed: Crc) -> Option<u32> {
    let used = slots_start(is_root) + Slots::parse(block, is_root, true).ok()?.0.len();
    Some(seed.feed(&block[..used]).feed_around(&block[block.len() - SLOT..], 4, 4).0)
}

pub fn checksum_is_right(block: &[u8], is_root: bool, seed: Crc) -> bool {
    checksum(block, is_root, seed) == Some(le32(block, block.len() - 4))
}

pub fn set_checksum(block: &mut [u8], is_root: bool, seed: Crc) {
    if let Some(checksum) = checksum(block, is_root, seed) {
        put(block, block.len() - 4, &checksum.to_le_bytes());
    }
}

/// A root if given its dot entries and header, and an inner block if not.
pub fn pack(
    block_size: usize,
    seed: Option<Crc>,
    root: Option<([Entry<'_>; 2], RootInfo)>,
    slots: &[Slot],
) -> Vec<u8> {
    let mut block = vec![0; block_size];
    if let Some(([dot, dot_dot], info)) = root {
        leaf::write_record(&mut block, 0, 12, dot);
        leaf::write_record(&mut block, 12, block_size - 12, dot_dot);
        put(&mut block, ROOT_INFO + 4, &[info.algorithm as u8, 8, info.levels]);
    } else {
        leaf::write_record(
            &mut block,
            0,
            block_size,
            Entry { ino: Ino::NONE, code: TypeCode(0), name: b"" },
        );
    }
    let start = slots_start(root.is_some());
    for (i, slot) in slots.iter().enumerate() {
        put(&mut block, start + i * SLOT, &slot.key.0.to_le_bytes());
        put(&mut block, start + i * SLOT + 4, &(slot.block.0 as u32).to_le_bytes());
    }
    put(
        &mut block,
        start,
        &(capacity(block_size, root.is_some(), seed.is_some()) as u16).to_le_bytes(),
    );
    put(&mut block, start + 2, &(slots.len() as u16).to_le_bytes());
    seed.inspect(|seed| set_checksum(&mut block, root.is_some(), *seed));
    block
}
