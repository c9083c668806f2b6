//! Making a volume: choosing its geometry, and writing it out.

use std::sync::LazyLock;

use zerocopy::{FromZeros, IntoBytes};

use super::disk::boot::{
    BootSector, FIRST_CLUSTER, Geometry, MAX_CLUSTER_SIZE, MAX_CLUSTERS, REGION_SECTORS,
    SECTOR_SIZES, TABLE_HEADER, encode_link, with_checksum,
};
use super::disk::entry::{Entry, UpcaseEntry};
use super::disk::upcase::Upcase;
use super::disk::{name, set};
use crate::allocator::{Run, bits};
use crate::device::{Device, SECTOR};
use crate::error::{Error, Result};
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::chain::Link;
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::serial;
use crate::fs::Recipe;
use crate::text::human_size;

const MIB: u64 = 1 << 20;
/// The smallest volume that the specification allows.
const MIN_SIZE: u64 = MIB;
/// `int 0x18` asks the firmware to try the next disk. If that returns, halt.
const BOOT_CODE: [u8; 5] = [0xcd, 0x18, 0xf4, 0xeb, 0xfd];
const HALT: u8 = 0xf4;
/// The extended boot sectors follow the boot sector, and each ends with its signature.
const EXTENDED_SECTORS: usize = 8;

static UPCASE: LazyLock<Vec<u8>> = LazyLock::new(|| Upcase::recommended().to_bytes());

pub struct Plan {
    geometry: Geometry,
    /// The clusters of the bitmap, the up-case table and the root directory, in a row.
    system: [Run; 3],
    label: Entry,
    serial: u32,
}

/// The cluster size that Windows chooses.
fn usual_cluster_size(size: u64) -> u64 {
    let usual = match size {
        ..=0x1000_0000 => 4 << 10,
        0x1000_0001..=0x8_0000_0000 => 32 << 10,
        _ => 128 << 10,
    };
    size.div_ceil(MAX_CLUSTERS).next_power_of_two().clamp(usual, MAX_CLUSTER_SIZE)
}

impl Plan {
    pub fn new(recipe: &Recipe, size: u64) -> Result<Self> {
        let label = name::label_entry(&recipe.label)?;
        let sector_size = recipe.sector_size.unwrap_or(SECTOR as u64);
        if !SECTOR_SIZES.contains(&sector_size) {
            return Err(Error::Invalid(
                "an exFAT sector size must be 512, 1024, 2048 or 4096".into(),
            ));
        }
        let cluster_size = recipe.cluster_size.unwrap_or(usual_cluster_size(size));
        if !cluster_size.is_power_of_two()
            || !(sector_size..=MAX_CLUSTER_SIZE).contains(&cluster_size)
        {
            let [least, most] = [sector_size, MAX_CLUSTER_SIZE].map(human_size);
            let text =
                format!("an exFAT cluster size must be a power of two from {least} to {most}");
            return Err(Error::Invalid(text));
        }
        // On all but small volumes the tables start where a card's erase blocks do.
        let align = if size > 256 * MIB { MIB } else { 4096 };
        let size = size - size % sector_size;
        let table_start = (2 * REGION_SECTORS * sector_size).next_multiple_of(align);
        let most = (size.saturating_sub(table_start) / cluster_size).min(MAX_CLUSTERS);
        let table_size = ((most + FIRST_CLUSTER.0) * 4).next_multiple_of(sector_size);
        let heap_start = (table_start + table_size).next_multiple_of(align.max(cluster_size));
        let clusters = Run::new(FIRST_CLUSTER, size.saturating_sub(heap_start) / cluster_size);
        let bitmap = Run::new(FIRST_CLUSTER, clusters.len.div_ceil(8).div_ceil(cluster_size));
        let upcase = Run::new(bitmap.end(), (UPCASE.len() as u64).div_ceil(cluster_size));
        let root = Run::new(upcase.end(), 1);
        let fault = match recipe.cluster_size {
            _ if size < MIN_SIZE => Some(("small", "give a --size of at least 1M")),
            _ if clusters.len > MAX_CLUSTERS => {
                Some(("large", "give a smaller --size or a larger --cluster-size"))
            }
            _ if !clusters.contains(root.end()) => {
                Some(("small", "give a larger --size or a smaller --cluster-size"))
            }
            _ => None,
        };
        if let Some((fault, advice)) = fault {
            let [size, each] = [size, cluster_size].map(human_size);
            return Err(Error::Invalid(format!(
                "{size} is too {fault} for exfat with clusters of {each}: {advice}"
            )));
        }
        let geometry = Geometry {
            sector_size,
            cluster_size,
            size,
            table_start,
            table_size,
            heap_start,
            clusters,
            root: root.start,
            active: 0,
        };
        Ok(Self { geometry, system: [bitmap, upcase, root], label, serial: serial::of(recipe)? })
    }

