//! The census: one pass over the inodes, which mends each and counts the blocks that it has.

use std::collections::{BTreeMap, BTreeSet};

use super::Checker;
use super::attributes::{Attributes, BlockUse};
use super::findings::Problem;
use super::nodes::{InodeSummary, Nodes};
use crate::allocator::{Cluster, Run};
use crate::cache::{Phase, Unit};
use crate::error::Result;
use crate::formats::census::Census;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::map::{Extent, Walk};
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{inodes, map, resize_inode};
use crate::fs::Kind;

/// Past this many times the volume's size in claims, later inodes are taken to be garbage.
pub const MAX_OVERCOMMIT: u64 = 16;
/// How many bytes of metadata are remembered for the files that point at them.
const MAX_REMEMBERED: u64 = 8 << 20;

pub struct Tally {
    pub census: Census,
    /// With `shared_blocks`, the data of regular files, which counts once in `census`.
    pub shareable: Option<Census>,
    /// Every inode that has blocks, the volume's own included.
    pub owners: Vec<Ino>,
    /// Those whose claims are in doubt, as something else about them was wrong.
    pub suspects: BTreeSet<Ino>,
    /// Inodes that need a new map, and those that need their attributes laid out afresh.
    pub bad_maps: BTreeSet<Ino>,
    pub bad_xattrs: BTreeSet<Ino>,
    /// What the flawed maps held. They may run through blocks that the repair rewrites.
    pub salvaged: BTreeMap<Ino, Walk>,
    /// Inline symlinks with a block of attributes or under quotas. e2fsck counts neither.
    pub inline_links: Vec<Ino>,
    pub xattr_blocks: BTreeMap<Cluster, BlockUse>,
    /// How many attributes have each inode as their value. One that is flagged may have none.
    pub values: BTreeMap<Ino, u64>,
    /// Blocks of metadata that files point at, as they were before the repair wrote any. It may be
    /// the descriptor that is wrong, and the block a file's.
    pub contested: BTreeMap<Cluster, Unit>,
    claimed: u64,
}

/// Reads as much of a map as makes sense. A file keeps its claim to blocks of metadata, and so
/// gets copies of them.
pub fn survey_map(vol: &Volume, inode: &Inode) -> Result<Walk> {
    let mut walk = map::salvage(vol, inode)?;
    for stray in walk.strays.iter().filter(|_| inode.kind() == Some(Kind::File)) {
        let at = walk.extents.partition_point(|extent| extent.end() <= stray.first);
        if walk.extents.get(at).is_none_or(|next| next.first >= stray.end()) {
            walk.extents.insert(at, *stray);
            walk.data_blocks += stray.run.len;
        }
    }
    let is_mapped_by_block = !inode.has(Flags::EXTENTS) && !walk.extents.is_empty();
    if !vol.geo.keeps_clusters_whole(&walk.extents)
        || vol.geo.has(Features::BIGALLOC) && is_mapped_by_block && vol.geo.is_nameable(inode.ino)
    {
        walk.flaw.get_or_insert("its blocks do not keep to the volume's clusters");
    }
    Ok(walk)
}

/// The clusters of the volume's own metadata, in order. Several structures may share one.
pub fn metadata_clusters(vol: &Volume) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    for run in vol.groups.fixed().iter().map(|run| vol.geo.whole_clusters(*run)) {
        let start = runs.last().map_or(run.start, |last| last.end().max(run.start));
        Run::between(start, run.end()).append_to(&mut runs);
    }
    let mmp =
        vol.sb.mmp_block().map(Cluster).filter(|block| vol.groups.is_ownable(Run::new(*block, 1)));
    runs.extend(mmp.map(|block| vol.geo.whole_clusters(Run::new(block, 1))));
    runs
}

impl Tally {
    fn new(vol: &Volume) -> Self {
        let mut census = Census::new(vol.geo.all);
        metadata_clusters(vol).into_iter().for_each(|run| _ = census.add_use(run));
        Self {
            census,
            shareable: vol.sb.has(Features::SHARED_BLOCKS).then(|| Census::new(vol.geo.all)),
            owners: Vec::new(),
            suspects: BTreeSet::new(),
            bad_maps: BTreeSet::new(),
            bad_xattrs: BTreeSet::new(),
            salvaged: BTreeMap::new(),
            inline_links: Vec::new(),
            xattr_blocks: BTreeMap::new(),
            values: BTreeMap::new(),
            contested: BTreeMap::new(),
            claimed: 0,
        }
    }

    fn count_blocks(&mut self, vol: &Volume, inode: &Inode, walk: &Walk) {
        let may_share = inode.kind() == Some(Kind::File) && vol.geo.is_nameable(inode.ino);
        for (i, run) in walk.runs_taken(&vol.geo).enumerate() {
            match self.shareable.as_mut().filter(|_| may_share && i < walk.extents.len()) {
                Some(shareable) => {
                    let first_uses: Vec<_> = shareable.unused(run).collect();
                    first_uses.into_iter().for_each(|run| _ = self.census.add_use(run));
                    shareable.add_use(run);
                    self.claimed += 1;
                }
                None => {
                    self.census.add_use(run);
                    self.claimed += run.len;
                }
            }
        }
    }

