//! Making a volume: the skeleton is written directly, and the rest through the driver itself.

mod features;
mod plan;
mod relabel;
pub use plan::size_for;
pub use relabel::relabel;

use std::sync::Arc;

use super::disk::descriptor::Pool;
use super::disk::extent::Extent;
use super::disk::features::Features;
use super::disk::inode::Inode;
use super::disk::{FileBlock, Group, Ino};
use super::volume::{Safety, Volume};
use super::{Ext, inodes, journal};
use crate::allocator::{Run, bits};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::fs::{Kind, Options, Recipe};
use plan::{LOST_FOUND_BLOCKS, Plan};

/// Other formats keep their signatures within this many bytes of either end.
const SIGNATURE_AREA: u64 = 1 << 20;

/// Fails as `mkfs` would on a device of `size` bytes, without needing one.
pub fn validate(recipe: &Recipe, size: u64) -> Result<()> {
    Plan::new(recipe, size).map(drop)
}

/// Makes a volume that fills the device, whatever it held before.
pub fn mkfs(device: Arc<dyn Device>, recipe: &Recipe) -> Result<()> {
    let Plan { sb, geo, descriptors, journal_blocks, .. } = Plan::new(recipe, device.size())?;
    let zero = |at, len| {
        device.zero(at, len).map_err(|error| Error::io("cannot write to the image", error))
    };
    let ends = SIGNATURE_AREA.min(device.size());
    zero(0, ends)?;
    zero(device.size() - ends, ends)?;
    let mut blank = Vec::new();
    for (group, descriptor) in geo.each_group().zip(&descriptors) {
        geo.overhead(group).append_to(&mut blank);
        Run::new(descriptor.table(), geo.inode_table_blocks()).append_to(&mut blank);
    }
    blank.into_iter().try_for_each(|run| zero(geo.offset(run.start), geo.bytes(run.len)))?;

    let options =
        Options { writable: true, clock: recipe.clock, use_reserve: true, ..Options::default() };
    let mut fs = Ext::new(Volume::new(device, sb, geo, 0, &options)?);
    fs.vol.safety = Safety::None;
    geo.each_group()
        .zip(&descriptors)
        .try_for_each(|(group, descriptor)| fs.vol.groups.set(group, descriptor))?;
    fs.vol.groups.survey();
    fs.write_first_bitmaps(Group(0))?;
    (1..geo.first_inode.0)
        .filter(|ino| *ino != Ino::ROOT.0)
        .try_for_each(|ino| fs.inodes.claim(&mut fs.vol, Ino(ino), false))?;
    fs.make_root(recipe.owner)?;
    fs.make_lost_and_found(recipe.owner)?;
    if journal_blocks > 0 {
        fs.make_journal(journal_blocks)?;
    }
    fs.vol.write_superblocks()
}

impl Ext {
    /// Gives the groups from `first` on the bitmaps of empty groups.
    pub(super) fn write_first_bitmaps(&mut self, first: Group) -> Result<()> {
        let geo = self.vol.geo;
        for group in geo.each_group().skip(first.0 as usize) {
            let bitmap = self.vol.groups.blank_bitmap(group, Pool::Blocks);
            let free = bits::count(&bitmap, 0..geo.blocks_of(group).len, false);
            // Other drivers assume that an uninitialised group holds no metadata of other groups.
            let bare = free + geo.overhead(group).len == geo.blocks_per_group;
            if geo.has_group_checksums() && bare && group.0 + 1 < geo.groups {
                let mut descriptor = self.vol.groups.get(group);
                descriptor.set_free(Pool::Blocks, free as u32);
                self.vol.groups.set(group, &descriptor)?;
            } else {
                self.vol.groups.set_bitmap(group, Pool::Blocks, &bitmap)?;
            }
            if !geo.has_group_checksums() {
                self.vol.groups.set_bitmap(
                    group,
                    Pool::Inodes,
                    &self.vol.groups.blank_bitmap(group, Pool::Inodes),
                )?;
            }
            if self.vol.cache.is_batch_full() {
                self.vol.cache.flush()?;
            }
        }
        Ok(())
    }

    pub(super) fn make_root(&mut self, (uid, gid): (u32, u32)) -> Result<()> {
        let mut root = self.inodes.new_inode(&mut self.vol, Ino::ROOT, Kind::Directory, 0o755)?;
        root.set_owner(uid, gid);
        self.dir_editor().start_directory(&mut root, Ino::ROOT)?;
        inodes::store(&self.vol, &mut root)
    }

    fn make_lost_and_found(&mut self, (uid, gid): (u32, u32)) -> Result<()> {
        let mut root = inodes::load(&self.vol, Ino::ROOT)?;
        let ino = self.vol.geo.first_inode;
        let mut dir = self.inodes.new_inode(&mut self.vol, ino, Kind::Directory, 0o700)?;
        dir.set_owner(uid, gid);
        let first = self.vol.geo.pack_leaf(&dir, &self.vol.geo.dots(dir.ino, Ino::ROOT));
        let empty = self.vol.geo.pack_leaf(&dir, &[]);
        self.allocate_whole(&mut dir, LOST_FOUND_BLOCKS, |vol, extent| {
            let mut blocks = (extent.first.0..).zip(extent.run.clusters());
            blocks.try_for_each(|(at, block)| {
                vol.put_block(block, if at == 0 { &first } else { &empty })
            })
        })?;
        self.dir_editor().name_node(&mut root, b"lost+found", &dir)?;
        root.links += 1;
        inodes::store(&self.vol, &mut root)
    }

    /// Gives an empty inode `len` blocks, and stores it.
    fn allocate_whole(
        &mut self,
        inode: &mut Inode,
        len: u64,
        fill: impl Fn(&Volume, Extent) -> Result<()>,
    ) -> Result<()> {
        let mut at = FileBlock(0);
        while at.0 < len {
            self.map_editor().fill_hole(inode, at..FileBlock(len), false, &mut at, &fill)?;
        }
        inode.set_size(self.vol.geo.bytes(len));
        inodes::store(&self.vol, inode)
    }

    pub(super) fn make_journal(&mut self, len: u64) -> Result<()> {
        let mut inode = self.inodes.new_inode(&mut self.vol, Ino::JOURNAL, Kind::File, 0o600)?;
        self.allocate_whole(&mut inode, len, |_, _| Ok(()))?;
        self.vol.sb.set_feature(Features::HAS_JOURNAL, true);
        self.vol.sb.journal_inode.set(Ino::JOURNAL.0);
        self.vol.sb.back_up_journal(&inode.map, inode.size());
        journal::locate_log(&self.vol)?
            .map_or(Ok(()), |mut log| log.format(&**self.vol.cache.device()))
    }
}
