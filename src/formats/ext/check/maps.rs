//! Repairs that allocate blocks: new block maps, copies of multiply-claimed blocks (e2fsck's pass
//! 1D), and new attribute blocks. The blocks that they replace are freed by the next inode scan.

use super::findings::{Findings, Problem};
use super::scan::{Usage, metadata_census, salvage_map};
use super::{flush, flush_if_full, xattrs};
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::Result;
use crate::formats::census::{Census, Fault};
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::{FileBlock, Ino};
use crate::formats::ext::map::{Extent, Walk};
use crate::formats::ext::{Ext, inodes, map, resize_inode};
use crate::text::human_size;

/// The number of extents that fit in an inode.
const EXTENTS_IN_INODE: u64 = 4;
/// A lower bound on the number of extents that fit in a block.
const EXTENTS_IN_BLOCK: u64 = 64;

/// Rebuilds the damaged block maps and attribute blocks. Returns whether there were any, in which
/// case the inodes must be scanned again.
pub fn rebuild_damaged(fs: &mut Ext, findings: &mut Findings, usage: &Usage) -> Result<bool> {
    if usage.bad_maps.is_empty() && usage.xattrs.damaged.is_empty() {
        return Ok(false);
    }
    let vol = &fs.vol;
    let mut assigned = metadata_census(vol);
    let bad_blocks = map::salvage(vol, &inodes::load_unchecked(vol, Ino::BAD_BLOCKS)?)?;
    for run in bad_blocks.runs().chain(resize_inode::top_block(vol)?) {
        assigned.add_use(vol.geo.whole_clusters(run));
    }
    let mut builder = MapBuilder { fs, usage, claims: &usage.census, assigned };
    // The first file keeps a shared block, and later ones lose it if there is no space for a copy.
    let (suspects, others): (Vec<Ino>, Vec<Ino>) =
        usage.bad_maps.iter().rev().partition(|ino| usage.suspects.contains(ino));
    for ino in others.into_iter().chain(suspects) {
        let dropped = builder.rebuild(ino)?;
        if dropped > 0 {
            let message = format!(
                "there is no space to copy {dropped} multiply-claimed blocks; \
                repair leaves them to the other file, and holes in this one"
            );
            findings.add_unsafe(Problem::Space(Fault::CrossLinked), ino, message);
        }
    }
    for ino in &usage.xattrs.damaged {
        xattrs::rebuild_block(fs, findings, &usage.census, *ino)?;
        flush_if_full(fs)?;
    }
    Ok(true)
}

pub fn move_inline_symlinks(fs: &mut Ext, findings: &mut Findings, usage: &Usage) -> Result<()> {
    for ino in &usage.inline_symlinks {
        let message = "e2fsck miscounts an inline symlink that has quotas or an attribute block; \
            repair moves its target to a block";
        findings.add_harmless(Problem::BadInode, *ino, message);
        let mut inode = inodes::load(&fs.vol, *ino)?;
        fs.map_editor().leave_inline(&mut inode)?;
    }
    Ok(())
}

/// With `--unshare`, gives each file its own copy of the blocks that it shares under
/// `shared_blocks`. Returns whether it did. With too little space, it refuses the whole repair.
pub fn unshare(fs: &mut Ext, findings: &mut Findings, usage: &Usage) -> Result<bool> {
    let Some(claims) = usage.shareable.as_ref().filter(|_| fs.vol.options.unshare) else {
        return Ok(false);
    };
    let geo = fs.vol.geo;
    let mut files = Vec::new();
    let mut claimed = 0;
    let mut index_blocks = 0;
    for ino in &usage.owners {
        let walk = salvage_map(&fs.vol, &inodes::load_unchecked(&fs.vol, *ino)?)?;
        let data = geo.runs_taken(&walk.extents).filter(|run| claims.any_used(*run));
        claimed += data.map(|run| run.len).sum::<u64>();
        if walk.extents.iter().any(|extent| claims.any_shared(extent.run)) {
            files.push(*ino);
            // A new map is built while the old one still holds its blocks.
            index_blocks +=
                walk.index.len() as u64 + u64::from(walk.data_blocks > EXTENTS_IN_INODE);
        }
    }
    let copies = claimed.saturating_sub(claims.used_count());
    let needed = copies + index_blocks * geo.blocks_per_bit + fs.vol.tree_reserve();
    let missing = needed.saturating_sub(fs.blocks.at_hand(&fs.vol));
    let message = format!("files share {copies} blocks; repair gives each file its own copy");
    findings.add_harmless(Problem::SharedBlocks, None, message);
    if missing > 0 && copies > 0 {
        let [needed, missing] = [needed, missing].map(|count| human_size(geo.bytes(count)));
        findings.refusal = Some(format!(
            "the copies need {needed} of free space, which is {missing} more than the volume has; \
            grow it first"
        ));
        return Ok(false);
    }
    let mut builder = MapBuilder { fs, usage, claims, assigned: Census::new(geo.all) };
    for ino in files {
        if builder.rebuild(ino)? > 0 {
            findings.refusal = Some("the volume has no space for the copies; grow it first".into());
        }
    }
    // The superblock is written last, so the feature stays on disk until all copies are there.
    fs.vol.sb.set_feature(Features::SHARED_BLOCKS, false);
    fs.vol.geo.features.remove(Features::SHARED_BLOCKS);
    Ok(true)
}

