//! The inode scan (e2fsck's pass 1): repairs each inode, and records the blocks that it uses.

use std::collections::{BTreeMap, BTreeSet};

use super::bad_blocks::BadBlocks;
use super::encryption::Policies;
use super::findings::{Findings, Problem};
use super::flush_if_full;
use super::inode::InodeCheck;
use super::nodes::{InodeSummary, Nodes};
use super::xattrs::XattrUsage;
use crate::allocator::{Cluster, Run};
use crate::cache::Unit;
use crate::error::{Error, Result};
use crate::formats::census::Census;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::map::{Extent, Walk};
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{Ext, inodes, map, resize_inode};
use crate::fs::{Kind, Progress};

/// The check gives up once inodes claim this many times the volume's size, to bound its time.
pub const MAX_OVERCOMMIT: u64 = 16;
/// The limit on the size of [`Usage::saved_metadata`].
const MAX_SAVED_BYTES: u64 = 8 << 20;

/// The result of a scan: who uses which blocks, and which repairs must wait for the allocator.
#[derive(Default)]
pub struct Usage {
    pub census: Census,
    /// With `shared_blocks`, the data blocks of regular files. `census` counts each only once.
    pub shareable: Option<Census>,
    /// Every inode that has blocks, system inodes included.
    pub owners: Vec<Ino>,
    /// Inodes with a wrong checksum, map or `i_blocks`. They come last for a multiply-claimed block.
    pub suspects: BTreeSet<Ino>,
    /// Inodes that need a new block map.
    pub bad_maps: BTreeSet<Ino>,
    /// The readable part of each damaged map, saved because the repair may overwrite its blocks.
    pub salvaged: BTreeMap<Ino, Walk>,
    /// Inline symlinks with an attribute block or under quotas. e2fsck miscounts both.
    pub inline_symlinks: Vec<Ino>,
    pub xattrs: XattrUsage,
    /// The content, before the repair, of metadata blocks that files point to. The descriptor may
    /// be the one that is wrong, and the block may hold the file's data.
    pub saved_metadata: BTreeMap<Cluster, Unit>,
    claimed_blocks: u64,
    policies: Policies,
}

/// Reads the valid part of a block map. A regular file keeps the extents that overlap metadata, so
/// that it gets copies of those blocks.
pub fn salvage_map(vol: &Volume, inode: &Inode) -> Result<Walk> {
    let mut walk = map::salvage(vol, inode)?;
    for stray in walk.strays.iter().filter(|_| inode.kind() == Some(Kind::File)) {
        let at = walk.extents.partition_point(|extent| extent.end() <= stray.first);
        if walk.extents.get(at).is_none_or(|next| next.first >= stray.end()) {
            walk.extents.insert(at, *stray);
            walk.data_blocks += stray.run.len;
        }
    }
    let is_indirect = !inode.has(Flags::EXTENTS) && !walk.extents.is_empty();
    if !vol.geo.keeps_clusters_whole(&walk.extents) {
        walk.flaw.get_or_insert("its blocks break bigalloc's cluster alignment");
    } else if vol.geo.has(Features::BIGALLOC) && is_indirect && vol.geo.is_nameable(inode.ino) {
        walk.flaw.get_or_insert("it has an indirect block map, which bigalloc does not allow");
    }
    Ok(walk)
}

/// A census of the volume's own metadata. Structures that share a cluster count it once.
pub fn metadata_census(vol: &Volume) -> Census {
    let mut census = Census::new(vol.geo.all);
    vol.groups.fixed().iter().for_each(|run| census.add_use_once(vol.geo.whole_clusters(*run)));
    if let Some(block) = vol.sb.mmp_block().map(Cluster)
        && vol.groups.is_ownable(Run::new(block, 1))
    {
        census.add_use(vol.geo.whole_clusters(Run::new(block, 1)));
    }
    census
}

/// Also replaces the content of `nodes`.
pub fn scan_inodes(
    fs: &mut Ext,
    findings: &mut Findings,
    nodes: &mut Nodes,
    bad_blocks: &BadBlocks,
    progress: &dyn Progress,
) -> Result<Usage> {
    let geo = fs.vol.geo;
    let system = fs.vol.system_inodes();
    let shareable = fs.vol.sb.has(Features::SHARED_BLOCKS).then(|| Census::new(geo.all));
    let mut usage = Usage { census: metadata_census(&fs.vol), shareable, ..Usage::default() };
    *nodes = Nodes::default();
    progress.begin("inodes", geo.groups.into());
    for group in geo.each_group() {
        let mut table = inodes::scan_table(&fs.vol, group)?;
        while let Some(inode) = table.next(&fs.vol)? {
            let ino = inode.ino;
            let is_system = system.contains(&ino);
            let mut check = InodeCheck::new(&mut fs.vol, findings, inode);
            if ino == Ino::BAD_BLOCKS {
                usage.add_bad_blocks(check)?;
            } else if ino == Ino::RESIZE && (is_system || geo.has(Features::RESIZE_INODE)) {
                let block = resize_inode::top_block(&fs.vol)?;
                block.inspect(|run| _ = usage.census.add_use(geo.whole_clusters(*run)));
            } else if is_system || !bad_blocks.holds_inode(check.vol, ino) && check.is_in_use()? {
                let node = usage.add_inode(check)?;
                let is_visible = !is_system || fs.vol.visible_journal() == Some(ino);
                if let Some(node) = node.filter(|_| geo.is_nameable(ino) && is_visible) {
                    nodes.insert(node);
                }
            }
        }
        flush_if_full(fs)?;
        progress.advance(1);
    }
    Ok(usage)
}

