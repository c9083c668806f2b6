//! Erasing what deleted files leave behind on ext.
//!
//! Deleted names remain between the records of directories, which are rewritten like any other
//! change. Once that is on disk, the rest is zeroed: free blocks and inodes, unwritten extents, the
//! bytes past the end of each file, and the journal.

use std::sync::Arc;

use super::disk::descriptor::Pool;
use super::disk::features::Features;
use super::disk::inode::{Flags, Inode};
use super::disk::superblock::Superblock;
use super::disk::xattr::{self, Key};
use super::disk::{FileBlock, Group, index, leaf};
use super::volume::Volume;
use super::{Ext, inodes, journal, map, open};
use crate::allocator::{Run, bits};
use crate::cache::Phase;
use crate::device::Device;
use crate::error::Result;
use crate::fs::{Erase, Kind, Options, State};

/// An inline directory starts with its parent's number.
const INLINE_PARENT: usize = 4;

pub fn trim(device: Arc<dyn Device>, options: &Options, erase: Erase<'_>) -> Result<()> {
    // An open volume treats the journal's blocks as fixed metadata and refuses to map them, so they
    // are located first.
    let log = journal::read_log(&Ext::read(device.clone(), options)?.0.vol)?;
    let log = log.map(|log| log.runs()).unwrap_or_default();
    let vol = &mut open::open(device, options)?.vol;
    let mut cleaner = Cleaner { vol, is_marked: false };
    let cleaned = cleaner.run(erase);
    if cleaner.is_marked {
        vol.mark_state(State::Clean)?;
    }
    cleaned?;

    let (vol, geo) = (&*vol, vol.geo);
    for group in geo.each_group() {
        let mut scan = inodes::scan_table(vol, group)?;
        while let Some(inode) = scan.next(vol)? {
            if is_ordinary(vol, &inode) {
                erase_unwritten(vol, &inode, erase)?;
            }
        }
        erase_free_inodes(vol, group, erase)?;
        erase_around_backups(vol, group, erase)?;
    }
    let mut erase_run = |run: Run| erase(geo.offset(run.start)..geo.offset(run.end()));
    // The journal's first block is its superblock.
    for (index, run) in log.into_iter().enumerate() {
        erase_run(run.split(u64::from(index == 0)).1)?;
    }
    for group in geo.each_group() {
        let bitmap = vol.groups.bitmap(group, Pool::Blocks)?;
        vol.groups.free_in(group, &bitmap).into_iter().try_for_each(&mut erase_run)?;
    }
    Ok(())
}

/// Whether this is an ordinary file or directory that is in use, and whose content we can
/// interpret.
fn is_ordinary(vol: &Volume, inode: &Inode) -> bool {
    inode.links.get() > 0
        && vol.geo.is_nameable(inode.ino)
        && vol.visible_journal() != Some(inode.ino)
        && !inode.has(Flags::ENCRYPTED | Flags::VERITY)
}

fn erase_unwritten(vol: &Volume, inode: &Inode, erase: Erase<'_>) -> Result<()> {
    if !inode.has_block_map() {
        return Ok(());
    }
    let walk = map::walk(vol, inode)?;
    if vol.geo.blocks_per_bit > 1 {
        let xattrs = inode.xattr_block(&vol.geo).map(|block| Run::new(block, 1));
        erase_rest_of_clusters(vol, walk.runs().chain(xattrs).collect(), erase)?;
    }
    for extent in walk.extents.into_iter().filter(|_| !inode.is_dir()) {
        let start = vol.geo.offset(extent.run.start);
        let len = vol.geo.bytes(extent.run.len);
        let held = inode.size().saturating_sub(vol.geo.bytes(extent.first.0)).min(len);
        erase(start + if extent.unwritten { 0 } else { held }..start + len)?;
    }
    Ok(())
}

/// With `bigalloc` a node owns whole clusters, but may use only some of their blocks.
fn erase_rest_of_clusters(vol: &Volume, mut used: Vec<Run>, erase: Erase<'_>) -> Result<()> {
    used.sort_unstable();
    let geo = &vol.geo;
    for (index, run) in used.iter().enumerate() {
        let owned = geo.blocks_for(geo.bits_for(*run));
        let before = index.checked_sub(1).map(|index| used[index].end());
        let start = before.map_or(owned.start, |end| end.max(owned.start));
        let end = used.get(index + 1).map_or(owned.end(), |next| next.start.min(owned.end()));
        for gap in [start..run.start, run.end()..end].into_iter().filter(|gap| !gap.is_empty()) {
            erase(geo.offset(gap.start)..geo.offset(gap.end))?;
        }
    }
    Ok(())
}

