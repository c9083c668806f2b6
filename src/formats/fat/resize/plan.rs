//! Which sizes a volume can have, and how it gets to one.

use std::ops::RangeInclusive;

use zerocopy::IntoBytes;

use crate::allocator::Cluster;
use crate::device::SECTOR;
use crate::error::{Error, Result};
use crate::formats::fat::disk::boot::Dialect;
use crate::formats::fat::disk::entry::{SLOT, ShortName};
use crate::formats::fat::disk::geometry::{FIRST_CLUSTER, Geometry};
use crate::formats::fat::disk::parameters::{BASE, Parameters, Parameters32, field};
use crate::formats::fat::disk::width::Width;
use crate::formats::fat::volume::Volume;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::pack::{Demand, SPARE_CLUSTERS};
use crate::fs::{ResizePlan, SizeLimits};
use crate::layers::partition::mbr;
use crate::text::human_size;

const PAGE: u64 = 4096;
/// Larger clusters are never chosen, since few drivers take them.
const MAX_CLUSTER_SIZE: u64 = 64 << 10;
/// A FAT32 that would grow past this many clusters gets larger ones.
const MANY_CLUSTERS: u64 = 1 << 23;
/// SYSLINUX's loader, which unlike others may be in any directory.
const SYSLINUX: ShortName = *b"LDLINUX SYS";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    InPlace,
    Rebuild,
}

/// A boot sector, and the geometry that it describes.
pub struct Shape {
    pub sector: [u8; SECTOR],
    pub geometry: Geometry,
}

pub struct Planner<'a> {
    volume: &'a Volume,
    old: Geometry,
    demand: Demand,
    /// Clusters that are not free.
    used: u64,
    /// One more than the last cluster of any system file.
    system_end: Option<Cluster>,
}

impl<'a> Planner<'a> {
    pub fn new(volume: &'a Volume) -> Result<Self> {
        let old = volume.geometry;
        let is_plain = volume.format.boot.dialect == Dialect::Pc
            && Geometry::parse(&volume.format.boot.sector).is_ok_and(|stated| stated == old);
        let foreign = || (!is_plain).then(|| "its boot sector is not of the PC's kind".into());
        if let Some(why) = volume.health.read_only.clone().or_else(foreign) {
            return Err(Error::Unsupported(format!("the volume cannot be resized: {why}")));
        }
        let mut demand = Demand::default();
        let mut system_end = None;
        volume.walk(|directory, entries| {
            let dir = directory.first();
            if dir != Geometry::FIXED_ROOT {
                demand.add(directory_size(entries.len()));
            }
            for file in entries.iter().filter(|entry| entry.is_node() && !entry.is_dir()) {
                demand.add(file.size());
                if file.is_system_file() && (dir == old.root || file.name == SYSLINUX) {
                    let end = volume
                        .whole_chain(volume.allocation(file))?
                        .runs()
                        .map(|run| run.end())
                        .max();
                    system_end = system_end.max(end);
                }
            }
            Ok(())
        })?;
        let used = old.clusters.len - volume.table.count_free()?;
        Ok(Self { volume, old, demand, used, system_end })
    }

    /// In bytes.
    pub fn content(&self) -> u64 {
        self.demand.clusters(1)
    }

    /// A volume that already has too few clusters for its width may stay so.
    fn counts(&self) -> RangeInclusive<u64> {
        let legal = self.old.width.legal_counts();
        let is_undersized =
            self.old.width == Width::Fat32 && self.old.clusters.len < *legal.start();
        if is_undersized { 1..=*legal.end() } else { legal }
    }

    fn cluster_sizes(&self) -> impl DoubleEndedIterator<Item = u64> {
        let Geometry { sector_size, cluster_size, .. } = self.old;
        let most = MAX_CLUSTER_SIZE.max(cluster_size);
        let sizes = (0..8).map(move |power| sector_size << power);
        sizes.filter(move |size| *size <= most)
    }

    fn largest_size(&self) -> u64 {
        u64::from(u32::MAX) * self.old.sector_size
    }

    /// The old boot sector with these figures, if it then describes a volume of the same width.
    fn shape(&self, size: u64, cluster_size: u64, table_size: u64, root: Cluster) -> Option<Shape> {
        let mut sector = self.volume.format.boot.sector;
        let unit = self.old.sector_size;
        let mut base: Parameters = field(&sector, 0);
        let mut long: Parameters32 = field(&sector, BASE);
        let sectors = u32::try_from(size / unit).ok()?;
        let is_32 = self.old.width == Width::Fat32;
        base.set_sectors(sectors, self.old.width);
        base.cluster_sectors = (cluster_size / unit) as u8;
        if is_32 {
            long.table_sectors.set((table_size / unit) as u32);
            long.root.set(root.0 as u32);
            sector[BASE..][..size_of::<Parameters32>()].copy_from_slice(long.as_bytes());
        } else {
            base.table_sectors_16.set((table_size / unit).try_into().ok()?);
        }
        sector[..BASE].copy_from_slice(base.as_bytes());
        mbr::resize_own_entry(&mut sector, sectors.max(1).into());
        let geometry = Geometry::parse(&sector).ok()?;
        let is_sound = geometry.width == self.old.width
            && geometry.size - geometry.end() < cluster_size
            && self.counts().contains(&geometry.clusters.len);
        is_sound.then_some(Shape { sector, geometry })
    }

    fn in_place(&self, size: u64) -> Option<Shape> {
        let Geometry { cluster_size, table_size, root, clusters, .. } = self.old;
        let needed = clusters.len.min(self.used + SPARE_CLUSTERS);
        self.shape(size, cluster_size, table_size, root)
            .filter(|shape| shape.geometry.clusters.len >= needed)
    }

