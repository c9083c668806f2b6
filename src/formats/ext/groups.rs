//! The descriptor table, held in memory, and the bitmaps that it points to.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::disk::Group;
use super::disk::checksum::digest;
use super::disk::descriptor::{Descriptor, Pool};
use super::disk::geometry::Geometry;
use crate::allocator::{Cluster, Record, Run, bits};
use crate::cache::{Cache, Phase, Unit};
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};

pub(super) struct Groups {
    cache: Arc<Cache>,
    geo: Geometry,
    table: Vec<u8>,
    /// The sums of the descriptors' free counts, by [`Pool`].
    free: [u64; 2],
    /// Superblocks, descriptors, bitmaps and inode tables: in order, and joined where they touch.
    fixed: Vec<Run>,
    /// Groups whose descriptors cannot be trusted, in order.
    faulty: Vec<Group>,
    /// Whether two pieces of fixed metadata share a block.
    overlapping: bool,
}

/// How much of a descriptor table may be blank or repeated, beyond the amount that is not.
const MAX_BLANK_TABLE_BYTES: u64 = 4 << 20;

/// Memory for every group is allocated from the table's size, so this is where a superblock's claim
/// is tested. The image's size proves nothing, since a sparse or compressed file can be of any size.
/// No two blocks of a real table are equal, so the table is refused once most of it is repetition.
fn read_table(cache: &Cache, geo: &Geometry, stored_blocks: u64) -> Result<Vec<u8>> {
    let image_size = cache.device().size();
    let refuse = |cause| {
        let what = format!("it describes {} block groups, but {cause}", geo.groups);
        Error::damage("the superblock", what)
    };
    if geo.bytes(geo.descriptor_blocks()) > image_size / 8 {
        return Err(refuse("the image is far too small for them"));
    }
    let grow = |table: &mut Vec<u8>, blocks: u64| {
        let more = geo.bytes(blocks) as usize;
        let reserved = table.try_reserve(more);
        reserved.map_err(|_| Error::io("cannot load the group descriptors", Errno::NOMEM))?;
        table.resize(table.len() + more, 0);
        Ok::<_, Error>(())
    };
    let mut table = Vec::new();
    let mut distinct = FxHashSet::default();
    for index in 0..stored_blocks {
        grow(&mut table, 1)?;
        let block = &mut table[geo.bytes(index) as usize..];
        // A block past the end of a truncated image stays zero, which marks its groups as faulty.
        let at = geo.descriptor_copies(index).next().map(|at| geo.offset(at));
        if let Some(at) = at.filter(|at| at + geo.bytes(1) <= image_size) {
            cache.read_data(at, block)?;
        }
        distinct.insert(digest(block));
        if geo.bytes(index) > 2 * geo.bytes(distinct.len() as u64) + MAX_BLANK_TABLE_BYTES {
            return Err(refuse("the image lacks most of their descriptors"));
        }
    }
    grow(&mut table, geo.descriptor_blocks() - stored_blocks)?;
    Ok(table)
}

impl Groups {
    /// Reads the first `stored_blocks` blocks of the descriptor table. The rest starts as zeros, for
    /// `mkfs` and `resize` to fill in.
    pub fn read(cache: Arc<Cache>, geo: Geometry, stored_blocks: u64) -> Result<Self> {
        let table = read_table(&cache, &geo, stored_blocks)?;
        let mut groups = Self {
            cache,
            geo,
            table,
            free: [0; 2],
            fixed: vec![],
            faulty: vec![],
            overlapping: false,
        };
        groups.survey();
        Ok(groups)
    }

    /// Computes the free counts, the fixed metadata and the faulty groups from the table.
    pub fn survey(&mut self) {
        let geo = self.geo;
        let mut runs = Vec::new();
        (self.free, self.faulty) = ([0; 2], Vec::new());
        for group in geo.each_group() {
            let descriptor = self.get(group);
            runs.extend(geo.overhead(group).overlap(geo.all));
            let metadata = descriptor.metadata(&geo, group);
            runs.extend(metadata.into_iter().flatten());
            if metadata.is_none() || !self.checksum_is_right(group) {
                self.faulty.push(group);
            }
            for pool in [Pool::Blocks, Pool::Inodes] {
                self.free[pool as usize] += u64::from(descriptor.free(pool));
            }
        }
        (self.fixed, self.overlapping) = (Vec::new(), false);
        self.add_fixed(runs);
    }

    /// Adds blocks that no file may own.
    pub fn add_fixed(&mut self, mut runs: Vec<Run>) {
        runs.append(&mut self.fixed);
        runs.sort_unstable();
        for run in runs {
            let end = self.fixed.last().map_or(Cluster(0), |last| last.end());
            self.overlapping |= run.start < end;
            Run::between(run.start.max(end), run.end()).append_to(&mut self.fixed);
        }
    }

