//! Applies the committed transactions to an overlay, in two passes.
//!
//! The first pass collects cancellations: a metadata block that was freed may now hold file data,
//! which earlier items must not overwrite. The second pass applies buffers, new inode chunks and
//! inodes. Quotas, unlinked lists and the intents that concern only free space change no file.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, big_endian};

use super::inode_item::InodeItem;
use super::records::{Log, Position};
use super::transactions::{Item, for_each_committed, malformed_item};
use crate::device::{ByteOffset, Device, Overlay};
use crate::error::{Error, Result};
use crate::formats::xfs::disk::block::BlockKind;
use crate::formats::xfs::disk::inode::{self, Core};
use crate::formats::xfs::disk::superblock::Superblock;
use crate::formats::xfs::disk::{BASIC_BLOCK, array, view};
use crate::formats::xfs::volume::read_device;

const LI_INODE: u16 = 0x123b;
const LI_BUF: u16 = 0x123c;
const LI_ICREATE: u16 = 0x123f;
const LI_BUI: u16 = 0x1244;
const LI_BUD: u16 = 0x1245;
const LI_XMI: u16 = 0x1248;
const LI_XMD: u16 = 0x1249;
/// All types from `XFS_LI_EFI` to `XFS_LI_CUD_RT`.
const KNOWN_ITEMS: Range<u16> = 0x1236..0x1250;
/// The buffer holds inodes, and only their links in the unlinked list were logged.
const BLF_INODE_BUF: u16 = 1;
const BLF_CANCEL: u16 = 2;
/// The bytes that one bit of a buffer's map stands for.
const CHUNK: usize = 128;
const INODES_PER_CHUNK: u64 = 64;

/// `xfs_buf_log_format`. The map of changed chunks follows.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct BufferFormat {
    _type_and_size: [U16; 2],
    blf_flags: U16,
    blf_len: U16,
    blf_blkno: U64,
    blf_map_size: U32,
}

/// `xfs_icreate_log`
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct CreateFormat {
    _type_and_size: [U16; 2],
    icl_ag: big_endian::U32,
    icl_agbno: big_endian::U32,
    icl_count: big_endian::U32,
    _icl_isize: big_endian::U32,
    icl_length: big_endian::U32,
    icl_gen: big_endian::U32,
}

/// A buffer's start and length, in basic blocks.
pub type BufferId = (u64, u64);

impl BufferFormat {
    fn id(&self) -> BufferId {
        (self.blf_blkno.get(), self.blf_len.get().into())
    }
}

#[derive(Default)]
pub struct Changes {
    /// The starts of the buffers that were changed. Their checksums are out of date.
    pub buffers: FxHashSet<ByteOffset>,
    /// The inodes with an intent to remap extents that was not carried out.
    pub unfinished: FxHashSet<u64>,
}

struct Replay<'a> {
    superblock: &'a Superblock,
    overlay: &'a Overlay,
    /// Maps each cancelled buffer to the index of the last transaction that cancels it.
    cancellations: FxHashMap<BufferId, u64>,
    /// The index and the log sequence number of the current transaction.
    index: u64,
    lsn: u64,
    changes: Changes,
}

pub fn replay(
    log: &Log<'_>,
    live: Range<Position>,
    superblock: &Superblock,
    overlay: &Overlay,
) -> Result<Changes> {
    let mut cancellations = FxHashMap::default();
    let mut intents = FxHashMap::default();
    let mut index = 0;
    for_each_committed(log, live.clone(), |transaction| {
        for item in transaction.items()? {
            if item.kind == LI_BUF {
                let format: &BufferFormat = view(item.format, 0).ok_or_else(malformed_item)?;
                if format.blf_flags.get() & BLF_CANCEL != 0 {
                    cancellations.insert(format.id(), index);
                }
            }
            track_intent(&mut intents, &item)?;
        }
        index += 1;
        Ok(())
    })?;
    let unfinished = intents.into_values().flatten().collect();
    let changes = Changes { unfinished, ..Changes::default() };
    let mut replay = Replay { superblock, overlay, cancellations, index: 0, lsn: 0, changes };
    for_each_committed(log, live, |transaction| {
        replay.lsn = transaction.lsn;
        let items = transaction.items()?;
        // Inodes come last, because a buffer of the same transaction may initialise their chunk.
        for item in &items {
            match item.kind {
                LI_BUF => replay.apply_buffer(item)?,
                LI_ICREATE => replay.create_inodes(item)?,
                _ => {}
            }
        }
        for item in items.iter().filter(|item| item.kind == LI_INODE) {
            replay.apply_inode(&InodeItem::parse(item).ok_or_else(malformed_item)?)?;
        }
        replay.index += 1;
        Ok(())
    })?;
    Ok(replay.changes)
}

/// Keeps the inodes of each intent to map or exchange extents, until the item that says it is done.
/// In all four formats the id is the second 64-bit word, and an intent's inodes follow it.
fn track_intent(intents: &mut FxHashMap<u64, Vec<u64>>, item: &Item<'_>) -> Result<()> {
    let inode_count = match item.kind {
        LI_BUD | LI_XMD => 0,
        LI_BUI => 1,
        LI_XMI => 2,
        kind if KNOWN_ITEMS.contains(&kind) => return Ok(()),
        kind => return Err(Error::Unsupported(format!("it has an item of type {kind:#x}"))),
    };
    let words = array::<U64>(item.format, 8, 1 + inode_count).ok_or_else(malformed_item)?;
    match &words[1..] {
        [] => intents.remove(&words[0].get()),
        inodes => intents.insert(words[0].get(), inodes.iter().map(|it| it.get()).collect()),
    };
    Ok(())
}