struct MapBuilder<'a> {
    fs: &'a mut Ext,
    usage: &'a Usage,
    /// The census that says which blocks are multiply claimed.
    claims: &'a Census,
    /// The multiply-claimed blocks that already have their final owner.
    assigned: Census,
}

impl MapBuilder<'_> {
    /// Returns the number of blocks that the file loses for lack of space.
    fn rebuild(&mut self, ino: Ino) -> Result<u64> {
        let geo = self.fs.vol.geo;
        let cluster_len = geo.blocks_per_bit;
        let mut inode = inodes::load_unchecked(&self.fs.vol, ino)?;
        let walk = match self.usage.salvaged.get(&ino) {
            Some(walk) => walk.clone(),
            None => salvage_map(&self.fs.vol, &inode)?,
        };
        self.free_index_if_full(&mut inode, &walk)?;
        let may_share_clusters =
            cluster_len > 1 && (walk.extents.len() > 1 || !geo.keeps_clusters_whole(&walk.extents));
        let mut pieces = Vec::new();
        for extent in &walk.extents {
            match self.claims.any_shared(extent.run) || may_share_clusters {
                true => pieces.extend(split_at_clusters(*extent, cluster_len)),
                false => pieces.push(*extent),
            }
        }
        let mut extents = Vec::<Extent>::new();
        let mut dropped = 0;
        for cluster in pieces.chunk_by(|a, b| a.first.0 / cluster_len == b.first.0 / cluster_len) {
            let blocks = geo.whole_clusters(cluster[0].run);
            // A copy must leave space for the new map. Each copy may split an extent in three.
            let most_extents = (walk.extents.len() + extents.len() + 2) as u64;
            let is_tree = inode.has(Flags::EXTENTS) && most_extents > EXTENTS_IN_INODE;
            let growth = if is_tree { most_extents.div_ceil(EXTENTS_IN_BLOCK) } else { 0 };
            let needed = (1 + walk.index.len() as u64 + growth) * cluster_len;
            if geo.keeps_clusters_whole(cluster)
                && (!self.claims.any_shared(blocks) || self.assigned.add_use(blocks))
            {
                cluster.iter().for_each(|piece| append(&mut extents, *piece));
            } else if self.fs.blocks.at_hand(&self.fs.vol) < needed {
                dropped += cluster.iter().map(|piece| piece.run.len).sum::<u64>();
            } else {
                self.copy_cluster(&mut inode, cluster, &mut extents)?;
            }
        }
        self.fs.map_editor().build_map(&mut inode, &extents)?;
        inodes::store_in(&self.fs.vol, &mut inode, Phase::Inode)?;
        flush_if_full(self.fs).map(|()| dropped)
    }

    /// On a full volume, the old index blocks are the only space for the new ones.
    fn free_index_if_full(&mut self, inode: &mut Inode, walk: &Walk) -> Result<()> {
        let Ext { vol, blocks, .. } = self.fs;
        if blocks.at_hand(vol) >= 2 * walk.index.len() as u64 * vol.geo.blocks_per_bit {
            return Ok(());
        }
        let index = walk.index.iter().map(|(block, _)| Run::new(*block, 1));
        for run in index.filter(|run| !self.usage.census.any_shared(*run)) {
            blocks.free(vol, inode, vol.geo.whole_clusters(run))?;
        }
        flush(self.fs)
    }

    /// Copies the pieces of one cluster of a file to a new cluster, and appends them to `extents`.
    fn copy_cluster(
        &mut self,
        inode: &mut Inode,
        pieces: &[Extent],
        extents: &mut Vec<Extent>,
    ) -> Result<()> {
        let Ext { vol, blocks, .. } = self.fs;
        let geo = vol.geo;
        let after = extents.last().map(|last| Cluster(geo.whole_clusters(last.run).end().0 - 1));
        let new = match blocks.allowance(vol, inode) >= geo.blocks_per_bit {
            true => blocks.take(vol, inode, after, geo.blocks_per_bit)?.start,
            // The driver's reserve for extent trees is no reason to drop data.
            false => blocks.take_one(vol, inode)?,
        };
        blocks.adopt(vol, inode, Run::new(new, 1))?;
        for piece in pieces {
            let run = Run::new(new + piece.first.0 % geo.blocks_per_bit, piece.run.len);
            for (from, to) in piece.run.clusters().zip(run.clusters()) {
                match self.usage.saved_metadata.get(&from) {
                    Some(bytes) => vol.cache.write(geo.offset(to), bytes, Phase::Data)?,
                    None => vol.cache.copy_data(geo.offset(from), geo.offset(to), geo.bytes(1))?,
                }
            }
            append(extents, Extent { run, ..*piece });
        }
        flush_if_full(self.fs)
    }
}

/// Splits an extent wherever a new cluster of the file starts.
fn split_at_clusters(extent: Extent, len: u64) -> impl Iterator<Item = Extent> {
    let clusters = extent.first.0 / len..extent.end().0.div_ceil(len);
    clusters.filter_map(move |at| extent.clip(FileBlock(at * len)..FileBlock((at + 1) * len)))
}

fn append(extents: &mut Vec<Extent>, extent: Extent) {
    match extents.last_mut() {
        Some(last) if last.leads_to(extent) => last.run.len += extent.run.len,
        _ => extents.push(extent),
    }
}
