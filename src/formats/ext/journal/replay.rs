//! Replaying the transactions that a journal holds.

use std::collections::BTreeMap;

use super::Log;
use super::fast_commit::{Parser, Record};
use super::layout::{
    self, BlockType, CHECKSUM_V1, Commit, Header, Incompat, MAGIC, Revoke, Sequence,
};
use super::tag::Tag;
use crate::allocator::Cluster;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::superblock::{self, Superblock};
use crate::formats::ext::disk::{FileBlock, Flaw, put};

static CRC32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);

/// The blocks that a replay would write.
pub struct Pending {
    /// For each block, the place of its newest copy that is not revoked.
    blocks: BTreeMap<Cluster, (FileBlock, Tag)>,
    /// The reason why part of the committed transactions cannot be replayed.
    pub flaw: Option<Flaw>,
    next: Sequence,
    fast_commits: Vec<Record>,
}

/// A transaction whose commit block has not been seen yet.
#[derive(Default)]
struct Open {
    blocks: Vec<(FileBlock, Tag)>,
    revoked: Vec<Cluster>,
    /// Torn or stale blocks are normal here. They are damage only if a commit follows.
    flaw: Option<Flaw>,
    bad_data: Option<Flaw>,
}

impl Log {
    fn read(&self, device: &dyn Device, at: FileBlock, block: &mut [u8]) -> Result<()> {
        device
            .read_at(self.offset(at), block)
            .map_err(|error| Error::io("cannot read the journal", error))
    }

    pub fn scan(&self, device: &dyn Device) -> Result<Pending> {
        let ring = self.ring();
        let start = u64::from(self.superblock.start.get());
        let mut places = (start..ring.end.0).chain(ring.start.0..start).map(FileBlock);
        let (blocks, fast_commits) = Default::default();
        let mut pending = Pending { blocks, flaw: None, next: self.sequence(), fast_commits };
        let mut open = Open::default();
        let mut digest = CRC32.digest();
        let mut last_time = 0;
        let (mut block, mut data) = (vec![0; self.geo.block_size], vec![0; self.geo.block_size]);
        let summed = self.superblock.compat.get() & CHECKSUM_V1 != 0;
        while let Some(at) = places.next() {
            self.read(device, at, &mut block)?;
            let header: Header = layout::read(&block);
            if header.sequence() != pending.next {
                break;
            }
            let is = |kind| header.kind() == Some(kind);
            let checksum_at =
                if is(BlockType::Commit) { Commit::CHECKSUM_AT } else { self.content_end() };
            if !self.block_checksum_is_right(&block, checksum_at) {
                open.flaw = Some("the checksum of a transaction is wrong");
            }
            if is(BlockType::Descriptor) {
                summed.then(|| digest.update(&block));
                for (tag, at) in self.parse_tags(&block).into_iter().zip(&mut places) {
                    self.read(device, at, &mut data)?;
                    summed.then(|| digest.update(&data));
                    if self.seed().is_some()
                        && self.data_checksum(pending.next, &data) != tag.checksum
                    {
                        open.bad_data = Some("the checksum of a logged block is wrong");
                    } else {
                        open.blocks.push((at, tag));
                    }
                }
            } else if is(BlockType::Revoke) {
                match self.parse_revoked(&block) {
                    Some(revoked) => open.revoked.extend(revoked),
                    None => open.flaw = Some("a revoke record is malformed"),
                }
            } else if is(BlockType::Commit) {
                let sum = std::mem::replace(&mut digest, CRC32.digest()).finalize();
                let commit: Commit = layout::read(&block);
                if summed && commit.checksum_type != 0 && sum != commit.checksum.get() {
                    open.flaw = Some("the checksum of a transaction is wrong");
                }
                let time = commit.seconds.get();
                if open.flaw.is_some() {
                    // A commit with an older time is a leftover in a journal that was never zeroed.
                    // An asynchronous commit may have reached the disk before its blocks. Neither
                    // is damage.
                    let expected =
                        time < last_time || self.features().contains(Incompat::ASYNC_COMMIT);
                    pending.flaw = pending.flaw.or(open.flaw.filter(|_| !expected));
                    break;
                }
                last_time = time;
                pending.commit(std::mem::take(&mut open));
            } else {
                break;
            }
        }
        let end =
            self.volume_end(device, &pending)?.min(Cluster(device.size() / self.geo.bytes(1)));
        // Blocks past the end of a truncated image are not the journal's fault.
        if !pending.blocks.split_off(&end).is_empty() && end >= self.geo.all.end() {
            pending.flaw =
                pending.flaw.or(Some("a logged block's destination is outside the volume"));
        }
        pending.fast_commits = self.read_fast_commits(device, pending.next)?;
        Ok(pending)
    }

