//! Making a volume: choosing its geometry, and writing it out.

mod relabel;

pub use relabel::relabel;

use zerocopy::IntoBytes;

use super::disk::entry::{Entry, MAX_SLOTS, SLOT, ShortName, slots_for};
use super::disk::floppy::Floppy;
use super::disk::geometry::{FIRST_CLUSTER, SECTOR_SIZES};
use super::disk::name;
use super::disk::parameters::{
    BACKUP_SECTOR, FsInfo, INFO_SECTOR, Identity, NO_LABEL, Parameters, Parameters32,
};
use super::disk::width::Width;
use crate::allocator::Cluster;
use crate::device::{Device, SECTOR};
use crate::error::{Error, Result};
use crate::formats::fat_shared::serial;
use crate::formats::fat_shared::time::Zone;
use crate::fs::{Clock, Format, Recipe};
use crate::text::{human_size, printable};

const COPIES: u64 = 2;
const MIB: u64 = 1 << 20;
/// `int 0x18` asks the firmware to try the next disk. If that returns, halt.
const BOOT_CODE: [u8; 5] = [0xcd, 0x18, 0xf4, 0xeb, 0xfd];

/// Counts are in sectors, unless they are called a size.
pub struct Plan {
    width: Width,
    sector_size: u64,
    cluster_size: u64,
    total: u64,
    reserved: u64,
    table: u64,
    root: u64,
    clusters: u64,
    floppy: Option<&'static Floppy>,
    label: Option<ShortName>,
    serial: u32,
}

fn width_of(format: Format) -> Width {
    match format {
        Format::FAT12 => Width::Fat12,
        Format::FAT16 => Width::Fat16,
        _ => Width::Fat32,
    }
}

fn parse_label(text: &str) -> Result<Option<ShortName>> {
    let text = text.trim_end_matches(' ');
    let legal = text.chars().all(|c| c.is_ascii() && !c.is_control() && name::is_label_char(c));
    if !legal || text.len() > 11 || text.starts_with(' ') {
        return Err(Error::Invalid(format!(
            "the label \"{}\" is not valid on FAT: use at most 11 ASCII characters, with no space \
             first and none of *?.,;:/\\|+=<>[]\"",
            printable(text.as_bytes())
        )));
    }
    let mut label = [b' '; 11];
    label[..text.len()].copy_from_slice(text.as_bytes());
    Ok((!text.is_empty()).then_some(label))
}

/// At most how many slots a directory of names of these lengths takes, with dots or a label.
fn slots_needed(names: &[usize]) -> u64 {
    2 + names.iter().map(|len| u64::from(slots_for(*len))).sum::<u64>()
}

impl Plan {
    pub fn new(recipe: &Recipe, size: u64) -> Result<Self> {
        let width = width_of(recipe.format);
        let label = parse_label(&recipe.label)?;
        let legal = width.legal_counts();
        let serial = serial::of(recipe)?;
        let is_floppy = |floppy: &&Floppy| {
            let suits = recipe.sector_size.is_none_or(|size| size == u64::from(floppy.sector_size));
            let whole = recipe.cluster_size.is_none_or(|size| size >= floppy.sector_size.into());
            width == Width::Fat12 && recipe.start == 0 && suits && whole
        };
        let floppy = Floppy::of_size(size).filter(is_floppy);
        let least = floppy.map_or(SECTOR as u64, |floppy| floppy.sector_size.into());
        let least = recipe.sector_size.unwrap_or(least);
        if !SECTOR_SIZES[..4].contains(&least) {
            let text = format!("FAT takes sectors of 512, 1024, 2048 or 4096 bytes, not {least}");
            return Err(Error::Invalid(text));
        }
        let sector_size = size.div_ceil(1 << 32).next_power_of_two().max(least);
        let possible = sector_size..=(sector_size * 128).min(256 << 10);
        let preferred = match width {
            Width::Fat12 => floppy.map_or(512, Floppy::cluster_size),
            Width::Fat16 => 2048,
            Width::Fat32 => (size.div_ceil(2 * MIB).next_power_of_two()).clamp(4096, 32768),
        };
        let mut sizes: Vec<u64> = (9..=18).map(|power| 1 << power).collect();
        sizes.retain(|size| possible.contains(size) && sector_size <= 4096);
        if let Some(asked) = recipe.cluster_size.filter(|_| !sizes.is_empty()) {
            if !sizes.contains(&asked) {
                let least = human_size(sector_size);
                let most = human_size(*possible.end());
                let text =
                    format!("a FAT cluster size must be a power of two from {least} to {most}");
                return Err(Error::Invalid(text));
            }
            sizes = vec![asked];
        }
        sizes.sort_by_key(|size| size.ilog2().abs_diff(preferred.ilog2()));

        let usual_slots =
            floppy.map_or(if size < MIB { 112 } else { 512 }, |floppy| floppy.root_slots.into());
        let needed = recipe.content.directories.first().map_or(0, |names| slots_needed(names));
        let root_slots = usual_slots.max(needed + needed / 4).min(u64::from(MAX_SLOTS) - 128);
        let mut too_small = false;
        for cluster_size in sizes {
            let mut plan = Self {
                width,
                sector_size,
                cluster_size,
                total: (size / sector_size).min(u32::MAX.into()),
                reserved: if width == Width::Fat32 { 32 } else { 1 },
                table: 0,
                root: if width == Width::Fat32 {
                    0
                } else {
                    (root_slots * SLOT).div_ceil(sector_size)
                },
                clusters: 0,
                floppy,
                label,
                serial,
            };
            plan.divide();
            if legal.contains(&plan.clusters) {
                return Ok(plan);
            }
            too_small |= plan.clusters < *legal.start();
        }
        Err(misfit(recipe, size, too_small))
    }

