//! Choosing the layout of a new volume.

use uuid::Uuid;
use zerocopy::FromZeros;

use super::features;
use crate::allocator::{Cluster, Run};
use crate::error::{Error, Result};
use crate::formats::ext::disk::checksum::Crc;
use crate::formats::ext::disk::checksum::digest;
use crate::formats::ext::disk::descriptor::Descriptor;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::hash::Algorithm;
use crate::formats::ext::disk::inode::FULL_EXTRA_SIZE;
use crate::formats::ext::disk::superblock::{self, Superblock};
use crate::formats::ext::disk::{Group, leaf};
use crate::formats::ext::journal;
use crate::fs::Recipe;
use crate::text::human_size;

const MIB: u64 = 1 << 20;
const INODE_SIZE: u64 = 256;
const LOG_GROUPS_PER_FLEX: u8 = 4;
/// `lost+found` starts this large, so that e2fsck can fill it without allocating.
pub const LOST_FOUND_BLOCKS: u64 = 4;
/// The fewest free blocks that make a volume worth having.
const MIN_FREE: u64 = 16;
/// The fewest blocks in a group.
const MIN_GROUP: u64 = 256;

pub struct Plan {
    pub sb: Superblock,
    pub geo: Geometry,
    pub descriptors: Vec<Descriptor>,
    pub journal_blocks: u64,
    /// Blocks left for files.
    free: u64,
}

pub fn parse_label(text: &str) -> Result<[u8; 16]> {
    let mut label = [0; 16];
    match label.get_mut(..text.len()).filter(|_| !text.contains('\0')) {
        Some(start) => start.copy_from_slice(text.as_bytes()),
        None => {
            return Err(Error::Invalid(format!(
                "an ext label holds at most 16 bytes, and this one has {}",
                text.len()
            )));
        }
    }
    Ok(label)
}

pub fn parse_uuid(text: &str) -> Result<[u8; 16]> {
    crate::parse::uuid(text).map(Uuid::into_bytes).map_err(Error::Invalid)
}

/// Whether blocks of 1 KiB can hold the content, and map its largest file.
fn suits_small_blocks(recipe: &Recipe) -> bool {
    let content = &recipe.content;
    let has_extents = features::of(recipe).is_ok_and(|it| it.contains(Features::EXTENT));
    let most = if has_extents { 1 << 40 } else { 16 << 30 };
    content.largest_indivisible <= 1024 && content.files.iter().all(|(size, _)| *size <= most)
}

fn block_size(recipe: &Recipe, size: u64) -> Result<u64> {
    let sector = recipe.sector_size.unwrap_or(0);
    match recipe.cluster_size {
        None => {
            Ok(sector.max(if size < 32 * MIB && suits_small_blocks(recipe) { 1024 } else { 4096 }))
        }
        Some(chosen) if chosen < sector => Err(Error::Invalid(format!(
            "blocks of {} are smaller than the disk's sectors: choose at least {}",
            human_size(chosen),
            human_size(sector)
        ))),
        Some(chosen) if chosen.is_power_of_two() && (1024..=65536).contains(&chosen) => Ok(chosen),
        Some(other) => Err(Error::Invalid(format!(
            "{} cannot have blocks of {}: choose a power of two from 1K to 64K",
            recipe.format,
            human_size(other)
        ))),
    }
}

fn inodes_needed(recipe: &Recipe) -> u64 {
    let nodes = recipe.content.files.len() + recipe.content.directories.len();
    nodes as u64 + u64::from(superblock::OLD_FIRST_INODE)
}

/// The most blocks or inodes in a group: the bits of one bitmap block, limited by a descriptor's
/// 16-bit counts.
fn most_per_group(block_size: u64) -> u64 {
    (8 * block_size).min(65528)
}