    fn remember_contested(&mut self, vol: &Volume, strays: &[Extent]) -> Result<()> {
        for block in strays.iter().flat_map(|stray| stray.run.clusters()) {
            if vol.geo.bytes(self.contested.len() as u64) >= MAX_REMEMBERED {
                break;
            } else if !vol.groups.is_ownable(Run::new(block, 1)) {
                self.contested.insert(block, vol.cache.unit(vol.geo.offset(block))?[..].into());
            }
        }
        Ok(())
    }
}

impl Checker<'_> {
    pub(super) fn take_census(&mut self) -> Result<Tally> {
        let (geo, mut tally) = (self.fs.vol.geo, Tally::new(&self.fs.vol));
        self.nodes = Nodes::default();
        self.progress.begin("inodes", geo.groups.into());
        let system = self.fs.vol.system_inodes();
        for group in geo.each_group() {
            let mut scan = inodes::scan_table(&self.fs.vol, group)?;
            while let Some(mut inode) = scan.next(&self.fs.vol)? {
                if !self.is_in_use(&mut inode, &system)? {
                    continue;
                }
                match inode.ino {
                    Ino::BAD_BLOCKS => self.count_bad_blocks(inode, &mut tally)?,
                    Ino::RESIZE => {
                        let block = resize_inode::top_block(&self.fs.vol)?;
                        block.inspect(|run| _ = tally.census.add_use(geo.whole_clusters(*run)));
                    }
                    _ => self.examine(inode, &system, &mut tally)?,
                }
            }
            self.flush_if_full()?;
            self.progress.advance(1);
        }
        Ok(tally)
    }

    /// Those within the volume's own metadata are counted already.
    fn count_bad_blocks(&mut self, mut inode: Inode, tally: &mut Tally) -> Result<()> {
        let (geo, before) = (self.fs.vol.geo, inode.clone());
        self.mend_fields(&mut inode);
        let mut own = Census::new(geo.all);
        for run in map::salvage(&self.fs.vol, &inode)?.runs().map(|run| geo.whole_clusters(run)) {
            own.unused(run).for_each(|run| _ = tally.census.add_use(run));
            own.add_use(run);
        }
        self.store_if_changed(&mut inode, &before)
    }

    fn store_if_changed(&self, inode: &mut Inode, before: &Inode) -> Result<()> {
        match inode != before || !before.checksum_is_right(&self.fs.vol.geo) {
            true => inodes::store_in(&self.fs.vol, inode, Phase::Inode),
            false => Ok(()),
        }
    }

    fn examine(&mut self, mut inode: Inode, system: &[Ino], tally: &mut Tally) -> Result<()> {
        let (geo, ino, before) = (self.fs.vol.geo, inode.ino, inode.clone());
        self.mend_fields(&mut inode);
        let attributes = self.mend_attributes(&mut inode, tally)?;
        self.mend_kind_and_flags(&mut inode, attributes);
        let policy = self.mend_encryption(&mut inode)?;
        if inode.kind() == Some(Kind::Symlink) {
            self.mend_symlink(&mut inode, attributes)?;
        }
        let is_overlooked = inode.xattr_block(&geo).is_some() || geo.has(Features::QUOTA);
        let is_inline_link = inode.kind() == Some(Kind::Symlink) && inode.has(Flags::INLINE);
        tally.inline_links.extend((is_inline_link && is_overlooked).then_some(ino));
        if inode.clear_stray_words(&geo) {
            self.report_inode(&inode, "a field that must be zero is not; repair clears it");
        }
        if !self.examine_map(&mut inode, attributes, tally)? || !before.checksum_is_right(&geo) {
            tally.suspects.insert(ino);
        }
        self.store_if_changed(&mut inode, &before)?;
        let is_visible = !system.contains(&ino) || self.fs.vol.visible_journal() == Some(ino);
        if let Some(kind) = inode.kind().filter(|_| geo.is_nameable(ino) && is_visible) {
            self.nodes
                .insert(InodeSummary { policy, ..InodeSummary::new(ino, kind, inode.links.get()) });
        }
        if inode.has(Flags::EA_INODE) {
            tally.values.entry(ino).or_default();
        }
        Ok(())
    }

    /// Returns whether the map is sound, and has as many blocks as the inode counts.
    fn examine_map(
        &mut self,
        inode: &mut Inode,
        attributes: Attributes,
        tally: &mut Tally,
    ) -> Result<bool> {
        let (vol, ino) = (&self.fs.vol, inode.ino);
        if tally.claimed > MAX_OVERCOMMIT * vol.geo.all.len && inode.has_block_map() {
            let message = "files claim the volume many times over; repair empties it";
            self.findings.unsafe_to_write(Problem::BadPointer, ino, message);
            map::reset(vol, inode);
        }
        let walk = survey_map(vol, inode)?;
        if let Some(flaw) = walk.flaw {
            let message = format!("{flaw}; repair keeps the blocks that are sound");
            self.findings.unsafe_to_write(Problem::BadPointer, ino, message);
            tally.bad_maps.insert(ino);
            tally.salvaged.insert(ino, walk.clone());
            tally.remember_contested(vol, &walk.strays)?;
        }
        tally.count_blocks(vol, inode, &walk);
        tally.owners.extend((walk.runs().next().is_some() || attributes.blocks > 0).then_some(ino));
        self.mend_size(inode, &walk)?;
        Ok(self.mend_sectors(inode, &walk, attributes) && walk.flaw.is_none())
    }
}
