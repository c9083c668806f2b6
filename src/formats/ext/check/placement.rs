//! Relocating bitmaps and inode tables that have no usable location in any copy of the descriptor.

use super::bad_blocks::BadBlocks;
use super::findings::{Findings, Problem};
use super::hidden::HiddenInodes;
use super::scan::MAX_OVERCOMMIT;
use crate::allocator::{Cluster, Run};
use crate::error::{Error, Result};
use crate::formats::census::Census;
use crate::formats::ext::disk::descriptor::{Descriptor, Pool};
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::{Group, Ino};
use crate::formats::ext::map;
use crate::formats::ext::volume::Volume;

/// The number of inodes that must look valid for a lost table to be recognised.
const SAMPLE: u32 = 16;
/// A lost table is sought up to this many blocks into an unclaimed run: bitmaps may precede it.
const MAX_BITMAPS_BEFORE_TABLE: u64 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Table,
    Bitmap(Pool),
}

impl Part {
    fn run(self, vol: &Volume, group: Group) -> Run {
        match self {
            Self::Table => Run::new(vol.groups.get(group).table(), vol.geo.inode_table_blocks()),
            Self::Bitmap(pool) => Run::new(vol.groups.get(group).bitmap(pool), 1),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Table => "inode table",
            Self::Bitmap(Pool::Blocks) => "block bitmap",
            Self::Bitmap(Pool::Inodes) => "inode bitmap",
        }
    }
}

/// The blocks that may hold a group's bitmaps and inode table.
fn allowed_blocks(geo: &Geometry, group: Group) -> Run {
    if geo.has(Features::FLEX_BG) { geo.all } else { geo.blocks_of(group) }
}

fn no_backup(group: Group) -> Error {
    Error::damage(group, "its descriptor is invalid and has no good backup; try e2fsck on a copy")
}

/// Reads inode `index` of a group, supposing that its table starts at `table`.
pub fn inode_at(vol: &Volume, group: Group, table: Cluster, index: u32) -> Result<Inode> {
    let mut raw = vec![0; vol.geo.inode_size];
    vol.cache.read(vol.geo.offset(table) + u64::from(index) * raw.len() as u64, &mut raw)?;
    Ok(Inode::decode(vol.geo.ino_at(group, index), &raw))
}

pub fn has_root_at(vol: &Volume, table: Cluster) -> Result<bool> {
    let (group, index) = vol.geo.place_of(Ino::ROOT);
    let root = inode_at(vol, group, table, index)?;
    Ok(root.is_dir() && root.links > 0)
}

fn looks_like_table(vol: &Volume, group: Group, table: Cluster) -> Result<bool> {
    let first = inode_at(vol, group, table, 0)?;
    let mut is_valid = match group {
        Group(0) => has_root_at(vol, table)?,
        _ => first.validate(&vol.geo).is_ok() && (first.links > 0) == (first.deletion == 0),
    };
    for index in 0..SAMPLE.min(vol.geo.inodes_per_group) {
        let inode = inode_at(vol, group, table, index)?;
        is_valid &= inode.links == 0 || inode.validate(&vol.geo).is_ok();
    }
    Ok(is_valid)
}

struct Placement<'a> {
    vol: &'a mut Volume,
    findings: &'a mut Findings,
    hidden: &'a mut HiddenInodes,
    /// The blocks that belong to metadata or files. The bitmaps cannot be trusted yet.
    claimed: Census,
}

/// Searches for each lost inode table, and allocates new blocks for whatever is still missing.
pub fn relocate(
    vol: &mut Volume,
    findings: &mut Findings,
    hidden: &mut HiddenInodes,
    bad_blocks: &BadBlocks,
) -> Result<()> {
    let geo = vol.geo;
    let mut placement = Placement { vol, findings, hidden, claimed: Census::new(geo.all) };
    let lost = placement.lost_parts(bad_blocks)?;
    if lost.is_empty() {
        return Ok(());
    }
    bad_blocks.blocks().for_each(|block| _ = placement.claimed.add_use(Run::new(block, 1)));
    for group in geo.each_group().filter(|group| !lost.contains(&(*group, Part::Table))) {
        placement.claim_files(group)?;
    }
    let mut missing = Vec::new();
    for (group, part) in lost {
        if part != Part::Table || !placement.recover_table(group)? {
            missing.push((group, part));
        }
    }
    let root_table = placement.vol.groups.get(geo.place_of(Ino::ROOT).0).table();
    if missing.contains(&(Group(0), Part::Table)) || !has_root_at(placement.vol, root_table)? {
        return Err(no_backup(Group(0)));
    }
    missing.into_iter().try_for_each(|(group, part)| placement.allocate(group, part))?;
    placement.vol.groups.survey();
    Ok(())
}

