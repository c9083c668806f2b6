//! Growing and shrinking.
//!
//! The size is in the boot region, whose checksum lies in another sector, and in the length of the
//! bitmap. No single write changes them all, so the volume is rebuilt in a copy of the image.
//! Names, times and attributes are copied as they are, and every file becomes one run.

use std::collections::VecDeque;
use std::sync::Arc;

use zerocopy::{IntoBytes, transmute};

use super::disk::boot::{FIRST_CLUSTER, Geometry, MAX_CLUSTERS, TABLE_HEADER, encode_link};
use super::disk::entry::{Allocation, Entry, NO_FAT_CHAIN, Type};
use super::disk::set::{self, HEAD_SLOTS, head_of};
use super::volume::{Exfat, Volume};
use crate::allocator::{Cluster, Run, bits};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::pack::{Demand, Packer, SPARE_CLUSTERS};
use crate::fs::{Options, Progress, ResizePlan, Resizer, SizeLimits};
use crate::text::human_size;

/// The smallest volume that the specification allows.
const MIN_SIZE: u64 = 1 << 20;

pub struct ExfatResizer;

impl Resizer for ExfatResizer {
    fn limits(&self, device: Arc<dyn Device>, options: &Options) -> Result<SizeLimits> {
        let (volume, demand) = open(device, options)?;
        let old = &volume.geometry;
        let count = demand.clusters(old.cluster_size) + SPARE_CLUSTERS;
        // The bitmap has a bit for itself too, and for the clusters that rounding may add.
        let spread = 2 * alignment(old) / old.cluster_size;
        let count = count + 1 + old.clusters_for((count + spread) / 7);
        let size_for = |count| heap_start(old, count + spread) + count * old.cluster_size;
        let least = (size_for(count) + alignment(old)).max(MIN_SIZE).min(old.size);
        let most = heap_start(old, MAX_CLUSTERS) + MAX_CLUSTERS * old.cluster_size;
        Ok(SizeLimits { current: old.size, least, most: most.max(old.size) })
    }

    fn plan(&self, device: Arc<dyn Device>, options: &Options, size: u64) -> Result<ResizePlan> {
        let (volume, demand) = open(device, options)?;
        let old = &volume.geometry;
        let new = resized(&volume.geometry, size);
        let steps = vec![
            format!("copy {} of files into the new layout", human_size(demand.clusters(1))),
            format!("go from {} clusters to {}", old.clusters.len, new.clusters.len),
        ];
        let needs_copy = Some("exFAT keeps its size in several sectors".into());
        Ok(ResizePlan { size: new.size, steps, warning: None, needs_copy })
    }

    fn resize(
        &self,
        _device: Arc<dyn Device>,
        _options: &Options,
        _size: u64,
        _progress: &dyn Progress,
        _proceed: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        Err(Error::Unsupported("exFAT cannot be resized in place".into()))
    }

    fn resize_into(
        &self,
        original: Arc<dyn Device>,
        copy: Arc<dyn Device>,
        options: &Options,
        size: u64,
        progress: &dyn Progress,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let (volume, demand) = open(original, options)?;
        let new = resized(&volume.geometry, size);
        progress.begin("copying files", demand.clusters(1));
        let packer = Packer::new(&*copy, new.size, (new, new.clusters), progress, proceed)?;
        Rebuild { old: &volume, new, packer }.run()?;
        copy.barrier().map_err(Error::image_write)
    }

    fn copy_needs_content(&self) -> bool {
        false
    }
}

/// Opens the volume, and adds up the space that everything but its bitmap needs.
fn open(device: Arc<dyn Device>, options: &Options) -> Result<(Volume, Demand)> {
    let volume = Volume::open(device, options)?;
    let mut demand = Demand::default();
    if let Some(why) = &volume.health.read_only {
        return Err(Error::Unsupported(format!("the volume cannot be resized: {why}")));
    }
    demand.add(volume.format.upcase_chain.len() * volume.geometry.cluster_size);
    volume.walk(|_, entries| {
        demand.add(directory_size(&volume.geometry, &entries));
        let files =
            Exfat::nodes(&entries).filter(|head| !head.is_dir()).map(|head| head.allocation());
        let others = entries.iter().filter_map(foreign_allocation);
        files.chain(others).for_each(|allocation| demand.add(allocation.size));
        Ok(())
    })?;
    Ok((volume, demand))
}

fn directory_size(geometry: &Geometry, entries: &[Entry]) -> u64 {
    (entries.len().max(1) as u64 * SLOT).next_multiple_of(geometry.cluster_size)
}

/// The clusters of an entry that is neither a file nor a table, such as a vendor's.
fn foreign_allocation(entry: &Entry) -> Option<Allocation> {
    let kind = entry.kind;
    let is_foreign =
        kind.is_in_use() && kind.is_benign() || kind.is_secondary() && kind != Type::STREAM;
    entry.allocation().filter(|_| is_foreign)
}

/// The clusters stay aligned as they were, to a mebibyte at most.
fn alignment(old: &Geometry) -> u64 {
    (1 << old.heap_start.trailing_zeros()).min(old.cluster_size.max(1 << 20))
}

fn table_size(old: &Geometry, count: u64) -> u64 {
    ((FIRST_CLUSTER.0 + count.min(MAX_CLUSTERS)) * 4).next_multiple_of(old.sector_size)
}

fn heap_start(old: &Geometry, count: u64) -> u64 {
    (old.table_start + table_size(old, count)).next_multiple_of(alignment(old))
}