    /// Divides the sectors between the FATs and the clusters. On all but small volumes every region
    /// starts on a page, so that the host never reads one in order to write part of it.
    fn divide(&mut self) {
        let per_cluster = self.cluster_size / self.sector_size;
        let align =
            if self.total * self.sector_size > 4 * MIB { 4096 / self.sector_size } else { 1 };
        self.reserved = self.reserved.next_multiple_of(align);
        self.root = self.root.next_multiple_of(align);
        let room = self.total.saturating_sub(self.reserved + self.root);
        // A larger FAT lists more clusters, but its copies leave less space for them.
        let bits = self.sector_size * 8;
        let entry_bits = self.width.bits();
        let table = ((room + 2 * per_cluster) * entry_bits)
            .div_ceil(bits * per_cluster + COPIES * entry_bits);
        self.table = table.next_multiple_of(align);
        self.clusters = room.saturating_sub(COPIES * self.table) / per_cluster;
    }

    fn media(&self) -> u8 {
        self.floppy.map_or(0xf8, |floppy| floppy.media)
    }

    fn boot_sector(&self, recipe: &Recipe) -> Vec<u8> {
        let is_32 = self.width == Width::Fat32;
        let short_total = u16::try_from(self.total).ok().filter(|_| !is_32);
        // Some versions of mtools insist on whole tracks.
        let track = (1..=32).rev().find(|len| self.total.is_multiple_of(u64::from(*len)));
        let base = Parameters {
            jump: [0xeb, if is_32 { 0x58 } else { 0x3c }, 0x90],
            // The specification recommends this name, because some drivers reject others.
            oem: *b"MSWIN4.1",
            sector_size: (self.sector_size as u16).into(),
            cluster_sectors: (self.cluster_size / self.sector_size) as u8,
            reserved_sectors: (self.reserved as u16).into(),
            copies: COPIES as u8,
            root_slots: ((self.root * self.sector_size / SLOT) as u16).into(),
            sectors_16: short_total.unwrap_or(0).into(),
            media: self.media(),
            table_sectors_16: if is_32 { 0 } else { self.table as u16 }.into(),
            track_sectors: self
                .floppy
                .map(|floppy| floppy.track_sectors)
                .or(track)
                .unwrap_or(1)
                .into(),
            heads: self.floppy.map_or(64, |floppy| floppy.heads).into(),
            hidden_sectors: u32::try_from(recipe.start / self.sector_size).unwrap_or(0).into(),
            sectors_32: if short_total.is_some() { 0 } else { self.total as u32 }.into(),
        };
        let long = Parameters32 {
            table_sectors: (self.table as u32).into(),
            mirroring: 0.into(),
            version: 0.into(),
            root: (FIRST_CLUSTER.0 as u32).into(),
            info_sector: INFO_SECTOR.into(),
            backup_sector: BACKUP_SECTOR.into(),
            reserved: [0; 12],
        };
        let identity = Identity {
            drive: if self.floppy.is_some() { 0 } else { 0x80 },
            state: 0,
            signature: Identity::WITH_LABEL,
            serial: self.serial.into(),
            label: self.label.unwrap_or(NO_LABEL),
            type_name: *[b"FAT12   ", b"FAT16   ", b"FAT32   "][self.width as usize],
        };
        let long = if is_32 { long.as_bytes() } else { &[] };
        let mut sector = [base.as_bytes(), long, identity.as_bytes(), &BOOT_CODE].concat();
        sector.resize(SECTOR - 2, 0);
        sector.extend([0x55, 0xaa]);
        sector
    }