impl Replay<'_> {
    fn is_cancelled(&self, buffer: BufferId) -> bool {
        self.cancellations.get(&buffer).is_some_and(|last| *last >= self.index)
    }

    /// Whether the disk already has a later change than the current transaction.
    fn is_superseded(&self, written_lsn: u64) -> bool {
        written_lsn != u64::MAX && written_lsn > self.lsn
    }

    fn read(&self, at: ByteOffset, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        read_device(self.overlay, at, &mut bytes).map(|()| bytes)
    }

    fn write(&self, at: ByteOffset, bytes: &[u8]) -> Result<()> {
        if at.saturating_add(bytes.len() as u64) > self.overlay.size() {
            return Err(super::damaged("an item lies past the end of the image"));
        }
        self.overlay.write_at(at, bytes).map_err(|error| Error::io("cannot replay the log", error))
    }

    fn apply_buffer(&mut self, item: &Item<'_>) -> Result<()> {
        let format: &BufferFormat = view(item.format, 0).ok_or_else(malformed_item)?;
        if format.blf_flags.get() & BLF_INODE_BUF != 0 || self.is_cancelled(format.id()) {
            return Ok(());
        }
        let at = format.blf_blkno.get().saturating_mul(BASIC_BLOCK);
        let first_sector = self.read(at, BASIC_BLOCK as usize)?;
        let written = BlockKind::written_lsn(self.superblock, &first_sector);
        if written.is_some_and(|lsn| self.is_superseded(lsn)) {
            return Ok(());
        }
        let words = format.blf_map_size.get() as usize;
        let map = array::<U32>(item.format, size_of::<BufferFormat>(), words);
        let map = map.ok_or_else(malformed_item)?;
        let len = usize::from(format.blf_len.get()) * BASIC_BLOCK as usize;
        let is_set = |bit: &usize| map[bit / 32].get() >> (bit % 32) & 1 == 1;
        let mut next_bit = 0;
        // Each region fills the chunks from the next bit that is set.
        for region in item.regions {
            let bit = (next_bit..words * 32).find(is_set);
            let bit =
                bit.filter(|bit| bit * CHUNK + region.len() <= len).ok_or_else(malformed_item)?;
            self.write(at + (bit * CHUNK) as u64, region)?;
            next_bit = bit + region.len().div_ceil(CHUNK);
        }
        self.changes.buffers.insert(at);
        Ok(())
    }

    /// The length in basic blocks of the buffers in which Linux holds inodes.
    fn inode_cluster_len(&self) -> u64 {
        const BASE_SIZE: u64 = 8192;
        let superblock = self.superblock;
        let scaled = BASE_SIZE * superblock.inode_size() as u64 / 256;
        let fits = u64::from(superblock.sb_inoalignmt.get()) >= scaled / superblock.block_size();
        (if fits { scaled } else { BASE_SIZE }).max(superblock.block_size()) / BASIC_BLOCK
    }

    fn create_inodes(&self, item: &Item<'_>) -> Result<()> {
        let superblock = self.superblock;
        let format: &CreateFormat = view(item.format, 0).ok_or_else(malformed_item)?;
        let blocks = u64::from(format.icl_length.get());
        let count = u64::from(format.icl_count.get());
        let inode_size = superblock.inode_size() as u64;
        let is_one_chunk = count * inode_size == blocks * superblock.block_size()
            && (count <= INODES_PER_CHUNK || blocks == 1);
        let first = superblock.block_in_group(format.icl_ag.get(), format.icl_agbno.get());
        let first = first.filter(|_| is_one_chunk).ok_or_else(malformed_item)?;
        let at = superblock.locate(first, blocks).ok_or_else(malformed_item)?;
        if self.is_cancelled((at / BASIC_BLOCK, self.inode_cluster_len())) {
            return Ok(());
        }
        let mut chunk = vec![0; (count * inode_size) as usize];
        let numbers = superblock.first_inode_in(first)..;
        for (slot, number) in chunk.chunks_mut(superblock.inode_size()).zip(numbers) {
            let core = Core {
                di_magic: inode::MAGIC,
                di_version: 3,
                di_gen: format.icl_gen,
                di_next_unlinked: u32::MAX.into(),
                di_ino: number.into(),
                di_uuid: *superblock.metadata_uuid(),
                ..Core::new_zeroed()
            };
            slot[..size_of::<Core>()].copy_from_slice(core.as_bytes());
            inode::update_checksum(slot);
        }
        self.write(at, &chunk)
    }

    fn apply_inode(&self, item: &InodeItem<'_>) -> Result<()> {
        if self.is_cancelled(item.buffer()) {
            return Ok(());
        }
        let at = item.position();
        let mut slot = self.read(at, self.superblock.inode_size())?;
        let old = Core::of(&slot);
        if old.di_magic != inode::MAGIC {
            return Err(super::damaged("an inode item names a place that holds no inode"));
        } else if self.superblock.is_v5() && self.is_superseded(old.di_lsn.get()) {
            return Ok(());
        }
        item.apply(self.superblock, self.lsn, &mut slot).ok_or_else(malformed_item)?;
        self.write(at, &slot)
    }
}
