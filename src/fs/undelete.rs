//! Searching a volume for what deleted files left behind.
//!
//! A format reports what it finds, and its own doubts. The caller builds the paths, and judges
//! whether each file's clusters have been used again.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::{Progress, Timestamp};
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::{Error, Result};

/// The most files, directories and extents that one search keeps, which bounds its memory.
const MAX_ITEMS: usize = 8 << 20;

pub trait Undelete {
    /// Adds its finds to `remains`, where they stay if the search then fails.
    fn find_deleted<'a>(&'a self, remains: &mut Remains<'a>, search: &Search<'_>) -> Result<()>;

    /// The cache through which the extents of the files are read.
    fn volume_cache(&self) -> &Cache;
}

/// The link between a search and its caller.
pub struct Search<'a> {
    pub progress: &'a dyn Progress,
    /// Fails if the search must stop.
    pub proceed: &'a dyn Fn() -> Result<()>,
    /// Receives the reason why a part of the volume could not be searched.
    pub skipped: &'a dyn Fn(Error),
}

impl Search<'_> {
    pub fn advance(&self, done: u64) -> Result<()> {
        self.progress.advance(done);
        (self.proceed)()
    }

    /// The value, or `None` after reporting the error.
    pub fn or_skip<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(self.skipped).ok()
    }
}

/// A directory, in use or deleted, as any number that the format finds convenient.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DirectoryKey(pub u64);

/// The place of a file or directory in the tree.
#[derive(Clone, Debug)]
pub struct OldName {
    /// `None` if it is not known.
    pub parent: Option<DirectoryKey>,
    pub name: Vec<u8>,
}

pub struct FoundDirectory {
    pub name: OldName,
    pub is_deleted: bool,
    pub modified: Option<Timestamp>,
}

/// Bytes of a file that are consecutive on the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StoredRange {
    /// The position in the file.
    pub offset: u64,
    pub at: ByteOffset,
    pub len: u64,
}

pub type DecodeFn<'a> = Box<dyn Fn(u64, &mut [u8]) -> Result<()> + 'a>;

pub enum OldContent<'a> {
    /// The extents hold the bytes as they are, and the rest of the file is holes.
    Plain,
    Inline(Vec<u8>),
    /// The extents hold compressed data. The function reads the file, which is holes outside the
    /// ranges.
    Encoded(Vec<Range<u64>>, DecodeFn<'a>),
    /// Nothing can be recovered, for this reason.
    Lost(&'static str),
}

pub struct DeletedFile<'a> {
    pub name: OldName,
    pub size: u64,
    pub modified: Option<Timestamp>,
    /// The permission bits, if the format stores them.
    pub permissions: Option<u16>,
    pub extents: Vec<StoredRange>,
    pub content: OldContent<'a>,
    /// The reason why the extents are only a guess.
    pub doubt: Option<&'static str>,
}

impl DeletedFile<'_> {
    /// A plain file that has no extents yet.
    pub fn new(name: OldName, size: u64, modified: Option<Timestamp>) -> Self {
        let content = OldContent::Plain;
        Self { name, size, modified, permissions: None, extents: Vec::new(), content, doubt: None }
    }

    /// Adds the part of an extent that lies before the position `end` in the file.
    pub fn add_extent(&mut self, extent: StoredRange, end: u64) {
        let len = extent.len.min(end.saturating_sub(extent.offset));
        self.extents.extend((len > 0).then_some(StoredRange { len, ..extent }));
    }
}

#[derive(Default)]
pub struct Remains<'a> {
    pub root: DirectoryKey,
    pub directories: FxHashMap<DirectoryKey, FoundDirectory>,
    pub files: Vec<DeletedFile<'a>>,
    /// The free space of the volume, in order.
    pub free: Vec<Range<ByteOffset>>,
    /// Free space that holds deleted directories.
    pub directory_space: Vec<Range<ByteOffset>>,
    /// Whether the format's drivers fill the last sector of a file with zeros.
    pub pads_with_zeros: bool,
    items: usize,
}

impl<'a> Remains<'a> {
    pub fn add_file(&mut self, file: DeletedFile<'a>) -> Result<()> {
        self.count(1 + file.extents.len())?;
        self.files.push(file);
        Ok(())
    }

    pub fn add_directory(&mut self, key: DirectoryKey, directory: FoundDirectory) -> Result<()> {
        self.directories.insert(key, directory);
        self.count(1)
    }

    fn count(&mut self, items: usize) -> Result<()> {
        self.items += items;
        if self.items > MAX_ITEMS {
            return Err(Error::Unsupported(format!(
                "the search stopped at its limit of {MAX_ITEMS} files, directories and extents; \
                 try `tsk_recover` for the rest"
            )));
        }
        Ok(())
    }
}
