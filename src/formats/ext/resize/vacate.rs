//! Moves files out of the blocks that a resize needs. Data is copied and a new map is built beside
//! the old one, so one write of the inode moves a file.

use std::collections::BTreeMap;

use super::session::ResizeJob;
use super::survey::for_each_inode;
use crate::allocator::{AllocRequest, Cluster, Run, runs};
use crate::error::Result;
use crate::formats::ext::disk::extent::Extent;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::quota::QuotaType;
use crate::formats::ext::disk::{Ino, xattr};
use crate::formats::ext::volume::{Safety, Volume};
use crate::formats::ext::{Ext, commit, inodes, map, orphans, resize_inode};

/// The most bytes to copy between two chances to stop.
const STEP_BYTES: u64 = 16 << 20;

/// A volume whose allocator hands out none of the blocks that are to be cleared.
pub struct Mover<'a> {
    pub fs: &'a mut Ext,
    pub job: &'a ResizeJob<'a>,
    in_the_way: &'a [Run],
    /// The number of free blocks that are withheld from the allocator.
    withheld: u64,
    goal: Cluster,
}

fn journal(vol: &Volume) -> Option<Ino> {
    vol.sb.has(Features::HAS_JOURNAL).then(|| Ino(vol.sb.journal_inode.get()))
}

/// The files that a mounted volume writes by itself: the journal and the quota files.
fn busy_files(vol: &Volume) -> Vec<Ino> {
    let quotas = QuotaType::ALL.into_iter().filter_map(|kind| kind.file(&vol.sb));
    journal(vol).into_iter().chain(quotas).collect()
}

/// Moves the journal and the quota files. The journal must be empty, and neither may be in use.
pub fn move_busy_files(fs: &mut Ext, in_the_way: &[Run], job: &ResizeJob<'_>) -> Result<()> {
    let mut mover = Mover::new(fs, in_the_way, job)?;
    for ino in busy_files(&mover.fs.vol) {
        let mut inode = inodes::load(&mover.fs.vol, ino)?;
        if is_in_the_way(mover.fs, &inode, in_the_way)? {
            mover.move_file(&mut inode)?;
            let vol = &mut mover.fs.vol;
            if journal(vol) == Some(ino) {
                vol.sb.back_up_journal(&inode.map, inode.size());
                vol.superblock_is_stale = true;
            }
        }
    }
    Ok(())
}

fn is_in_the_way(fs: &Ext, inode: &Inode, in_the_way: &[Run]) -> Result<bool> {
    Ok(map::walk(&fs.vol, inode)?.runs().any(|run| runs::touches(in_the_way, run)))
}

pub fn move_files<'a>(
    fs: &'a mut Ext,
    in_the_way: &'a [Run],
    job: &'a ResizeJob<'a>,
) -> Result<Mover<'a>> {
    let (mut files, mut attribute_blocks) = (Vec::new(), BTreeMap::<Cluster, Vec<Ino>>::new());
    let special = [&busy_files(&fs.vol)[..], &[Ino::BAD_BLOCKS, Ino::RESIZE]].concat();
    for_each_inode(&fs.vol, |inode| {
        if !special.contains(&inode.ino) && is_in_the_way(fs, &inode, in_the_way)? {
            files.push(inode.ino);
        }
        let block = inode.xattr_block(&fs.vol.geo);
        if let Some(block) = block.filter(|block| runs::touches(in_the_way, Run::new(*block, 1))) {
            attribute_blocks.entry(block).or_default().push(inode.ino);
        }
        (job.proceed)()
    })?;
    let mut mover = Mover::new(fs, in_the_way, job)?;
    for ino in files {
        mover.move_file(&mut inodes::load(&mover.fs.vol, ino)?)?;
    }
    for (block, owners) in attribute_blocks {
        mover.move_attributes(block, &owners)?;
    }
    mover.move_resize_block()?;
    Ok(mover)
}

impl<'a> Mover<'a> {
    fn new(fs: &'a mut Ext, in_the_way: &'a [Run], job: &'a ResizeJob<'a>) -> Result<Self> {
        let Ext { vol, blocks, .. } = &mut *fs;
        let mut withheld = 0;
        // Listing makes the allocator load every bitmap now, before the vacated blocks become free
        // in them.
        for free in blocks.space.listed(&vol.groups)? {
            for run in runs::within(in_the_way, free) {
                blocks.space.claim(run, &vol.groups)?;
                withheld += run.len;
            }
        }
        Ok(Self { goal: vol.geo.all.start, fs, job, in_the_way, withheld })
    }

    pub fn commit(&mut self) -> Result<()> {
        commit::commit_midway(&mut self.fs.vol, &mut self.fs.blocks)
    }

    pub fn commit_if_full(&mut self) -> Result<()> {
        if self.fs.vol.wants_commit_midway() { self.commit() } else { Ok(()) }
    }

    /// Commits, to make the blocks of old maps available, if `wanted` blocks might not be free
    /// otherwise.
    pub fn reclaim_space(&mut self, wanted: u64) -> Result<()> {
        let Ext { vol, blocks, .. } = &mut *self.fs;
        let room = blocks.at_hand(vol).saturating_sub(self.withheld);
        if room < 2 * wanted + 16 && blocks.space.pending_len() > 0 {
            self.commit()?;
            self.fs.vol.cache.drain()?;
        }
        self.fs.blocks.space.reclaim(self.fs.vol.cache.durable());
        Ok(())
    }