    /// The size of a table for `count` clusters, and where the clusters then start: on a page, if
    /// a few more sectors can bring that about.
    fn tables_for(&self, count: u64) -> (u64, u64) {
        let old = &self.old;
        let start = |table| {
            old.data_start - old.root_start() + old.table_start + u64::from(old.copies) * table
        };
        let least = ((FIRST_CLUSTER.0 + count) * old.width.bits()).div_ceil(8);
        let least = least.next_multiple_of(old.sector_size);
        let mut near = (least..least + PAGE).step_by(old.sector_size as usize);
        let table = near.find(|table| start(*table) % PAGE == 0).unwrap_or(least);
        (table, start(table))
    }

    /// The shape of a rebuilt volume. It is smaller than `size` if the width allows no more
    /// clusters.
    fn rebuilt(&self, size: u64, cluster_size: u64) -> Option<Shape> {
        let most = *self.counts().end();
        // Each cluster also takes an entry in every table.
        let bits = cluster_size * 8 + u64::from(self.old.copies) * self.old.width.bits();
        let count = size.saturating_sub(self.old.table_start) * 8 / bits + 1;
        let (table, start) = self.tables_for(count.min(most));
        let size = if size >= start + (most + 1) * cluster_size {
            start + most * cluster_size
        } else {
            size
        };
        self.shape(size, cluster_size, table, FIRST_CLUSTER)
            .filter(|shape| shape.geometry.clusters.len >= self.demand.clusters(cluster_size))
    }

    /// From this size on, [`Planner::rebuilt`] finds a shape.
    fn least_rebuilt(&self, cluster_size: u64) -> Option<u64> {
        let needed = self.demand.clusters(cluster_size) + SPARE_CLUSTERS;
        let count = needed.max(*self.counts().start());
        // A slightly larger size may have tables that are a step larger.
        let step = u64::from(self.old.copies) * 2 * PAGE.max(self.old.sector_size);
        let size = self.tables_for(count).1 + count * cluster_size + step;
        self.rebuilt(size, cluster_size).map(|_| size)
    }

    pub fn limits(&self) -> SizeLimits {
        let old = &self.old;
        let count = (self.used + SPARE_CLUSTERS).max(*self.counts().start());
        let in_place = old.offset((FIRST_CLUSTER + count).max(old.root + 1));
        let mut least = self.in_place(in_place).map_or(old.size, |_| in_place.min(old.size));
        // A rebuild, or a smaller cluster size, must save at least a sixteenth.
        for size in self.cluster_sizes().rev().filter_map(|size| self.least_rebuilt(size)) {
            if size < least - least / 16 {
                least = size;
            }
        }
        let shapes =
            self.cluster_sizes().filter_map(|size| self.rebuilt(self.largest_size(), size));
        let most = shapes.map(|shape| shape.geometry.size).fold(old.size, u64::max);
        SizeLimits { current: old.size, least, most }
    }

    pub fn choose(&self, size: u64) -> Result<(Method, Shape)> {
        let size = (size - size % self.old.sector_size).min(self.largest_size());
        if let Some(shape) = self.in_place(size) {
            return Ok((Method::InPlace, shape));
        }
        let mut preferred = self.old.cluster_size;
        if self.old.width == Width::Fat32 && size > self.old.size {
            let suitable = size.div_ceil(MANY_CLUSTERS).next_power_of_two().clamp(PAGE, 32 << 10);
            preferred = preferred.max(suitable);
        }
        let rank = |Shape { geometry, .. }: &Shape| {
            let is_standard = self.old.width.legal_counts().contains(&geometry.clusters.len);
            let distance = geometry.cluster_size.ilog2().abs_diff(preferred.ilog2());
            (size - geometry.size, !is_standard, distance)
        };
        let shapes = self.cluster_sizes().filter_map(|cluster| self.rebuilt(size, cluster));
        let none = || {
            let format = self.old.width.format();
            let size = human_size(size);
            Error::Invalid(format!("no {format} volume of {size} holds these files"))
        };
        Ok((Method::Rebuild, shapes.min_by_key(rank).ok_or_else(none)?))
    }

    pub fn describe(&self, size: u64) -> Result<ResizePlan> {
        let old = &self.old;
        let (method, Shape { geometry: new, .. }) = self.choose(size)?;
        let mut steps = Vec::new();
        let mut needs_copy = None;
        let mut change = |what: &str, from: u64, to: u64| {
            let from_text = human_size(from);
            let to_text = human_size(to);
            steps.extend(
                (from != to).then(|| format!("change {what} from {from_text} to {to_text}")),
            );
        };
        change("the cluster size", old.cluster_size, new.cluster_size);
        change("each FAT", old.table_size, new.table_size);
        if method == Method::Rebuild {
            steps.push(format!("copy {} of files into the new layout", human_size(self.content())));
            needs_copy = Some("the FATs change size, which renumbers every cluster".into());
        } else if new.clusters.len < old.clusters.len {
            steps.push(format!(
                "move what lies past {} to free space before it",
                human_size(new.end())
            ));
        }
        steps.push(format!("go from {} clusters to {}", old.clusters.len, new.clusters.len));
        let moves = |end: &Cluster| method == Method::Rebuild || *end > new.clusters.end();
        let warning = self.system_end.filter(moves).map(|_| {
            "system files move: a boot loader that records their place, such as SYSLINUX, must be \
             installed again"
                .into()
        });
        Ok(ResizePlan { size: new.size, steps, warning, needs_copy })
    }
}

/// The bytes that a rebuilt directory of so many slots needs. An empty one still needs a cluster.
pub fn directory_size(slots: usize) -> u64 {
    slots.max(1) as u64 * SLOT
}
