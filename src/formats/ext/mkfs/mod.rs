//! Making a volume: the skeleton is written directly, and the rest through the driver itself.

mod plan;

use std::sync::Arc;

use zerocopy::IntoBytes;

pub use plan::size_for;

use super::Ext;
use super::commit::Safety;
use super::disk::descriptor::Pool;
use super::disk::features::Features;
use super::disk::inode::Inode;
use super::disk::{FileBlock, Group, Ino, put};
use super::map::Extent;
use crate::allocator::{Run, bits};
use crate::cache::Phase;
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
    let mut fs = Ext::assemble(device, sb, geo, &options)?;
    fs.safety = Safety::None;
    geo.each_group()
        .zip(&descriptors)
        .try_for_each(|(group, descriptor)| fs.groups.set(group, descriptor))?;
    fs.groups.survey();
    fs.write_first_bitmaps()?;
    (1..geo.first_inode.0)
        .filter(|ino| *ino != Ino::ROOT.0)
        .try_for_each(|ino| fs.claim_inode(Ino(ino), false))?;
    fs.make_root(recipe.owner)?;
    fs.make_lost_and_found(recipe.owner)?;
    if journal_blocks > 0 {
        fs.make_journal(journal_blocks)?;
    }
    fs.write_superblocks()
}

impl Ext {
    fn write_first_bitmaps(&mut self) -> Result<()> {
        let geo = self.geo;
        for group in geo.each_group() {
            let bitmap = self.groups.blank_bitmap(group, Pool::Blocks);
            let free = bits::count(&bitmap, 0..geo.blocks_of(group).len, false);
            // Other drivers take an uninitialised group to hold no other group's metadata.
            let bare = free + geo.overhead(group).len == geo.blocks_per_group;
            if geo.has_group_checksums() && bare && group.0 + 1 < geo.groups {
                let mut descriptor = self.groups.get(group);
                descriptor.set_free(Pool::Blocks, free as u32);
                self.groups.set(group, &descriptor)?;
            } else {
                self.groups.set_bitmap(group, Pool::Blocks, &bitmap)?;
            }
            if !geo.has_group_checksums() {
                self.groups.set_bitmap(
                    group,
                    Pool::Inodes,
                    &self.groups.blank_bitmap(group, Pool::Inodes),
                )?;
            }
            if self.cache.is_batch_full() {
                self.cache.flush()?;
            }
        }
        Ok(())
    }

    pub(super) fn make_root(&mut self, (uid, gid): (u32, u32)) -> Result<()> {
        let mut root = self.new_inode(Ino::ROOT, Kind::Directory, 0o755)?;
        root.set_owner(uid, gid);
        let block = self.pack_leaf(&root, &self.dots(Ino::ROOT, Ino::ROOT));
        self.start_directory(&mut root, &block)?;
        self.store(&mut root)
    }

    fn make_lost_and_found(&mut self, (uid, gid): (u32, u32)) -> Result<()> {
        let mut root = self.load(Ino::ROOT)?;
        let mut dir = self.new_inode(self.geo.first_inode, Kind::Directory, 0o700)?;
        dir.set_owner(uid, gid);
        let (first, empty) =
            (self.pack_leaf(&dir, &self.dots(dir.ino, Ino::ROOT)), self.pack_leaf(&dir, &[]));
        self.allocate_whole(&mut dir, LOST_FOUND_BLOCKS, |fs, extent| {
            let mut blocks = (extent.first.0..).zip(extent.run.clusters());
            blocks.try_for_each(|(at, block)| {
                fs.put_block(block, if at == 0 { &first } else { &empty })
            })
        })?;
        self.name_node(&mut root, b"lost+found", &dir)?;
        root.links += 1;
        self.store(&mut root)
    }

    /// Gives an empty inode `len` blocks, and stores it.
    fn allocate_whole(
        &mut self,
        inode: &mut Inode,
        len: u64,
        fill: impl Fn(&Self, Extent) -> Result<()>,
    ) -> Result<()> {
        let mut at = FileBlock(0);
        while at.0 < len {
            self.fill_hole(inode, at..FileBlock(len), false, &mut at, &fill)?;
        }
        inode.set_size(self.geo.bytes(len));
        self.store(inode)
    }

    pub(super) fn make_journal(&mut self, len: u64) -> Result<()> {
        let mut inode = self.new_inode(Ino::JOURNAL, Kind::File, 0o600)?;
        self.allocate_whole(&mut inode, len, |_, _| Ok(()))?;
        self.sb.set_feature(Features::HAS_JOURNAL, true);
        self.sb.journal_inode.set(Ino::JOURNAL.0);
        let size = inode.size().rotate_left(32).to_le_bytes();
        put(&mut self.sb.journal_backup, 0, &[&inode.map[..], &size].concat());
        self.sb.journal_backup_type = 1;
        self.locate_log()?.map_or(Ok(()), |mut log| log.format(&**self.cache.device()))
    }

    /// Writes the superblock and the descriptors to every place that holds them, the primary
    /// superblock last, so that it is there only if the rest is.
    pub(super) fn write_superblocks(&mut self) -> Result<()> {
        self.groups.write_backups()?;
        self.sb.set_free_blocks(self.groups.free(Pool::Blocks));
        self.sb.free_inodes.set(self.groups.free(Pool::Inodes) as u32);
        self.sb.set_feature(Features::NEEDS_RECOVERY, false);
        let geo = self.geo;
        for group in
            geo.each_group().skip(1).filter(|group| geo.has_superblock(*group)).chain([Group(0)])
        {
            if self.sb.revision.get() > 0 {
                self.sb.group.set(group.0.min(u16::MAX.into()) as u16);
            }
            self.sb.set_checksum();
            let phase = if group.0 == 0 { Phase::Free } else { Phase::Prepare };
            self.cache.amend(geo.superblock_offset(group), self.sb.as_bytes(), phase)?;
        }
        self.cache.flush()
    }
}
