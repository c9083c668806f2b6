//! Orphans: inodes that the next mount must free or finish truncating if we do not get to it.
//!
//! We keep them in the classic list, from the superblock through each inode's deletion time.
//! Those that the kernel left in an orphan file are dealt with as well.

use super::Ext;
use super::disk::checksum::Crc;
use super::disk::descriptor::Pool;
use super::disk::features::Features;
use super::disk::inode::{Flags, Inode};
use super::disk::{FileBlock, Ino, le32, put};
use crate::allocator::{Cluster, Owner, bits};
use crate::cache::Phase;
use crate::error::Result;
use crate::fs::Kind;

const FILE_MAGIC: u32 = 0x0b10_ca04;
const FILE_TAIL: usize = 8;

/// Ends a block of the orphan file with its magic number and checksum.
fn set_tail(block: &mut [u8], at: Cluster, seed: Option<Crc>) {
    let end = block.len() - FILE_TAIL;
    let checksum = seed.map_or(0, |seed| seed.feed(&at.0.to_le_bytes()).feed(&block[..end]).0);
    put(block, end, [FILE_MAGIC, checksum].map(u32::to_le_bytes).as_flattened());
}

impl Ext {
    /// The caller stores the inode.
    pub(super) fn add_orphan(&mut self, inode: &mut Inode) -> Result<()> {
        let next = self.orphans.range(inode.ino..).next().map_or(0, |next| next.0);
        inode.deletion.set(next);
        self.orphans.insert(inode.ino);
        self.point_list_at(inode.ino, inode.ino)
    }

    /// The caller stores the inode.
    pub(super) fn remove_orphan(&mut self, inode: &mut Inode) -> Result<()> {
        self.orphans.remove(&inode.ino);
        let next = Ino(inode.deletion.get());
        inode.deletion.set(0);
        self.point_list_at(inode.ino, next)
    }

    /// Makes whatever comes before `place` in the list lead to `next`.
    fn point_list_at(&mut self, place: Ino, next: Ino) -> Result<()> {
        match self.orphans.range(..place).next_back() {
            Some(previous) => {
                let mut previous = self.load(*previous)?;
                previous.deletion.set(next.0);
                self.store(&mut previous)
            }
            None => {
                self.sb.last_orphan.set(next.0);
                self.superblock_is_stale = true;
                Ok(())
            }
        }
    }

    /// Frees a listed orphan that has no links, with all that it owns.
    pub(super) fn destroy(&mut self, inode: &mut Inode) -> Result<()> {
        self.drop_content(inode)?;
        self.remove_orphan(inode)?;
        self.free_inode(inode)
    }

    pub(super) fn drop_content(&mut self, inode: &mut Inode) -> Result<()> {
        self.space.close_window(Owner(inode.ino.0.into()));
        self.linear.forget(inode.ino);
        if inode.has_block_map() {
            self.unmap(inode, FileBlock(0)..FileBlock::END + 1)?;
        }
        self.loose_trees.remove(&inode.ino);
        inode.set_size(0);
        self.drop_xattr_block(inode)
    }

    pub(super) fn has_old_orphans(&self) -> bool {
        self.sb.last_orphan.get() != 0 || self.sb.has(Features::ORPHAN_PRESENT)
    }

    /// The inode, if it can be an orphan. Without a journal, a list may outlive its members.
    fn plausible_orphan(&self, ino: Ino) -> Result<Option<Inode>> {
        if !self.geo.is_nameable(ino) || ino == Ino::ROOT {
            return Ok(None);
        }
        let ((group, index), inode) = (self.geo.place_of(ino), self.load_unchecked(ino)?);
        let in_use = bits::get(&self.groups.bitmap_unverified(group, Pool::Inodes)?, index.into());
        let listed = inode.deletion.get() <= self.geo.inodes();
        Ok((in_use && listed && inode.validate(&self.geo).is_ok()).then_some(inode))
    }

    /// The orphan file and its blocks, if the volume has one.
    pub(super) fn orphan_file(&self) -> Result<Option<(Inode, Vec<Cluster>)>> {
        if !self.sb.has(Features::ORPHAN_FILE) {
            return Ok(None);
        }
        let file = self.load(Ino(self.sb.orphan_file_inode.get()))?;
        let blocks: Vec<_> =
            self.walk(&file)?.extents.iter().flat_map(|extent| extent.run.clusters()).collect();
        let marked = |block: &Cluster| {
            self.block(&file, *block)
                .is_ok_and(|bytes| le32(&bytes, bytes.len() - FILE_TAIL) == FILE_MAGIC)
        };
        match file.ino >= self.geo.first_inode
            && file.kind() == Some(Kind::File)
            && file.links.get() > 0
            && blocks.iter().take(8).any(marked)
        {
            true => Ok(Some((file, blocks))),
            false => Err(file.damage("it is not the orphan file that the superblock takes it for")),
        }
    }

    /// Frees or truncates the orphans that the last user left. Each leaves its list in the
    /// transaction that finishes it, so a power cut halfway forgets none of the rest.
    pub(super) fn clear_old_orphans(&mut self) -> Result<()> {
        while let Some(inode) = self.plausible_orphan(Ino(self.sb.last_orphan.get()))? {
            // As the head of the list, it is where one of our own would be.
            self.orphans.insert(inode.ino);
            self.finish_orphan(inode)?;
        }
        self.point_list_at(Ino::NONE, Ino::NONE)?;
        if self.sb.has(Features::ORPHAN_PRESENT)
            && let Some((file, blocks)) = self.orphan_file()?
        {
            for block in blocks {
                let mut bytes = self.block(&file, block)?.to_vec();
                for at in (0..bytes.len() - FILE_TAIL).step_by(4) {
                    let Some(mut inode) = self.plausible_orphan(Ino(le32(&bytes, at)))? else {
                        continue;
                    };
                    put(&mut bytes, at, &[0; 4]);
                    set_tail(&mut bytes, block, file.seed(&self.geo));
                    self.cache.write(self.geo.offset(block), &bytes, Phase::Free)?;
                    self.add_orphan(&mut inode)?;
                    self.finish_orphan(inode)?;
                }
            }
            self.empty_orphan_file()?;
        }
        self.sb.set_feature(Features::ORPHAN_PRESENT, false);
        self.superblock_is_stale = true;
        Ok(())
    }

    fn finish_orphan(&mut self, mut inode: Inode) -> Result<()> {
        if inode.links.get() == 0 {
            self.destroy(&mut inode)?;
        } else {
            if inode.kind() == Some(Kind::File) && !inode.has(Flags::INLINE) {
                let end = self.geo.end_block(inode.size());
                self.unmap(&mut inode, end..FileBlock::END + 1)?;
            }
            self.remove_orphan(&mut inode)?;
            self.store(&mut inode)?;
        }
        if self.wants_commit_midway() { self.commit_midway() } else { Ok(()) }
    }

    /// Returns whether any block had to be written.
    pub(super) fn empty_orphan_file(&mut self) -> Result<bool> {
        let Some((file, blocks)) = self.orphan_file()? else { return Ok(false) };
        let mut changed = false;
        for block in blocks {
            let mut empty = vec![0; self.geo.block_size];
            set_tail(&mut empty, block, file.seed(&self.geo));
            if *self.block(&file, block)? != *empty {
                self.cache.write(self.geo.offset(block), &empty, Phase::Free)?;
                changed = true;
            }
        }
        Ok(changed)
    }
}
