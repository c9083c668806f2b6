//! Reading the names of one directory.

use std::ops::{ControlFlow, Range};

use zerocopy::{FromZeros, IntoBytes};

use crate::allocator::Cluster;
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::Result;
use crate::formats::fat::disk::entry::{Assembler, END, Entry, MAX_LONG_SLOTS, Slot};
use crate::formats::fat::disk::geometry::Geometry;
use crate::formats::fat_shared::directory::{self, stop_if};
use crate::formats::fat_shared::memo::Weigh;

pub type Directory = directory::Directory<Geometry>;

/// A file or subdirectory, as its directory lists it.
pub struct Listed<'a> {
    /// The last of them holds `entry`, and lies at `at`.
    pub slots: Range<Slot>,
    pub at: ByteOffset,
    pub entry: &'a Entry,
    pub long: &'a [u16],
}

/// The place where a directory's own entry was last seen.
#[derive(Clone, Copy)]
pub struct DirLocation {
    pub parent: Cluster,
    pub at: ByteOffset,
}

impl Weigh for DirLocation {
    fn weight(&self) -> usize {
        0
    }
}

impl Directory {
    /// Visits the nodes whose short entries lie at `from` or later.
    pub fn list(
        &self,
        cache: &Cache,
        from: Slot,
        mut visit: impl FnMut(Listed<'_>) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut assembler = Assembler::default();
        let stopped = self.scan(
            cache,
            from.saturating_sub(MAX_LONG_SLOTS),
            |slot, at, entry| match assembler.feed(slot, entry) {
                Some((slots, long)) if slot >= from => visit(Listed { slots, at, entry, long }),
                _ => stop_if(entry.name[0] == END),
            },
        )?;
        if stopped { Ok(()) } else { self.ensure_sound() }
    }

    /// The first result of `test` that is not `None`, among the nodes from `from` on.
    pub fn find<T>(
        &self,
        cache: &Cache,
        from: Slot,
        mut test: impl FnMut(Listed<'_>) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut found = None;
        self.list(cache, from, |listed| {
            found = test(listed);
            stop_if(found.is_some())
        })?;
        Ok(found)
    }
}

pub fn read_slot(cache: &Cache, at: ByteOffset) -> Result<Entry> {
    let mut entry = Entry::new_zeroed();
    cache.read(at, entry.as_mut_bytes()).map(|()| entry)
}
