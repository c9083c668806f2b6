//! The locations of a volume's fixed metadata, at its present size or another. No I/O.

use crate::allocator::{Cluster, Run, runs};
use crate::formats::ext::disk::Group;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::superblock::Superblock;

/// A last group with fewer free blocks than this is not worth having.
const LEAST_FREE_IN_GROUP: u64 = 50;

/// A group's block bitmap, inode bitmap and inode table.
pub type GroupLocations = [Run; 3];

#[derive(Clone)]
pub struct Layout {
    pub sb: Superblock,
    pub geo: Geometry,
    /// By group.
    pub places: Vec<GroupLocations>,
}

impl Layout {
    pub fn blocks(&self) -> u64 {
        self.geo.all.end().0
    }

    fn overheads(geo: &Geometry) -> impl Iterator<Item = Run> {
        geo.each_group().map(|group| geo.overhead(group))
    }

    /// Superblocks, descriptors, bitmaps and inode tables.
    pub fn fixed(&self) -> Vec<Run> {
        runs::union(Self::overheads(&self.geo).chain(self.places.iter().flatten().copied()))
    }

    /// The most blocks that the format allows.
    pub fn most_blocks(&self) -> u64 {
        let geo = &self.geo;
        let by_inodes = u64::from(u32::MAX / geo.inodes_per_group);
        let by_descriptors = match geo.has(Features::META_BG) {
            true => u64::MAX,
            false => geo.blocks_per_group / 2 * geo.descriptors_per_block(),
        };
        // The resize inode has 32-bit pointers.
        let is_wide = geo.has(Features::_64BIT) && !geo.has(Features::RESIZE_INODE);
        let by_width = if is_wide { (1 << 46) - 1 } else { u32::MAX.into() };
        self.end_of_groups(by_inodes.min(by_descriptors)).min(by_width).max(self.blocks())
    }

    /// The most blocks that the present and reserved descriptor blocks can describe.
    pub fn blocks_described(&self) -> u64 {
        let geo = &self.geo;
        let table = geo.descriptor_blocks() + geo.reserved_descriptor_blocks;
        match geo.has(Features::META_BG) {
            true => u64::MAX,
            false => self.end_of_groups(table * geo.descriptors_per_block()),
        }
    }

    fn end_of_groups(&self, groups: u64) -> u64 {
        self.geo.all.start.0 + groups * self.geo.blocks_per_group
    }

    /// The start of the group that a volume of `blocks` would end in.
    pub fn whole_groups(&self, blocks: u64) -> u64 {
        self.end_of_groups(blocks.saturating_sub(self.geo.all.start.0) / self.geo.blocks_per_group)
    }

    /// `s_backup_bgs` for a `sparse_super2` volume of `groups` groups. As with resize2fs, the second
    /// backup follows the last group, and a volume that was too small for backups gains them.
    fn backup_groups_for(&self, groups: u32) -> [u32; 2] {
        let old = &self.geo;
        let mut backups = self.sb.backup_groups.map(|group| group.get());
        if groups == old.groups {
            return backups;
        }
        backups.sort_unstable();
        let [first, second] = match backups {
            _ if old.groups == 1 => [1, 0],
            [_, only @ 0..=1] => [only, 0],
            both => both,
        };
        // With `meta_bg`, a backup in the first group of a meta group shifts the primary descriptor
        // block after it. Such a group must neither gain nor lose one while it exists.
        let shifts_descriptors = |group: u32| {
            old.has(Features::META_BG)
                && group < old.groups.min(groups)
                && u64::from(group).is_multiple_of(old.descriptors_per_block())
        };
        let wants_second = second > 0 || first > 0 && old.groups < 3;
        let second = match second {
            _ if !wants_second => 0,
            1.. if shifts_descriptors(second) => second,
            _ => (first.saturating_add(1)..groups)
                .rev()
                .find(|group| !shifts_descriptors(*group))
                .unwrap_or(0),
        };
        [if first < groups { first } else { 0 }, second]
    }

    fn superblock_for(&self, blocks: u64) -> Option<(Superblock, Geometry)> {
        let old = &self.geo;
        let mut sb = self.sb.clone();
        let groups = blocks.checked_sub(old.all.start.0)?.div_ceil(old.blocks_per_group);
        let table = groups.div_ceil(old.descriptors_per_block());
        let reserve = u128::from(sb.reserved_blocks()) * u128::from(blocks);
        sb.set_reserved_blocks((reserve / u128::from(self.blocks())) as u64);
        sb.set_blocks(blocks);
        sb.inodes.set((groups * u64::from(old.inodes_per_group)).try_into().ok()?);
        if old.has(Features::META_BG) {
            sb.first_meta_group.set(table.min(sb.first_meta_group.get().into()) as u32);
        } else if old.has(Features::RESIZE_INODE) || table > old.descriptor_blocks() {
            // A grow takes descriptor blocks from the reserved ones, and a shrink returns them.
            let both = old.descriptor_blocks() + old.reserved_descriptor_blocks;
            let reserved = both.saturating_sub(table).min(old.bytes(1) / 4);
            sb.reserved_descriptor_blocks.set(reserved as u16);
        }
        if old.has(Features::SPARSE_SUPER2) {
            sb.backup_groups = self.backup_groups_for(groups.try_into().ok()?).map(Into::into);
        }
        let geo = Geometry::new(&sb).ok()?;
        Some((sb, geo))
    }

