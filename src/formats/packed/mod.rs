//! Reading the files of a compressed, read-only format. SquashFS and EROFS share it.
//!
//! A format implements [`Mapper`], which lists a file's extents. `unit` fetches and decodes their
//! bytes, `read` reads and seeks, and `ahead` decodes what will probably be read next.

mod ahead;
mod read;
mod unit;

use std::ops::Range;

pub use ahead::ReadAhead;
pub use read::{read, seek};
pub use unit::{Framing, Storage, Unit};

use crate::codec::Block;
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::fs::{Attr, Cookie, DirEntry, Kind, NodeId};

/// The longest symlink target that Linux follows.
pub const MAX_TARGET: u64 = 4096;
/// The number of cookies that `.` and `..` take.
pub const DOTS: u64 = 2;

/// The place of the first byte of an extent.
pub enum Source {
    Hole,
    /// Bytes that are stored as they are.
    Plain(ByteOffset),
    /// An offset in the decoded bytes of a unit.
    Encoded(Unit, u64),
    /// An offset in bytes that the format had to decode by itself.
    Decoded(Block, u64),
}

pub struct Extent {
    /// Offsets in the file. The range is not empty, and ends within the file.
    pub range: Range<u64>,
    pub source: Source,
}

impl Extent {
    /// The place of the byte at `offset`, which lies in the extent.
    pub fn source_at(&self, offset: u64) -> Source {
        let skip = offset - self.range.start;
        match &self.source {
            Source::Hole => Source::Hole,
            Source::Plain(at) => Source::Plain(at.saturating_add(skip)),
            Source::Encoded(unit, within) => Source::Encoded(*unit, within.saturating_add(skip)),
            Source::Decoded(block, within) => Source::Decoded(block.clone(), within + skip),
        }
    }
}

/// Takes an extent, and returns whether it wants the next one.
pub type Visit<'a> = &'a mut dyn FnMut(Extent) -> Result<bool>;

pub trait Inode {
    fn attr(&self) -> &Attr;

    /// False if the file certainly has no holes, so that a seek need not read its map.
    fn may_have_holes(&self) -> bool;
}

pub trait Mapper {
    type Inode: Inode + Clone;

    fn storage(&self) -> &Storage;

    /// Offers the extents in order and without gaps, from the one that holds `from`, which is below
    /// the file's size.
    fn extents(&self, file: &Self::Inode, from: u64, visit: Visit<'_>) -> Result<()>;

    /// A guess at the regular file that a walk of the tree reads after `file`.
    fn next_file(&self, file: &Self::Inode) -> Option<Self::Inode>;
}

pub fn require_file(attr: &Attr) -> Result<()> {
    match attr.kind {
        Kind::File => Ok(()),
        Kind::Directory => Err(Errno::ISDIR.into()),
        _ => Err(Errno::INVAL.into()),
    }
}

pub fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

/// Offers those of `.` and `..` that lie at or after `from`. Returns whether `visit` wants more.
pub fn offer_dots(
    dir: NodeId,
    parent: NodeId,
    from: Cookie,
    visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
) -> bool {
    let dots = [(&b"."[..], dir, Cookie(1)), (b"..", parent, Cookie(DOTS))];
    let mut remaining = dots.into_iter().filter(|(_, _, next)| *next > from);
    remaining.all(|(name, id, next)| visit(DirEntry { name, id, kind: Kind::Directory, next }))
}
