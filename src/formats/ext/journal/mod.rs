//! The jbd2 journal of ext3 and ext4: where it lies, and its superblock. It is big-endian.

mod replay;
mod tag;
mod writer;

use super::disk::checksum::Crc;
use super::disk::extent::Extent;
use super::disk::features::Features;
use super::disk::geometry::Geometry;
use super::disk::{FileBlock, Ino, le32, put};
use super::volume::Volume;
use super::{inodes, map};
use crate::allocator::Run;
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};
use crate::fs::Kind;

const MAGIC: u32 = 0xc03b_3998;
const MIN_BLOCKS: u64 = 1024;
const SUPERBLOCK_SIZE: usize = 1024;
const HEADER_SIZE: usize = 12;

#[derive(Clone, Copy, PartialEq, Eq)]
enum BlockType {
    Descriptor = 1,
    Commit = 2,
    OldSuperblock = 3,
    Superblock = 4,
    Revoke = 5,
}

/// Offsets of the superblock's 32-bit fields.
#[derive(Clone, Copy)]
enum Field {
    Type = 0x04,
    BlockSize = 0x0c,
    Length = 0x10,
    First = 0x14,
    Sequence = 0x18,
    /// Where the log starts, or 0 if it is empty.
    Start = 0x1c,
    Errno = 0x20,
    Compat = 0x24,
    Incompat = 0x28,
    ReadOnlyCompat = 0x2c,
    Users = 0x40,
    /// In its first byte.
    ChecksumType = 0x50,
    FastCommitBlocks = 0x54,
    Checksum = 0xfc,
}

const UUID: std::ops::Range<usize> = 0x30..0x40;
/// The compatible feature: a CRC-32 of each transaction in its commit block.
const CHECKSUM_V1: u32 = 1;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct Incompat: u32 {
        const REVOKE = 0x1;
        const WIDE = 0x2;
        const ASYNC_COMMIT = 0x4;
        const CHECKSUM_V2 = 0x8;
        const CHECKSUM_V3 = 0x10;
        const FAST_COMMIT = 0x20;
    }
}

/// The number of a transaction. It wraps around.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Sequence(u32);

impl Sequence {
    fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// A thirty-second of the volume, as a power of two, up to 128 MiB.
pub(super) fn default_blocks(geo: &Geometry) -> u64 {
    (1 << (geo.all.end().0 / 32).max(1).ilog2()).min((128 << 20) / geo.bytes(1)).max(MIN_BLOCKS)
}

fn be32(bytes: &[u8], at: usize) -> u32 {
    le32(bytes, at).swap_bytes()
}

fn new_block(size: usize, kind: BlockType, sequence: Sequence) -> Vec<u8> {
    let mut block = vec![0; size];
    put(&mut block, 0, [MAGIC, kind as u32, sequence.0].map(u32::to_be_bytes).as_flattened());
    block
}

fn damage(what: &str) -> Error {
    Error::damage("the journal", what)
}

pub(super) struct Log {
    geo: Geometry,
    /// With no hole between them.
    extents: Vec<Extent>,
    superblock: Vec<u8>,
}

/// The journal, if the volume has one inside it.
pub(super) fn read_log(vol: &Volume) -> Result<Option<Log>> {
    let Some(mut log) = locate_log(vol)? else { return Ok(None) };
    vol.cache.read_data(log.offset(FileBlock(0)), &mut log.superblock)?;
    log.validate()?;
    Ok(Some(log))
}

/// Where the journal is, with a new superblock that says it is empty.
pub(super) fn locate_log(vol: &Volume) -> Result<Option<Log>> {
    let ino = Ino(vol.sb.journal_inode.get());
    if !vol.sb.has(Features::HAS_JOURNAL) || vol.sb.has_external_journal() {
        return match vol.sb.has(Features::HAS_JOURNAL | Features::NEEDS_RECOVERY) {
            true => Err(Error::Unsupported(
                "the volume's external journal awaits replay; run e2fsck first".into(),
            )),
            false => Ok(None),
        };
    }
    let inode = inodes::load(vol, ino)?;
    let walk = map::walk(vol, &inode)?;
    let whole = walk.extents.last().is_some_and(|last| last.end().0 == walk.data_blocks);
    let len = walk.data_blocks.min(vol.geo.block_of(inode.size()).0).min(i32::MAX as u64);
    if !whole || len < MIN_BLOCKS || inode.kind() != Some(Kind::File) || inode.links.get() == 0 {
        return Err(damage("its inode is not a whole file of 1,024 blocks or more"));
    }
    let superblock = new_block(SUPERBLOCK_SIZE, BlockType::Superblock, Sequence(0));
    let mut log = Log { geo: vol.geo, extents: walk.extents, superblock };
    put(&mut log.superblock, UUID.start, &vol.geo.uuid);
    log.set(Field::BlockSize, vol.geo.block_size as u32);
    log.set(Field::Length, len as u32);
    [Field::First, Field::Sequence, Field::Users].into_iter().for_each(|field| log.set(field, 1));
    Ok(Some(log))
}

impl Log {
    fn get(&self, field: Field) -> u32 {
        let has_features =
            be32(&self.superblock, Field::Type as usize) == BlockType::Superblock as u32;
        if has_features || (field as usize) < Field::Compat as usize {
            be32(&self.superblock, field as usize)
        } else {
            0
        }
    }

