//! The map from logical addresses to this device.
//!
//! In the profiles that we read, each stripe of a chunk is a whole copy of it.

use std::collections::BTreeMap;
use std::ops::Range;

use zerocopy::FromBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::disk::Logical;
use super::disk::key::{DiskKey, Key};
use super::disk::superblock::{DevItem, Superblock};
use crate::device::ByteOffset;
use crate::error::{Error, Result};

const BLOCK_GROUP_DATA: u64 = 1;
/// The `BTRFS_BLOCK_GROUP_*` bit of each profile, its name, and whether its stripes are copies.
const PROFILES: [(u64, &str, bool); 8] = [
    (1 << 3, "RAID0", false),
    (1 << 6, "RAID10", false),
    (1 << 7, "RAID5", false),
    (1 << 8, "RAID6", false),
    (1 << 4, "RAID1", true),
    (1 << 5, "DUP", true),
    (1 << 9, "RAID1C3", true),
    (1 << 10, "RAID1C4", true),
];
/// RAID1C4 has the most copies.
const MAX_COPIES: u16 = 4;

/// `btrfs_chunk`, which its stripes follow.
#[derive(FromBytes)]
#[repr(C)]
struct ChunkItem {
    length: U64,
    _owner: U64,
    _stripe_len: U64,
    chunk_type: U64,
    _io_align: U32,
    _io_width: U32,
    _sector_size: U32,
    num_stripes: U16,
    _sub_stripes: U16,
}

/// `btrfs_stripe`.
#[derive(FromBytes)]
#[repr(C)]
struct Stripe {
    devid: U64,
    offset: U64,
    dev_uuid: [u8; 16],
}

pub struct Chunk {
    pub range: Range<Logical>,
    /// Where each copy on this device starts. It is empty if only other devices have the chunk.
    pub copies: Vec<ByteOffset>,
    /// The number of copies on all devices.
    pub num_stripes: u16,
    pub holds_data: bool,
}

impl Chunk {
    /// Parses a chunk item. Also returns the bytes after it.
    fn parse<'a>(key: Key, item: &'a [u8], device: &DevItem) -> Result<(Self, &'a [u8])> {
        let (header, mut rest) = key.parse::<ChunkItem>(item)?;
        let profile = PROFILES.iter().find(|(bit, ..)| header.chunk_type.get() & bit != 0);
        if let Some((_, name, false)) = profile {
            return Err(Error::Unsupported(format!(
                "the Btrfs volume uses {name}, which spreads its data over several devices: give \
                 them all to the kernel's driver"
            )));
        }
        let length = header.length.get();
        let num_stripes = header.num_stripes.get();
        let most_stripes = if profile.is_some() { MAX_COPIES } else { 1 };
        let is_possible = length > 0 && (1..=most_stripes).contains(&num_stripes);
        let end = key.offset.checked_add(length).filter(|_| is_possible);
        let end = end.ok_or_else(|| key.damage("the chunk's length or num_stripes is wrong"))?;
        let mut copies = Vec::new();
        for _ in 0..num_stripes {
            let (stripe, after) = key.parse::<Stripe>(rest)?;
            rest = after;
            if stripe.offset.get().checked_add(length).is_none() {
                return Err(key.damage("a stripe of the chunk lies past the end of its device"));
            } else if stripe.devid == device.devid && stripe.dev_uuid == device.uuid {
                copies.push(stripe.offset.get());
            }
        }
        let holds_data = header.chunk_type.get() & BLOCK_GROUP_DATA != 0;
        let range = Logical(key.offset)..Logical(end);
        Ok((Self { range, copies, num_stripes, holds_data }, rest))
    }

    /// The device offset of `at`, which lies in this chunk, in each copy.
    pub fn offsets_of(&self, at: Logical) -> impl Iterator<Item = ByteOffset> {
        self.copies.iter().map(move |start| start + (at.0 - self.range.start.0))
    }
}

#[derive(Default)]
pub struct ChunkMap(BTreeMap<Logical, Chunk>);

impl ChunkMap {
    /// The system chunks, which are enough to read the chunk tree.
    pub fn of_superblock(superblock: &Superblock) -> Result<Self> {
        let mut map = Self::default();
        let mut rest = superblock.sys_chunk_array()?;
        while let Ok((key, item)) = DiskKey::read_from_prefix(rest) {
            rest = map.add(key.get(), item, &superblock.dev_item)?;
        }
        Ok(map)
    }

    /// Adds the chunk of an item, and returns the bytes after the item.
    pub fn add<'a>(&mut self, key: Key, item: &'a [u8], device: &DevItem) -> Result<&'a [u8]> {
        let (chunk, rest) = Chunk::parse(key, item, device)?;
        let previous = self.0.range(..chunk.range.end).next_back();
        if previous.is_some_and(|(_, other)| other.range.end > chunk.range.start) {
            return Err(key.damage("the chunk overlaps another"));
        }
        self.0.insert(chunk.range.start, chunk);
        Ok(rest)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Chunk> {
        self.0.values()
    }

    /// The chunk that holds `len` bytes at `at`. It has at least one copy on this device.
    pub fn find(&self, at: Logical, len: usize) -> Result<&Chunk> {
        let chunk = self.0.range(..=at).next_back().map(|(_, chunk)| chunk);
        let holds = |chunk: &&Chunk| {
            at.0.checked_add(len as u64).is_some_and(|end| end <= chunk.range.end.0)
        };
        match chunk.filter(holds) {
            None => Err(Error::damage(at, "no chunk holds it")),
            Some(chunk) if chunk.copies.is_empty() => Err(Error::io(
                format_args!("cannot read {at}"),
                std::io::Error::other(
                    "it lies on another device of the Btrfs volume: give all devices to the \
                     kernel's driver",
                ),
            )),
            Some(chunk) => Ok(chunk),
        }
    }
}
