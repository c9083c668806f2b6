//! Changes a volume's layout, once no file is in the way.
//!
//! The blocks that either layout needs are marked as used before the switch, and freed only after
//! it. A power cut therefore leaves at worst leaked blocks and stale counts.

use zerocopy::IntoBytes;

use super::layout::{GroupLocations, Layout};
use super::session::ResizeJob;
use crate::allocator::{Run, runs};
use crate::error::{Error, Result};
use crate::formats::ext::disk::Group;
use crate::formats::ext::disk::descriptor::{Descriptor, Pool};
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::superblock;
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{Ext, resize_inode};
use crate::fs::State;

pub fn switch(job: &ResizeJob<'_>, from: &Layout, to: &Layout) -> Result<()> {
    let mut old = Ext::read(job.device.clone(), &job.options)?.0.vol;
    let was_fixed = from.fixed();
    let is_fixed = to.fixed();
    let gained = runs::difference(&is_fixed, &was_fixed);
    let lost = runs::difference(&was_fixed, &is_fixed);
    let shared = if to.blocks() < from.blocks() { to.geo.all } else { from.geo.all };
    // `last` is the last group of the smaller layout, and `tail` is the part of it that only the
    // larger one has.
    let last = Group(from.geo.groups.min(to.geo.groups) - 1);
    let tail = Run::between(
        shared.end(),
        from.geo.blocks_of(last).end().max(to.geo.blocks_of(last).end()),
    );

    clear_new_groups(&old, from, to)?;
    old.mark_state(State::InUse)?;
    old.groups.initialise(last, Pool::Blocks)?;
    let changing = runs::within(&gained, shared).chain(runs::within(&lost, shared));
    changing
        .chain(tail.overlap(from.geo.all))
        .try_for_each(|run| old.groups.mark_blocks(run, true))?;
    move_group_metadata(&mut old, from, to)?;
    clear_new_descriptor_blocks(&old, from, to)?;

    // Linux computes `s_overhead_clusters` again if it is zero.
    old.sb.overhead.set(0);
    // `s_backup_bgs` changes while the volume has the smaller layout. It then names only groups
    // whose backup blocks are marked as used, and groups past the end, which are ignored.
    if to.blocks() > from.blocks() {
        old.sb.backup_groups = to.sb.backup_groups;
    }
    store_second_sector(&mut old)?;
    let mut sb = old.sb.clone();
    to.set_first_sector(&mut sb);
    let stored_blocks = from.geo.descriptor_blocks().min(to.geo.descriptor_blocks());
    let mut fs =
        Ext::new(Volume::new(job.device.clone(), sb, to.geo, stored_blocks, &job.options)?);
    add_groups(&mut fs, from, to)?;
    store_superblock(&mut fs.vol)?;
    if fs.vol.sb.backup_groups != to.sb.backup_groups {
        fs.vol.sb.backup_groups = to.sb.backup_groups;
        store_second_sector(&mut fs.vol)?;
    }

    let freed = runs::within(&lost, shared)
        .chain(runs::difference(tail.overlap(to.geo.all).as_slice(), &is_fixed));
    freed.into_iter().try_for_each(|run| fs.vol.groups.mark_blocks(run, false))?;
    if to.geo.has(Features::RESIZE_INODE) {
        resize_inode::repair(&mut fs.vol, &mut fs.blocks)?;
    }
    store_superblock(&mut fs.vol)?;
    fs.vol.write_superblocks()?;
    fs.vol.mark_state(State::Clean)
}

/// Writes changes to the superblock's second sector. The checksum is there too, so no power cut can
/// separate them.
fn store_second_sector(vol: &mut Volume) -> Result<()> {
    vol.sb.set_checksum();
    vol.cache.write_through(superblock::LOCATION, vol.sb.as_bytes())
}

/// Flushes, then changes the superblock's first sector alone.
fn store_superblock(vol: &mut Volume) -> Result<()> {
    vol.sb.set_free_blocks(vol.groups.free(Pool::Blocks));
    vol.sb.free_inodes.set(vol.groups.free(Pool::Inodes) as u32);
    vol.mark_state(State::InUse)
}

fn descriptor_at(geo: &Geometry, [blocks, inodes, table]: &GroupLocations) -> Descriptor {
    Descriptor::new(geo, [blocks.start, inodes.start], table.start)
}

fn zero(vol: &Volume, run: Run) -> Result<()> {
    let zeroed = vol.cache.device().zero(vol.geo.offset(run.start), vol.geo.bytes(run.len));
    zeroed.map_err(Error::image_write)
}

/// The space past the old end may hold anything, even the inodes of a volume that once was there.
fn clear_new_groups(old: &Volume, from: &Layout, to: &Layout) -> Result<()> {
    let added = Run::between(from.geo.all.end(), to.geo.all.end());
    runs::within(&to.fixed(), added).try_for_each(|run| zero(old, run))
}

fn clear_new_descriptor_blocks(old: &Volume, from: &Layout, to: &Layout) -> Result<()> {
    let added = from.geo.descriptor_blocks()..to.geo.descriptor_blocks();
    let mut primaries = added.filter_map(|index| to.geo.descriptor_copies(index).next());
    primaries.try_for_each(|block| old.put_block(block, &vec![0; old.geo.block_size]))
}

/// Copies bitmaps and inode tables to their new locations. One write of each descriptor then
/// switches to the copies.
fn move_group_metadata(vol: &mut Volume, from: &Layout, to: &Layout) -> Result<()> {
    let geo = vol.geo;
    let groups = || geo.each_group().zip(from.places.iter().zip(&to.places));
    let moving = || groups().filter(|(_, (old, new))| old != new);
    if moving().next().is_none() {
        return Ok(());
    }
    // Other drivers compute an uninitialised bitmap from the locations of the metadata, which are
    // about to change.
    moving().try_for_each(|(group, _)| vol.groups.initialise(group, Pool::Blocks))?;
    vol.cache.flush()?;
    for (old, new) in
        moving().flat_map(|(_, (old, new))| old.iter().zip(new)).filter(|(old, new)| old != new)
    {
        vol.cache.copy_data(geo.offset(old.start), geo.offset(new.start), geo.bytes(new.len))?;
    }
    vol.cache.flush()?;
    for (group, (_, new)) in moving() {
        let mut descriptor = vol.groups.get(group);
        descriptor.take_places_from(&descriptor_at(&geo, new));
        vol.groups.set(group, &descriptor)?;
    }
    vol.cache.flush()?;
    vol.groups.write_backups()?;
    vol.cache.flush()
}

/// Writes the descriptors and bitmaps of the new groups. The superblock on disk does not count them
/// yet, so they have no effect.
fn add_groups(fs: &mut Ext, from: &Layout, to: &Layout) -> Result<()> {
    for (group, places) in to.geo.each_group().zip(&to.places).skip(from.places.len()) {
        fs.vol.groups.set(group, &descriptor_at(&to.geo, places))?;
    }
    fs.vol.groups.survey();
    fs.write_first_bitmaps(Group(from.geo.groups))
}