    fn set(&mut self, field: Field, value: u32) {
        put(&mut self.superblock, field as usize, &value.to_be_bytes());
        if self.seed().is_some() {
            let checksum = self.superblock_checksum();
            put(&mut self.superblock, Field::Checksum as usize, &checksum.to_be_bytes());
        }
    }

    fn superblock_checksum(&self) -> u32 {
        Crc::START.feed_around(&self.superblock, Field::Checksum as usize, 4).0
    }

    fn features(&self) -> Incompat {
        Incompat::from_bits_retain(self.get(Field::Incompat))
    }

    /// Present if blocks carry checksums of their own.
    fn seed(&self) -> Option<Crc> {
        let checksummed = self.features().intersects(Incompat::CHECKSUM_V2 | Incompat::CHECKSUM_V3);
        checksummed.then(|| Crc::START.feed(&self.superblock[UUID]))
    }

    fn validate(&self) -> Result<()> {
        let kinds = [BlockType::OldSuperblock as u32, BlockType::Superblock as u32];
        if be32(&self.superblock, 0) != MAGIC || !kinds.contains(&self.get(Field::Type)) {
            return Err(damage("its superblock is missing"));
        } else if self.seed().is_some() && self.superblock_checksum() != self.get(Field::Checksum) {
            return Err(damage("the checksum of its superblock is wrong"));
        } else if !Incompat::all().contains(self.features()) || self.get(Field::ReadOnlyCompat) != 0
        {
            return Err(damage("it has features that no known driver writes"));
        }
        let (ring, start) = (self.ring(), FileBlock(self.get(Field::Start).into()));
        let sound = self.get(Field::BlockSize) as usize == self.geo.block_size
            && self
                .extents
                .last()
                .is_some_and(|last| last.end().0 >= self.get(Field::Length).into())
            && ring.start.0 > 0
            && ring.start + MIN_BLOCKS / 2 <= ring.end
            && (start.0 == 0 || ring.contains(&start));
        if sound { Ok(()) } else { Err(damage("its superblock does not fit it")) }
    }

    /// The blocks that hold transactions. Fast commits have their own after these.
    fn ring(&self) -> std::ops::Range<FileBlock> {
        let fast = match self.get(Field::FastCommitBlocks) {
            _ if !self.features().contains(Incompat::FAST_COMMIT) => 0,
            0 => 256,
            count => count,
        };
        FileBlock(self.get(Field::First).into())
            ..FileBlock(self.get(Field::Length).saturating_sub(fast).into())
    }

    fn offset(&self, at: FileBlock) -> ByteOffset {
        let extent = self.extents[self.extents.partition_point(|extent| extent.first <= at) - 1];
        self.geo.offset(extent.run.start + (at - extent.first))
    }

    pub fn runs(&self) -> Vec<Run> {
        self.extents.iter().map(|extent| extent.run).collect()
    }

    pub fn is_started(&self) -> bool {
        self.get(Field::Start) != 0
    }

    /// Whether the kernel gave up on the volume while it was using this journal.
    pub fn records_an_error(&self) -> bool {
        self.get(Field::Errno) != 0
    }

    /// How many blocks one transaction can hold, besides its descriptors and commit.
    pub fn capacity(&self) -> usize {
        let len = (self.ring().end - self.ring().start) as usize;
        len - len / 32 - 4
    }

    /// Writes the superblock, with no error on record, and waits for it.
    pub fn store(&mut self, device: &dyn Device) -> Result<()> {
        self.set(Field::Errno, 0);
        self.write_superblock(device)
    }

    fn write_superblock(&self, device: &dyn Device) -> Result<()> {
        let written = device
            .write_at(self.offset(FileBlock(0)), &self.superblock)
            .and_then(|()| device.barrier());
        written.map_err(|error| Error::io("cannot write the journal", error))
    }

    /// Empties the whole journal, so that no old block can pass for a new one.
    pub fn format(&mut self, device: &dyn Device) -> Result<()> {
        for Extent { run, .. } in &self.extents {
            let zeroed = device.zero(self.geo.offset(run.start), self.geo.bytes(run.len));
            zeroed.map_err(|error| Error::io("cannot write the journal", error))?;
        }
        self.store(device)
    }
}
