//! The quota files: locating them, adding records, and rewriting one.

use std::collections::BTreeMap;

use super::disk::FileBlock;
use super::disk::inode::{Flags, Inode};
use super::disk::quota::{Header, Id, PAGE_SIZE, Page, PageNumber, QuotaType, Record, Tree};
use super::inodes;
use super::map::{self, Extent, MapEditor};
use super::usage::QuotaFile;
use super::volume::Volume;
use crate::cache::Phase;
use crate::error::Result;
use crate::fs::Kind;

fn load(vol: &Volume, kind: QuotaType) -> Result<Inode> {
    let ino = kind
        .file(&vol.sb)
        .ok_or_else(|| kind.damage("the superblock has no inode number for it"))?;
    let inode = inodes::load(vol, ino)?;
    match inode.kind() == Some(Kind::File) && inode.links > 0 && !inode.has(Flags::INLINE) {
        true => Ok(inode),
        false => Err(kind.damage("its inode is not a regular file")),
    }
}

fn locate(vol: &Volume, kind: QuotaType, inode: &Inode) -> Result<QuotaFile> {
    let extents = map::walk(vol, inode)?.extents;
    match extents.iter().any(|extent| extent.unwritten) {
        true => Err(kind.damage("it has unwritten blocks")),
        false => Ok(QuotaFile { kind, size: inode.size(), extents }),
    }
}

/// The header and all records of one quota file.
pub fn read(vol: &Volume, kind: QuotaType) -> Result<(Header, BTreeMap<Id, Record>)> {
    let file = locate(vol, kind, &load(vol, kind)?)?;
    file.with_tree(&vol.cache, &vol.geo, |tree| Ok((tree.header(), tree.records()?)))
}

/// Starts to count usage, if the volume has quota files.
pub fn start(vol: &mut Volume) -> Result<()> {
    let kinds = QuotaType::ALL.into_iter().filter(|kind| kind.file(&vol.sb).is_some());
    let sound = |kind| read(vol, kind).and_then(|_| locate(vol, kind, &load(vol, kind)?));
    vol.usage.files = kinds.map(sound).collect::<Result<_>>()?;
    Ok(())
}

/// Adds a record for each owner of `inode` that has none. Call this before storing an inode with
/// new owners, because it may fail with ENOSPC.
pub fn add_owners(editor: &mut MapEditor<'_>, inode: &Inode) -> Result<()> {
    for at in 0..editor.vol.usage.files.len() {
        let vol = &*editor.vol;
        let file = &editor.vol.usage.files[at];
        let kind = file.kind;
        let id = file.kind.id_of(inode);
        let changes = file.with_tree(&vol.cache, &vol.geo, |mut tree| match tree.find(id)? {
            Some(_) => Ok(None),
            None => {
                let parent = tree.last_page_toward(id)?;
                tree.insert(&Record::new(id)).map(|()| Some((tree.into_changes().0, parent)))
            }
        })?;
        if let Some((pages, parent)) = changes {
            let mut file = load(vol, kind)?;
            let written = write_pages(editor, kind, &mut file, &pages, Some(parent));
            editor.vol.usage.files[at] = locate(editor.vol, kind, &file)?;
            written?;
        }
    }
    Ok(())
}

/// Gives the quota file `inode`, whose map must be sound, exactly these records, and stores it.
pub fn rewrite<'a>(
    editor: &mut MapEditor<'_>,
    kind: QuotaType,
    inode: &mut Inode,
    old: Option<Header>,
    mut records: impl Iterator<Item = &'a Record>,
) -> Result<()> {
    let mut tree = Tree::empty(kind, old);
    records.try_for_each(|record| tree.insert(record))?;
    let (pages, size) = tree.into_changes();
    let keep = if locate(editor.vol, kind, inode).is_ok() { size } else { 0 };
    let end = editor.vol.geo.end_block(keep);
    editor.unmap(inode, end..FileBlock::END + 1)?;
    inode.set_size(inode.size().min(keep));
    write_pages(editor, kind, inode, &pages, None)
}

/// Finds blocks for all of `pages` before it writes any, and stores the inode. Without a journal,
/// the header reaches the disk first, and `parent`, which leads to the others, last.
fn write_pages(
    editor: &mut MapEditor<'_>,
    kind: QuotaType,
    inode: &mut Inode,
    pages: &BTreeMap<PageNumber, Page>,
    parent: Option<PageNumber>,
) -> Result<()> {
    let geo = editor.vol.geo;
    let zero = |vol: &Volume, new: Extent| vol.put_block(new.run.start, &vec![0; geo.block_size]);
    let grown = pages.keys().try_for_each(|number| -> Result<()> {
        let mut block = geo.block_of(number.offset());
        if map::block_at(editor.vol, inode, block)?.is_none() {
            editor.fill_hole(inode, block..block + 1, false, &mut block, zero)?;
        }
        inode.extend_to(number.offset() + PAGE_SIZE as u64);
        Ok(())
    });
    inodes::store(editor.vol, inode).and(grown)?;

    let file = locate(editor.vol, kind, inode)?;
    let turn_of =
        |number| u8::from(number != PageNumber::HEADER) + u8::from(Some(number) == parent);
    for turn in 0..3 {
        editor.vol.fence();
        for (number, page) in pages.iter().filter(|(number, _)| turn_of(**number) == turn) {
            let at =
                file.locate(&geo, number.offset()).ok_or_else(|| kind.damage("it has a hole"))?;
            editor.vol.cache.amend(at, page, Phase::Link)?;
        }
    }
    Ok(())
}
