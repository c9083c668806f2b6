//! Rebuilding a volume with another geometry. Boot code, names, times and attributes are copied as
//! they are, and only cluster numbers change.

use std::collections::VecDeque;

use zerocopy::IntoBytes;

use super::plan::{Shape, directory_size};
use crate::allocator::{Cluster, Run};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::fat::disk::entry::{DOT, DOT_DOT};
use crate::formats::fat::disk::geometry::Geometry;
use crate::formats::fat::disk::parameters::FsInfo;
use crate::formats::fat::volume::Volume;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::pack::Packer;
use crate::formats::fat_shared::table::LONG_WINDOW;
use crate::fs::Progress;

pub fn rebuild(
    old: &Volume,
    shape: &Shape,
    device: &dyn Device,
    progress: &dyn Progress,
    proceed: &dyn Fn() -> Result<()>,
) -> Result<()> {
    let new = shape.geometry;
    let mut packer = Packer::new(device, new.size, (new, new.clusters), progress, proceed)?;
    copy_tree(old, &new, &mut packer)?;
    write_tables(old, &new, &packer)?;

    let free = packer.free();
    let info = FsInfo::new(free.len as u32, free.start.0 as u32 - 1);
    let backup_info_at = new.backup_at.zip(new.info_at).map(|(backup, info)| backup + info);
    let mut sector = vec![0; new.sector_size as usize];
    for at in (0..new.table_start).step_by(sector.len()) {
        old.cache.read_data(at, &mut sector)?;
        // The backup of FSInfo is optional, and boot code may be in its place.
        if Some(at) == new.info_at || Some(at) == backup_info_at && FsInfo::starts(&sector) {
            sector[..size_of::<FsInfo>()].copy_from_slice(info.as_bytes());
        } else if at == 0 || Some(at) == new.backup_at {
            sector[..shape.sector.len()].copy_from_slice(&shape.sector);
        }
        packer.write(at, &sector)?;
    }
    device.barrier().map_err(Error::image_write)
}

fn copy_tree(old: &Volume, new: &Geometry, packer: &mut Packer<'_, Geometry>) -> Result<()> {
    let size_of = |dir| old.read_whole(dir).map(|(_, entries)| directory_size(entries.len()));
    if new.root != Geometry::FIXED_ROOT {
        packer.take(size_of(None)?)?;
    }
    // The new places of each directory and of its parent, in the order of the walk.
    let mut places = VecDeque::from([(new.root, new.root)]);
    old.walk(|_, mut entries| {
        let (dir, parent) = places.pop_front().unwrap_or_default();
        for entry in entries.iter_mut().filter(|entry| entry.is_node() || entry.is_dot()) {
            let first = match entry.name {
                DOT => dir,
                DOT_DOT => new.parent_link(parent),
                _ if entry.is_dir() => {
                    let first = packer.take(size_of(Some(*entry))?)?;
                    places.push_back((first, dir));
                    first
                }
                _ => {
                    let first = packer.take(entry.size())?;
                    let chain = old.whole_chain(old.allocation(entry))?;
                    packer.copy((&old.cache, &old.geometry), &chain, entry.size(), first)?;
                    first
                }
            };
            entry.set_first(new.width, first);
        }
        let at = if dir == Geometry::FIXED_ROOT { new.root_start() } else { new.offset(dir) };
        packer.write(at, entries.as_bytes())
    })
}

fn write_tables(old: &Volume, new: &Geometry, packer: &Packer<'_, Geometry>) -> Result<()> {
    let mut reader = old.table.reader();
    let header = [reader.value(Cluster(0))?, reader.value(Cluster(1))?];
    let mut values =
        header.into_iter().chain(packer.links().map(|link| new.packing().encode(link)));
    let mut rest = Run::between(Cluster(0), packer.free().start);
    while rest.len > 0 {
        let window;
        (window, rest) = rest.split(LONG_WINDOW);
        let place = new.width.packing().bytes(window);
        let mut bytes = vec![0; (place.end - place.start) as usize];
        for (entry, value) in window.clusters().zip(&mut values) {
            new.width.packing().put(&mut bytes, place.start, entry, value);
        }
        (0..new.copies)
            .try_for_each(|copy| packer.write(new.copy_start(copy) + place.start, &bytes))?;
    }
    Ok(())
}
