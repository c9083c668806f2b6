//! Freeing inodes that have no links left, including the orphans that a crash left behind.

use crate::cache::Phase;
use crate::error::Result;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::{FileBlock, Ino, put, words};
use crate::formats::ext::orphans::{self, FILE_TAIL, set_tail};
use crate::formats::ext::{Ext, commit, inodes};
use crate::fs::Kind;

impl Ext {
    /// Frees an inode that is on the orphan list and has no links, with its blocks and attributes.
    pub fn destroy(&mut self, inode: &mut Inode) -> Result<()> {
        self.drop_content(inode)?;
        self.orphans.remove(&mut self.vol, inode)?;
        self.inodes.free(&mut self.vol, inode)
    }

    pub fn drop_content(&mut self, inode: &mut Inode) -> Result<()> {
        self.blocks.close_window(inode.ino);
        self.dirs.forget(inode.ino);
        if inode.has_block_map() {
            self.map_editor().unmap(inode, FileBlock(0)..FileBlock::END + 1)?;
        }
        self.maps.forget(inode.ino);
        inode.set_size(0);
        self.xattr_editor().drop_all(inode)
    }

    /// Frees or truncates the orphans that the previous mount left. Each is removed from the list
    /// in the transaction that finishes it, so after a power cut the rest are still listed.
    pub fn clear_old_orphans(&mut self) -> Result<()> {
        while let Some(inode) =
            orphans::plausible_orphan(&self.vol, Ino(self.vol.sb.last_orphan.get()))?
        {
            // Adopting the head of the old list lets the usual code remove it.
            self.orphans.adopt_head(inode.ino);
            self.finish_orphan(inode)?;
        }
        self.orphans.point_list_at(&mut self.vol, Ino::NONE, Ino::NONE)?;
        if self.vol.sb.has(Features::ORPHAN_PRESENT)
            && let Some((file, blocks)) = orphans::orphan_file(&self.vol)?
        {
            for block in blocks {
                let mut bytes = self.vol.block(&file, block)?.to_vec();
                for at in (0..bytes.len() - FILE_TAIL).step_by(4) {
                    let Some(mut inode) =
                        orphans::plausible_orphan(&self.vol, Ino(words(&bytes[at..])[0].get()))?
                    else {
                        continue;
                    };
                    put(&mut bytes, at, &[0; 4]);
                    set_tail(&mut bytes, block, file.seed(&self.vol.geo));
                    self.vol.cache.write(self.vol.geo.offset(block), &bytes, Phase::Free)?;
                    self.orphans.add(&mut self.vol, &mut inode)?;
                    self.finish_orphan(inode)?;
                }
            }
            orphans::empty_orphan_file(&self.vol)?;
        }
        self.vol.sb.set_feature(Features::ORPHAN_PRESENT, false);
        self.vol.superblock_is_stale = true;
        Ok(())
    }

    fn finish_orphan(&mut self, mut inode: Inode) -> Result<()> {
        if inode.links.get() == 0 {
            self.destroy(&mut inode)?;
        } else {
            // A verity file keeps its hash tree past its end.
            if inode.kind() == Some(Kind::File) && !inode.has(Flags::INLINE | Flags::VERITY) {
                let end = self.vol.geo.end_block(inode.size());
                self.map_editor().unmap(&mut inode, end..FileBlock::END + 1)?;
            }
            self.orphans.remove(&mut self.vol, &mut inode)?;
            inodes::store(&self.vol, &mut inode)?;
        }
        if self.vol.wants_commit_midway() {
            commit::commit_midway(&mut self.vol, &mut self.blocks)
        } else {
            Ok(())
        }
    }
}
