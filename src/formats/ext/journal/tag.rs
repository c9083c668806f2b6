//! The tags of a descriptor block, which say where the blocks after it belong.

use super::{HEADER_SIZE, Incompat, Log, Sequence, be32};
use crate::allocator::Cluster;
use crate::formats::ext::disk::put;

const ESCAPED: u16 = 1;
const SAME_UUID: u16 = 2;
const LAST: u16 = 8;
const UUID_SIZE: usize = 16;

#[derive(Clone, Copy)]
pub struct Tag {
    pub target: Cluster,
    /// The block starts with the journal's magic number, which the log holds as zeros.
    pub escaped: bool,
    pub checksum: u32,
}

impl Log {
    fn is_v3(&self) -> bool {
        self.features().contains(Incompat::CHECKSUM_V3)
    }

    pub(super) fn is_wide(&self) -> bool {
        self.features().contains(Incompat::WIDE)
    }

    fn tag_size(&self) -> usize {
        let v2 = self.features().contains(Incompat::CHECKSUM_V2);
        if self.is_v3() { 16 } else { 8 + 4 * usize::from(self.is_wide()) + 2 * usize::from(v2) }
    }

    /// Where the content of a descriptor or revoke block ends, and its checksum starts.
    pub(super) fn content_end(&self) -> usize {
        self.geo.block_size - if self.seed().is_some() { 4 } else { 0 }
    }

    pub(super) fn tags_per_block(&self) -> usize {
        (self.content_end() - HEADER_SIZE - UUID_SIZE) / self.tag_size()
    }

    /// The checksum that belongs at `at` of a descriptor, revoke or commit block.
    pub(super) fn block_checksum(&self, block: &[u8], at: usize) -> Option<u32> {
        self.seed().map(|seed| seed.feed_around(block, at, 4).0)
    }

    pub(super) fn data_checksum(&self, sequence: Sequence, data: &[u8]) -> u32 {
        let checksum =
            self.seed().map_or(0, |seed| seed.feed(&sequence.0.to_be_bytes()).feed(data).0);
        if self.is_v3() { checksum } else { checksum & 0xffff }
    }

    pub(super) fn parse_tags(&self, block: &[u8]) -> Vec<Tag> {
        let (mut tags, mut at) = (Vec::new(), HEADER_SIZE);
        while let Some(raw) = block[..self.content_end()].get(at..at + self.tag_size()) {
            let (flags, high) =
                (be32(raw, 4) as u16, if self.is_wide() { be32(raw, 8) } else { 0 });
            tags.push(Tag {
                target: Cluster(u64::from(high) << 32 | u64::from(be32(raw, 0))),
                escaped: flags & ESCAPED != 0,
                checksum: if self.is_v3() { be32(raw, 12) } else { be32(raw, 4) >> 16 },
            });
            at += raw.len() + if flags & SAME_UUID == 0 { UUID_SIZE } else { 0 };
            if flags & LAST != 0 {
                break;
            }
        }
        tags
    }

    /// Fills a descriptor block. We write version 3 checksums or none.
    pub(super) fn write_tags(&self, block: &mut [u8], tags: &[Tag]) {
        let mut at = HEADER_SIZE;
        for (i, tag) in tags.iter().enumerate() {
            let when = |holds, flag| if holds { flag } else { 0 };
            let flags = when(tag.escaped, ESCAPED)
                | when(i > 0, SAME_UUID)
                | when(i + 1 == tags.len(), LAST);
            let words =
                [tag.target.0 as u32, flags.into(), (tag.target.0 >> 32) as u32, tag.checksum];
            put(block, at, &words.map(u32::to_be_bytes).as_flattened()[..self.tag_size()]);
            at += self.tag_size();
            if i == 0 {
                put(block, at, &self.superblock[super::UUID]);
                at += UUID_SIZE;
            }
        }
        if let Some(checksum) = self.block_checksum(block, self.content_end()) {
            put(block, self.content_end(), &checksum.to_be_bytes());
        }
    }
}