/// The geometry at the new size. The caller still has to place the root directory.
fn resized(old: &Geometry, size: u64) -> Geometry {
    let size = size - size % old.sector_size;
    let most = size.saturating_sub(old.table_start) / (old.cluster_size + 4);
    let table_size = table_size(old, most);
    let heap_start = heap_start(old, most);
    let count = (size.saturating_sub(heap_start) / old.cluster_size).min(most).min(MAX_CLUSTERS);
    Geometry { size, table_size, heap_start, clusters: Run::new(FIRST_CLUSTER, count), ..*old }
}

struct Rebuild<'a> {
    old: &'a Volume,
    new: Geometry,
    packer: Packer<'a, Geometry>,
}

impl Rebuild<'_> {
    fn run(mut self) -> Result<()> {
        let old = self.old;
        let bitmap = self.packer.take(self.new.bitmap_size())?;
        let upcase_size = old.format.upcase_chain.len() * self.new.cluster_size;
        let upcase = self.packer.take(upcase_size)?;
        self.packer.copy(
            (&old.cache, &old.geometry),
            &old.format.upcase_chain,
            upcase_size,
            upcase,
        )?;
        let root = old.read_whole(None)?.1;
        self.new.root = self.packer.take(directory_size(&self.new, &root))?;
        // Only these three need chains.
        let links = self.packer.links().flat_map(encode_link);
        let links: Vec<u8> = TABLE_HEADER.into_iter().chain(links).collect();
        self.packer.write(self.new.table_start, &links)?;

        let mut places = VecDeque::from([self.new.root]);
        old.walk(|_, mut entries| {
            let dir = places.pop_front().unwrap_or_default();
            for entry in &mut entries {
                match entry.kind {
                    Type::BITMAP => *entry = Entry::bitmap(bitmap, self.new.bitmap_size()),
                    Type::UPCASE => entry.first.set(upcase.0 as u32),
                    _ => self.copy_foreign(entry)?,
                }
            }
            for at in 0..entries.len() {
                places.extend(self.copy_node(&mut entries[at..])?);
                update_checksum(&mut entries[at..]);
            }
            self.packer.write(self.new.offset(dir), entries.as_bytes())
        })?;
        self.write_bitmap(bitmap)?;
        self.write_boot_regions()
    }

    fn copy(&mut self, from: Allocation, valid: u64) -> Result<Cluster> {
        let first = self.packer.take(from.size)?;
        let chain = self.old.whole_chain(from)?;
        self.packer.copy((&self.old.cache, &self.old.geometry), &chain, valid, first)?;
        Ok(first)
    }

    fn copy_foreign(&mut self, entry: &mut Entry) -> Result<()> {
        let Some(allocation) = foreign_allocation(entry) else { return Ok(()) };
        entry.first.set(self.copy(allocation, allocation.size)?.0 as u32);
        match entry.kind.is_secondary() {
            true => entry.count_or_flags |= NO_FAT_CHAIN,
            false => entry.primary_flags |= NO_FAT_CHAIN,
        }
        Ok(())
    }

    /// Gives the node that `entries` start with, if any, its new place. Returns a directory's.
    fn copy_node(&mut self, entries: &mut [Entry]) -> Result<Option<Cluster>> {
        let Some(mut head) = head_of(entries).filter(|head| head.is_node()) else {
            return Ok(None);
        };
        let (first, size) = if head.is_dir() {
            let size = directory_size(&self.new, &self.old.read_whole(Some(head))?.1);
            (self.packer.take(size)?, size)
        } else {
            (self.copy(head.allocation(), head.valid_size())?, head.size())
        };
        head.set_allocation(Allocation { first, size, is_contiguous: true });
        let pair: [Entry; HEAD_SLOTS] = transmute!(head);
        entries[..HEAD_SLOTS].copy_from_slice(&pair);
        Ok(head.is_dir().then_some(first))
    }

    fn used(&self) -> u64 {
        self.packer.free().start - FIRST_CLUSTER
    }

    fn write_bitmap(&self, first: Cluster) -> Result<()> {
        const STEP: u64 = 1 << 23;
        (0..self.used()).step_by(STEP as usize).try_for_each(|done| {
            let len = (self.used() - done).min(STEP);
            let mut bytes = vec![0; len.div_ceil(8) as usize];
            bits::fill(&mut bytes, 0..len, true);
            self.packer.write(self.new.offset(first) + done / 8, &bytes)
        })
    }

    fn write_boot_regions(&self) -> Result<()> {
        let mut boot = self.old.format.boot.clone();
        let new = &self.new;
        let sector = &mut boot.sector;
        sector.sectors.set(new.size / new.sector_size);
        sector.table_sectors.set((new.table_size / new.sector_size) as u32);
        sector.heap_start.set((new.heap_start / new.sector_size) as u32);
        sector.clusters.set(new.clusters.len as u32);
        sector.root.set(new.root.0 as u32);
        sector.percent_in_use = (self.used() * 100 / new.clusters.len) as u8;
        self.packer.write(0, &boot.to_region().repeat(2))
    }
}

/// Renews the checksum of the set that `entries` start with, if they start with one.
fn update_checksum(entries: &mut [Entry]) {
    let Entry { kind, count_or_flags: secondaries, .. } = entries[0];
    let is_benign_set = kind.is_in_use() && kind.is_benign() && !kind.is_secondary();
    if (kind == Type::FILE || is_benign_set && kind != Type::PADDING)
        && let Some(whole) = entries.get_mut(..=secondaries.into())
    {
        whole[0].checksum = set::checksum(whole).into();
    }
}
