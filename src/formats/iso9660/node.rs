//! A file or directory, as its records describe it.

use std::ops::Range;

use super::disk::SECTOR;
use super::disk::descriptor::FIRST_SECTOR;
use super::disk::record::{Flags, Record, SELF};
use super::disk::rock_ridge::Entries;
use super::volume::{Volume, damaged_record};
use crate::device::ByteOffset;
use crate::error::Result;
use crate::fs::{Attr, Kind, NodeFlags, NodeId};

/// Enough for a file of 16 TiB.
const MAX_EXTENTS: usize = 4096;

/// The position of a node's record. It also serves as the id, so no table of nodes is needed.
#[derive(Clone, Copy)]
pub enum Place {
    /// The start of the directory, where its `.` record is.
    Directory(ByteOffset),
    /// The first record of anything else.
    Record(ByteOffset),
}

impl Place {
    pub fn id(self) -> NodeId {
        match self {
            Self::Directory(at) => NodeId((at + 1) << 1 | 1),
            Self::Record(at) => NodeId((at + 1) << 1),
        }
    }

    fn of(NodeId(id): NodeId) -> Self {
        let at = (id >> 1).saturating_sub(1);
        if id & 1 == 1 { Self::Directory(at) } else { Self::Record(at) }
    }
}

pub struct NodeRecord {
    pub id: NodeId,
    /// The offset of `record`.
    pub at: ByteOffset,
    pub record: Record,
    pub entries: Entries,
    pub kind: Kind,
    /// The byte ranges of its data, in order.
    pub extents: Vec<Range<ByteOffset>>,
}

/// The kind of a node that is not a directory.
pub fn kind_of(entries: &Entries) -> Kind {
    let kind = entries.posix.and_then(|posix| Kind::from_mode(posix.mode.get()));
    kind.filter(|kind| *kind != Kind::Directory).unwrap_or(Kind::File)
}

impl NodeRecord {
    pub fn stored_size(&self) -> u64 {
        self.extents.iter().map(|extent| extent.end - extent.start).sum()
    }

    pub fn size(&self) -> u64 {
        match (self.kind, self.entries.compression) {
            (Kind::File, Some(compression)) => compression.size.get().into(),
            (Kind::File | Kind::Directory, _) => self.stored_size(),
            (Kind::Symlink, _) => self.entries.target.len() as u64,
            _ => 0,
        }
    }
}

impl Volume {
    pub fn node(&self, id: NodeId) -> Result<NodeRecord> {
        let place = Place::of(id);
        let (Place::Directory(at) | Place::Record(at)) = place;
        let record = self.record(at)?;
        let entries = self.entries(at, &record)?;
        let (kind, extents) = match place {
            Place::Record(_) => (kind_of(&entries), self.extents(at, &record)?),
            Place::Directory(_) if record.identifier() != SELF || at < FIRST_SECTOR * SECTOR => {
                return Err(damaged_record(at, "a directory should start here"));
            }
            Place::Directory(_) => {
                let extent = at..at + u64::from(record.header.size.get());
                (Kind::Directory, Vec::from([extent]))
            }
        };
        Ok(NodeRecord { id, at, record, entries, kind, extents })
    }

    /// The record after the one at `at`, which may be in the next sector, and where it is.
    pub fn record_after(&self, at: ByteOffset, record: &Record) -> Result<(ByteOffset, Record)> {
        let next = at + u64::from(record.header.len);
        match self.record_or_padding(next)? {
            Some(record) => Ok((next, record)),
            None => {
                let next = (next + 1).next_multiple_of(SECTOR);
                Ok((next, self.record(next)?))
            }
        }
    }

    fn extents(&self, first_at: ByteOffset, first: &Record) -> Result<Vec<Range<ByteOffset>>> {
        let mut extents = Vec::new();
        let mut later = None;
        while extents.len() < MAX_EXTENTS {
            let (at, record) = later.as_ref().map_or((first_at, first), |(at, it)| (*at, it));
            if record.identifier() != first.identifier() {
                break;
            }
            let start = self.byte_of(record.header.first_block());
            extents.push(start..start + u64::from(record.header.size.get()));
            if !record.header.has(Flags::CONTINUED) {
                return Ok(extents);
            }
            later = Some(self.record_after(at, record)?);
        }
        Err(damaged_record(first_at, "the file's last extent is missing"))
    }

    pub fn attr(&self, node: &NodeRecord) -> Attr {
        let fallbacks = &self.fallbacks;
        let posix = node.entries.posix;
        let is_dir = node.kind == Kind::Directory;
        let mask = if is_dir { fallbacks.dir_mask } else { fallbacks.file_mask };
        let owner = posix.filter(|_| !fallbacks.is_owner_given);
        let [birth, mtime, atime, ctime] = node.entries.times;
        let recorded = node.record.header.recorded.decode().unwrap_or_default();
        Attr {
            id: node.id,
            generation: 0,
            kind: node.kind,
            permissions: posix.map_or(0o555 & !mask, |posix| posix.mode.get() as u16 & 0o7777),
            links: posix.map_or(1, |posix| posix.links.get().max(1)),
            uid: owner.map_or(fallbacks.uid, |posix| posix.uid.get()),
            gid: owner.map_or(fallbacks.gid, |posix| posix.gid.get()),
            size: node.size(),
            // Counting what a compressed file stores would make it look sparse.
            sectors: node.size().div_ceil(512),
            rdev: node.entries.device,
            atime: atime.unwrap_or(recorded),
            mtime: mtime.unwrap_or(recorded),
            ctime: ctime.unwrap_or(recorded),
            birth,
            flags: NodeFlags::empty(),
        }
    }
}
