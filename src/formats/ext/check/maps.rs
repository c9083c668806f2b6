//! Repairs that need new blocks: copies of what files share, new maps, new attribute blocks.
//! What they leave behind stays marked as used until the next census frees it.

use super::Checker;
use super::census::{Tally, metadata_clusters, survey_map};
use super::findings::Problem;
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::Result;
use crate::formats::census::{Census, Fault};
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::{FileBlock, Ino};
use crate::formats::ext::map::{Extent, Walk};
use crate::formats::ext::{inodes, map, resize_inode};
use crate::fs::Severity;
use crate::text::human_size;

/// What the files that share blocks have settled so far.
struct Claims<'a> {
    tally: &'a Tally,
    /// The census that says which blocks are shared.
    uses: &'a Census,
    /// Shared blocks that have gone to a file.
    kept: Census,
}

/// Cuts extents at the borders of the file's clusters of `size` blocks.
fn pieces(extent: Extent, size: u64) -> impl Iterator<Item = Extent> {
    let clusters = extent.first.0 / size..extent.end().0.div_ceil(size);
    clusters.filter_map(move |at| extent.clip(FileBlock(at * size)..FileBlock((at + 1) * size)))
}

impl Checker<'_> {
    /// Returns whether anything moved, so that the census must be taken again.
    pub(super) fn mend_maps(&mut self, tally: &Tally) -> Result<bool> {
        if tally.bad_maps.is_empty() && tally.bad_xattrs.is_empty() {
            return Ok(false);
        }
        let vol = &self.fs.vol;
        let mut claims = Claims { tally, uses: &tally.census, kept: Census::new(vol.geo.all) };
        let bad_blocks = map::salvage(vol, &inodes::load_unchecked(vol, Ino::BAD_BLOCKS)?)?;
        for run in bad_blocks
            .runs()
            .chain(resize_inode::top_block(&self.fs.vol)?)
            .chain(metadata_clusters(vol))
        {
            claims.kept.add_use(vol.geo.whole_clusters(run));
        }
        // The first claim keeps the block. Should space run out, the later ones lose theirs.
        let (suspects, others): (Vec<Ino>, Vec<Ino>) =
            tally.bad_maps.iter().rev().partition(|ino| tally.suspects.contains(ino));
        for ino in others.into_iter().chain(suspects) {
            let dropped = self.rebuild_map(ino, &mut claims)?;
            if dropped > 0 {
                let message = format!(
                    "there is no space to copy {dropped} shared blocks; the other file keeps them"
                );
                self.findings.unsafe_to_write(Problem::Space(Fault::CrossLinked), ino, message);
            }
        }
        for ino in &tally.bad_xattrs {
            self.rebuild_xattrs(*ino)?;
            self.flush_if_full()?;
        }
        Ok(true)
    }

    pub(super) fn move_inline_links(&mut self, tally: &Tally) -> Result<()> {
        for ino in &tally.inline_links {
            let message = "it is an inline symlink, which e2fsck miscounts here; repair gives its target a block";
            self.findings.harmless(Problem::BadInode, *ino, message);
            let mut inode = inodes::load(&self.fs.vol, *ino)?;
            self.fs.map_editor().leave_inline(&mut inode)?;
        }
        Ok(())
    }

    /// Gives each file its own copy of the blocks that `shared_blocks` lets it share, if that was
    /// asked for. Returns whether it did. It drops nothing: with too little space, the image is
    /// not written at all.
    pub(super) fn unshare(&mut self, tally: &Tally) -> Result<bool> {
        let Some(uses) = tally.shareable.as_ref().filter(|_| self.fs.vol.options.unshare) else {
            return Ok(false);
        };
        let geo = self.fs.vol.geo;
        let (mut sharers, mut claimed, mut mapping) = (Vec::new(), 0, 0);
        for ino in &tally.owners {
            let walk = survey_map(&self.fs.vol, &inodes::load_unchecked(&self.fs.vol, *ino)?)?;
            let data = geo.runs_taken(&walk.extents).filter(|run| uses.any_used(*run));
            claimed += data.map(|run| run.len).sum::<u64>();
            if walk.extents.iter().any(|extent| uses.any_shared(extent.run)) {
                sharers.push(*ino);
                mapping += self.index_margin(&walk);
            }
        }
        let copies = claimed - uses.used_count().min(claimed);
        let needed = copies + mapping + self.fs.vol.tree_reserve();
        let missing = needed.saturating_sub(self.fs.blocks.at_hand(&self.fs.vol));
        let message = format!("files share {copies} blocks; repair gives each its own copy");
        self.findings.add(Problem::SharedBlocks, Severity::Harmless, None, message);
        if missing > 0 && copies > 0 {
            let [needed, missing] = [needed, missing].map(|count| human_size(geo.bytes(count)));
            self.obstacle = Some(format!(
                "the copies need {needed} of free space, which is {missing} more than the volume has; grow it first"
            ));
            return Ok(false);
        }
        let mut claims = Claims { tally, uses, kept: Census::new(geo.all) };
        for ino in sharers {
            if self.rebuild_map(ino, &mut claims)? > 0 {
                self.obstacle =
                    Some("the volume has no space for the copies; grow it first".into());
            }
        }
        // The feature goes only once the copies are on disk, with the superblock at the end.
        self.fs.vol.sb.set_feature(Features::SHARED_BLOCKS, false);
        self.fs.vol.geo.features.remove(Features::SHARED_BLOCKS);
        Ok(true)
    }

    /// Blocks enough for a new map of a file, while its old one still stands.
    fn index_margin(&self, walk: &Walk) -> u64 {
        let geo = &self.fs.vol.geo;
        (walk.index.len() as u64 + u64::from(walk.data_blocks > 4)) * geo.blocks_per_bit
    }

    /// Returns how many blocks the file loses for want of space.
    fn rebuild_map(&mut self, ino: Ino, claims: &mut Claims<'_>) -> Result<u64> {
        let (geo, mut inode) = (self.fs.vol.geo, inodes::load_unchecked(&self.fs.vol, ino)?);
        let walk = match claims.tally.salvaged.get(&ino) {
            Some(walk) => walk.clone(),
            None => survey_map(&self.fs.vol, &inode)?,
        };
        // On a full volume, the old index blocks are the only room for the new ones.
        if self.fs.blocks.at_hand(&self.fs.vol) < 2 * walk.index.len() as u64 * geo.blocks_per_bit {
            let index = walk.index.iter().map(|(block, _)| Run::new(*block, 1));
            for run in index.filter(|run| !claims.tally.census.any_shared(*run)) {
                self.fs.blocks.free(&mut self.fs.vol, &mut inode, geo.whole_clusters(run))?;
            }
            self.flush()?;
        }
        let (size, is_aligned) = (geo.blocks_per_bit, geo.keeps_clusters_whole(&walk.extents));
        let reserve = walk.index.len() as u64 * size + self.fs.vol.tree_reserve();
        let (mut extents, mut dropped) = (Vec::<Extent>::new(), 0);
        let mut parts = Vec::new();
        for extent in &walk.extents {
            let has_neighbours = size > 1 && (!is_aligned || walk.extents.len() > 1);
            match claims.uses.any_shared(extent.run) || has_neighbours {
                true => parts.extend(pieces(*extent, size)),
                false => parts.push(*extent),
            }
        }
        for cluster in parts.chunk_by(|a, b| a.first.0 / size == b.first.0 / size) {
            let home = geo.whole_clusters(cluster[0].run);
            let may_stay = geo.keeps_clusters_whole(cluster)
                && (!claims.uses.any_shared(home) || claims.kept.add_use(home));
            if may_stay {
                extents.extend(cluster);
            } else if self.fs.blocks.at_hand(&self.fs.vol) < reserve + size {
                dropped += cluster.iter().map(|extent| extent.run.len).sum::<u64>();
            } else {
                let after =
                    extents.last().map(|last| Cluster(geo.whole_clusters(last.run).end().0 - 1));
                let copies = self.copy_cluster(&mut inode, cluster, after, claims.tally)?;
                extents.extend(copies);
            }
        }
        self.fs.map_editor().build_map(&mut inode, &extents)?;
        inodes::store_in(&self.fs.vol, &mut inode, Phase::Inode)?;
        self.flush_if_full().map(|()| dropped)
    }

    /// Copies the pieces of one cluster of a file to a new cluster.
    fn copy_cluster(
        &mut self,
        inode: &mut Inode,
        pieces: &[Extent],
        after: Option<Cluster>,
        tally: &Tally,
    ) -> Result<Vec<Extent>> {
        let (vol, blocks) = (&mut self.fs.vol, &mut self.fs.blocks);
        let (geo, size) = (vol.geo, vol.geo.blocks_per_bit);
        let new = blocks.take(vol, inode, after, size)?;
        blocks.adopt(vol, inode, new)?;
        let mut copies = Vec::new();
        for piece in pieces {
            let run = Run::new(new.start + piece.first.0 % size, piece.run.len);
            for (from, to) in piece.run.clusters().zip(run.clusters()) {
                match tally.contested.get(&from) {
                    Some(bytes) => vol.cache.write(geo.offset(to), bytes, Phase::Data)?,
                    None => vol.cache.copy_data(geo.offset(from), geo.offset(to), geo.bytes(1))?,
                }
            }
            copies.push(Extent { run, ..*piece });
        }
        self.flush_if_full().map(|()| copies)
    }
}
