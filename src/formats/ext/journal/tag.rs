//! The tags of a descriptor block, which say where the blocks after it belong.

use zerocopy::IntoBytes;

use super::Log;
use super::layout::{self, Header, Incompat, RawTag, Sequence};
use crate::allocator::Cluster;
use crate::formats::ext::disk::checksum::Crc;
use crate::formats::ext::disk::put;

const ESCAPED: u16 = 1;
const SAME_UUID: u16 = 2;
const LAST: u16 = 8;
const HEADER_SIZE: usize = size_of::<Header>();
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

    /// The offset at which the content of a descriptor or revoke block ends, and its checksum
    /// starts.
    pub(super) fn content_end(&self) -> usize {
        self.geo.block_size - if self.seed().is_some() { 4 } else { 0 }
    }

    pub(super) fn tags_per_block(&self) -> usize {
        (self.content_end() - HEADER_SIZE - UUID_SIZE) / self.tag_size()
    }

    /// Whether a descriptor, revoke or commit block has the right checksum at `at`.
    pub(super) fn block_checksum_is_right(&self, block: &[u8], at: usize) -> bool {
        let right = |seed: Crc| seed.feed_around(block, at, 4).0.to_be_bytes();
        self.seed().is_none_or(|seed| block[at..].starts_with(&right(seed)))
    }

    pub(super) fn set_block_checksum(&self, block: &mut [u8], at: usize) {
        if let Some(seed) = self.seed() {
            put(block, at, &seed.feed_around(block, at, 4).0.to_be_bytes());
        }
    }

    pub(super) fn data_checksum(&self, sequence: Sequence, data: &[u8]) -> u32 {
        let checksum =
            self.seed().map_or(0, |seed| seed.feed(&sequence.0.to_be_bytes()).feed(data).0);
        if self.is_v3() { checksum } else { checksum & 0xffff }
    }

    pub(super) fn parse_tags(&self, block: &[u8]) -> Vec<Tag> {
        let mut tags = Vec::new();
        let mut at = HEADER_SIZE;
        while let Some(bytes) = block[..self.content_end()].get(at..at + self.tag_size()) {
            let raw: RawTag = layout::read(bytes);
            let flags = raw.flags.get();
            let high = if self.is_wide() { raw.target_high.get() } else { 0 };
            tags.push(Tag {
                target: Cluster(u64::from(high) << 32 | u64::from(raw.target_low.get())),
                escaped: flags & ESCAPED != 0,
                checksum: if self.is_v3() {
                    raw.checksum_v3.get()
                } else {
                    raw.checksum_v2.get().into()
                },
            });
            at += bytes.len() + if flags & SAME_UUID == 0 { UUID_SIZE } else { 0 };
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
            let raw = RawTag {
                target_low: (tag.target.0 as u32).into(),
                checksum_v2: 0.into(),
                flags: flags.into(),
                target_high: ((tag.target.0 >> 32) as u32).into(),
                checksum_v3: tag.checksum.into(),
            };
            put(block, at, &raw.as_bytes()[..self.tag_size()]);
            at += self.tag_size();
            if i == 0 {
                put(block, at, &self.superblock.uuid);
                at += UUID_SIZE;
            }
        }
        self.set_block_checksum(block, self.content_end());
    }
}
