//! The resize inode, which owns the descriptor blocks that are set aside for the volume to grow.
//!
//! Its doubly indirect block points to those reserved blocks, and each of them points to its own
//! backups. All of this can be computed from the geometry.

use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use super::blocks::Blocks;
use super::disk::features::Features;
use super::disk::geometry::Geometry;
use super::disk::inode::{Inode, MAP_SIZE};
use super::disk::{Group, Ino, put, words};
use super::inodes;
use super::volume::Volume;
use crate::allocator::{Cluster, Run};
use crate::error::Result;
use crate::fs::Kind;

/// The slot of an inode's map that points at its doubly indirect block.
const DOUBLY_INDIRECT: usize = 13;
const DIRECT_BLOCKS: u64 = 12;

/// The descriptor blocks that are set aside for the volume to grow, each with its slot in the
/// resize inode's doubly indirect block.
fn reserved_blocks(geo: &Geometry) -> impl Iterator<Item = (usize, Cluster)> + use<> {
    let count = geo.reserved_descriptor_blocks;
    let slots = geo.bytes(1) / 4;
    let reserved = Run::new(Cluster(geo.overhead(Group(0)).end().0.saturating_sub(count)), count);
    (geo.descriptor_blocks()..).map(move |index| (index % slots) as usize).zip(reserved.clusters())
}

/// Whether `held` has the same pointers as `right`, and the ones that are needed next in their
/// usual slots. Some makers of images put the last one first.
fn is_equivalent(geo: &Geometry, held: &[U32], right: &[U32]) -> bool {
    let sorted = |pointers: &[U32]| {
        let mut pointers = pointers.to_vec();
        pointers.sort_unstable();
        pointers
    };
    let mut next = reserved_blocks(geo).take(geo.reserved_descriptor_blocks as usize / 4);
    next.all(|(slot, _)| held[slot] == right[slot]) && sorted(held) == sorted(right)
}

/// The resize inode's doubly indirect block, if it has one at a valid location.
pub fn top_block(vol: &Volume) -> Result<Option<Run>> {
    let block = inodes::resize_block(&inodes::load_unchecked(vol, Ino::RESIZE)?);
    Ok(block.filter(|run| vol.geo.has(Features::RESIZE_INODE) && vol.groups.is_ownable(*run)))
}

pub fn set_top_block(inode: &mut Inode, top: Cluster) {
    inode.map = [0; MAP_SIZE];
    put(&mut inode.map, DOUBLY_INDIRECT * size_of::<U32>(), &(top.0 as u32).to_le_bytes());
}

/// Makes the resize inode match the geometry, and returns whether it had to change. The caller
/// stores the superblock.
pub fn repair(vol: &mut Volume, blocks: &mut Blocks) -> Result<bool> {
    let geo = vol.geo;
    let held = inodes::load_unchecked(vol, Ino::RESIZE)?;
    let mut inode = held.clone();
    let is_sound = held.validate(&geo) == Ok(Kind::File)
        && held.links.get() > 0
        && held.deletion.get() == 0
        && held.flags().is_empty()
        && held.xattr_block(&geo).is_none();
    if !is_sound {
        let mode = Kind::File.mode_bits() | 0o600;
        inode = Inode::new(&geo, Ino::RESIZE, mode, vol.options.clock.now());
        inode.links.set(1);
    }
    let top = match top_block(vol)? {
        Some(run) => run.start,
        None => {
            let block = blocks.take_one(vol, &inode)?;
            blocks.adopt(vol, &mut inode, Run::new(block, 1))?;
            block
        }
    };
    let backups: Vec<_> =
        geo.each_group().skip(1).filter(|group| geo.has_superblock(*group)).collect();
    let (was_right, last_slot) = repair_blocks(vol, top, &backups)?;
    let slots = geo.bytes(1) / 4;
    let start_of = |slot| geo.bytes(DIRECT_BLOCKS + slots * (1 + slot));
    let least = start_of(last_slot) + geo.bytes(backups.len().saturating_sub(1) as u64);
    let most = start_of(slots).min(geo.bytes(1 << 32));
    let is_mapped = !backups.is_empty() && geo.reserved_descriptor_blocks > 0;
    if inode.size() == 0 || inode.size() > most || is_mapped && inode.size() < least {
        inode.set_size(most);
    }
    inode.clear_stray_words(&geo);
    set_top_block(&mut inode, top);
    let count = 1 + geo.reserved_descriptor_blocks * (1 + backups.len() as u64);
    // With `bigalloc`, e2fsck and Linux count each of these blocks as a whole cluster.
    inode.set_sectors(geo.bytes(count * geo.blocks_per_bit) / 512);
    if was_right && inode == held {
        return Ok(false);
    } else if inode.size() > i32::MAX as u64 {
        vol.sb.set_feature(Features::LARGE_FILE, true);
    }
    inodes::store(vol, &mut inode).map(|()| true)
}

/// Rewrites the indirect blocks that are wrong. Returns whether all were right, and the last slot
/// of `top` that is in use.
fn repair_blocks(vol: &Volume, top: Cluster, backups: &[Group]) -> Result<(bool, u64)> {
    let geo = &vol.geo;
    let blank = vec![U32::ZERO; geo.block_size / size_of::<U32>()];
    let mut pointers = blank.clone();
    let mut was_right = true;
    for (slot, block) in reserved_blocks(geo) {
        pointers[slot].set(block.0 as u32);
        let mut copies = blank.clone();
        for (copy, group) in copies.iter_mut().zip(backups) {
            copy.set((block.0 + u64::from(group.0) * geo.blocks_per_group) as u32);
        }
        if *vol.cache.unit(geo.offset(block))? != *copies.as_bytes() {
            was_right = false;
            vol.put_block(block, copies.as_bytes())?;
        }
    }
    let held = words(&vol.cache.unit(geo.offset(top))?).to_vec();
    if is_equivalent(geo, &held, &pointers) {
        pointers = held;
    } else {
        was_right = false;
        vol.put_block(top, pointers.as_bytes())?;
    }
    Ok((was_right, pointers.iter().rposition(|block| *block != 0).unwrap_or(0) as u64))
}
