//! The index blocks of a hashed directory (htree). Read as ordinary directory blocks they look
//! empty, apart from `.` and `..` in the root.
//!
//! <https://docs.kernel.org/filesystems/ext4/dynamic.html#hash-tree-directories>

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::checksum::Crc;
use super::hash::{Algorithm, NameHash};
use super::leaf::{self, Entry, TypeCode};
use super::{FileBlock, Flaw, Ino, decode, put};

/// `struct dx_root_info`, which follows `.` and `..` in the root.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RootHeader {
    /// `reserved_zero`
    zero: U32,
    /// `hash_version`
    algorithm: u8,
    /// `info_length`
    len: u8,
    /// `indirect_levels`
    levels: u8,
    /// `unused_flags`
    flags: u8,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct RawSlot {
    /// `dx_entry.hash`
    key: U32,
    /// `dx_entry.block`
    block: U32,
}

/// `struct dx_countlimit`, which takes the place of the first slot's hash.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Counts {
    limit: U16,
    count: U16,
}

/// `struct dx_tail`. With `metadata_csum`, it takes the place of the last slot.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Tail {
    /// `dt_reserved`
    _reserved: U32,
    /// `dt_checksum`
    checksum: U32,
}

/// The size of the record of `.`, and of the used part of that of `..`.
const DOT: usize = 12;
const ROOT_INFO: usize = 2 * DOT;
const ROOT_HEADER: u8 = size_of::<RootHeader>() as u8;
const SLOT: usize = size_of::<RawSlot>();
const CHECKSUM: usize = std::mem::offset_of!(Tail, checksum);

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
    /// The code of the hash, and the levels.
    fn parse_header(block: &[u8]) -> Result<(u8, u8), Flaw> {
        let RootHeader {
            zero: U32::ZERO,
            algorithm: code,
            len: ROOT_HEADER,
            levels: levels @ 0..=2,
            flags: 0,
        } = decode(&block[ROOT_INFO..])
        else {
            return Err("the root of its hash index has an invalid header");
        };
        Ok((code, levels))
    }

    /// The index depth of a directory that is both encrypted and case-folded. Its hash needs the
    /// encryption key, so each entry stores its hash after the name.
    pub fn levels_with_keyed_hash(block: &[u8]) -> Result<u8, Flaw> {
        const SIPHASH: u8 = 6;
        let (code, levels) = Self::parse_header(block)?;
        if code == SIPHASH {
            Ok(levels)
        } else {
            Err("its hash index must use SipHash, because it is encrypted and case-folded")
        }
    }

    pub fn parse(block: &[u8]) -> Result<Self, Flaw> {
        let (code, levels) = Self::parse_header(block)?;
        Ok(Self {
            algorithm: Algorithm::from_code(code)
                .ok_or("its hash index has an unknown hash version")?,
            levels,
        })
    }
}

fn slots_start(is_root: bool) -> usize {
    if is_root { ROOT_INFO + size_of::<RootHeader>() } else { leaf::HEADER }
}

/// Whether a block without entries has a nonzero limit or count where an interior index block
/// would.
pub fn has_counts(block: &[u8]) -> bool {
    let Counts { limit, count } = decode(&block[slots_start(false)..]);
    limit != 0 || count != 0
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
        let cover = leaf::record_at(block, if is_root { DOT } else { 0 })?;
        let Counts { limit, count } = decode(&block[start..]);
        let limit = usize::from(limit);
        let count = usize::from(count);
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
        let slot: RawSlot = decode(&self.0[i * SLOT..]);
        let key = if i == 0 { 0 } else { slot.key.get() };
        Slot { key: NameHash(key), block: FileBlock((slot.block.get() & 0x0fff_ffff).into()) }
    }

    /// The last slot whose key is at most `hash`.
    pub fn find(self, hash: NameHash) -> usize {
        self.0.as_chunks::<SLOT>().0[1..]
            .partition_point(|slot| decode::<RawSlot>(slot).key.get() <= hash.0)
    }

    pub fn to_vec(self) -> Vec<Slot> {
        (0..self.len()).map(|i| self.get(i)).collect()
    }
}

/// Zeroes the unused slots, which no checksum covers. They hold the names that the block had before
/// it became an index.
pub fn erase_deleted(block: &mut [u8], is_root: bool, checksummed: bool) -> Result<(), Flaw> {
    let used = Slots::parse(block, is_root, checksummed)?.len();
    let limit = capacity(block.len(), is_root, checksummed);
    block[slots_start(is_root)..][used * SLOT..limit * SLOT].fill(0);
    Ok(())
}

fn checksum(block: &[u8], is_root: bool, seed: Crc) -> Option<u32> {
    let used = slots_start(is_root) + Slots::parse(block, is_root, true).ok()?.0.len();
    Some(seed.feed(&block[..used]).feed_around(&block[block.len() - SLOT..], CHECKSUM, 4).0)
}

pub fn checksum_is_right(block: &[u8], is_root: bool, seed: Crc) -> bool {
    checksum(block, is_root, seed)
        == Some(decode::<Tail>(&block[block.len() - SLOT..]).checksum.get())
}

pub fn set_checksum(block: &mut [u8], is_root: bool, seed: Crc) {
    if let Some(checksum) = checksum(block, is_root, seed) {
        put(block, block.len() - SLOT + CHECKSUM, &checksum.to_le_bytes());
    }
}

/// Encodes an index block: the root if `root` gives its dot entries and header, and an interior
/// block otherwise.
pub fn pack(
    block_size: usize,
    seed: Option<Crc>,
    root: Option<([Entry<'_>; 2], RootInfo)>,
    slots: &[Slot],
) -> Vec<u8> {
    let mut block = vec![0; block_size];
    if let Some(([dot, dot_dot], info)) = root {
        leaf::write_record(&mut block, 0, DOT, dot);
        leaf::write_record(&mut block, DOT, block_size - DOT, dot_dot);
        let algorithm = info.algorithm as u8;
        let levels = info.levels;
        let header = RootHeader { zero: U32::ZERO, algorithm, len: ROOT_HEADER, levels, flags: 0 };
        put(&mut block, ROOT_INFO, header.as_bytes());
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
        let raw = RawSlot { key: slot.key.0.into(), block: (slot.block.0 as u32).into() };
        put(&mut block, start + i * SLOT, raw.as_bytes());
    }
    let limit = capacity(block_size, root.is_some(), seed.is_some()) as u16;
    put(
        &mut block,
        start,
        Counts { limit: limit.into(), count: (slots.len() as u16).into() }.as_bytes(),
    );
    seed.inspect(|seed| set_checksum(&mut block, root.is_some(), *seed));
    block
}
