//! Fast commits: records that `fsync` logs instead of a full transaction, in an area after the
//! journal's circular log. They describe changes to files since the last transaction, and are
//! little-endian.
//!
//! <https://docs.kernel.org/filesystems/ext4/globals.html#fast-commits>

use std::ops::Range;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::damage;
use super::layout::Sequence;
use crate::allocator::{Cluster, Run};
use crate::error::{Error, Result};
use crate::formats::ext::disk::checksum::Crc;
use crate::formats::ext::disk::extent::{Extent, MAX_WRITTEN};
use crate::formats::ext::disk::{FileBlock, Ino};

pub enum Record {
    /// The leading bytes of an on-disk inode. Its block map is ignored, because `Range` records
    /// describe it.
    Inode(Ino, Vec<u8>),
    Range(Ino, RangeChange),
    Name(NameChange),
    /// The end of one fast commit.
    Tail,
}

pub enum RangeChange {
    Map(Extent),
    Unmap(Range<FileBlock>),
}

pub struct NameChange {
    pub dir: Ino,
    pub ino: Ino,
    pub name: Vec<u8>,
    pub is_removal: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Tag {
    AddRange = 1,
    DeleteRange,
    Create,
    Link,
    Unlink,
    Inode,
    Pad,
    Tail,
    Head,
}

impl Tag {
    fn from_code(code: u16) -> Option<Self> {
        use Tag::*;
        let all = [AddRange, DeleteRange, Create, Link, Unlink, Inode, Pad, Tail, Head];
        all.into_iter().find(|tag| *tag as u16 == code)
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    /// `fc_tag`
    tag: U16,
    /// `fc_len`
    len: U16,
}

#[derive(FromBytes)]
#[repr(C)]
struct Head {
    /// `fc_features`
    features: U32,
    /// `fc_tid`
    sequence: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct Tail {
    /// `fc_tid`
    sequence: U32,
    /// `fc_crc`: the checksum of all bytes since the previous tail, up to this field.
    checksum: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct AddRange {
    /// `fc_ino`
    ino: U32,
    /// The start of `fc_ex`, an extent: `ee_block`, `ee_len`, `ee_start_hi`, `ee_start_lo`.
    first: U32,
    len: U16,
    start_high: U16,
    start_low: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct DeleteRange {
    /// `fc_ino`
    ino: U32,
    /// `fc_lblk`
    first: U32,
    /// `fc_len`
    len: U32,
}

/// The name follows.
#[derive(FromBytes)]
#[repr(C)]
struct Name {
    /// `fc_parent_ino`
    dir: U32,
    /// `fc_ino`
    ino: U32,
}

fn decode(tag: Tag, value: &[u8]) -> Option<Record> {
    Some(match tag {
        Tag::AddRange => {
            let raw = AddRange::read_from_bytes(value).ok()?;
            let start = u64::from(raw.start_high.get()) << 32 | u64::from(raw.start_low.get());
            let len = u64::from(raw.len.get());
            let unwritten = len > MAX_WRITTEN;
            let run = Run::new(Cluster(start), if unwritten { len - MAX_WRITTEN } else { len });
            let extent = Extent { first: FileBlock(raw.first.get().into()), run, unwritten };
            Record::Range(Ino(raw.ino.get()), RangeChange::Map(extent))
        }
        Tag::DeleteRange => {
            let raw = DeleteRange::read_from_bytes(value).ok()?;
            let first = FileBlock(raw.first.get().into());
            Record::Range(
                Ino(raw.ino.get()),
                RangeChange::Unmap(first..first + raw.len.get().into()),
            )
        }
        Tag::Create | Tag::Link | Tag::Unlink => {
            let (raw, name) = Name::read_from_prefix(value).ok()?;
            let dir = Ino(raw.dir.get());
            let ino = Ino(raw.ino.get());
            Record::Name(NameChange { dir, ino, name: name.into(), is_removal: tag == Tag::Unlink })
        }
        Tag::Inode => {
            let (ino, raw) = U32::read_from_prefix(value).ok()?;
            Record::Inode(Ino(ino.get()), raw.into())
        }
        Tag::Pad | Tag::Head | Tag::Tail => return None,
    })
}

/// A parser that is fed the area's blocks in order, and collects the complete fast commits.
pub(super) struct Parser {
    sequence: Sequence,
    has_head: bool,
    checksum: Crc,
    records: Vec<Record>,
    /// The number of records that are followed by a valid tail.
    committed: usize,
    /// Whether a record since the last tail was malformed.
    is_malformed: bool,
}

impl Parser {
    /// Starts a scan for the fast commits of transaction `sequence`, which was never fully
    /// committed.
    pub fn new(sequence: Sequence) -> Self {
        let checksum = Crc(0);
        let records = Vec::new();
        Self { sequence, has_head: false, checksum, records, committed: 0, is_malformed: false }
    }

    /// Parses one block of the fast-commit area. Returns whether the next block may hold more
    /// records.
    pub fn feed(&mut self, mut block: &[u8]) -> Result<bool> {
        while let Ok((header, rest)) = Header::ref_from_prefix(block) {
            let (Some(tag), Some((value, rest))) =
                (Tag::from_code(header.tag.get()), rest.split_at_checked(header.len.get().into()))
            else {
                return Ok(false);
            };
            self.checksum = self.checksum.feed(header.as_bytes());
            if !self.take(tag, value)? {
                return Ok(false);
            }
            block = rest;
        }
        Ok(true)
    }

    fn take(&mut self, tag: Tag, value: &[u8]) -> Result<bool> {
        match tag {
            Tag::Head => {
                let head = Head::read_from_bytes(value).ok();
                let Some(head) = head.filter(|head| head.sequence.get() == self.sequence.0) else {
                    return Ok(false);
                };
                if head.features.get() != 0 {
                    let what =
                        "the journal's fast commits have features that platterfs does not know";
                    return Err(Error::Unsupported(format!("{what}; run e2fsck first")));
                }
                self.has_head = true;
            }
            _ if !self.has_head => return Ok(false),
            Tag::Tail => return self.end_commit(value),
            Tag::Pad => {}
            _ => match decode(tag, value) {
                Some(record) => self.records.push(record),
                None => self.is_malformed = true,
            },
        }
        self.checksum = self.checksum.feed(value);
        Ok(true)
    }

    fn end_commit(&mut self, value: &[u8]) -> Result<bool> {
        let checksum = std::mem::replace(&mut self.checksum, Crc(0));
        let is_whole = Tail::read_from_prefix(value).is_ok_and(|(tail, _)| {
            tail.sequence.get() == self.sequence.0
                && tail.checksum.get() == checksum.feed(tail.sequence.as_bytes()).0
        });
        if is_whole && self.is_malformed {
            return Err(damage("a fast commit is malformed"));
        } else if is_whole {
            self.records.push(Record::Tail);
            self.committed = self.records.len();
        }
        Ok(is_whole)
    }

    pub fn finish(mut self) -> Vec<Record> {
        self.records.truncate(self.committed);
        self.records
    }
}