    /// The end of the volume after the replay. It may have grown while it was mounted.
    fn volume_end(&self, device: &dyn Device, pending: &Pending) -> Result<Cluster> {
        let size = self.geo.bytes(1);
        let end = self.geo.all.end();
        let Some((at, _)) = pending.blocks.get(&Cluster(superblock::LOCATION / size)) else {
            return Ok(end);
        };
        let mut block = vec![0; self.geo.block_size];
        self.read(device, *at, &mut block)?;
        let logged: Superblock = layout::read(&block[(superblock::LOCATION % size) as usize..]);
        Ok(Geometry::new(&logged).map_or(end, |geo| geo.all.end().max(end)))
    }

    fn parse_revoked(&self, block: &[u8]) -> Option<Vec<Cluster>> {
        let end = layout::read::<Revoke>(block).end.get() as usize;
        let records = block[..self.content_end()].get(size_of::<Revoke>()..end)?;
        let number = |record: &[u8]| {
            Cluster(record.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
        };
        Some(records.chunks_exact(if self.is_wide() { 8 } else { 4 }).map(number).collect())
    }

    fn read_fast_commits(&self, device: &dyn Device, sequence: Sequence) -> Result<Vec<Record>> {
        let (mut parser, mut block) = (Parser::new(sequence), vec![0; self.geo.block_size]);
        for at in self.ring().end.0 + 1..self.superblock.len.get().into() {
            self.read(device, FileBlock(at), &mut block)?;
            if !parser.feed(&block)? {
                break;
            }
        }
        Ok(parser.finish())
    }

    /// Writes the logged blocks to their final locations, and returns the fast commits. If there
    /// are none, the journal is marked empty. Otherwise it keeps them until a transaction
    /// supersedes them.
    pub fn replay(&mut self, device: &dyn Device, pending: Pending) -> Result<Vec<Record>> {
        let failed = |error| Error::io("cannot replay the journal", error);
        let mut data = vec![0; self.geo.block_size];
        for (target, (at, tag)) in &pending.blocks {
            self.read(device, *at, &mut data)?;
            if tag.escaped {
                put(&mut data, 0, &MAGIC);
            }
            device.write_at(self.geo.offset(*target), &data).map_err(failed)?;
        }
        device.barrier().map_err(failed)?;
        if pending.fast_commits.is_empty() {
            self.mark_empty(device, pending.next)?;
        } else {
            self.superblock.sequence.set(pending.next.0);
            self.superblock.start = self.superblock.first;
            self.write_superblock(device)?;
        }
        Ok(pending.fast_commits)
    }
}

impl Pending {
    fn commit(&mut self, open: Open) {
        self.blocks.extend(open.blocks.into_iter().map(|(at, tag)| (tag.target, (at, tag))));
        // A revoke cancels the copies of its own and earlier transactions, but no later one.
        for block in open.revoked {
            self.blocks.remove(&block);
        }
        self.flaw = self.flaw.or(open.bad_data);
        self.next = self.next.next();
    }
}
