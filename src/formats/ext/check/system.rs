//! The files that belong to the volume: the resize inode, the orphan file and the journal.

use super::Checker;
use crate::allocator::{Cluster, Run};
use crate::error::Result;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Inode, MAP_SIZE};
use crate::formats::ext::disk::{Group, Ino, put};
use crate::formats::ext::{Ext, journal};
use crate::formats::ext::{inodes, map, orphans};
use crate::fs::{Kind, Severity};

impl Checker<'_> {
    pub(super) fn mend_system_files(&mut self) -> Result<()> {
        if self.fs.vol.geo.has(Features::RESIZE_INODE) {
            self.mend_resize_inode()?;
        }
        if orphans::empty_orphan_file(&self.fs.vol)? {
            let file = Ino(self.fs.vol.sb.orphan_file_inode.get());
            self.findings.harmless(
                "orphan-list",
                file,
                "the orphan file is not empty; repair empties it",
            );
        }
        Ok(())
    }

    pub(super) fn own_resize_block(&self) -> Result<Option<Run>> {
        let block = inodes::resize_block(&inodes::load_unchecked(&self.fs.vol, Ino::RESIZE)?);
        Ok(block.filter(|run| {
            self.fs.vol.geo.has(Features::RESIZE_INODE) && self.fs.vol.groups.is_ownable(*run)
        }))
    }

    /// Its one doubly indirect block points at the reserved descriptor blocks, and each of those
    /// at its own backups. All of that follows from the geometry.
    fn mend_resize_inode(&mut self) -> Result<()> {
        let (geo, held) = (self.fs.vol.geo, inodes::load_unchecked(&self.fs.vol, Ino::RESIZE)?);
        let mut inode = held.clone();
        if held.validate(&geo) != Ok(Kind::File)
            || held.links.get() == 0
            || held.size() == 0
            || !held.flags().is_empty()
        {
            inode = Inode::new(
                &geo,
                Ino::RESIZE,
                Kind::File.mode_bits() | 0o600,
                self.fs.vol.options.clock.now(),
            );
            inode.links.set(1);
            inode.set_size(
                map::max_file_size(&self.fs.vol, false)
                    .min(geo.bytes(12 + geo.bytes(1) / 4 * (1 + geo.bytes(1) / 4))),
            );
        }
        let top = match self.own_resize_block()? {
            Some(run) => run.start,
            None => {
                let block = self.fs.blocks.take_one(&self.fs.vol, &inode)?;
                self.fs
                    .blocks
                    .adopt(&mut self.fs.vol, &mut inode, Run::new(block, 1))
                    .map(|()| block)?
            }
        };
        let backups: Vec<_> =
            geo.each_group().skip(1).filter(|group| geo.has_superblock(*group)).collect();
        let count = geo.reserved_descriptor_blocks;
        let reserved =
            Run::new(Cluster(geo.overhead(Group(0)).end().0.saturating_sub(count)), count);
        let mut wrong = false;
        let mut expect = |fs: &Ext, block, bytes: &[u8]| -> Result<()> {
            let differs = *fs.vol.cache.unit(geo.offset(block))? != *bytes;
            wrong |= differs;
            if differs { fs.vol.put_block(block, bytes) } else { Ok(()) }
        };
        let mut pointers = vec![0; geo.block_size];
        for (index, block) in (geo.descriptor_blocks()..)
            .zip(reserved.clusters())
            .filter(|_| !geo.has(Features::META_BG))
        {
            put(
                &mut pointers,
                (4 * index % geo.bytes(1)) as usize,
                &(block.0 as u32).to_le_bytes(),
            );
            let copies = backups
                .iter()
                .map(|group| (block.0 + u64::from(group.0) * geo.blocks_per_group) as u32);
            let mut list: Vec<_> = copies.flat_map(u32::to_le_bytes).collect();
            list.resize(geo.block_size, 0);
            expect(&self.fs, block, &list)?;
        }
        expect(&self.fs, top, &pointers)?;
        inode.map = [0; MAP_SIZE];
        put(&mut inode.map, 13 * 4, &(top.0 as u32).to_le_bytes());
        inode.set_sectors(geo.bytes(1 + count * (1 + backups.len() as u64)) / 512);
        if wrong || inode != held {
            self.findings.harmless(
                "resize-inode",
                Ino::RESIZE,
                "the resize inode is wrong; repair makes it anew",
            );
            inodes::store(&self.fs.vol, &mut inode)?;
        }
        Ok(())
    }

    pub(super) fn replace_journal(&mut self) -> Result<()> {
        self.settle()?;
        let len = journal::default_blocks(&self.fs.vol.geo);
        if self.fs.blocks.at_hand(&self.fs.vol) < len + len / 64 + self.fs.vol.tree_reserve() {
            self.findings.add(
                "journal",
                Severity::Harmless,
                None,
                "there is no space for a new journal, so the volume has none",
            );
            return Ok(());
        }
        self.fs.make_journal(len)
    }
}
