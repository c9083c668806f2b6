//! The index of a compressed file, which has an entry for each logical cluster (lcluster).
//!
//! An extent starts in a *head* entry, and ends where the next head starts. A full index has eight
//! bytes an entry. A compact one has packs of 2 or 16 entries that share one block address.

use super::disk::{Advise, FullIndex};
use super::inode::{Inode, damage};
use super::metadata::Metadata;
use super::volume::Volume;
use crate::error::Result;

/// The types of entries.
pub const PLAIN: u32 = 0;
pub const HEAD1: u32 = 1;
const NONHEAD: u32 = 2;
const TYPE_MASK: u32 = 3;
/// `D0_CBLKCNT`: the entry after a head holds the number of stored blocks, and no distance.
const HAS_BLOCK_COUNT: u32 = 1 << 11;
/// The unused bytes between the map header and a full index.
const FULL_INDEX_GAP: u64 = 8;
const SMALL_PACK: Shape = Shape { entries: 2, len: 8 };
const LARGE_PACK: Shape = Shape { entries: 16, len: 32 };

#[derive(Clone, Copy)]
pub struct Head {
    pub lcluster: u64,
    /// The extent's offset in the file.
    pub start: u64,
    pub entry_type: u32,
    pub block: u64,
}

pub enum Entry {
    Head(Head),
    /// The number of blocks of the extent whose head is the entry before.
    BlockCount(u32),
    /// The head lies at least this many entries back.
    Distance(u32),
}

#[derive(Clone, Copy)]
struct Shape {
    entries: u64,
    len: u64,
}

/// The place of an entry. In a full index, each entry is a pack by itself.
struct Slot {
    pack_at: u64,
    shape: Shape,
    index: u64,
}

pub struct ClusterIndex<'a> {
    pub volume: &'a Volume,
    pub file: &'a Inode,
    pub metadata: Metadata<'a>,
    /// The position after the map header.
    pub start: u64,
    pub advise: Advise,
    pub lcluster_bits: u32,
    pub is_compact: bool,
}

fn non_head(value: u32) -> Entry {
    match value & HAS_BLOCK_COUNT {
        0 => Entry::Distance(value),
        _ => Entry::BlockCount(value & !HAS_BLOCK_COUNT),
    }
}

