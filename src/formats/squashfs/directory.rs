//! Directory listings: sorted entries, in runs under a header, with an index if they are long.

use super::disk::{DirectoryEntry, DirectoryHeader, DirectoryIndex, KINDS, METADATA_BLOCK};
use super::inode::{Body, Inode, node_id};
use super::metadata::Position;
use super::volume::Volume;
use crate::error::{Errno, Error, Result};
use crate::formats::packed::{DOTS, is_valid_name, offer_dots};
use crate::fs::{Cookie, DirEntry, Kind, NodeId};

const MAX_NAME: usize = 256;
const MAX_RUN: u64 = 256;
/// A cookie counts the entries of a run in this many values, and the run's offset above them.
const COOKIES_PER_BYTE: u64 = 2 * MAX_RUN;
/// The bytes that a directory's size counts for `.` and `..`, which are not stored.
const SIZE_OF_DOTS: u64 = 3;

/// The place of a directory's entries in the directory table.
#[derive(Clone, Copy)]
pub struct Listing {
    pub block: u32,
    pub offset: u16,
    pub index_count: u16,
}

/// A part of a listing that starts with a header. `start` and `end` are offsets in the listing.
struct Section {
    position: Position,
    start: u64,
    end: u64,
}

impl Volume {
    /// The part of the listing from the last index entry that `is_early` accepts, to the next one.
    /// `is_early` gets the entry's offset and its first name.
    fn section(&self, dir: &Inode, is_early: impl Fn(u64, &[u8]) -> bool) -> Result<Section> {
        let Body::Directory(listing) = dir.body else { return Err(Errno::NOTDIR.into()) };
        let table = self.superblock.dir_table.get();
        let mut section = Section {
            position: Position::new(table, listing.block.into(), listing.offset.into()),
            start: 0,
            end: dir.attr.size.saturating_sub(SIZE_OF_DOTS),
        };
        if listing.index_count == 0 {
            return Ok(section);
        }
        let mut cursor = self.cursor(dir.rest)?;
        let mut buf = [0; MAX_NAME];
        for _ in 0..listing.index_count {
            let index: DirectoryIndex = cursor.take()?;
            let name = buf.get_mut(..=index.name_size.get() as usize);
            let name = name.ok_or_else(|| cursor.damage("a name is longer than 256 bytes"))?;
            cursor.read(name)?;
            let start = u64::from(index.index.get());
            if !is_early(start, name) {
                section.end = section.end.min(start);
                break;
            }
            let offset = (start as usize + usize::from(listing.offset)) % METADATA_BLOCK;
            section.position = Position::new(table, index.start.get().into(), offset);
            section.start = start;
        }
        Ok(section)
    }

    /// Offers the entries of the runs from offset `from` on, until `visit` returns false.
    fn scan(
        &self,
        section: &Section,
        from: u64,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        if from >= section.end {
            return Ok(());
        }
        let mut cursor = self.cursor(section.position)?;
        cursor.skip(from - section.start)?;
        let mut at = from;
        let mut buf = [0; MAX_NAME];
        while at < section.end {
            let run_cookie = DOTS + at * COOKIES_PER_BYTE;
            let header: DirectoryHeader = cursor.take()?;
            let count = u64::from(header.count.get()) + 1;
            if count > MAX_RUN {
                return Err(cursor.damage("a directory header counts more than 256 entries"));
            }
            at += size_of::<DirectoryHeader>() as u64;
            for number in 1..=count {
                let entry: DirectoryEntry = cursor.take()?;
                let name = buf.get_mut(..=usize::from(entry.name_size.get()));
                let name = name.ok_or_else(|| cursor.damage("a name is longer than 256 bytes"))?;
                cursor.read(name)?;
                at += (size_of::<DirectoryEntry>() + name.len()) as u64;
                if !is_valid_name(name) || matches!(&*name, b"." | b"..") {
                    return Err(cursor.damage("a name is `.` or `..`, or holds a slash or a NUL"));
                }
                let kind = KINDS.get(usize::from(entry.inode_type.get()).wrapping_sub(1));
                let kind = *kind.ok_or_else(|| cursor.damage("an entry has an unknown type"))?;
                let id = node_id(header.start.get().into(), entry.offset.get())?;
                if !visit(DirEntry { name, id, kind, next: Cookie(run_cookie + number) }) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn parent(&self, dir: NodeId) -> NodeId {
        self.parents.lock().get(&dir).copied().unwrap_or(self.root)
    }

    /// Records the parent of a directory. Returns false if it is the root or has another parent.
    fn adopt(&self, parent: NodeId, child: NodeId) -> bool {
        *self.parents.lock().entry(child).or_insert(parent) == parent && child != self.root
    }

    pub fn find(&self, dir: &Inode, name: &[u8]) -> Result<Inode> {
        let section = self.section(dir, |_, first| first <= name)?;
        let mut found = None;
        match name {
            b"." => return Ok(dir.clone()),
            b".." => return self.inode(self.parent(dir.attr.id)),
            _ if name.len() > MAX_NAME => return Err(Errno::NAMETOOLONG.into()),
            _ => self.scan(&section, section.start, &mut |entry| {
                found = (entry.name == name).then_some(entry.id);
                found.is_none()
            })?,
        }
        let child = self.inode(found.ok_or(Errno::NOENT)?)?;
        if child.attr.kind == Kind::Directory && !self.adopt(dir.attr.id, child.attr.id) {
            let what = "this directory has more than one entry pointing to it";
            return Err(Error::damage("the directory tree", what));
        }
        Ok(child)
    }

    pub fn list(
        &self,
        dir: &Inode,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let id = dir.attr.id;
        let run = from.0.saturating_sub(DOTS) / COOKIES_PER_BYTE;
        let mut section = self.section(dir, |start, _| start <= run)?;
        section.end = dir.attr.size.saturating_sub(SIZE_OF_DOTS);
        if !offer_dots(id, self.parent(id), from, visit) {
            return Ok(());
        }
        self.scan(&section, run, &mut |entry| {
            if entry.kind == Kind::Directory {
                self.adopt(id, entry.id);
            }
            entry.next <= from || visit(entry)
        })
    }
}
