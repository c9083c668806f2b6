//! New places for bitmaps and inode tables, where a descriptor has no usable one and no backup.

use super::Checker;
use super::findings::Problem;
use crate::allocator::{Cluster, Run};
use crate::error::{Error, Result};
use crate::formats::census::Census;
use crate::formats::ext::disk::descriptor::{Descriptor, Pool};
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::{Group, Ino};
use crate::formats::ext::map;
use crate::fs::Severity;

/// How many slots must look right for a lost table to be recognised.
const SAMPLE: u32 = 16;
/// How many lost bitmaps may lie between what is accounted for and a lost table.
const MOST_BITMAPS_BEFORE: u64 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Table,
    Bitmap(Pool),
}

impl Part {
    fn run(self, geo: &Geometry, descriptor: &Descriptor) -> Run {
        match self {
            Self::Table => Run::new(descriptor.table(), geo.inode_table_blocks()),
            Self::Bitmap(pool) => Run::new(descriptor.bitmap(pool), 1),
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

/// Where a group's parts may lie.
fn home(geo: &Geometry, group: Group) -> Run {
    if geo.has(Features::FLEX_BG) { geo.all } else { geo.blocks_of(group) }
}

fn no_backup(group: Group) -> Error {
    Error::damage(group, "its descriptor is wrong, and there is no good backup")
}

impl Checker<'_> {
    pub(super) fn place_lost_metadata(&mut self) -> Result<()> {
        let geo = self.fs.vol.geo;
        let mut taken = Census::new(geo.all);
        let lost = self.lost_parts(&mut taken)?;
        if lost.is_empty() {
            return Ok(());
        }
        self.bad_blocks.keys().for_each(|block| _ = taken.add_use(Run::new(*block, 1)));
        for group in geo.each_group().filter(|group| !lost.contains(&(*group, Part::Table))) {
            self.count_files(group, self.fs.vol.groups.get(group).table(), &mut taken)?;
        }
        let mut homeless = Vec::new();
        for (group, part) in lost {
            let found = if part == Part::Table { self.find_table(group, &taken)? } else { None };
            let Some(table) = found else {
                homeless.push((group, part));
                continue;
            };
            taken.add_use(Run::new(table, geo.inode_table_blocks()));
            self.count_files(group, table, &mut taken)?;
            self.move_part(group, part, table, "finds it again")?;
        }
        if homeless.contains(&(Group(0), Part::Table)) || !self.has_root_at(self.table_of_root())? {
            return Err(no_backup(Group(0)));
        }
        for (group, part) in homeless {
            let len = part.run(&geo, &self.fs.vol.groups.get(group)).len;
            let places = [geo.blocks_of(group), home(&geo, group)];
            let mut room = places.into_iter().flat_map(|within| taken.unused(within));
            let run = room.find(|run| run.len >= len).ok_or_else(|| no_backup(group))?.split(len).0;
            drop(room);
            taken.add_use(run);
            match part {
                Part::Table => {
                    self.fs.vol.cache.zero_data(geo.offset(run.start), geo.bytes(len))?
                }
                // Nothing is free until the census says so.
                Part::Bitmap(_) => self.fs.vol.put_block(run.start, &vec![0xff; geo.block_size])?,
            }
            self.flush()?;
            self.move_part(group, part, run.start, "makes a new one")?;
        }
        self.fs.vol.groups.survey();
        Ok(())
    }

    /// Counts the parts that have sound places in `taken`, and returns the others, tables first.
    fn lost_parts(&self, taken: &mut Census) -> Result<Vec<(Group, Part)>> {
        let (geo, mut lost) = (&self.fs.vol.geo, Vec::new());
        taken.add_use(Run::between(Cluster(0), geo.overhead(Group(0)).end()));
        geo.each_group().for_each(|group| _ = taken.add_use(geo.overhead(group)));
        let mut tables = Census::new(geo.all);
        for part in [Part::Table, Part::Bitmap(Pool::Blocks), Part::Bitmap(Pool::Inodes)] {
            for group in geo.each_group() {
                let run = part.run(geo, &self.fs.vol.groups.get(group));
                let home = home(geo, group);
                let is_home = home.contains(run.start) && run.end() <= home.end();
                let is_bad = part != Part::Table && self.bad_blocks.contains_key(&run.start);
                if is_home && !is_bad && !taken.any_used(run) {
                    taken.add_use(run);
                    tables.add_use(run);
                } else if is_home && part == Part::Table && tables.any_used(run) {
                    // Either of the two may be the right one.
                    return Err(no_backup(group));
                } else {
                    lost.push((group, part));
                }
            }
        }
        Ok(lost)
    }

    fn move_part(&mut self, group: Group, part: Part, to: Cluster, remedy: &str) -> Result<()> {
        let message =
            format!("the {} of {group} has no usable place; repair {remedy}", part.name());
        self.findings.add(Problem::Descriptor, Severity::Unsafe, None, message);
        let mut held = self.fs.vol.groups.get(group);
        let (mut bitmaps, mut table) =
            ([Pool::Blocks, Pool::Inodes].map(|pool| held.bitmap(pool)), held.table());
        match part {
            Part::Table => table = to,
            Part::Bitmap(pool) => bitmaps[pool as usize] = to,
        }
        held.take_places_from(&Descriptor::new(&self.fs.vol.geo, bitmaps, table));
        self.doubted_groups.insert(group);
        self.fs.vol.groups.set(group, &held)
    }

    /// Slot `index` of a group's table, supposing that it starts at `table`.
    pub(super) fn inode_at(&self, group: Group, table: Cluster, index: u32) -> Result<Inode> {
        let geo = &self.fs.vol.geo;
        let mut raw = vec![0; geo.inode_size];
        self.fs
            .vol
            .cache
            .read(geo.offset(table) + u64::from(index) * raw.len() as u64, &mut raw)?;
        Ok(Inode::decode(geo.ino_at(group, index), &raw))
    }

    pub(super) fn table_of_root(&self) -> Cluster {
        self.fs.vol.groups.get(self.fs.vol.geo.place_of(Ino::ROOT).0).table()
    }

    pub(super) fn has_root_at(&self, table: Cluster) -> Result<bool> {
        let (group, index) = self.fs.vol.geo.place_of(Ino::ROOT);
        let root = self.inode_at(group, table, index)?;
        Ok(root.is_dir() && root.links.get() > 0)
    }

    /// Counts the blocks of whatever in a table may be a file.
    fn count_files(&self, group: Group, table: Cluster, taken: &mut Census) -> Result<()> {
        let (vol, mut claimed) = (&self.fs.vol, 0);
        for index in 0..vol.geo.inodes_per_group {
            let inode = self.inode_at(group, table, index)?;
            if inode.links.get() > 0 || inode.ino == Ino::BAD_BLOCKS {
                let xattrs = inode.xattr_block(&vol.geo).map(|block| Run::new(block, 1));
                for run in map::salvage(vol, &inode)?.runs().chain(xattrs) {
                    taken.add_use(vol.geo.whole_clusters(run));
                    claimed += run.len;
                }
            }
            if claimed > super::census::MAX_OVERCOMMIT * vol.geo.all.len {
                return Err(no_backup(group));
            }
        }
        Ok(())
    }

    /// Looks for the group's inodes near the start of each run that nothing accounts for.
    fn find_table(&self, group: Group, taken: &Census) -> Result<Option<Cluster>> {
        let geo = &self.fs.vol.geo;
        for run in taken.unused(home(geo, group)) {
            let starts = (run.len + 1).saturating_sub(geo.inode_table_blocks());
            for table in run.split(starts.min(MOST_BITMAPS_BEFORE + 1)).0.clusters() {
                if self.looks_like_table(group, table)? {
                    return Ok(Some(table));
                }
            }
        }
        Ok(None)
    }

    fn looks_like_table(&self, group: Group, table: Cluster) -> Result<bool> {
        let geo = &self.fs.vol.geo;
        let first = self.inode_at(group, table, 0)?;
        let mut is_sound = match group {
            Group(0) => self.has_root_at(table)?,
            _ => {
                first.validate(geo).is_ok()
                    && (first.links.get() > 0) == (first.deletion.get() == 0)
            }
        };
        for index in 0..SAMPLE.min(geo.inodes_per_group) {
            let inode = self.inode_at(group, table, index)?;
            is_sound &= inode.links.get() == 0 || inode.validate(geo).is_ok();
        }
        Ok(is_sound)
    }
}