    pub fn first_fault(&self) -> Option<Error> {
        let overlap = || {
            Error::damage(
                "the group descriptors",
                "bitmaps, inode tables or other metadata overlap",
            )
        };
        self.faulty
            .first()
            .map(|group| bad_descriptor(*group))
            .or_else(|| self.overlapping.then(overlap))
    }

    pub fn is_overlapping(&self) -> bool {
        self.overlapping
    }

    pub fn fixed(&self) -> &[Run] {
        &self.fixed
    }

    fn fixed_within(&self, run: Run) -> impl Iterator<Item = Run> {
        let first = self.fixed.partition_point(|fixed| fixed.end() <= run.start);
        self.fixed[first..].iter().map_while(move |fixed| fixed.overlap(run))
    }

    /// Whether a file may own all of `run`.
    pub fn is_ownable(&self, run: Run) -> bool {
        run.overlap(self.geo.all) == Some(run) && self.fixed_within(run).next().is_none()
    }

    pub fn free(&self, pool: Pool) -> u64 {
        self.free[pool as usize]
    }

    /// With `bigalloc` the descriptors count clusters, but the superblock still counts blocks.
    pub fn free_blocks(&self) -> u64 {
        self.free(Pool::Blocks).saturating_mul(self.geo.blocks_per_bit)
    }

    fn bytes_of(&self, group: Group) -> Range<usize> {
        let start = group.0 as usize * self.geo.descriptor_size;
        start..start + self.geo.descriptor_size
    }

    /// The descriptor, without validation.
    pub fn get(&self, group: Group) -> Descriptor {
        Descriptor::decode(&self.table[self.bytes_of(group)])
    }

    pub fn checksum_is_right(&self, group: Group) -> bool {
        Descriptor::checksum_is_right(&self.geo, group, &self.table[self.bytes_of(group)])
    }

    /// The descriptor, if its bitmaps and inode table are at valid locations. A wrong checksum is
    /// accepted, because such a volume is only opened for reading.
    pub fn placed(&self, group: Group) -> Result<Descriptor> {
        let descriptor = self.get(group);
        let lost = self.faulty.binary_search(&group).is_ok()
            && descriptor.metadata(&self.geo, group).is_none();
        if lost { Err(bad_descriptor(group)) } else { Ok(descriptor) }
    }

    /// The offsets of all copies of a group's descriptor, the primary first.
    pub fn places(&self, group: Group) -> impl Iterator<Item = ByteOffset> {
        let start = self.bytes_of(group).start as u64;
        let size = self.geo.bytes(1);
        self.geo
            .descriptor_copies(start / size)
            .map(move |block| self.geo.offset(block) + start % size)
    }

    pub fn set(&mut self, group: Group, descriptor: &Descriptor) -> Result<()> {
        let old = self.get(group);
        let range = self.bytes_of(group);
        for pool in [Pool::Blocks, Pool::Inodes] {
            self.free[pool as usize] += u64::from(descriptor.free(pool));
            self.free[pool as usize] -= u64::from(old.free(pool));
        }
        descriptor.encode(&self.geo, group, &mut self.table[range.clone()]);
        let at = self.places(group).next().ok_or_else(|| bad_descriptor(group))?;
        self.cache.amend(at, &self.table[range], Phase::Allocate)
    }

    /// Writes all backup copies of the descriptor table.
    pub fn write_backups(&self) -> Result<()> {
        (0..).zip(self.table.chunks(self.geo.block_size)).try_for_each(|(index, block)| {
            let mut copies = self.geo.descriptor_copies(index).skip(1);
            copies.try_for_each(|at| {
                self.cache.write(self.geo.offset(at), block, Phase::Prepare)?;
                if self.cache.is_batch_full() { self.cache.flush() } else { Ok(()) }
            })
        })
    }

    /// The bitmap of a group that nothing but fixed metadata uses.
    pub fn blank_bitmap(&self, group: Group, pool: Pool) -> Vec<u8> {
        let mut bitmap = vec![0; self.geo.block_size];
        bits::fill(&mut bitmap, pool.bits(&self.geo, group)..8 * self.geo.bytes(1), true);
        if pool == Pool::Blocks {
            let home = self.geo.blocks_of(group);
            let per_bit = self.geo.blocks_per_bit;
            for run in self.fixed_within(home) {
                bits::fill(
                    &mut bitmap,
                    (run.start - home.start) / per_bit..(run.end() - home.start).div_ceil(per_bit),
                    true,
                );
            }
        }
        bitmap
    }