fn new_superblock(recipe: &Recipe, block_size: u64) -> Result<Superblock> {
    let mut sb = Superblock::new_zeroed();
    let needed = inodes_needed(recipe);
    if recipe.inodes.is_some_and(|inodes| inodes < needed) {
        return Err(Error::Invalid(format!(
            "the volume and its files need {needed} inodes: give more with --inodes, or leave it out"
        )));
    }
    sb.label = parse_label(&recipe.label)?;
    sb.magic.set(superblock::MAGIC);
    sb.set_feature(features::of(recipe)?, true);
    sb.inode_size.set(INODE_SIZE as u16);
    sb.log_block_size.set(block_size.ilog2() - 10);
    sb.log_cluster_size = sb.log_block_size;
    sb.first_data_block.set((block_size == 1024).into());
    sb.blocks_per_group.set(most_per_group(block_size) as u32);
    sb.clusters_per_group = sb.blocks_per_group;
    sb.mkfs_time.set(recipe.clock.now().secs as u32);
    (sb.write_time, sb.check_time) = (sb.mkfs_time, sb.mkfs_time);
    sb.max_mount_count.set(u16::MAX);
    sb.state.set(superblock::STATE_CLEAN);
    sb.on_error.set(1);
    // user_xattr and acl.
    sb.default_mount_options.set(0xc);
    (sb.min_extra_inode_size, sb.wanted_extra_inode_size) =
        (FULL_EXTRA_SIZE.into(), FULL_EXTRA_SIZE.into());
    let drawn = uuid::Builder::from_random_bytes(recipe.seed).into_uuid().into_bytes();
    sb.uuid = recipe.uuid.as_deref().map_or(Ok(drawn), parse_uuid)?;
    sb.hash_seed = [0, 1, 2, 3].map(|i| digest(&[&recipe.seed[..], &[i]].concat()).into());
    sb.hash_version = Algorithm::HalfMd4 as u8;
    sb.flags.set(superblock::FLAG_SIGNED_HASH);
    if sb.has(Features::_64BIT) {
        sb.descriptor_size.set(64);
    }
    if sb.has(Features::FLEX_BG) {
        sb.log_groups_per_flex = LOG_GROUPS_PER_FLEX;
    }
    sb.checksum_type = sb.has(Features::METADATA_CSUM).into();
    if sb.has(Features::METADATA_CSUM_SEED) {
        sb.checksum_seed.set(Crc::START.feed(&sb.uuid).0);
    }
    Ok(sb)
}

/// Puts the bitmaps and inode tables of each flexible group side by side at its start.
fn place_groups(geo: &Geometry, groups_per_flex: usize) -> Option<Vec<Descriptor>> {
    let groups = geo.each_group().collect::<Vec<_>>();
    let mut descriptors = Vec::new();
    for flex in groups.chunks(groups_per_flex) {
        let mut next = geo.overhead(flex[0]).end();
        let end = geo.blocks_of(flex[flex.len() - 1]).end();
        let mut take = |len: u64| loop {
            let run = Some(Run::new(next, len)).filter(|run| run.end() <= end)?;
            let touched = geo.group_of(run.start).0..=geo.group_of(run.start + (len - 1)).0;
            let obstacle = touched
                .map(|group| geo.overhead(Group(group)))
                .find(|taken| taken.overlap(run).is_some());
            next = obstacle.unwrap_or(run).end();
            if obstacle.is_none() {
                return Some(run.start);
            }
        };
        let mut places: Vec<Cluster> = Vec::new();
        for len in [1, 1, geo.inode_table_blocks()] {
            flex.iter().try_for_each(|_| take(len).map(|at| places.push(at)))?;
        }
        let n = flex.len();
        descriptors.extend(
            (0..n).map(|i| Descriptor::new(geo, [places[i], places[n + i]], places[2 * n + i])),
        );
    }
    Some(descriptors)
}

impl Plan {
    pub fn new(recipe: &Recipe, size: u64) -> Result<Self> {
        let format = recipe.format;
        let block_size = block_size(recipe, size)?;
        let mut sb = new_superblock(recipe, block_size)?;
        let blocks = size / block_size;
        let is_wide = sb.has(Features::_64BIT);
        // Many inodes on a small volume take more groups, and so smaller ones.
        let groups = recipe.inodes.map_or(1, |inodes| inodes.div_ceil(most_per_group(block_size)));
        if groups > 1 {
            let smaller = (blocks / groups / 8 * 8).clamp(MIN_GROUP, most_per_group(block_size));
            sb.blocks_per_group.set(smaller as u32);
            sb.clusters_per_group = sb.blocks_per_group;
        }
        let first = u64::from(sb.first_data_block.get());
        let per_group = u64::from(sb.blocks_per_group.get());
        let descriptor_bytes = blocks.div_ceil(per_group) * if is_wide { 64 } else { 32 };
        if !is_wide && blocks > u32::MAX.into() || descriptor_bytes / block_size > per_group / 2 {
            return Err(Error::Invalid(format!(
                "{} is too large for {format} with blocks of {}: use ext4 with 64bit, or a larger --cluster-size",
                human_size(size),
                human_size(block_size)
            )));
        }
        // A last group that is too short for its own metadata is left out.
        let whole_groups = blocks - blocks.saturating_sub(first) % per_group;
        [blocks, whole_groups]
            .into_iter()
            .find_map(|blocks| Self::with_blocks(recipe, sb.clone(), blocks))
            .ok_or_else(|| {
                let advice = if recipe.inodes.is_some() {
                    ", or fewer --inodes"
                } else if sb.has(Features::HAS_JOURNAL) {
                    ", or ext2, which needs no journal"
                } else {
                    ""
                };
                Error::Invalid(format!(
                    "{} is too small for this {format} volume: choose a larger --size{advice}",
                    human_size(size)
                ))
            })
    }

