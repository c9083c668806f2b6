//! Writing transactions, in ordered mode.
//!
//! Each is checkpointed as soon as it commits, so the log never holds two and needs no revoke
//! records. That takes four sweeps: data and log, commit, checkpoint, and the journal's superblock.

use super::replay::{COMMIT_CHECKSUM, COMMIT_TIME};
use super::tag::Tag;
use super::{BlockType, CHECKSUM_V1, Field, Incompat, Log, MAGIC, Sequence, new_block};
use crate::allocator::Cluster;
use crate::cache::{Journal, Request, Unit};
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::{FileBlock, put};
use crate::fs::Clock;

const CRC32C: u32 = 4;

pub struct Writer {
    log: Log,
    clock: Clock,
}

impl Log {
    /// The journal must be empty. It takes on the features that suit the volume, as it does when
    /// the kernel mounts it.
    pub fn into_writer(mut self, geo: &Geometry, clock: Clock) -> Writer {
        let mut features = self.features() & (Incompat::REVOKE | Incompat::FAST_COMMIT);
        features.set(Incompat::WIDE, geo.has(Features::_64BIT));
        features.set(Incompat::CHECKSUM_V3, geo.seed.is_some());
        let compat = self.get(Field::Compat) & !CHECKSUM_V1;
        if self.get(Field::Type) == BlockType::OldSuperblock as u32 {
            self.superblock[Field::Compat as usize..].fill(0);
            self.set(Field::Type, BlockType::Superblock as u32);
            self.set(Field::Users, 1);
        }
        self.set(Field::Compat, compat);
        self.set(Field::Incompat, features.bits());
        if geo.seed.is_some() {
            self.set(Field::ChecksumType, CRC32C << 24);
        }
        self.set(Field::Sequence, Sequence(self.get(Field::Sequence)).next().0);
        Writer { log: self, clock }
    }

    fn superblock_request(&self) -> Request {
        Request { at: self.offset(FileBlock(0)), bytes: self.superblock[..].into() }
    }
}

impl Writer {
    fn transaction(&mut self, mut first: Vec<Request>, metadata: &[Request]) -> [Vec<Request>; 4] {
        let log = &mut self.log;
        let (size, sequence, mut head) =
            (log.geo.block_size, Sequence(log.get(Field::Sequence)), log.ring().start);
        if !log.is_started() {
            log.set(Field::Start, head.0 as u32);
            first.push(log.superblock_request());
        }
        let mut append = |bytes: Unit| {
            first.push(Request { at: log.offset(head), bytes });
            head = head + 1;
        };
        for part in metadata.chunks(log.tags_per_block()) {
            let (tags, blocks): (Vec<_>, Vec<_>) =
                part.iter().map(|request| logged(log, sequence, request)).unzip();
            let mut descriptor = new_block(size, BlockType::Descriptor, sequence);
            log.write_tags(&mut descriptor, &tags);
            append(descriptor.into());
            blocks.into_iter().for_each(&mut append);
        }
        // With its block zeroed beforehand, the commit changes one sector and cannot be torn.
        append(vec![0; size].into());
        let mut commit = new_block(size, BlockType::Commit, sequence);
        put(&mut commit, COMMIT_TIME, &self.clock.now().secs.to_be_bytes());
        if let Some(checksum) = log.block_checksum(&commit, COMMIT_CHECKSUM) {
            put(&mut commit, COMMIT_CHECKSUM, &checksum.to_be_bytes());
        }
        let commit = Request { at: log.offset(FileBlock(head.0 - 1)), bytes: commit.into() };
        log.set(Field::Sequence, sequence.next().0);
        [first, vec![commit], metadata.to_vec(), vec![log.superblock_request()]]
    }
}

/// A block as the log holds it.
fn logged(log: &Log, sequence: Sequence, request: &Request) -> (Tag, Unit) {
    let escaped = request.bytes.starts_with(&MAGIC.to_be_bytes());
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
        // Commits come early enough that a batch fits. Should one not, parts are the best left.
        let parts = metadata.chunks(self.log.capacity());
        if parts.len() > 1 {
            log::warn!(
                "a change of {} blocks outgrew the journal, and is not atomic",
                metadata.len()
            );
        }
        parts.flat_map(|part| self.transaction(std::mem::take(&mut data), part)).collect()
    }

    fn close(&mut self) -> Request {
        self.log.set(Field::Start, 0);
        self.log.superblock_request()
    }
}
