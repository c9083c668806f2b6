//! The jbd2 journal of ext3 and ext4: its location and its superblock.

pub mod fast_commit;
mod history;
mod layout;
mod replay;
mod tag;
mod writer;

use zerocopy::{FromZeros, IntoBytes};

pub use history::{History, Moment};
pub use replay::Pending;

use super::disk::checksum::Crc;
use super::disk::extent::Extent;
use super::disk::features::Features;
use super::disk::geometry::Geometry;
use super::disk::{FileBlock, Flaw, Ino};
use super::volume::Volume;
use super::{inodes, map};
use crate::allocator::Run;
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};
use crate::fs::Kind;
use layout::{BlockType, CHECKSUM_V1, CRC32C, Header, Incompat, Sequence, Superblock};

const MIN_BLOCKS: u64 = 1024;
const USUAL_FAST_COMMIT_BLOCKS: u32 = 256;

/// The size of a new journal: 1/32 of the volume, rounded down to a power of two, and at most 128
/// MiB.
pub(super) fn default_blocks(geo: &Geometry) -> u64 {
    (1 << (geo.all.end().0 / 32).max(1).ilog2()).min((128 << 20) / geo.bytes(1)).max(MIN_BLOCKS)
}

fn damage(what: &str) -> Error {
    Error::damage("the journal", what)
}

#[derive(Clone)]
pub(super) struct Log {
    geo: Geometry,
    /// The journal file's extents, with no hole between them.
    extents: Vec<Extent>,
    superblock: Superblock,
    /// A fault in the journal superblock that does not prevent a replay. It is corrected in memory.
    blemish: Option<Flaw>,
}

/// The journal, if the volume has one inside it.
pub(super) fn read_log(vol: &Volume) -> Result<Option<Log>> {
    let Some(mut log) = locate_log(vol)? else { return Ok(None) };
    vol.cache.read_data(log.offset(FileBlock(0)), log.superblock.as_mut_bytes())?;
    log.blemish = log.correct_superblock();
    log.validate()?;
    Ok(Some(log))
}

/// Locates the journal, and gives it a new, empty superblock in memory.
pub(super) fn locate_log(vol: &Volume) -> Result<Option<Log>> {
    let ino = Ino(vol.sb.journal_inode.get());
    if !vol.sb.has(Features::HAS_JOURNAL) || vol.sb.has_external_journal() {
        return match vol.sb.has(Features::HAS_JOURNAL | Features::NEEDS_RECOVERY) {
            true => Err(Error::Unsupported(
                "the volume's external journal needs recovery; run e2fsck first".into(),
            )),
            false => Ok(None),
        };
    }
    let inode = inodes::load(vol, ino)?;
    let walk = map::walk(vol, &inode)?;
    let whole = walk.extents.last().is_some_and(|last| last.end().0 == walk.data_blocks);
    let len = walk.data_blocks.min(vol.geo.block_of(inode.end()).0).min(i32::MAX as u64);
    if !whole || len < MIN_BLOCKS || inode.kind() != Some(Kind::File) || inode.links.get() == 0 {
        return Err(damage(
            "its inode is not a regular file of at least 1,024 blocks without holes",
        ));
    }
    let mut superblock = Superblock::new_zeroed();
    superblock.header = Header::new(BlockType::Superblock, Sequence(0));
    superblock.uuid = vol.geo.uuid;
    superblock.block_size.set(vol.geo.block_size as u32);
    superblock.len.set(len as u32);
    (superblock.first, superblock.sequence, superblock.users) = (1.into(), 1.into(), 1.into());
    Ok(Some(Log { geo: vol.geo, extents: walk.extents, superblock, blemish: None }))
}

impl Log {
    fn features(&self) -> Incompat {
        Incompat::from_bits_retain(self.superblock.incompat.get())
    }

    fn sequence(&self) -> Sequence {
        Sequence(self.superblock.sequence.get())
    }

    /// The checksum seed, if the journal's blocks have checksums.
    fn seed(&self) -> Option<Crc> {
        let checksummed = self.features().intersects(Incompat::CHECKSUM_V2 | Incompat::CHECKSUM_V3);
        checksummed.then(|| Crc::START.feed(&self.superblock.uuid))
    }

    fn checksum_is_right(&self) -> bool {
        self.seed().is_none() || self.superblock.right_checksum() == self.superblock.checksum.get()
    }

    /// Corrects, in memory, the fields that are invalid for an internal journal.
    fn correct_superblock(&mut self) -> Option<Flaw> {
        let is_checksummed = self.seed().is_some();
        let sb = &mut self.superblock;
        if sb.header.kind() == Some(BlockType::OldSuperblock) {
            let is_blank = [sb.compat, sb.incompat, sb.read_only_compat, sb.users] == [0; 4];
            sb.make_old();
            (!is_blank).then_some("its version 1 superblock has version 2 fields set")
        } else if sb.users.get() > 1 && !is_checksummed {
            sb.users.set(1);
            Some("s_nr_users says that several volumes share it")
        } else {
            None
        }
    }

