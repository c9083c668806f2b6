//! Writing transactions, in ordered mode.
//!
//! Each transaction is checkpointed as soon as it commits, so the log never holds two and needs no
//! revoke records. It is written in four steps, with barriers between them: the data and the log,
//! the commit block, the checkpoint, and the journal superblock.

use zerocopy::{FromZeros, IntoBytes};

use super::Log;
use super::layout::{
    BlockType, CHECKSUM_V1, CRC32C, Commit, Header, Incompat, MAGIC, Sequence, block_of,
};
use super::tag::Tag;
use crate::allocator::Cluster;
use crate::cache::{Journal, Request, Unit};
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::fs::Clock;

pub struct Writer {
    log: Log,
    clock: Clock,
}

impl Log {
    /// Starts writing to an empty journal. One sequence number is skipped, because an unfinished
    /// transaction may have it.
    pub fn into_writer(mut self, geo: &Geometry, clock: Clock) -> Writer {
        self.superblock.sequence.set(self.sequence().next().0);
        self.into_continuing_writer(geo, clock)
    }

    /// Starts writing to a journal that holds no full transaction. The first new one has the
    /// sequence number of the fast commits, and so supersedes them when it commits.
    ///
    /// The journal takes on the features that suit the volume, as when the kernel mounts it.
    pub fn into_continuing_writer(mut self, geo: &Geometry, clock: Clock) -> Writer {
        let mut features = self.features() & (Incompat::REVOKE | Incompat::FAST_COMMIT);
        features.set(Incompat::WIDE, geo.has(Features::_64BIT));
        features.set(Incompat::CHECKSUM_V3, geo.seed.is_some());
        let sb = &mut self.superblock;
        if sb.header.kind() == Some(BlockType::OldSuperblock) {
            sb.header = Header::new(BlockType::Superblock, Sequence(0));
            sb.users.set(1);
        }
        sb.compat &= !CHECKSUM_V1;
        sb.incompat.set(features.bits());
        if geo.seed.is_some() {
            sb.checksum_type = CRC32C;
        }
        sb.start.set(0);
        Writer { log: self, clock }
    }

    fn superblock_request(&self) -> Request {
        Request { at: self.offset(FileBlock(0)), bytes: self.encode_superblock().as_bytes().into() }
    }
}

impl Writer {
    fn transaction(&mut self, mut first: Vec<Request>, metadata: &[Request]) -> [Vec<Request>; 4] {
        let log = &mut self.log;
        let size = log.geo.block_size;
        let sequence = log.sequence();
        let mut head = log.ring().start;
        if !log.is_started() {
            log.superblock.start.set(head.0 as u32);
            first.push(log.superblock_request());
        }
        let mut append = |bytes: Unit| {
            first.push(Request { at: log.offset(head), bytes });
            head = head + 1;
        };
        for part in metadata.chunks(log.tags_per_block()) {
            let (tags, blocks): (Vec<_>, Vec<_>) =
                part.iter().map(|request| logged(log, sequence, request)).unzip();
            let mut descriptor = block_of(size, &Header::new(BlockType::Descriptor, sequence));
            log.write_tags(&mut descriptor, &tags);
            append(descriptor.into());
            blocks.into_iter().for_each(&mut append);
        }
        // With its block zeroed beforehand, the commit changes one sector and cannot be torn.
        append(vec![0; size].into());
        let mut commit = Commit::new_zeroed();
        commit.header = Header::new(BlockType::Commit, sequence);
        commit.seconds.set(self.clock.now().secs as u64);
        let mut commit = block_of(size, &commit);
        log.set_block_checksum(&mut commit, Commit::CHECKSUM_AT);
        let commit = Request { at: log.offset(FileBlock(head.0 - 1)), bytes: commit.into() };
        log.superblock.sequence.set(sequence.next().0);
        [first, vec![commit], metadata.to_vec(), vec![log.superblock_request()]]
    }
}

/// A block as the log holds it.
fn logged(log: &Log, sequence: Sequence, request: &Request) -> (Tag, Unit) {
    let escaped = request.bytes.starts_with(&MAGIC);
    let bytes = if escaped {
        [&[0; 4], &request.bytes[4..]].concat().into()
    } else {
        request.bytes.clone()
    };
    let target = Cluster(request.at / log.geo.bytes(1));
    (Tag { target, escaped, checksum: log.data_checksum(sequence, &bytes) }, bytes)
}

impl Journal for Writer {
    fn plan(&mut self, mut data: Vec<Request>, metadata: Vec<Request>) -> Vec<Vec<Request>> {
        // Batches are closed early enough to fit in the journal. If one does not, it is split into
        // several transactions.
        let parts = metadata.chunks(self.log.capacity());
        if parts.len() > 1 {
            log::warn!(
                "a change of {} blocks is too large for the journal, and is written in several transactions",
                metadata.len()
            );
        }
        parts.flat_map(|part| self.transaction(std::mem::take(&mut data), part)).collect()
    }

    fn close(&mut self) -> Request {
        self.log.superblock.start.set(0);
        self.log.superblock_request()
    }
}
