//! Gives new numbers to the inodes of the groups that a shrink drops.
//!
//! The checksums of an inode's blocks are seeded from its number and its generation. A moved inode
//! gets a generation that gives the same seed with its new number, so those blocks need no change.

use super::survey::for_each_inode;
use super::vacate::Mover;
use crate::allocator::{Cluster, bits};
use crate::error::{Errno, Result};
use crate::formats::ext::disk::checksum::Crc;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::{Group, Ino, index, leaf};
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{Ext, inodes, map};

/// A directory entry that points at an inode which must move.
struct Reference {
    target: Ino,
    block: Cluster,
    at: u32,
    /// The seed of the directory's checksums.
    seed: Option<Crc>,
    is_index_root: bool,
}

/// Moves every inode in use into the first `groups` groups.
pub fn renumber(mover: &mut Mover<'_>, groups: u32) -> Result<()> {
    let last = Ino(groups.saturating_mul(mover.fs.vol.geo.inodes_per_group));
    let mut directories = Vec::new();
    let mut leaving = Vec::new();
    for_each_inode(&mover.fs.vol, |inode| {
        directories.extend(inode.is_dir().then_some(inode.ino));
        leaving.extend((inode.ino > last).then_some(inode.ino));
        Ok(())
    })?;
    if leaving.is_empty() {
        return Ok(());
    }
    let mut references = Vec::new();
    for ino in directories {
        (mover.job.proceed)()?;
        let mut dir = inodes::load(&mover.fs.vol, ino)?;
        if dir.has(Flags::INLINE)
            && names_any_past(&map::inline_directory(&mover.fs.vol, &dir)?, last)
        {
            mover.reclaim_space(1)?;
            mover.fs.map_editor().leave_inline(&mut dir)?;
            mover.commit_if_full()?;
        }
        find_references(&mover.fs.vol, &dir, last, &mut references)?;
    }
    references.sort_by_key(|reference| reference.target);
    mover.job.progress.begin("renumbering", leaving.len() as u64);
    let mut new = mover.fs.vol.geo.first_inode;
    for old in leaving {
        (mover.job.proceed)()?;
        new = free_inode(&mover.fs.vol, new, groups)?;
        let from = references.partition_point(|reference| reference.target < old);
        let to = references.partition_point(|reference| reference.target <= old);
        move_inode(mover.fs, old, new, &references[from..to])?;
        mover.commit_if_full()?;
        mover.job.progress.advance(1);
    }
    Ok(())
}

fn names_any_past(block: &[u8], last: Ino) -> bool {
    leaf::records(block).flatten().any(|record| record.entry.ino > last)
}

fn find_references(vol: &Volume, dir: &Inode, last: Ino, found: &mut Vec<Reference>) -> Result<()> {
    let seed = dir.seed(&vol.geo);
    let end = vol.geo.end_block(dir.size());
    for extent in map::walk(vol, dir)?.extents.iter().filter(|extent| !extent.unwritten) {
        for (number, block) in (extent.first.0..end.0).zip(extent.run.clusters()) {
            let is_index_root = number == 0 && dir.has(Flags::INDEXED);
            for record in leaf::records(&vol.block(dir, block)?) {
                let record = record.map_err(|flaw| dir.damage(flaw))?;
                let target = record.entry.ino;
                let at = record.at as u32;
                if target > last {
                    found.push(Reference { target, block, at, seed, is_index_root });
                }
            }
        }
    }
    Ok(())
}

/// The first free inode from `first` on, within `groups` groups.
fn free_inode(vol: &Volume, first: Ino, groups: u32) -> Result<Ino> {
    let (Group(start), mut index) = vol.geo.place_of(first);
    for group in (start..groups).map(Group) {
        let slots = u64::from(std::mem::take(&mut index))..vol.geo.inodes_per_group.into();
        if let Some(free) = bits::find(&vol.groups.bitmap(group, Pool::Inodes)?, slots, false) {
            return Ok(vol.geo.ino_at(group, free as u32));
        }
    }
    Err(Errno::NOSPC.into())
}

fn move_inode(fs: &mut Ext, old: Ino, new: Ino, references: &[Reference]) -> Result<()> {
    let geo = fs.vol.geo;
    let mut inode = inodes::load(&fs.vol, old)?;
    if let Some((volume_seed, seed)) = geo.seed.zip(inode.seed(&geo)) {
        let generation = volume_seed.feed(&new.0.to_le_bytes()).bytes_for_checksum(&[], seed);
        inode.generation.set(u32::from_le_bytes(generation));
    }
    inode.ino = new;
    fs.inodes.claim(&mut fs.vol, new, inode.is_dir())?;
    inodes::store(&fs.vol, &mut inode)?;
    for Reference { block, at, seed, is_index_root, .. } in references {
        let mut bytes = fs.vol.cache.unit(geo.offset(*block))?.to_vec();
        let record = leaf::record_at(&bytes, *at as usize).map_err(|flaw| inode.damage(flaw))?;
        let code = record.entry.code;
        leaf::retarget(&mut bytes, *at as usize, new, code);
        match seed {
            Some(seed) if *is_index_root => index::set_checksum(&mut bytes, true, *seed),
            Some(seed) => leaf::set_checksum(&mut bytes, *seed),
            None => {}
        }
        fs.vol.put_block(*block, &bytes)?;
    }
    let mut dead = Inode::new(&geo, old, inode.mode.get().into(), fs.vol.options.clock.now());
    fs.inodes.free(&mut fs.vol, &mut dead)
}
