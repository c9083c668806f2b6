//! Changes a volume's shape, once no file is in the way.
//!
//! Whatever either shape needs is marked as used before the switch and freed only after it, so a
//! power cut leaves leaked blocks and stale counts at worst.

use zerocopy::IntoBytes;

use super::session::Work;
use super::shape::{Places, Shape};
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

pub fn switch(work: &Work<'_>, from: &Shape, to: &Shape) -> Result<()> {
    let mut old = Ext::read(work.device.clone(), &work.options)?.0.vol;
    let (was_fixed, is_fixed) = (from.fixed(), to.fixed());
    let (gained, lost) =
        (runs::difference(&is_fixed, &was_fixed), runs::difference(&was_fixed, &is_fixed));
    let shared = if to.blocks() < from.blocks() { to.geo.all } else { from.geo.all };
    // The group that the smaller shape ends in, and the part of it that only the larger one has.
    let last = Group(from.geo.groups.min(to.geo.groups) - 1);
    let rim = Run::between(
        shared.end(),
        from.geo.blocks_of(last).end().max(to.geo.blocks_of(last).end()),
    );

    clear_new_groups(&old, from, to)?;
    old.mark_state(State::InUse)?;
    old.groups.initialise(last, Pool::Blocks)?;
    let changing = runs::within(&gained, shared).chain(runs::within(&lost, shared));
    changing
        .chain(rim.overlap(from.geo.all))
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
        Ext::new(Volume::new(work.device.clone(), sb, to.geo, stored_blocks, &work.options)?);
    add_groups(&mut fs, from, to)?;
    store_superblock(&mut fs.vol)?;
    if fs.vol.sb.backup_groups != to.sb.backup_groups {
        fs.vol.sb.backup_groups = to.sb.backup_groups;
        store_second_sector(&mut fs.vol)?;
    }

    let freed = runs::within(&lost, shared)
        .chain(runs::difference(rim.overlap(to.geo.all).as_slice(), &is_fixed));
    freed.into_iter().try_for_each(|run| fs.vol.groups.mark_blocks(run, false))?;
    if to.geo.has(Features::RESIZE_INODE) {
        resize_inode::mend(&mut fs.vol, &mut fs.blocks)?;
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

fn descriptor_at(geo: &Geometry, [blocks, inodes, table]: &Places) -> Descriptor {
    Descriptor::new(geo, [blocks.start, inodes.start], table.start)
}

fn zero(vol: &Volume, run: Run) -> Result<()> {
    let zeroed = vol.cache.device().zero(vol.geo.offset(run.start), vol.geo.bytes(run.len));
    zeroed.map_err(Error::image_write)
}

/// The space past the old end may hold anything, even the inodes of a volume that once was there.
fn clear_new_groups(old: &Volume, from: &Shape, to: &Shape) -> Result<()> {
    let added = Run::between(from.geo.all.end(), to.geo.all.end());
    runs::within(&to.fixed(), added).try_for_each(|run| zero(old, run))
}

fn clear_new_descriptor_blocks(old: &Volume, from: &Shape, to: &Shape) -> Result<()> {
    let added = from.geo.descriptor_blocks()..to.geo.descriptor_blocks();
    let mut primaries = added.filter_map(|index| to.geo.descriptor_copies(index).next());
    primaries.try_for_each(|block| old.put_block(block, &vec![0; old.geo.block_size]))
}

/// Each descriptor switches to the copies with one write.
fn move_group_metadata(vol: &mut Volume, from: &Shape, to: &Shape) -> Result<()> {
    let geo = vol.geo;
    let groups = || geo.each_group().zip(from.places.iter().zip(&to.places));
    let moving = || groups().filter(|(_, (old, new))| old != new);
    if moving().next().is_none() {
        return Ok(());
    }
    // Other drivers work out an uninitialised bitmap from where the metadata lies.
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

/// The old superblock does not count these groups, so nothing shows yet.
fn add_groups(fs: &mut Ext, from: &Shape, to: &Shape) -> Result<()> {
    for (group, places) in to.geo.each_group().zip(&to.places).skip(from.places.len()) {
        fs.vol.groups.set(group, &descriptor_at(&to.geo, places))?;
    }
    fs.vol.groups.survey();
    fs.write_first_bitmaps(Group(from.geo.groups))
}