    fn used(&self) -> u64 {
        self.system.iter().map(|run| run.len).sum()
    }

    fn boot_region(&self, recipe: &Recipe) -> Vec<u8> {
        let geometry = &self.geometry;
        let sectors = |bytes: u64| ((bytes / geometry.sector_size) as u32).into();
        let mut sector = BootSector {
            jump: BootSector::JUMP,
            name: BootSector::NAME,
            partition_start: (recipe.start / geometry.sector_size).into(),
            sectors: (geometry.size / geometry.sector_size).into(),
            table_start: sectors(geometry.table_start),
            table_sectors: sectors(geometry.table_size),
            heap_start: sectors(geometry.heap_start),
            clusters: (geometry.clusters.len as u32).into(),
            root: (geometry.root.0 as u32).into(),
            serial: self.serial.into(),
            major_version: 1,
            sector_shift: geometry.sector_size.ilog2() as u8,
            cluster_shift: (geometry.cluster_size / geometry.sector_size).ilog2() as u8,
            tables: 1,
            drive: 0x80,
            percent_in_use: (self.used() * 100 / geometry.clusters.len) as u8,
            code: [HALT; _],
            signature: BootSector::SIGNATURE,
            ..BootSector::new_zeroed()
        };
        sector.code[..BOOT_CODE.len()].copy_from_slice(&BOOT_CODE);
        let mut region = vec![0; geometry.region_size() as usize];
        for extended in
            region.chunks_mut(geometry.sector_size as usize).skip(1).take(EXTENDED_SECTORS)
        {
            extended.last_chunk_mut().into_iter().for_each(|end| *end = BootSector::SIGNATURE);
        }
        with_checksum(&sector, region)
    }

    /// The boot sector goes last, so that an interrupted mkfs leaves no volume that seems valid.
    pub fn write(&self, device: &dyn Device, recipe: &Recipe) -> std::io::Result<()> {
        let geometry = &self.geometry;
        let [bitmap, upcase, root] = self.system;
        // The first 64 KiB and a bit hold the signatures of most other formats.
        device.zero(0, geometry.offset(root.end()).max(68 << 10))?;
        device.barrier()?;

        let links = self.system.iter().flat_map(|run| {
            run.clusters()
                .map(|at| if at + 1 == run.end() { Link::End } else { Link::Next(at + 1) })
        });
        let entries: Vec<u8> =
            TABLE_HEADER.into_iter().chain(links.flat_map(encode_link)).collect();
        device.write_at(geometry.table_start, &entries)?;
        let mut used = vec![0; self.used().div_ceil(8) as usize];
        bits::fill(&mut used, 0..self.used(), true);
        device.write_at(geometry.offset(bitmap.start), &used)?;
        device.write_at(geometry.offset(upcase.start), &UPCASE)?;
        // Some devices expect these three first and in this order, even if there is no label.
        let entries = [
            self.label,
            Entry::bitmap(bitmap.start, geometry.bitmap_size()),
            UpcaseEntry::describing(&UPCASE, upcase.start),
        ];
        device.write_at(geometry.offset(root.start), entries.as_bytes())?;
        let region = self.boot_region(recipe);
        for at in [geometry.region_size(), 0] {
            device.barrier()?;
            device.write_at(at, &region)?;
        }
        device.barrier()
    }

    /// Whether the recipe's content fits, with a twentieth to spare.
    fn holds(&self, recipe: &Recipe) -> bool {
        // A set may have to leave up to two slots before it free.
        let slots = |names: &Vec<usize>| {
            3 + names.iter().map(|len| set::slots_for(*len) as u64 + 2).sum::<u64>()
        };
        let directories = recipe.content.directories.iter().map(|names| slots(names) * SLOT);
        let sizes = recipe.content.files.iter().map(|(size, _)| *size).chain(directories);
        let needed = sizes
            .map(|size| self.geometry.clusters_for(size))
            .fold(self.used(), u64::saturating_add);
        needed.saturating_add(needed / 20 + 16) <= self.geometry.clusters.len
    }
}

pub fn size_for(recipe: &Recipe) -> Result<u64> {
    // This reports a bad label or option, which no other size would cure.
    Plan::new(recipe, 1 << 30)?;
    let grow =
        |size: &u64| Some((size + size / 32 + 1).next_multiple_of(MIB)).filter(|it| *it < 1 << 57);
    let mut sizes = std::iter::successors(Some(MIN_SIZE), grow);
    let size = sizes.find(|size| Plan::new(recipe, *size).is_ok_and(|plan| plan.holds(recipe)));
    size.ok_or_else(|| {
        Error::Invalid("the files do not fit in the largest exfat volume with such clusters".into())
    })
}