impl Placement<'_> {
    /// Claims the parts that have valid locations, and returns the others, tables first.
    fn lost_parts(&mut self, bad_blocks: &BadBlocks) -> Result<Vec<(Group, Part)>> {
        let geo = &self.vol.geo;
        self.claimed.add_use(Run::between(Cluster(0), geo.overhead(Group(0)).end()));
        geo.each_group().for_each(|group| _ = self.claimed.add_use(geo.overhead(group)));
        let mut tables = Census::new(geo.all);
        let mut lost = Vec::new();
        for part in [Part::Table, Part::Bitmap(Pool::Blocks), Part::Bitmap(Pool::Inodes)] {
            for group in geo.each_group() {
                let run = part.run(self.vol, group);
                let allowed = allowed_blocks(geo, group);
                let is_allowed = allowed.contains(run.start) && run.end() <= allowed.end();
                let is_bad = part != Part::Table && bad_blocks.contains(run.start);
                if is_allowed && !is_bad && !self.claimed.any_used(run) {
                    self.claimed.add_use(run);
                    tables.add_use(run);
                } else if is_allowed && part == Part::Table && tables.any_used(run) {
                    // Two tables overlap, and either may be the right one.
                    return Err(no_backup(group));
                } else {
                    lost.push((group, part));
                }
            }
        }
        Ok(lost)
    }

    /// Claims the blocks of every inode in the group that may be a file.
    fn claim_files(&mut self, group: Group) -> Result<()> {
        let vol = &*self.vol;
        let table = vol.groups.get(group).table();
        let mut total = 0;
        for index in 0..vol.geo.inodes_per_group {
            let inode = inode_at(vol, group, table, index)?;
            if inode.links > 0 || inode.ino == Ino::BAD_BLOCKS {
                let xattrs = inode.xattr_block(&vol.geo).map(|block| Run::new(block, 1));
                for run in map::salvage(vol, &inode)?.runs().chain(xattrs) {
                    self.claimed.add_use(vol.geo.whole_clusters(run));
                    total += run.len;
                }
            }
            if total > MAX_OVERCOMMIT * vol.geo.all.len {
                return Err(no_backup(group));
            }
        }
        Ok(())
    }

    /// Searches near the start of each unclaimed run. Returns whether the table was found.
    fn recover_table(&mut self, group: Group) -> Result<bool> {
        let len = self.vol.geo.inode_table_blocks();
        let runs: Vec<_> = self.claimed.unused(allowed_blocks(&self.vol.geo, group)).collect();
        for run in runs {
            let starts = (run.len + 1).saturating_sub(len).min(MAX_BITMAPS_BEFORE_TABLE + 1);
            for table in run.split(starts).0.clusters() {
                if looks_like_table(self.vol, group, table)? {
                    self.set_location(group, Part::Table, Run::new(table, len), "has found it")?;
                    return self.claim_files(group).map(|()| true);
                }
            }
        }
        Ok(false)
    }

    fn allocate(&mut self, group: Group, part: Part) -> Result<()> {
        let geo = self.vol.geo;
        let len = part.run(self.vol, group).len;
        let areas = [geo.blocks_of(group), allowed_blocks(&geo, group)].into_iter();
        let space = areas.flat_map(|area| self.claimed.unused(area)).find(|run| run.len >= len);
        let run = space.ok_or_else(|| no_backup(group))?.split(len).0;
        match part {
            Part::Table => self.vol.cache.zero_data(geo.offset(run.start), geo.bytes(len))?,
            // Everything is marked as used until the inode scan shows what is free.
            Part::Bitmap(_) => self.vol.put_block(run.start, &vec![0xff; geo.block_size])?,
        }
        self.vol.cache.flush()?;
        self.set_location(group, part, run, "allocates a new one")
    }

    fn set_location(&mut self, group: Group, part: Part, to: Run, remedy: &str) -> Result<()> {
        let name = part.name();
        let message = format!("the {name} of {group} has an invalid location; repair {remedy}");
        self.findings.add_unsafe(Problem::Descriptor, None, message);
        let mut descriptor = self.vol.groups.get(group);
        let mut bitmaps = [Pool::Blocks, Pool::Inodes].map(|pool| descriptor.bitmap(pool));
        let mut table = descriptor.table();
        match part {
            Part::Table => table = to.start,
            Part::Bitmap(pool) => bitmaps[pool as usize] = to.start,
        }
        descriptor.take_places_from(&Descriptor::new(&self.vol.geo, bitmaps, table));
        self.claimed.add_use(to);
        self.hidden.suspect(group);
        self.vol.groups.set(group, &descriptor)
    }
}