fn erase_free_inodes(vol: &Volume, group: Group, erase: Erase<'_>) -> Result<()> {
    let geo = &vol.geo;
    let descriptor = vol.groups.placed(group)?;
    let table = geo.offset(descriptor.table());
    let size = geo.inode_size as u64;
    let bitmap = vol.groups.bitmap(group, Pool::Inodes)?;
    for free in bits::stretches(&bitmap, 0..geo.inodes_per_group.into(), false) {
        erase(table + free.start * size..table + free.end * size)?;
    }
    // A bitmap that was never written holds whatever the disk held before.
    for pool in [Pool::Blocks, Pool::Inodes].into_iter().filter(|it| descriptor.is_uninit(geo, *it))
    {
        let at = geo.offset(descriptor.bitmap(pool));
        erase(at..at + geo.bytes(1))?;
    }
    Ok(())
}

/// mke2fs writes neither the rest of a backup superblock's block nor the copies of the reserved
/// descriptor blocks.
fn erase_around_backups(vol: &Volume, group: Group, erase: Erase<'_>) -> Result<()> {
    let geo = &vol.geo;
    if group == Group(0) || !geo.has_superblock(group) {
        return Ok(());
    }
    let start = geo.superblock_offset(group);
    erase(start + size_of::<Superblock>() as u64..start + geo.bytes(1))?;
    let reserved = if geo.has(Features::META_BG) { 0 } else { geo.reserved_descriptor_blocks };
    let first = start + geo.bytes(1 + geo.descriptor_blocks());
    let end = geo.offset(geo.overhead(group).end()).min(geo.offset(geo.all.end()));
    erase(first.min(end)..(first + geo.bytes(reserved)).min(end))
}

/// Erases deleted names and stale bytes inside metadata that is in use.
struct Cleaner<'a> {
    vol: &'a mut Volume,
    /// Whether the volume is marked as in use. It is not, if there is nothing to change.
    is_marked: bool,
}

impl Cleaner<'_> {
    fn run(&mut self, erase: Erase<'_>) -> Result<()> {
        for group in self.vol.geo.each_group() {
            // Erasing an empty range only checks for an interruption.
            erase(0..0)?;
            let mut scan = inodes::scan_table(self.vol, group)?;
            while let Some(inode) = scan.next(self.vol)? {
                match inode.kind().filter(|_| is_ordinary(self.vol, &inode)) {
                    Some(_) if inode.has(Flags::INLINE) => self.clean_inline(inode)?,
                    Some(Kind::Directory) => self.clean_directory(&inode)?,
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn before_change(&mut self) -> Result<()> {
        if !std::mem::replace(&mut self.is_marked, true) {
            self.vol.mark_state(State::InUse)?;
        }
        if self.vol.wants_commit_midway() { self.vol.cache.flush() } else { Ok(()) }
    }

    fn clean_inline(&mut self, old: Inode) -> Result<()> {
        let mut inode = old.clone();
        let parsed = xattr::parse_in_inode(old.attribute_area());
        let mut xattrs = parsed.flaw.map_or(Ok(parsed.xattrs), |flaw| Err(old.damage(flaw)))?;
        let more = xattrs.iter_mut().find(|xattr| xattr.key == Key::inline_data());
        let more = &mut more
            .ok_or_else(|| old.damage("it has the inline_data flag, but no system.data attribute"))?
            .value;
        let more_before = more.clone();
        if old.is_dir() {
            for area in [&mut inode.map[INLINE_PARENT..], more] {
                leaf::erase_deleted(area).map_err(|flaw| old.damage(flaw))?;
            }
        } else {
            inode.map.iter_mut().chain(&mut *more).skip(old.size() as usize).for_each(|it| *it = 0);
        }
        if *more != more_before && xattrs.iter().all(|xattr| xattr.held_by.is_none()) {
            xattr::pack_in_inode(inode.attribute_area_mut(), &xattrs.iter().collect::<Vec<_>>());
        } else if inode.map == old.map {
            return Ok(());
        }
        self.before_change()?;
        inodes::store(self.vol, &mut inode)
    }

    fn clean_directory(&mut self, dir: &Inode) -> Result<()> {
        let geo = self.vol.geo;
        let seed = dir.seed(&self.vol.geo);
        for extent in map::walk(self.vol, dir)?.extents {
            let Some(extent) = extent.clip(FileBlock(0)..geo.end_block(dir.size())) else {
                continue;
            };
            for (number, at) in (extent.first.0..).zip(extent.run.clusters()) {
                let old = self.vol.block(dir, at)?.to_vec();
                let mut new = old.clone();
                let is_index = dir.has(Flags::INDEXED)
                    && index::erase_deleted(&mut new, number == 0, seed.is_some()).is_ok();
                if !is_index {
                    let area = &mut new[..geo.leaf_capacity()];
                    leaf::erase_deleted(area).map_err(|flaw| dir.damage(flaw))?;
                    seed.inspect(|seed| leaf::set_checksum(&mut new, *seed));
                }
                if new != old {
                    self.before_change()?;
                    self.vol.cache.write(geo.offset(at), &new, Phase::Link)?;
                }
            }
        }
        Ok(())
    }
}
