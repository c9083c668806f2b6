//! Decides whether a session continues the sessions before it.
//!
//! A stick or a rewritable disc that was overwritten with a smaller image still holds its old
//! sessions. Their directories point at blocks that now belong to other files.

use std::ops::Range;

use rustc_hash::FxHashSet;

use super::disk::SECTOR;
use super::disk::descriptor::Tree;
use super::disk::record::{Flags, PARENT, Record, SELF};
use super::session::{Session, read, sector};
use crate::device::{ByteOffset, Device, is_zero};
use crate::error::Result;

/// A file's start and length, in bytes.
type Extent = (ByteOffset, u32);

/// The extents of the files in the sessions that were accepted so far.
#[derive(Default)]
pub struct Lineage {
    extents: FxHashSet<Extent>,
}

impl Lineage {
    /// Whether `next` was appended to `last`. Every file that it inherits must be a file of an
    /// earlier session. If it inherits none, the `gap` between the two must be blank.
    pub fn continues(
        &mut self,
        device: &dyn Device,
        last: &Session,
        next: &Session,
        gap: Range<ByteOffset>,
    ) -> Result<bool> {
        self.extents.extend(file_extents(device, &last.primary)?);
        let mut inherited = file_extents(device, &next.primary)?;
        inherited.retain(|(start, _)| *start < next.start);
        if inherited.is_empty() {
            return is_blank(device, gap);
        }
        Ok(inherited.is_subset(&self.extents))
    }
}

/// The extents of a tree's files that are not empty. A damaged record ends its sector.
fn file_extents(device: &dyn Device, tree: &Tree) -> Result<FxHashSet<Extent>> {
    let mut files = FxHashSet::default();
    let mut directories = vec![(tree.root_start(), tree.root.size.get())];
    // No sector is read twice, whatever the records claim.
    let mut visited = FxHashSet::default();
    while let Some((start, len)) = directories.pop() {
        for at in (start..start + u64::from(len)).step_by(SECTOR as usize) {
            let Some(bytes) = sector(device, at)?.filter(|_| visited.insert(at)) else { break };
            let mut rest = &bytes[..];
            while let Ok(record) = Record::parse(rest) {
                rest = &rest[record.header.len.into()..];
                let extent = (tree.byte_of(record.header.first_block()), record.header.size.get());
                if !record.header.has(Flags::DIRECTORY) {
                    files.extend(Some(extent).filter(|(_, len)| *len > 0));
                } else if ![SELF, PARENT].contains(&record.identifier()) {
                    directories.push(extent);
                }
            }
        }
    }
    Ok(files)
}

fn is_blank(device: &dyn Device, range: Range<ByteOffset>) -> Result<bool> {
    let mut buf = vec![0; 128 << 10];
    for at in range.clone().step_by(buf.len()) {
        buf.truncate((range.end - at) as usize);
        read(device, at, &mut buf)?;
        if !is_zero(&buf) {
            return Ok(false);
        }
    }
    Ok(true)
}
