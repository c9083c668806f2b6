//! Reading a block map of either kind.

use std::ops::Range;

use super::extents::{map_extent, walk_extents};
use super::indirect::{self, map_indirect, walk_indirect};
use super::walk::{Mapping, Walk};
use crate::allocator::Cluster;
use crate::error::Result;
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::extent::ExtentNode;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode, MAP_SIZE};
use crate::formats::ext::volume::Volume;

/// Gives an inode an empty map, of the kind that new files get on this volume.
pub fn reset(vol: &Volume, inode: &mut Inode) {
    inode.map = [0; MAP_SIZE];
    inode.set_flag(Flags::INLINE, false);
    inode.set_flag(Flags::EXTENTS, vol.geo.has(Features::EXTENT));
    if inode.has(Flags::EXTENTS) {
        ExtentNode::Leaf(Vec::new()).encode(&mut inode.map, None);
    }
}

pub fn max_file_size(vol: &Volume, extents: bool) -> u64 {
    let mapped =
        if extents { FileBlock::END.0 } else { indirect::capacity(&vol.geo).min(FileBlock::END.0) };
    // Without `huge_file` the count of sectors, index blocks included, has 32 bits.
    let countable = if vol.geo.has(Features::HUGE_FILE) { u64::MAX } else { (1 << 41) - (1 << 34) };
    vol.geo.bytes(mapped).min(countable)
}

/// How large this file may grow. An inline one gets the kind of map that new files get.
pub fn size_limit(vol: &Volume, inode: &Inode) -> u64 {
    let gets_extents = inode.has(Flags::INLINE) && vol.geo.has(Features::EXTENT);
    max_file_size(vol, gets_extents || inode.has(Flags::EXTENTS))
}

/// The extent or hole at the start of `range`, clipped to it. The range must not be empty.
pub fn mapping_at(vol: &Volume, inode: &Inode, range: Range<FileBlock>) -> Result<Mapping> {
    let mapping = match inode.has(Flags::EXTENTS) {
        true => map_extent(vol, inode, range.start)?,
        false => map_indirect(vol, inode, range.clone())?,
    };
    Ok(match mapping {
        Mapping::Hole(end) => Mapping::Hole(end.min(range.end)),
        Mapping::Mapped(extent) => {
            let extent =
                extent.clip(range).ok_or_else(|| inode.damage("it has an empty extent"))?;
            vol.require_ownable(inode, extent.run)?;
            Mapping::Mapped(extent)
        }
    })
}

pub fn block_at(vol: &Volume, inode: &Inode, at: FileBlock) -> Result<Option<Cluster>> {
    Ok(match mapping_at(vol, inode, at..at + 1)? {
        Mapping::Mapped(extent) => Some(extent.run.start),
        Mapping::Hole(_) => None,
    })
}

/// Reads the valid parts of a block map, and records the first fault instead of failing.
pub fn salvage(vol: &Volume, inode: &Inode) -> Result<Walk> {
    let mut walk = Walk::default();
    match inode.has(Flags::EXTENTS) {
        _ if !inode.has_block_map() => {}
        true => walk_extents(vol, inode, &mut walk)?,
        false => walk_indirect(vol, inode, &mut walk)?,
    }
    Ok(walk)
}

pub fn walk(vol: &Volume, inode: &Inode) -> Result<Walk> {
    let walk = salvage(vol, inode)?;
    walk.flaw.map_or(Ok(walk), |flaw| Err(inode.damage(flaw)))
}
