//! The copies of blocks that a journal still holds from earlier transactions.

use std::collections::BTreeMap;

use super::Log;
use super::layout::{self, BlockType, Header, MAGIC};
use crate::allocator::Cluster;
use crate::device::ByteOffset;
use crate::error::Result;
use crate::formats::ext::disk::{FileBlock, put};
use crate::formats::ext::volume::Volume;
use crate::fs::Search;

/// The order of transactions, without the wrapping of their numbers. Larger is later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(i64);

impl Moment {
    pub const EARLIEST: Self = Self(i64::MIN);
    /// The state of the blocks in their own places.
    pub const NOW: Self = Self(i64::MAX);
}

#[derive(Clone, Copy)]
pub struct LoggedBlock {
    pub moment: Moment,
    at: ByteOffset,
    escaped: bool,
}

impl LoggedBlock {
    pub fn read(&self, vol: &Volume) -> Result<Vec<u8>> {
        let mut bytes = vec![0; vol.geo.block_size];
        vol.cache.read_data(self.at, &mut bytes)?;
        if self.escaped {
            put(&mut bytes, 0, &MAGIC);
        }
        Ok(bytes)
    }
}

/// For each block of the volume, its copies from the oldest to the newest.
pub type History = BTreeMap<Cluster, Vec<LoggedBlock>>;

impl Log {
    /// Reads every descriptor block in the ring, whether or not its transaction was checkpointed.
    pub fn history(&self, vol: &Volume, search: &Search<'_>) -> Result<History> {
        let ring = self.ring();
        let mut history = History::new();
        let mut block = vec![0; self.geo.block_size];
        let mut data = vec![0; self.geo.block_size];
        search.progress.begin("searching the journal", ring.end - ring.start);
        for place in ring.start.0..ring.end.0 {
            search.advance(1)?;
            vol.cache.read_data(self.offset(FileBlock(place)), &mut block)?;
            let header: Header = layout::read(&block);
            if header.kind() != Some(BlockType::Descriptor) {
                continue;
            }
            let sequence = header.sequence();
            let moment = Moment(sequence.0.wrapping_sub(self.sequence().0).cast_signed().into());
            let following = (place + 1..ring.end.0).chain(ring.start.0..place);
            for (tag, place) in self.parse_tags(&block).into_iter().zip(following) {
                let at = self.offset(FileBlock(place));
                vol.cache.read_data(at, &mut data)?;
                // A later transaction has overwritten the rest of this one.
                if data.starts_with(&MAGIC) {
                    break;
                }
                // A journal that had no checksums at the time has none in its tags.
                if tag.checksum == 0
                    || self.seed().is_none()
                    || self.data_checksum(sequence, &data) == tag.checksum
                {
                    let copy = LoggedBlock { moment, at, escaped: tag.escaped };
                    history.entry(tag.target).or_default().push(copy);
                }
            }
        }
        history.values_mut().for_each(|copies| copies.sort_by_key(|copy| copy.moment));
        Ok(history)
    }
}
