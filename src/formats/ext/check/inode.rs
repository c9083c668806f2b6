//! One inode at a time: whether it is in use, and whether its type, flags and other fields are valid.

use super::findings::{Findings, Problem};
use super::xattrs::XattrSummary;
use super::{superblock, tolerate_damage};
use crate::allocator::bits;
use crate::cache::{Phase, Unit};
use crate::error::Result;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{EXTENT_MAGIC, FULL_EXTRA_SIZE, Flags, Inode, MAP_SIZE};
use crate::formats::ext::disk::{FileBlock, Ino, decode, extent, leaf};
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{inodes, map};
use crate::fs::Kind;

const BOOT_LOADER: Ino = Ino(5);
/// The compatible feature that allows `EXT4_IMAGIC_FL`, with which AFS marks its nameless inodes.
const IMAGIC_INODES: Features = Features::from_bits_retain(0x2);

/// Fills an entry of the inode table with zeros.
pub fn clear_inode(vol: &Volume, ino: Ino) -> Result<()> {
    vol.cache.amend(inodes::offset_of(vol, ino)?, &vec![0; vol.geo.inode_size], Phase::Inode)
}

/// An inode that is being repaired in memory. Every change to it must be reported through this
/// struct, because that is what makes [`InodeCheck::store_if_changed`] write it.
pub struct InodeCheck<'a> {
    pub vol: &'a mut Volume,
    pub inode: Inode,
    pub checksum_was_right: bool,
    findings: &'a mut Findings,
    is_changed: bool,
}

impl<'a> InodeCheck<'a> {
    pub fn new(vol: &'a mut Volume, findings: &'a mut Findings, inode: Inode) -> Self {
        let checksum_was_right = inode.checksum_is_right(&vol.geo);
        Self { vol, inode, checksum_was_right, findings, is_changed: false }
    }

    /// Reports a problem that makes writing to the volume unsafe.
    pub fn report(&mut self, problem: Problem, message: impl Into<String>) {
        self.is_changed = true;
        self.findings.add_unsafe(problem, self.inode.ino, message);
    }

    pub fn report_harmless(&mut self, problem: Problem, message: impl Into<String>) {
        self.is_changed = true;
        self.findings.add_harmless(problem, self.inode.ino, message);
    }

    pub fn restore_feature(&mut self, feature: Features) {
        superblock::restore_feature(self.vol, self.findings, feature, self.inode.ino);
    }

    pub fn store_if_changed(&mut self) -> Result<()> {
        match self.is_changed {
            true => inodes::store_in(self.vol, &mut self.inode, Phase::Inode),
            false => Ok(()),
        }
    }

    pub fn set_kind(&mut self, kind: Kind) {
        let mode = kind.mode_bits() as u16 | self.inode.permissions();
        self.inode.mode.set(mode);
    }

    /// Whether to keep the inode. One that is not kept is cleared, unless it was properly deleted.
    pub fn is_in_use(&mut self) -> Result<bool> {
        let Self { vol, inode, .. } = &*self;
        let geo = &vol.geo;
        if !geo.is_nameable(inode.ino) {
            return self.is_reserved_inode_in_use();
        } else if inode.links > 0 {
            return Ok(true);
        }
        let (group, index) = geo.place_of(inode.ino);
        let dtime = inode.deletion.get();
        if (dtime == 0 || !self.checksum_was_right)
            && inode.kind().is_some()
            && bits::get(&vol.groups.bitmap_unverified(group, Pool::Inodes)?, index.into())
        {
            // The link count may be the only thing that is wrong. The directories will tell.
            return Ok(true);
        }
        // A small i_dtime is a link of the orphan list, unless the volume's clock was never set.
        let is_orphan = dtime == 0 || dtime < geo.inodes() && vol.sb.write_time >= geo.inodes();
        if inode.mode != 0 && is_orphan {
            let message = "it was deleted, but has no valid i_dtime; repair frees it";
            self.report_harmless(Problem::OrphanList, message);
        } else if !self.checksum_was_right {
            let message = "it is unused, and its checksum is wrong; repair clears it";
            self.report_harmless(Problem::Checksum, message);
        } else {
            return Ok(false);
        }
        clear_inode(self.vol, self.inode.ino).map(|()| false)
    }

    /// Apart from the system files that the superblock names, only a boot loader may use one.
    fn is_reserved_inode_in_use(&mut self) -> Result<bool> {
        let inode = &self.inode;
        if inode.ino == BOOT_LOADER && inode.kind() == Some(Kind::File) {
            return Ok(true);
        } else if inode.mode != 0
            || inode.links != 0
            || inode.size() != 0
            || inode.sectors(&self.vol.geo) != 0
            || inode.map != [0; _]
            || !inode.flags().is_empty()
            || inode.deletion != 0
            || inode.xattr_block(&self.vol.geo).is_some()
            || !self.checksum_was_right
        {
            self.report(Problem::BadInode, "this reserved inode is not empty; repair clears it");
            clear_inode(self.vol, self.inode.ino)?;
        }
        Ok(false)
    }

    /// Repairs the fields that do not depend on others.
    pub fn repair_simple_fields(&mut self) {
        if !self.checksum_was_right {
            self.report(Problem::Checksum, "the inode's checksum is wrong; repair recomputes it");
        }
        if !self.inode.extra_size_is_sound() {
            self.report(Problem::BadInode, "i_extra_isize is invalid; repair resets it");
            self.inode.extra_size.set(FULL_EXTRA_SIZE);
        }
        if self.inode.deletion != 0 {
            let message = "it is in use, but has i_dtime set; repair clears i_dtime";
            self.report_harmless(Problem::OrphanList, message);
            self.inode.deletion.set(0);
        }
        if self.inode.correct_early_times() {
            let message = "a timestamp after 2310 is probably one before 1970; repair converts it";
            self.report_harmless(Problem::BadInode, message);
        }
    }