    /// The layout with `blocks` blocks, if one is possible. Bitmaps and inode tables that are in
    /// its way get new locations, outside `pinned` and all present metadata. Those of new groups
    /// leave space for the descriptors of a volume of `final_blocks`.
    pub fn resized(&self, blocks: u64, final_blocks: u64, pinned: &[Run]) -> Option<Self> {
        let (sb, geo) = self.superblock_for(blocks)?;
        let widest = self.superblock_for(final_blocks.max(blocks))?.1;
        let last = Group(geo.groups - 1);
        let least_end = geo.overhead(last).end() + LEAST_FREE_IN_GROUP;
        if least_end > geo.all.end() {
            return None;
        }
        let overheads = runs::union(Self::overheads(&geo));
        let is_usable = |run: Run| run.end() <= geo.all.end() && !runs::touches(&overheads, run);
        let taken = [&self.fixed(), &overheads, pinned].concat();
        // A new location must also be valid in the old layout, because it is used before the
        // switch.
        let both = Run::between(geo.all.start, geo.all.end().min(self.geo.all.end()));
        let mut gaps = runs::complement(both, taken);
        let mut places = self.places.clone();
        places.truncate(geo.groups as usize);
        for (group, own) in geo.each_group().zip(&mut places) {
            let home = if geo.has(Features::FLEX_BG) { geo.all } else { geo.blocks_of(group) };
            for run in own.iter_mut().filter(|run| !is_usable(**run)) {
                *run = take_from(&mut gaps, home, run.len)?;
            }
        }
        for group in geo.each_group().skip(places.len()) {
            let start = widest.overhead(group).end().max(geo.overhead(group).end());
            let table = Run::new(start + 2, geo.inode_table_blocks());
            if table.end() + LEAST_FREE_IN_GROUP > geo.blocks_of(group).end() {
                return None;
            }
            places.push([Run::new(start, 1), Run::new(start + 1, 1), table]);
        }
        Some(Self { sb, geo, places })
    }

    /// Copies this layout's fields to a superblock. All of them are in its first sector.
    pub fn set_first_sector(&self, sb: &mut Superblock) {
        sb.set_blocks(self.sb.blocks());
        sb.set_reserved_blocks(self.sb.reserved_blocks());
        sb.inodes = self.sb.inodes;
        sb.reserved_descriptor_blocks = self.sb.reserved_descriptor_blocks;
        sb.first_meta_group = self.sb.first_meta_group;
    }

    /// The blocks that must be free of files before the volume changes to the layout `next`.
    pub fn to_vacate(&self, next: &Self) -> Vec<Run> {
        let cut = Run::between(Cluster(next.blocks().min(self.blocks())), self.geo.all.end());
        let wanted = runs::union(next.fixed().into_iter().chain([cut]));
        let usable = runs::complement(self.geo.all, self.fixed());
        usable.into_iter().flat_map(|run| runs::within(&wanted, run)).collect()
    }

    /// How many blocks files can have under Linux. On a volume with extents, it keeps 2% of the
    /// blocks, and at most 4,096, even from root.
    pub fn space_under_linux(&self) -> u64 {
        let reserved =
            if self.geo.has(Features::EXTENT) { (self.blocks() / 50).min(4096) } else { 0 };
        self.geo.all.len.saturating_sub(runs::total(&self.fixed()) + reserved)
    }

    /// How many blocks files can have while the volume changes to the layout `next`.
    pub fn space_during(&self, next: &Self) -> u64 {
        self.geo.all.len - runs::total(&self.fixed()) - runs::total(&self.to_vacate(next))
    }
}

/// Takes the first `len` blocks in one piece that `gaps` has within `home`.
fn take_from(gaps: &mut Vec<Run>, home: Run, len: u64) -> Option<Run> {
    let taken = runs::within(gaps, home).find(|gap| gap.len >= len)?.split(len).0;
    let at = gaps.partition_point(|gap| gap.end() <= taken.start);
    let rest =
        [Run::between(gaps[at].start, taken.start), Run::between(taken.end(), gaps[at].end())];
    gaps.splice(at..=at, rest.into_iter().filter(|run| run.len > 0));
    Some(taken)
}
