//! Repairs that need new blocks: copies of what files share, new maps, new attribute blocks.
//! What they leave behind stays marked as used until the next census frees it.

use super::Checker;
use super::inode::sift;
use super::space::Tally;
use crate::allocator::Run;
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::census::Census;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::{FileBlock, Ino, xattr};
use crate::formats::ext::map::Extent;
use crate::formats::ext::{inodes, map};
use crate::fs::Severity;

impl Checker<'_> {
    /// Returns whether anything moved, so that the census must be taken again.
    pub(super) fn mend_maps(&mut self, tally: Tally) -> Result<bool> {
        self.findings.muted = false;
        // Who has kept each shared block. The resize inode and the bad blocks cannot move.
        let mut kept = Census::new(self.fs.vol.geo.all);
        let bad_blocks =
            map::salvage(&self.fs.vol, &inodes::load_unchecked(&self.fs.vol, Ino::BAD_BLOCKS)?)?;
        for run in bad_blocks.runs().chain(self.own_resize_block()?) {
            kept.add_use(run);
        }
        for ino in &tally.bad_maps {
            self.rebuild_map(
                inodes::load_unchecked(&self.fs.vol, *ino)?,
                &tally.census,
                &mut kept,
            )?;
            self.breathe()?;
        }
        for ino in &tally.bad_xattrs {
            self.rebuild_xattrs(inodes::load_unchecked(&self.fs.vol, *ino)?)?;
            self.breathe()?;
        }
        if !tally.bad_maps.is_empty() || !tally.bad_xattrs.is_empty() {
            return Ok(true);
        }
        for (block, (sharers, _)) in tally.xattr_blocks {
            let (at, geo) = (self.fs.vol.geo.offset(block), self.fs.vol.geo);
            let held = xattr::references(&self.fs.vol.cache.unit(at)?);
            if held != sharers {
                let severity = if held > sharers { Severity::Harmless } else { Severity::Unsafe };
                let message = format!(
                    "attribute block {block} counts {held} users and has {sharers}; repair corrects that"
                );
                self.findings.add("counter", severity, None, message);
                let recount =
                    |bytes: &mut [u8]| xattr::set_references(bytes, sharers, block, geo.seed);
                self.fs.vol.cache.update(at, geo.block_size, Phase::Inode, recount)?;
            }
        }
        Ok(false)
    }

    fn rebuild_map(&mut self, mut inode: Inode, census: &Census, kept: &mut Census) -> Result<()> {
        let walk = map::salvage(&self.fs.vol, &inode)?;
        // On a full volume, the old index blocks are the only room for the new ones.
        if self.fs.blocks.at_hand(&self.fs.vol) < 2 * walk.index.len() as u64 {
            for run in walk
                .index
                .iter()
                .map(|(block, _)| Run::new(*block, 1))
                .filter(|run| !census.any_shared(*run))
            {
                self.fs.blocks.free(&mut self.fs.vol, &mut inode, run)?;
            }
            self.settle()?;
        }
        let (mut extents, mut dropped) = (Vec::new(), 0);
        for extent in walk.extents {
            if !census.any_shared(extent.run) {
                extents.push(extent);
                continue;
            }
            for (first, block) in (extent.first.0..).map(FileBlock).zip(extent.run.clusters()) {
                let mut run = Run::new(block, 1);
                if !kept.add_use(run) {
                    if self.fs.blocks.at_hand(&self.fs.vol)
                        <= walk.index.len() as u64 + self.fs.vol.tree_reserve()
                    {
                        dropped += 1;
                        continue;
                    }
                    run = self.fs.blocks.take(
                        &self.fs.vol,
                        &inode,
                        extents.last().map(|last: &Extent| last.run.start),
                        1,
                    )?;
                    self.fs.blocks.adopt(&mut self.fs.vol, &mut inode, run)?;
                    self.fs.vol.cache.copy_data(
                        self.fs.vol.geo.offset(block),
                        self.fs.vol.geo.offset(run.start),
                        self.fs.vol.geo.bytes(1),
                    )?;
                    self.breathe()?;
                }
                extents.push(Extent { first, run, ..extent });
            }
        }
        if dropped > 0 {
            let message = format!(
                "there is no space to copy {dropped} shared blocks; the other file keeps them"
            );
            self.findings.unsafe_to_write("cross-linked", inode.ino, message);
        }
        self.fs.map_editor().build_map(&mut inode, &extents)?;
        inodes::store_in(&self.fs.vol, &mut inode, Phase::Inode)
    }

    fn rebuild_xattrs(&mut self, mut inode: Inode) -> Result<()> {
        let Some(block) = inode.xattr_block(&self.fs.vol.geo) else { return Ok(()) };
        let mut outside = xattr::parse_block(&self.fs.vol.block(&inode, block)?, block, None);
        sift(&mut outside);
        let mut xattrs = xattr::parse_in_inode(inode.attribute_area()).xattrs;
        xattrs.append(&mut outside.xattrs);
        inode.set_xattr_block(None);
        match self.fs.xattr_editor().lay_out(&mut inode, &xattrs) {
            Err(error) if error.is(Errno::NOSPC) => {
                self.findings.unsafe_to_write(
                    "bad-attributes",
                    inode.ino,
                    "there is no space to keep its attribute block",
                );
            }
            other => other?,
        }
        inodes::store_in(&self.fs.vol, &mut inode, Phase::Inode)
    }
}
