//! The File and Stream Extension entries of a node, as the shared driver sees them.

use zerocopy::{FromZeros, IntoBytes, transmute};

use super::disk::entry::{Allocation, Entry, FileEntry, Head, UtcOffset};
use super::disk::set::{self, Set};
use super::volume::{Exfat, Volume};
use crate::cache::Phase;
use crate::device::{ByteOffset, SECTOR};
use crate::error::{Errno, Error, Result};
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::codec::{Entries, Layout};
use crate::formats::fat_shared::ids::EntryPlace;
use crate::formats::fat_shared::node::{Attributes, EntryTimes, Node};
use crate::fs::Timestamp;

/// Whether a head that starts at `at` lies in two sectors, so that a power cut can store its Stream
/// Extension entry without its checksum. We make no such heads, but other drivers do.
pub fn can_tear(at: ByteOffset) -> bool {
    (at + SLOT).is_multiple_of(SECTOR as u64)
}

impl Entries<Exfat> for Volume {
    fn new_entry(&self, attributes: Attributes) -> Head {
        Head::new(attributes, self.options.clock.now().into())
    }

    fn read_entry(&self, at: ByteOffset) -> Result<Option<Head>> {
        let mut pair = [Entry::new_zeroed(); set::HEAD_SLOTS];
        self.read_entries(at, &mut pair)?;
        Ok(Some(transmute!(pair)).filter(Head::is_node))
    }

    fn write_entry(&self, at: ByteOffset, old: &Head, new: Head) -> Result<Head> {
        let mut set = self.trusted_set(at, old)?;
        set.set_head(new);
        self.write_head(at, &set.head(), |at, bytes| self.cache.amend(at, bytes, Phase::Inode))?;
        Ok(set.head())
    }

    fn ensure_trusted(&self, node: &Node<Exfat>) -> Result<()> {
        match node.place {
            EntryPlace::At(at) => self.trusted_set(at, &node.entry).map(drop),
            _ => Ok(()),
        }
    }

    fn allocation(&self, head: &Head) -> Allocation {
        head.allocation()
    }

    fn set_allocation(&self, head: &mut Head, allocation: Allocation) {
        head.set_allocation(allocation);
    }

    fn times(&self, head: &Head) -> EntryTimes {
        let FileEntry { modified, accessed, birth, .. } = head.file;
        let file = &head.file;
        let decode =
            |offset: UtcOffset, stamp, centis| offset.decode(stamp, centis, &self.format.zone);
        EntryTimes {
            modified: decode(file.modified_zone, modified, file.modified_centis),
            accessed: (accessed.date != 0).then(|| decode(file.accessed_zone, accessed, 0)),
            birth: (birth.date != 0).then(|| decode(file.birth_zone, birth, file.birth_centis)),
        }
    }

    fn set_modified(&self, head: &mut Head, time: Timestamp) {
        head.set_modified(time.into());
    }

    fn set_accessed(&self, head: &mut Head, time: Timestamp) {
        head.set_accessed(time.into());
    }
}

impl Volume {
    /// The position of the slot after the one at `at`, in a directory that has been read.
    fn after(&self, at: ByteOffset) -> Result<ByteOffset> {
        Ok(self.format.tree.read().after(&self.geometry, at).ok_or(Errno::STALE)?)
    }

    fn read_entries(&self, mut at: ByteOffset, mut entries: &mut [Entry]) -> Result<()> {
        loop {
            let len = (((self.geometry.unit_end(at) - at) / SLOT) as usize).min(entries.len());
            let (now, rest) = entries.split_at_mut(len);
            self.cache.read(at, now.as_mut_bytes())?;
            if rest.is_empty() {
                return Ok(());
            }
            (at, entries) = (self.after(at + (len as u64 - 1) * SLOT)?, rest);
        }
    }

    /// The whole set of a node that is about to change. As on Linux, a set with a wrong checksum
    /// can be read, but its clusters are neither freed nor written.
    pub fn trusted_set(&self, at: ByteOffset, head: &Head) -> Result<Set> {
        let mut entries = vec![Entry::new_zeroed(); usize::from(head.file.secondaries) + 1];
        let trusted = match self.read_entries(at, &mut entries) {
            Err(error) if error.is(Errno::STALE) => false,
            read => read.map(|()| {
                set::has_valid_checksum(&entries) || can_tear(at) && self.health.unclean
            })?,
        };
        let set = Set::parse(&entries).filter(|_| trusted);
        set.ok_or_else(|| {
            Error::damage(format_args!("the entry at byte {at}"), "its checksum is wrong")
        })
    }

    /// Calls `write` to store a head at `at`: once if it lies in one sector, and otherwise twice.
    pub fn write_head(
        &self,
        at: ByteOffset,
        head: &Head,
        write: impl Fn(ByteOffset, &[u8]) -> Result<()>,
    ) -> Result<()> {
        if !can_tear(at) {
            return write(at, head.as_bytes());
        }
        write(self.after(at)?, head.stream.as_bytes())?;
        write(at, head.file.as_bytes())
    }
}
