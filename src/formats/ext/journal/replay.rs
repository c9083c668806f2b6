//! Replaying the transactions that a journal holds.

use std::collections::BTreeMap;

use super::tag::Tag;
use super::{BlockType, CHECKSUM_V1, Field, HEADER_SIZE, Incompat, Log, MAGIC, Sequence, be32};
use crate::allocator::Cluster;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::ext::disk::{FileBlock, Flaw, le16, le32, put};

/// Offsets in a commit block.
pub(super) const COMMIT_CHECKSUM: usize = 16;
pub(super) const COMMIT_TIME: usize = 48;

static CRC32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);

/// What a replay would write.
pub struct Pending {
    /// For each block, the place of its newest copy that is not revoked.
    blocks: BTreeMap<Cluster, (FileBlock, Tag)>,
    /// Why some of what was committed cannot be replayed.
    pub flaw: Option<Flaw>,
    next: Sequence,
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
        let (ring, start) = (self.ring(), u64::from(self.get(Field::Start)));
        let mut places = (start..ring.end.0).chain(ring.start.0..start).map(FileBlock);
        let next = Sequence(self.get(Field::Sequence));
        let mut pending = Pending { blocks: BTreeMap::new(), flaw: None, next };
        let (mut open, mut digest, mut last_time) = (Open::default(), CRC32.digest(), 0);
        let (mut block, mut data) = (vec![0; self.geo.block_size], vec![0; self.geo.block_size]);
        let summed = self.get(Field::Compat) & CHECKSUM_V1 != 0;
        while let Some(at) = places.next() {
            self.read(device, at, &mut block)?;
            if be32(&block, 0) != MAGIC || Sequence(be32(&block, 8)) != pending.next {
                break;
            }
            let is = |kind: BlockType| be32(&block, 4) == kind as u32;
            let checksum_at =
                if is(BlockType::Commit) { COMMIT_CHECKSUM } else { self.content_end() };
            if self
                .block_checksum(&block, checksum_at)
                .is_some_and(|right| right != be32(&block, checksum_at))
            {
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
                    } else if tag.target >= self.geo.all.end() {
                        open.bad_data = Some("a logged block belongs outside the volume");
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
                if summed && block[HEADER_SIZE] != 0 && sum != be32(&block, COMMIT_CHECKSUM) {
                    open.flaw = Some("the checksum of a transaction is wrong");
                }
                let time = u64::from(be32(&block, COMMIT_TIME)) << 32
                    | u64::from(be32(&block, COMMIT_TIME + 4));
                if open.flaw.is_some() {
                    // An older commit is left from a journal that was never zeroed, and an
                    // asynchronous one may have overtaken its blocks.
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
        self.require_no_fast_commit(device, pending.next)?;
        Ok(pending)
    }

    fn parse_revoked(&self, block: &[u8]) -> Option<Vec<Cluster>> {
        let records =
            block[..self.content_end()].get(HEADER_SIZE + 4..be32(block, HEADER_SIZE) as usize)?;
        let number = |record: &[u8]| {
            Cluster(record.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
        };
        Some(records.chunks_exact(if self.is_wide() { 8 } else { 4 }).map(number).collect())
    }

    fn require_no_fast_commit(&self, device: &dyn Device, next: Sequence) -> Result<()> {
        const HEAD_TAG: u16 = 9;
        let (first, mut head) = (self.ring().end + 1, [0; 12]);
        if first.0 < self.get(Field::Length).into() {
            self.read(device, first, &mut head)?;
        }
        match le16(&head, 0) == HEAD_TAG && le32(&head, 8) == next.0 {
            true => Err(Error::Unsupported(
                "the journal holds fast commits (feature fast_commit) that platterfs cannot replay; run e2fsck first".into(),
            )),
            false => Ok(()),
        }
    }

    /// Writes the blocks to their places, and then marks the journal empty.
    pub fn replay(&mut self, device: &dyn Device, pending: &Pending) -> Result<()> {
        let failed = |error| Error::io("cannot replay the journal", error);
        let mut data = vec![0; self.geo.block_size];
        // Those past the end of a truncated image have nowhere to go.
        for (target, (at, tag)) in
            pending.blocks.range(..Cluster(device.size() / self.geo.bytes(1)))
        {
            self.read(device, *at, &mut data)?;
            if tag.escaped {
                put(&mut data, 0, &MAGIC.to_be_bytes());
            }
            device.write_at(self.geo.offset(*target), &data).map_err(failed)?;
        }
        device.barrier().map_err(failed)?;
        // The next number is skipped, since an unfinished transaction may bear it.
        self.set(Field::Sequence, pending.next.next().0);
        self.set(Field::Start, 0);
        self.write_superblock(device)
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