    /// The boot sector goes last, so that an interrupted mkfs leaves no volume that seems valid.
    pub fn write(&self, device: &dyn Device, recipe: &Recipe) -> std::io::Result<()> {
        let width = self.width;
        let is_32 = self.width == Width::Fat32;
        let put = |sector: u64, bytes: &[u8]| device.write_at(sector * self.sector_size, bytes);
        let root = self.reserved + COPIES * self.table;
        // The first 64 KiB and a bit hold the signatures of most other formats.
        let metadata = (root + self.root) * self.sector_size + self.cluster_size;
        device.zero(0, metadata.max(68 << 10).min(device.size()))?;
        device.barrier()?;

        let mut head = [0; SECTOR];
        width.packing().put(&mut head, 0, Cluster(0), width.head(self.media()));
        for entry in 1..=1 + u64::from(is_32) {
            width.packing().put(&mut head, 0, Cluster(entry), width.mask());
        }
        (0..COPIES).try_for_each(|copy| put(self.reserved + copy * self.table, &head))?;
        if let Some(label) = self.label {
            let zone = Zone::new(matches!(recipe.clock, Clock::Fixed(_)).then_some(0));
            let entry = Entry::new(Entry::LABEL, zone.encode(recipe.clock.now()));
            put(root, entry.named(label, 0).as_bytes())?;
        }
        let boot = self.boot_sector(recipe);
        if is_32 {
            let info = FsInfo::new(self.clusters as u32 - 1, FIRST_CLUSTER.0 as u32);
            put(INFO_SECTOR.into(), info.as_bytes())?;
            put((BACKUP_SECTOR + INFO_SECTOR).into(), info.as_bytes())?;
            device.barrier()?;
            put(BACKUP_SECTOR.into(), &boot)?;
        }
        device.barrier()?;
        put(0, &boot)?;
        device.barrier()
    }

    /// Whether the recipe's content fits, with a twentieth to spare.
    fn holds(&self, recipe: &Recipe) -> bool {
        let directories = recipe.content.directories.iter().map(|names| slots_needed(names) * SLOT);
        let sizes = recipe.content.files.iter().map(|(size, _)| *size).chain(directories);
        let needed =
            sizes.fold(0u64, |sum, size| sum.saturating_add(size.div_ceil(self.cluster_size)));
        needed.saturating_add(needed / 20 + 16) <= self.clusters
    }
}

fn misfit(recipe: &Recipe, size: u64, too_small: bool) -> Error {
    let format = recipe.format;
    let width = width_of(recipe.format);
    let clusters =
        recipe.cluster_size.map(|size| format!(" with clusters of {}", human_size(size)));
    let advice = match (too_small, width, recipe.cluster_size) {
        (true, Width::Fat12, _) => "give a larger --size",
        (true, _, Some(_)) => "give a larger --size or a smaller --cluster-size",
        (true, _, None) if recipe.sector_size.is_some_and(|size| size > SECTOR as u64) => {
            "with sectors this large, give a larger --size or use a narrower FAT"
        }
        (true, Width::Fat16, None) => "give a --size of at least 3M, or use fat12",
        (true, Width::Fat32, None) => "give a --size of at least 33M, or use fat16 or fat12",
        (false, _, Some(_)) => "give a smaller --size or a larger --cluster-size",
        (false, Width::Fat12, None) => "give a --size of at most 255M, or use fat16 or fat32",
        (false, Width::Fat16, None) => "give a --size of at most 4095M, or use fat32",
        (false, Width::Fat32, None) => "give a --size of at most 16T, or use ext4",
    };
    let size = human_size(size);
    let clusters = clusters.unwrap_or_default();
    let fault = if too_small { "small" } else { "large" };
    Error::Invalid(format!("{size} is too {fault} for {format}{clusters}: {advice}"))
}

pub fn size_for(recipe: &Recipe) -> Result<u64> {
    parse_label(&recipe.label)?;
    serial::of(recipe)?;
    let mut size = MIB;
    let mut any_legal = false;
    while size <= 16 << 40 {
        if let Ok(plan) = Plan::new(recipe, size) {
            if plan.holds(recipe) {
                return Ok(size);
            }
            any_legal = true;
        }
        size = (size + size / 32 + 1).next_multiple_of(MIB);
    }
    if !any_legal {
        Plan::new(recipe, 64 * MIB)?;
    }
    Err(Error::Invalid(format!(
        "the files do not fit in the largest {} volume: use a wider type, or ext4",
        recipe.format
    )))
}