impl ClusterIndex<'_> {
    /// A compact index has small packs up to a multiple of 32 bytes, large ones, and small ones again.
    fn slot(&self, lcluster: u64) -> Slot {
        let within = |start: u64, shape: Shape, number: u64| Slot {
            pack_at: start + number / shape.entries * shape.len,
            shape,
            index: number % shape.entries,
        };
        if !self.is_compact {
            let shape = Shape { entries: 1, len: size_of::<FullIndex>() as u64 };
            return within(self.start + FULL_INDEX_GAP, shape, lcluster);
        }
        let large_start = self.start.next_multiple_of(LARGE_PACK.len);
        let leading = (large_start - self.start) / SMALL_PACK.len * SMALL_PACK.entries;
        if lcluster < leading || !self.advise.contains(Advise::COMPACTED_2B_OR_EXTENTS) {
            return within(self.start, SMALL_PACK, lcluster);
        }
        let total = self.file.attr.size.div_ceil(self.volume.block_size);
        let large_packs = total.saturating_sub(leading) / LARGE_PACK.entries;
        match (lcluster - leading).checked_sub(large_packs * LARGE_PACK.entries) {
            None => within(large_start, LARGE_PACK, lcluster - leading),
            Some(number) => within(large_start + large_packs * LARGE_PACK.len, SMALL_PACK, number),
        }
    }

    /// The position after the pack of the file's last byte, where an inline cluster lies.
    pub fn end(&self) -> u64 {
        let slot = self.slot((self.file.attr.size - 1) >> self.lcluster_bits);
        slot.pack_at + slot.shape.len
    }

    fn head(&self, lcluster: u64, entry_type: u32, offset: u32, block: u64) -> Result<Entry> {
        if u64::from(offset) >> self.lcluster_bits != 0 {
            return Err(damage(self.file.attr.id, "a clusterofs lies outside its cluster"));
        }
        let start = (lcluster << self.lcluster_bits) + u64::from(offset);
        Ok(Entry::Head(Head { lcluster, start, entry_type, block }))
    }

    pub fn entry(&mut self, lcluster: u64) -> Result<Entry> {
        let slot = self.slot(lcluster);
        if self.is_compact {
            return self.compact_entry(lcluster, &slot);
        }
        let entry: FullIndex = self.metadata.get(slot.pack_at)?;
        let di_u = entry.di_u.get();
        match u32::from(entry.di_advise.get()) & TYPE_MASK {
            NONHEAD => Ok(non_head(di_u & 0xffff)),
            head => self.head(lcluster, head, entry.di_clusterofs.get().into(), di_u.into()),
        }
    }

    fn compact_entry(&mut self, lcluster: u64, slot: &Slot) -> Result<Entry> {
        let mut pack = [0; LARGE_PACK.len as usize];
        let address_at = slot.shape.len as usize - 4;
        self.metadata.read(slot.pack_at, &mut pack[..address_at + 4])?;
        let word =
            |at: usize| u32::from_le_bytes([pack[at], pack[at + 1], pack[at + 2], pack[at + 3]]);
        let entry_bits = address_at * 8 / slot.shape.entries as usize;
        let value_bits = self.lcluster_bits.max(HAS_BLOCK_COUNT.ilog2() + 1);
        if value_bits as usize + 2 > entry_bits {
            return Err(damage(
                self.file.attr.id,
                "its clusters are too large for a compact index",
            ));
        }
        let unpack = |index: u64| {
            let bit = index as usize * entry_bits;
            let bits = word(bit / 8) >> (bit % 8);
            (bits >> value_bits & TYPE_MASK, bits & ((1 << value_bits) - 1))
        };
        let (entry_type, value) = unpack(slot.index);
        if entry_type == NONHEAD {
            // The last entry of a pack holds the distance to the next head instead.
            let looks_forward =
                slot.index + 1 == slot.shape.entries && value & HAS_BLOCK_COUNT == 0;
            return Ok(non_head(if looks_forward { 1 } else { value }));
        }
        // The pack's extents are consecutive on disk. Without big clusters, the pack's address is
        // that of the block before its first head's.
        let mut block = u64::from(word(address_at));
        if !self.advise.contains(Advise::BIG_PCLUSTER_1) {
            block = word(address_at).wrapping_add(1).into();
        }
        for index in 0..slot.index {
            block += match unpack(index) {
                (NONHEAD, value) if value & HAS_BLOCK_COUNT != 0 => {
                    // A head within this pack has counted one block already.
                    u64::from(value & !HAS_BLOCK_COUNT).saturating_sub((index > 0).into())
                }
                (NONHEAD, _) => 0,
                _ => 1,
            };
        }
        self.head(lcluster, entry_type, value, block)
    }

    /// The head of the extent that holds the byte at `offset`.
    pub fn head_of(&mut self, offset: u64) -> Result<Head> {
        let mut lcluster = offset >> self.lcluster_bits;
        loop {
            let distance = match self.entry(lcluster)? {
                Entry::Head(head) if head.start <= offset => return Ok(head),
                Entry::Head(_) | Entry::BlockCount(_) => 1,
                Entry::Distance(distance) => distance,
            };
            let earlier = lcluster.checked_sub(distance.into()).filter(|_| distance > 0);
            lcluster = earlier.ok_or_else(|| damage(self.file.attr.id, "a cluster has no head"))?;
        }
    }

    /// The number of blocks of an extent, and the next head if it starts before `limit`.
    pub fn after(&mut self, head: Head, limit: u64) -> Result<(u32, Option<Head>)> {
        let mut blocks = 1;
        for lcluster in head.lcluster + 1..limit.div_ceil(1 << self.lcluster_bits) {
            match self.entry(lcluster)? {
                Entry::Head(next) => return Ok((blocks, (next.start < limit).then_some(next))),
                Entry::BlockCount(count) if lcluster == head.lcluster + 1 => blocks = count,
                _ => {}
            }
        }
        Ok((blocks, None))
    }
}