    pub fn clear_unused_fields(&mut self) {
        if self.inode.clear_stray_words(&self.vol.geo) {
            let message = "i_faddr, or an unused high word of i_size, i_blocks or i_file_acl, \
                is not zero; repair clears it";
            self.report(Problem::BadInode, message);
        }
    }

    /// `None` if the inode has no first block, or its map is damaged.
    fn first_block(&self) -> Result<Option<Unit>> {
        if self.inode.has(Flags::INLINE) {
            return Ok(None);
        }
        let block = tolerate_damage(map::block_at(self.vol, &self.inode, FileBlock(0)))?.flatten();
        block.map(|block| self.vol.block(&self.inode, block)).transpose()
    }

    /// Whether the first block starts with a `.` entry that names this inode.
    fn looks_like_directory(&self) -> Result<bool> {
        Ok(self.first_block()?.is_some_and(|bytes| {
            leaf::record_at(&bytes, 0)
                .is_ok_and(|first| first.entry.ino == self.inode.ino && first.entry.name == b".")
        }))
    }

    /// Whether a supposed directory has one link, and a first block that is no directory block.
    fn looks_like_file(&self) -> Result<bool> {
        let is_malformed = |bytes: Unit| leaf::records(&bytes).any(|record| record.is_err());
        Ok(self.inode.links == 1
            && !self.inode.has(Flags::INDEXED)
            && self.first_block()?.is_some_and(is_malformed)
            && !self.looks_like_directory()?)
    }

    pub fn repair_type_and_flags(&mut self, xattrs: XattrSummary) -> Result<()> {
        let before = self.inode.flags();
        let header: extent::Header = decode(&self.inode.map);
        let is_extent_root =
            header.magic == EXTENT_MAGIC && usize::from(header.max) == extent::capacity(MAP_SIZE);
        if before.contains(Flags::EXTENTS) && is_extent_root {
            self.restore_feature(Features::EXTENT);
        } else if before.contains(Flags::INLINE) && xattrs.has_inline_data {
            self.restore_feature(Features::INLINE_DATA);
        }
        let features = self.vol.geo.features;
        let has_extent_magic = header.magic == EXTENT_MAGIC && features.contains(Features::EXTENT);
        let is_inline = features.contains(Features::INLINE_DATA)
            && xattrs.has_inline_data
            && !(has_extent_magic && before.contains(Flags::EXTENTS));
        self.inode.set_flag(Flags::INLINE, is_inline);
        if !features.contains(Features::EXTENT) || is_inline {
            self.inode.set_flag(Flags::EXTENTS, false);
        } else if is_extent_root {
            self.inode.set_flag(Flags::EXTENTS, true);
        }
        self.repair_type(xattrs)?;

        let is_dir = self.inode.is_dir();
        let mut illegal = match self.inode.kind() {
            Some(Kind::File | Kind::Directory) => Flags::empty(),
            Some(Kind::Symlink) if has_extent_magic => Flags::IMMUTABLE | Flags::APPEND,
            Some(Kind::Symlink) => Flags::IMMUTABLE | Flags::APPEND | Flags::EXTENTS,
            _ => Flags::IMMUTABLE | Flags::APPEND | Flags::EXTENTS | Flags::INLINE,
        };
        illegal.set(Flags::IMAGIC, !features.contains(IMAGIC_INODES));
        illegal.set(Flags::CASEFOLD, !is_dir || !features.contains(Features::CASEFOLD));
        illegal
            .set(Flags::INDEXED, !is_dir || is_inline || !features.contains(Features::DIR_INDEX));
        self.inode.set_flag(illegal, false);
        if self.inode.flags() != before {
            let message = format!(
                "i_flags is {before:#x}, should be {:#x} for this inode; repair corrects it",
                self.inode.flags()
            );
            self.report(Problem::BadInode, message);
        }
        Ok(())
    }

    fn repair_type(&mut self, xattrs: XattrSummary) -> Result<()> {
        let inode = &self.inode;
        let is_special =
            !matches!(inode.kind(), Some(Kind::File | Kind::Directory | Kind::Symlink));
        // A regular file's content can look like a directory, so its type is always believed.
        let is_wrong = match inode.kind() {
            None => true,
            Some(kind) if inode.ino == Ino::ROOT => kind != Kind::Directory,
            Some(Kind::Directory) => self.looks_like_file()?,
            Some(_) => is_special && inode.size() > 0 && self.counts_data_blocks(xattrs),
        };
        if is_wrong {
            let is_dir = inode.ino == Ino::ROOT || self.looks_like_directory()?;
            let message = format!(
                "i_mode has a wrong file type (0{:o}); repair makes it a {}",
                inode.mode.get(),
                if is_dir { "directory" } else { "regular file" }
            );
            self.report(Problem::BadInode, message);
            self.set_kind(if is_dir { Kind::Directory } else { Kind::File });
        } else if is_special && inode.size() > 0 {
            let message =
                "it is a device, FIFO or socket with a nonzero size; repair clears i_size";
            self.report(Problem::BadInode, message);
            self.inode.set_size(0);
        }
        Ok(())
    }

    /// Whether `i_blocks` counts more than the blocks of the extended attributes.
    pub fn counts_data_blocks(&self, xattrs: XattrSummary) -> bool {
        self.inode.sectors(&self.vol.geo) > self.vol.geo.bytes(xattrs.blocks) / 512
    }
}