    fn with_blocks(recipe: &Recipe, mut sb: Superblock, blocks: u64) -> Option<Self> {
        let block_size = 1024u64 << sb.log_block_size.get();
        let per_group = u64::from(sb.blocks_per_group.get());
        let groups =
            Some(blocks.checked_sub(sb.first_data_block.get().into())?.div_ceil(per_group))
                .filter(|n| *n > 0)?;
        let bytes_per_inode =
            if blocks * block_size < 512 * MIB { 4096 } else { 16384 }.max(block_size);
        let needed = recipe.inodes.unwrap_or(inodes_needed(recipe));
        let usual = (blocks * block_size / bytes_per_inode).max(needed + needed / 8 + 8);
        let wanted = recipe.inodes.unwrap_or(usual);
        let step = (block_size / INODE_SIZE).max(8);
        let most = most_per_group(block_size).min(u64::from(u32::MAX) / groups) / step * step;
        let inodes = wanted.div_ceil(groups).max(16).next_multiple_of(step).min(most);
        sb.set_blocks(blocks);
        sb.set_reserved_blocks(blocks / 20);
        sb.inodes_per_group.set(inodes as u32);
        sb.inodes.set((inodes * groups) as u32);
        let geo = Geometry::new(&sb).ok().filter(|_| inodes * groups >= needed)?;
        let last = Group(geo.groups - 1);
        if geo.overhead(last).len + geo.inode_table_blocks() + 2 + MIN_FREE
            > geo.blocks_of(last).len
        {
            return None;
        }
        let descriptors = place_groups(&geo, 1 << sb.log_groups_per_flex)?;
        let journal_blocks =
            if sb.has(Features::HAS_JOURNAL) { journal::default_blocks(&geo) } else { 0 };
        let metadata: u64 = geo
            .each_group()
            .map(|group| geo.overhead(group).len + 2 + geo.inode_table_blocks())
            .sum();
        let used = metadata + journal_blocks + journal_blocks / 128 + 1 + LOST_FOUND_BLOCKS;
        let free = geo.all.len.checked_sub(used).filter(|free| *free >= MIN_FREE)?;
        Some(Self { sb, geo, descriptors, journal_blocks, free })
    }
}

/// An upper bound on the blocks that the recipe's content needs.
fn blocks_needed(recipe: &Recipe, block_size: u64) -> u64 {
    let file = |(size, data): &(u64, u64)| {
        let blocks = data.div_ceil(block_size);
        // Each stretch of a sparse file may need index blocks of its own.
        let sparse = if data < size {
            (size / block_size / (block_size / 4)).min(blocks * 2) + 3
        } else {
            0
        };
        blocks + sparse + if blocks > 12 { blocks / 128 + 1 } else { 0 }
    };
    let directory = |names: &Vec<usize>| {
        let bytes = names.iter().map(|len| leaf::record_size(*len) as u64).sum::<u64>() + 36;
        if bytes <= block_size { 1 } else { 3 * bytes / block_size + 4 }
    };
    let content = &recipe.content;
    content.files.iter().map(file).chain(content.directories.iter().map(directory)).sum::<u64>()
        + content.with_xattrs
}

/// A size in bytes at which the recipe's content fits with some space to spare.
pub fn size_for(recipe: &Recipe) -> Result<u64> {
    new_superblock(recipe, block_size(recipe, 0)?)?;
    let mut size = MIB;
    loop {
        let needed = blocks_needed(recipe, block_size(recipe, size)?);
        match Plan::new(recipe, size) {
            // A tenth to spare, beyond the reserves.
            Ok(plan) if plan.free >= needed + needed / 10 + plan.geo.all.len / 16 + 64 => {
                return Ok(size);
            }
            Err(error) if size > 1 << 44 => return Err(error),
            _ => size = (size + size / 16 + 1).next_multiple_of(MIB),
        }
    }
}