    fn validate(&self) -> Result<()> {
        let sb = &self.superblock;
        let features = self.features();
        let checksums_clash = features.contains(Incompat::CHECKSUM_V2 | Incompat::CHECKSUM_V3)
            || self.seed().is_some()
                && (sb.compat.get() & CHECKSUM_V1 != 0 || sb.checksum_type != CRC32C);
        if !matches!(sb.header.kind(), Some(BlockType::OldSuperblock | BlockType::Superblock)) {
            return Err(damage("its superblock is missing"));
        } else if !self.checksum_is_right() {
            return Err(damage("the checksum of its superblock is wrong"));
        } else if !Incompat::all().contains(features) || sb.read_only_compat != 0 || checksums_clash
        {
            return Err(damage("its superblock has unknown or conflicting features"));
        }
        let ring = self.ring();
        let start = FileBlock(sb.start.get().into());
        let least = if features.contains(Incompat::FAST_COMMIT) { MIN_BLOCKS } else { 0 };
        let sound = sb.block_size.get() as usize == self.geo.block_size
            && self.extents.last().is_some_and(|last| last.end().0 >= sb.len.get().into())
            && ring.start.0 > 0
            && ring.start + MIN_BLOCKS / 2 <= ring.end
            && ring.end.0 >= least
            && (start.0 == 0 || ring.contains(&start));
        if sound {
            Ok(())
        } else {
            Err(damage("its superblock has an invalid block size, length or start"))
        }
    }

    /// The blocks that hold transactions. Fast commits have their own after these.
    fn ring(&self) -> std::ops::Range<FileBlock> {
        let sb = &self.superblock;
        let fast = match sb.fast_commit_blocks.get() {
            _ if !self.features().contains(Incompat::FAST_COMMIT) => 0,
            0 => USUAL_FAST_COMMIT_BLOCKS,
            count => count,
        };
        FileBlock(sb.first.get().into())..FileBlock(sb.len.get().saturating_sub(fast).into())
    }

    fn offset(&self, at: FileBlock) -> ByteOffset {
        let extent = self.extents[self.extents.partition_point(|extent| extent.first <= at) - 1];
        self.geo.offset(extent.run.start + (at - extent.first))
    }

    pub fn runs(&self) -> Vec<Run> {
        self.extents.iter().map(|extent| extent.run).collect()
    }

    pub fn is_started(&self) -> bool {
        self.superblock.start != 0
    }

    /// Whether Linux aborted this journal after an error (`s_errno`).
    pub fn records_an_error(&self) -> bool {
        self.superblock.errno != 0
    }

    /// The fault that [`Log::store`] would correct, apart from a recorded error.
    pub fn blemish(&self) -> Option<Flaw> {
        self.blemish
    }

    /// How many blocks one transaction can hold, besides its descriptors and commit.
    pub fn capacity(&self) -> usize {
        let len = (self.ring().end - self.ring().start) as usize;
        len - len / 32 - 4
    }

    /// Clears `s_errno`, writes the journal superblock, and waits until it is on disk.
    pub fn store(&mut self, device: &dyn Device) -> Result<()> {
        self.superblock.errno.set(0);
        self.write_superblock(device)
    }

    fn encode_superblock(&self) -> Superblock {
        let mut superblock = self.superblock.clone();
        if self.seed().is_some() {
            superblock.checksum.set(superblock.right_checksum());
        }
        superblock
    }

    fn write_superblock(&self, device: &dyn Device) -> Result<()> {
        let written = device
            .write_at(self.offset(FileBlock(0)), self.encode_superblock().as_bytes())
            .and_then(|()| device.barrier());
        written.map_err(|error| Error::io("cannot write the journal", error))
    }

    /// Marks the log as empty. An unfinished transaction may have the number `last`, so that number
    /// is not used again.
    fn mark_empty(&mut self, device: &dyn Device, last: Sequence) -> Result<()> {
        self.superblock.sequence.set(last.next().0);
        self.superblock.start.set(0);
        self.write_superblock(device)
    }

    /// Marks the log as empty, once all its transactions are checkpointed.
    pub fn close(&mut self, device: &dyn Device) -> Result<()> {
        self.mark_empty(device, self.sequence())
    }

    /// Zeroes the whole journal, so that no old block can be mistaken for a new one.
    pub fn format(&mut self, device: &dyn Device) -> Result<()> {
        for Extent { run, .. } in &self.extents {
            let zeroed = device.zero(self.geo.offset(run.start), self.geo.bytes(run.len));
            zeroed.map_err(|error| Error::io("cannot write the journal", error))?;
        }
        self.store(device)
    }
}