impl Usage {
    /// Bad blocks within the volume's metadata are not multiply claimed.
    fn add_bad_blocks(&mut self, mut check: InodeCheck<'_>) -> Result<()> {
        check.repair_simple_fields();
        for run in map::salvage(check.vol, &check.inode)?.runs() {
            self.census.add_use_once(check.vol.geo.whole_clusters(run));
        }
        check.store_if_changed()
    }

    /// Repairs an inode that is in use, and records its blocks.
    fn add_inode(&mut self, mut check: InodeCheck<'_>) -> Result<Option<InodeSummary>> {
        let ino = check.inode.ino;
        check.repair_simple_fields();
        let xattrs = self.xattrs.add_inode(&mut check, &mut self.census)?;
        check.repair_type_and_flags(xattrs)?;
        let policy = self.policies.identify(&mut check)?;
        if check.inode.kind() == Some(Kind::Symlink) {
            check.repair_symlink(xattrs)?;
        }
        check.clear_unused_fields();
        let walk = salvage_map(check.vol, &check.inode)?;
        if let Some(flaw) = walk.flaw {
            check.report(Problem::BadPointer, format!("{flaw}; repair keeps the valid blocks"));
            self.bad_maps.insert(ino);
            self.salvaged.insert(ino, walk.clone());
            self.save_metadata(check.vol, &walk.strays)?;
        }
        self.add_blocks(check.vol, &check.inode, &walk)?;
        self.owners.extend((walk.runs().next().is_some() || xattrs.blocks > 0).then_some(ino));
        check.repair_size(&walk)?;
        let count_was_right = check.repair_block_count(&walk, xattrs);
        if !count_was_right || walk.flaw.is_some() || !check.checksum_was_right {
            self.suspects.insert(ino);
        }
        check.store_if_changed()?;

        let InodeCheck { vol, inode, .. } = check;
        if inode.kind() == Some(Kind::Symlink)
            && inode.has(Flags::INLINE)
            && (inode.xattr_block(&vol.geo).is_some() || vol.geo.has(Features::QUOTA))
        {
            self.inline_symlinks.push(ino);
        }
        Ok(inode.kind().map(|kind| InodeSummary {
            policy,
            needs_no_name: inode.has(Flags::IMAGIC),
            ..InodeSummary::new(ino, kind, inode.links.get())
        }))
    }

    fn add_blocks(&mut self, vol: &Volume, inode: &Inode, walk: &Walk) -> Result<()> {
        let may_share = inode.kind() == Some(Kind::File) && vol.geo.is_nameable(inode.ino);
        for (i, run) in walk.runs_taken(&vol.geo).enumerate() {
            match self.shareable.as_mut().filter(|_| may_share && i < walk.extents.len()) {
                Some(shareable) => {
                    shareable.unused(run).for_each(|run| _ = self.census.add_use(run));
                    shareable.add_use(run);
                    self.claimed_blocks += 1;
                }
                None => {
                    self.census.add_use(run);
                    self.claimed_blocks += run.len;
                }
            }
        }
        if self.claimed_blocks > MAX_OVERCOMMIT * vol.geo.all.len {
            return Err(Error::Unsupported(format!(
                "the inodes claim over {MAX_OVERCOMMIT} times as many blocks as the volume has; \
                copy the files out with `platterfs get`, then use e2fsck"
            )));
        }
        Ok(())
    }

    fn save_metadata(&mut self, vol: &Volume, strays: &[Extent]) -> Result<()> {
        for block in strays.iter().flat_map(|stray| stray.run.clusters()) {
            if vol.geo.bytes(self.saved_metadata.len() as u64) >= MAX_SAVED_BYTES {
                break;
            } else if !vol.groups.is_ownable(Run::new(block, 1)) {
                let content = vol.cache.unit(vol.geo.offset(block))?;
                self.saved_metadata.insert(block, content[..].into());
            }
        }
        Ok(())
    }
}