    pub fn bitmap_unverified(&self, group: Group, pool: Pool) -> Result<Unit> {
        let descriptor = self.placed(group)?;
        match descriptor.is_uninit(&self.geo, pool) {
            true => Ok(self.blank_bitmap(group, pool).into()),
            false => self.cache.unit(self.geo.offset(descriptor.bitmap(pool))),
        }
    }

    pub fn bitmap(&self, group: Group, pool: Pool) -> Result<Unit> {
        let descriptor = self.get(group);
        let bitmap = self.bitmap_unverified(group, pool)?;
        match descriptor.is_uninit(&self.geo, pool)
            || descriptor.bitmap_checksum_matches(&self.geo, pool, &bitmap)
        {
            true => Ok(bitmap),
            false => Err(Error::damage(
                group,
                "its block bitmap or inode bitmap does not match its checksum",
            )),
        }
    }

    /// The runs that are free in a group's block bitmap.
    pub fn free_in(&self, group: Group, bitmap: &[u8]) -> Vec<Run> {
        let home = self.geo.blocks_of(group);
        let block = |bit| home.start + home.len.min(bit * self.geo.blocks_per_bit);
        let free = bits::stretches(bitmap, 0..Pool::Blocks.bits(&self.geo, group), false);
        free.map(|bits| Run::between(block(bits.start), block(bits.end))).collect()
    }

    /// Replaces a whole bitmap.
    pub fn set_bitmap(&mut self, group: Group, pool: Pool, bitmap: &[u8]) -> Result<()> {
        let mut descriptor = self.placed(group)?;
        self.cache.write(self.geo.offset(descriptor.bitmap(pool)), bitmap, Phase::Prepare)?;
        self.account(&mut descriptor, pool, group, bitmap);
        self.set(group, &descriptor)
    }

    pub fn initialise(&mut self, group: Group, pool: Pool) -> Result<()> {
        match self.get(group).is_uninit(&self.geo, pool) {
            true => self.set_bitmap(group, pool, &self.blank_bitmap(group, pool)),
            false => Ok(()),
        }
    }

    /// Updates the free count and the bitmap's checksum. Counting the bits again also corrects a
    /// count that a power cut left stale.
    fn account(&self, descriptor: &mut Descriptor, pool: Pool, group: Group, bitmap: &[u8]) {
        descriptor
            .set_free(pool, bits::count(bitmap, 0..pool.bits(&self.geo, group), false) as u32);
        descriptor.set_bitmap_checksum(&self.geo, pool, bitmap);
    }

    /// Sets or clears bits, and lets `adjust` make other changes to the descriptor.
    pub fn mark(
        &mut self,
        (group, pool): (Group, Pool),
        range: Range<u64>,
        used: bool,
        adjust: impl FnOnce(&mut Descriptor),
    ) -> Result<()> {
        self.initialise(group, pool)?;
        let mut descriptor = self.placed(group)?;
        let at = self.geo.offset(descriptor.bitmap(pool));
        let phase = if used { Phase::Allocate } else { Phase::Free };
        self.cache.update(at, self.geo.block_size, phase, |bitmap| {
            bits::fill(bitmap, range.clone(), used)
        })?;
        self.account(&mut descriptor, pool, group, &self.cache.unit(at)?);
        adjust(&mut descriptor);
        self.set(group, &descriptor)
    }

    pub fn mark_blocks(&mut self, mut run: Run, used: bool) -> Result<()> {
        while run.len > 0 {
            let group = self.geo.group_of(run.start);
            let home = self.geo.blocks_of(group);
            let (part, rest) = run.split(home.end() - run.start);
            let bits = self.geo.bits_for(Run::new(Cluster(part.start - home.start), part.len));
            self.mark((group, Pool::Blocks), bits.start.0..bits.end().0, used, |_| {})?;
            run = rest;
        }
        Ok(())
    }
}

fn bad_descriptor(group: Group) -> Error {
    Error::damage(
        group,
        "its descriptor has a wrong checksum or an invalid bitmap or inode table location",
    )
}

/// The runs are in clusters, which with `bigalloc` are larger than blocks.
impl Record for Groups {
    fn free_runs(&self, zone: Run) -> Result<Vec<Run>> {
        let group = self.geo.group_of(self.geo.blocks_for(zone).start);
        let runs = self.free_in(group, &self.bitmap(group, Pool::Blocks)?);
        match runs.iter().all(|run| self.is_ownable(*run)) {
            true => Ok(runs
                .into_iter()
                .filter_map(|run| self.geo.bits_for(run).overlap(zone))
                .collect()),
            false => Err(Error::damage(group, "its block bitmap marks metadata blocks as free")),
        }
    }
}
