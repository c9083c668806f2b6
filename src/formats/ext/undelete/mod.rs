//! Deleted files of ext2, ext3 and ext4.
//!
//! Linux's ext4 driver erases the block map of a deleted inode, and since 5.13 its directory entry
//! too. Older copies of both stay in the journal until it wraps around. The ext2 driver and debugfs
//! leave them in place. `lives` finds the inodes, `maps` reads their old block maps, and `names`
//! finds the entries that led to them.

mod lives;
mod maps;
mod names;

use super::disk::descriptor::Pool;
use super::disk::inode::{Flags, Time};
use super::journal::{self, History};
use super::volume::Volume;
use super::{Ext, map};
use crate::cache::Cache;
use crate::error::Result;
use crate::fs::{
    DeletedFile, FoundDirectory, OldContent, OldName, Remains, Search, StoredRange, Undelete,
};
use lives::Life;

impl Undelete for Ext {
    fn volume_cache(&self) -> &Cache {
        &self.vol.cache
    }

    fn find_deleted<'a>(&'a self, remains: &mut Remains<'a>, search: &Search<'_>) -> Result<()> {
        let vol = &self.vol;
        remains.root = lives::ROOT;
        remains.pads_with_zeros = true;
        for group in vol.geo.each_group() {
            let Some(bitmap) = search.or_skip(vol.groups.bitmap_unverified(group, Pool::Blocks))
            else {
                continue;
            };
            let free = vol.groups.free_in(group, &bitmap).into_iter();
            remains
                .free
                .extend(free.map(|run| vol.geo.offset(run.start)..vol.geo.offset(run.end())));
        }
        // An open volume counts the journal as metadata, which no inode may map.
        let reread = Ext::read(vol.cache.device().clone(), &vol.options);
        let log = reread.and_then(|(fs, _)| journal::read_log(&fs.vol));
        let history = match search.or_skip(log).flatten() {
            Some(log) => log.history(vol, search)?,
            None => History::new(),
        };
        let lives = lives::find(vol, &history, search)?;
        let mut names = names::find(vol, &history, &lives, search)?;
        for life in lives.values().flatten() {
            search.advance(0)?;
            let name = names.take(life);
            if life.inode.is_dir() {
                let modified = Some(life.inode.time(Time::Modify));
                let name = name.unwrap_or_else(|| numbered(life));
                let directory = FoundDirectory { name, is_deleted: !life.is_in_use, modified };
                remains.add_directory(life.key(), directory)?;
            } else if let Some(file) = deleted_file(vol, &history, life, name) {
                remains.add_file(file)?;
            }
        }
        Ok(())
    }
}

/// The name that e2fsck would give the inode in `lost+found`.
fn numbered(life: &Life) -> OldName {
    OldName { parent: None, name: format!("#{}", life.inode.ino.0).into_bytes() }
}

/// `None` if neither a name nor any data is left.
fn deleted_file(
    vol: &Volume,
    history: &History,
    life: &Life,
    name: Option<OldName>,
) -> Option<DeletedFile<'static>> {
    let inode = &life.inode;
    let size = inode.size();
    if size == 0 && name.is_none() {
        return None;
    }
    let name = name.unwrap_or_else(|| numbered(life));
    let mut file = DeletedFile::new(name, size, Some(inode.time(Time::Modify)));
    file.permissions = Some(inode.permissions());
    if size == 0 && inode.links.get() == 0 {
        file.content = OldContent::Lost("its size and block map were erased");
    } else if size == 0 {
        file.doubt = Some("the journal's copy of its inode may be older than its data");
    } else if inode.has(Flags::ENCRYPTED) {
        file.content = OldContent::Lost("its content was encrypted");
    } else if inode.has(Flags::INLINE) {
        file.content = match map::inline_content(inode) {
            Ok(bytes) => OldContent::Inline(bytes.into_iter().take(size as usize).collect()),
            Err(_) => OldContent::Lost("its inline data was erased"),
        };
    } else {
        let old = maps::read(vol, history, life);
        for extent in old.extents.iter().filter(|extent| !extent.unwritten) {
            let offset = vol.geo.start_of(extent.first).0;
            let at = vol.geo.offset(extent.run.start);
            file.add_extent(StoredRange { offset, at, len: vol.geo.bytes(extent.run.len) }, size);
        }
        if old.extents.is_empty() && (!old.is_complete || inode.links.get() == 0) {
            file.content = OldContent::Lost("its block map was erased");
        } else if !old.is_complete {
            file.doubt = Some("a part of its block map was erased");
        } else if old.extents.last().is_none_or(|last| last.end() < vol.geo.end_block(size)) {
            file.doubt = Some("its block map ends early, and may be older than its data");
        } else if old
            .extents
            .iter()
            .any(|extent| extent.unwritten && extent.first < vol.geo.end_block(size))
        {
            file.doubt =
                Some("its block map has unwritten extents, and may be older than its data");
        }
    }
    Some(file)
}
