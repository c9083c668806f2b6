//! The short entry of a node, as the shared driver sees it.

use zerocopy::IntoBytes;

use super::dir::slots::read_slot;
use super::disk::entry::Entry;
use super::volume::{Fat, Volume};
use crate::allocator::Cluster;
use crate::cache::Phase;
use crate::device::ByteOffset;
use crate::error::Result;
use crate::formats::fat_shared::chain::Allocation;
use crate::formats::fat_shared::codec::{Entries, NodeEntry};
use crate::formats::fat_shared::node::{Attributes, EntryTimes};
use crate::formats::fat_shared::time::Stamp;
use crate::fs::Timestamp;

impl Volume {
    pub fn first(&self, entry: &Entry) -> Cluster {
        entry.first(self.geometry.width)
    }
}

impl Entries<Fat> for Volume {
    fn new_entry(&self, attributes: Attributes) -> Entry {
        Entry::new(attributes.bits(), self.format.zone.encode(self.options.clock.now()))
    }

    fn read_entry(&self, at: ByteOffset) -> Result<Option<Entry>> {
        Ok(Some(read_slot(&self.cache, at)?).filter(Entry::is_node))
    }

    fn write_entry(&self, at: ByteOffset, _old: &Entry, new: Entry) -> Result<Entry> {
        self.cache.amend(at, new.as_bytes(), Phase::Inode).map(|()| new)
    }

    fn allocation(&self, entry: &Entry) -> Allocation {
        Allocation { first: self.first(entry), size: entry.size(), is_contiguous: false }
    }

    fn set_allocation(&self, entry: &mut Entry, Allocation { first, size, .. }: Allocation) {
        entry.set_first(self.geometry.width, if size == 0 { Cluster(0) } else { first });
        if !entry.is_dir() {
            entry.size.set(size as u32);
        }
    }

    fn times(&self, entry: &Entry) -> EntryTimes {
        let zone = &self.format.zone;
        let if_set = |stamp: Stamp, centis| (stamp.date != 0).then(|| zone.decode(stamp, centis));
        EntryTimes {
            modified: zone.decode(entry.modified, 0),
            accessed: if_set(Stamp { time: 0.into(), date: entry.access_date }, 0),
            birth: if_set(entry.birth, entry.birth_centis),
        }
    }

    fn set_modified(&self, entry: &mut Entry, time: Timestamp) {
        entry.modified = self.format.zone.encode(time).0;
    }

    fn set_accessed(&self, entry: &mut Entry, time: Timestamp) {
        entry.access_date = self.format.zone.encode(time).0.date;
    }

    fn is_executable(&self, entry: &Entry) -> bool {
        !self.options.fallbacks.show_exec || entry.is_program()
    }
}