    /// Takes up to `len` blocks, and leaves them free in the bitmap.
    fn take(&mut self, len: u64) -> Result<Run> {
        let request = AllocRequest { goal: self.goal, len, growing: None };
        let run = self.fs.blocks.space.allocate(request, &self.fs.vol.groups)?;
        self.goal = run.end();
        Ok(run)
    }

    /// Frees blocks that were in the way, without returning them to the allocator.
    fn release(&mut self, run: Run) -> Result<()> {
        self.withheld += run.len;
        self.fs.vol.groups.mark_blocks(run, false)
    }

    fn copy(&self, inode: &Inode, from: Extent, to: Run) -> Result<()> {
        let vol = &self.fs.vol;
        let geo = &vol.geo;
        if vol.sb.has(Features::ORPHAN_FILE) && inode.ino.0 == vol.sb.orphan_file_inode.get() {
            // The checksum of each of its blocks covers that block's number.
            from.run.clusters().zip(to.clusters()).try_for_each(|(old, new)| {
                let mut bytes = vol.block(inode, old)?.to_vec();
                orphans::set_tail(&mut bytes, new, inode.seed(geo));
                vol.cache.write_data(geo.offset(new), &bytes)
            })
        } else if from.unwritten {
            Ok(())
        } else {
            vol.cache.copy_data(geo.offset(from.run.start), geo.offset(to.start), geo.bytes(to.len))
        }
    }

    fn move_file(&mut self, inode: &mut Inode) -> Result<()> {
        let walk = map::walk(&self.fs.vol, inode)?;
        let in_the_way = self.in_the_way;
        let leaving = |extent: &Extent| runs::within(in_the_way, extent.run);
        let old: Vec<Run> = walk.extents.iter().flat_map(leaving).collect();
        self.reclaim_space(runs::total(&old) + walk.index.len() as u64)?;
        let step = STEP_BYTES / self.fs.vol.geo.bytes(1);
        let mut extents = Vec::new();
        let mut new = Vec::new();
        for extent in &walk.extents {
            let mut at = extent.first;
            for mut run in leaving(extent) {
                let first = extent.first + (run.start - extent.run.start);
                extents.extend(extent.clip(at..first));
                at = first;
                while run.len > 0 {
                    (self.job.proceed)()?;
                    let to = self.take(run.len.min(step))?;
                    let (part, rest) = run.split(to.len);
                    self.copy(inode, Extent { first: at, run: part, ..*extent }, to)?;
                    self.job.progress.advance(to.len);
                    extents.push(Extent { first: at, run: to, ..*extent });
                    to.append_to(&mut new);
                    (run, at) = (rest, at + to.len);
                }
            }
            extents.extend(extent.clip(at..extent.end()));
        }
        // A huge file takes two transactions, and a power cut between them leaks its new blocks.
        new.into_iter().try_for_each(|run| self.fs.vol.groups.mark_blocks(run, true))?;
        self.fs.map_editor().build_map(inode, &extents)?;
        if self.is_past_budget() {
            self.commit()?;
        }
        for run in walk.index.iter().map(|(block, _)| Run::new(*block, 1)) {
            if runs::touches(in_the_way, run) {
                inode.add_blocks(&self.fs.vol.geo, -1);
                self.release(run)?;
            } else {
                self.fs.blocks.free(&mut self.fs.vol, inode, run)?;
            }
        }
        inodes::store(&self.fs.vol, inode)?;
        old.into_iter().try_for_each(|run| self.release(run))?;
        self.commit_if_full()
    }

    /// Whether the open transaction might not hold another change as large as itself.
    fn is_past_budget(&self) -> bool {
        let vol = &self.fs.vol;
        matches!(vol.safety, Safety::Journal { budget } if vol.cache.open_metadata() > budget * 3 / 2)
    }

    /// Moves an attribute block. Both copies keep the full reference count, so a power cut leaves
    /// counts that are too high, never too low.
    fn move_attributes(&mut self, old: Cluster, owners: &[Ino]) -> Result<()> {
        (self.job.proceed)()?;
        self.reclaim_space(1)?;
        let new = self.take(1)?;
        let geo = self.fs.vol.geo;
        let mut bytes = self.fs.vol.cache.unit(geo.offset(old))?.to_vec();
        let references = xattr::references(&bytes);
        xattr::set_references(&mut bytes, references, new.start, geo.seed);
        self.fs.vol.put_block(new.start, &bytes)?;
        self.fs.vol.groups.mark_blocks(new, true)?;
        for ino in owners {
            let mut inode = inodes::load(&self.fs.vol, *ino)?;
            inode.set_xattr_block(Some(new.start));
            inodes::store(&self.fs.vol, &mut inode)?;
            if self.is_past_budget() {
                self.commit()?;
            }
        }
        self.release(Run::new(old, 1))?;
        self.commit_if_full()
    }

    fn move_resize_block(&mut self) -> Result<()> {
        let geo = self.fs.vol.geo;
        let mut inode = inodes::load_unchecked(&self.fs.vol, Ino::RESIZE)?;
        let old = inodes::resize_block(&inode).filter(|_| geo.has(Features::RESIZE_INODE));
        let Some(old) = old.filter(|run| runs::touches(self.in_the_way, *run)) else {
            return Ok(());
        };
        self.reclaim_space(1)?;
        let new = self.take(1)?;
        self.fs.vol.put_block(new.start, &self.fs.vol.block(&inode, old.start)?)?;
        self.fs.vol.groups.mark_blocks(new, true)?;
        resize_inode::set_top_block(&mut inode, new.start);
        inodes::store(&self.fs.vol, &mut inode)?;
        self.release(old)
    }
}
