//! One inode at a time: whether it is in use, and whether its own fields make sense.

use super::Checker;
use super::attributes::Attributes;
use super::findings::Problem;
use crate::allocator::bits;
use crate::cache::Unit;
use crate::error::Result;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{EXTENT_MAGIC, FULL_EXTRA_SIZE, Flags, Inode, MAP_SIZE};
use crate::formats::ext::disk::{FileBlock, Ino, decode, extent, leaf};
use crate::formats::ext::map;
use crate::fs::Kind;

const BOOT_LOADER: Ino = Ino(5);

pub fn set_kind(inode: &mut Inode, kind: Kind) {
    let mode = kind.mode_bits() as u16 | inode.permissions();
    inode.mode.set(mode);
}

impl Checker<'_> {
    pub(super) fn report_inode(&mut self, inode: &Inode, message: &str) {
        self.findings.unsafe_to_write(Problem::BadInode, inode.ino, message);
    }

    /// Whether the inode is to be kept. If not, it is left looking properly deleted.
    pub(super) fn is_in_use(&mut self, inode: &mut Inode, system: &[Ino]) -> Result<bool> {
        let geo = self.fs.vol.geo;
        if system.contains(&inode.ino)
            || inode.ino == Ino::RESIZE && geo.has(Features::RESIZE_INODE)
        {
            return Ok(true);
        } else if self.lies_in_bad_block(inode.ino) {
            return Ok(false);
        } else if !geo.is_nameable(inode.ino) {
            let loader = inode.ino == BOOT_LOADER && inode.kind() == Some(Kind::File);
            if !loader
                && (inode.mode.get() != 0
                    || inode.links.get() != 0
                    || inode.size() != 0
                    || inode.sectors(&geo) != 0
                    || inode.map != [0; _]
                    || !inode.flags().is_empty()
                    || inode.deletion.get() != 0
                    || inode.xattr_block(&geo).is_some()
                    || !inode.checksum_is_right(&geo))
            {
                self.report_inode(inode, "it is reserved, but not blank; repair blanks it");
                self.clear_inode(inode.ino)?;
            }
            return Ok(loader);
        } else if inode.links.get() > 0 {
            return Ok(true);
        }
        let ((group, index), deletion) = (geo.place_of(inode.ino), inode.deletion.get());
        if (deletion == 0 || !inode.checksum_is_right(&geo))
            && inode.kind().is_some()
            && bits::get(&self.fs.vol.groups.bitmap_unverified(group, Pool::Inodes)?, index.into())
        {
            // Only its link count, or fields with a wrong checksum, say that it is gone, and a name may say otherwise.
            return Ok(true);
        }
        // On a volume whose clock was never set, a real time of deletion is a small number too.
        let listed = deletion < geo.inodes()
            && (deletion == 0 || self.fs.vol.sb.write_time.get() >= geo.inodes());
        if inode.mode.get() != 0 && listed {
            self.findings.harmless(
                Problem::OrphanList,
                inode.ino,
                "it was deleted but never freed; repair frees it",
            );
            self.clear_inode(inode.ino)?;
        } else if !inode.checksum_is_right(&geo) {
            self.findings.harmless(
                Problem::Checksum,
                inode.ino,
                "it is unused, and its checksum is wrong; repair blanks it",
            );
            self.clear_inode(inode.ino)?;
        }
        Ok(false)
    }

    fn first_block(&self, inode: &Inode) -> Option<Unit> {
        let block = map::block_at(&self.fs.vol, inode, FileBlock(0))
            .ok()
            .filter(|_| !inode.has(Flags::INLINE))??;
        self.fs.vol.block(inode, block).ok()
    }

    /// Whether the inode's first block starts as its own directory would.
    fn looks_like_directory(&self, inode: &Inode) -> bool {
        self.first_block(inode).is_some_and(|bytes| {
            leaf::record_at(&bytes, 0)
                .is_ok_and(|first| first.entry.ino == inode.ino && first.entry.name == b".")
        })
    }

    /// Mends, in memory, the fields that depend on no others.
    pub(super) fn mend_fields(&mut self, inode: &mut Inode) {
        let geo = self.fs.vol.geo;
        if !inode.checksum_is_right(&geo) {
            self.findings.unsafe_to_write(
                Problem::Checksum,
                inode.ino,
                "the checksum of its inode is wrong; repair recomputes it",
            );
        }
        if !inode.extra_size_is_sound() {
            self.report_inode(inode, "its extra fields overrun it; repair resets their size");
            inode.extra_size.set(FULL_EXTRA_SIZE);
        }
        if inode.deletion.get() != 0 {
            let message = "it is in use, but marked as deleted or orphaned; repair clears the mark";
            self.findings.harmless(Problem::OrphanList, inode.ino, message);
            inode.deletion.set(0);
        }
        if inode.correct_early_times() {
            let message = "a time after 2310 is likely one before 1970; repair takes it back";
            self.findings.harmless(Problem::BadInode, inode.ino, message);
        }
    }

    /// Turns on a feature that an inode proves the volume to have had.
    pub(super) fn restore_feature(&mut self, feature: Features, ino: Ino) {
        if !self.fs.vol.sb.has(feature) {
            let message =
                format!("it needs the feature {}; repair turns that on", feature.names().concat());
            self.findings.unsafe_to_write(Problem::Superblock, ino, message);
            self.fs.vol.sb.set_feature(feature, true);
            self.fs.vol.geo.features.insert(feature);
        }
    }

    /// Whether a supposed directory has one link, and a first block that holds no records.
    fn looks_like_file(&self, inode: &Inode) -> bool {
        let block = self
            .first_block(inode)
            .filter(|_| inode.links.get() == 1 && !inode.has(Flags::INDEXED));
        block.is_some_and(|bytes| leaf::records(&bytes).any(|record| record.is_err()))
            && !self.looks_like_directory(inode)
    }

    pub(super) fn mend_kind_and_flags(&mut self, inode: &mut Inode, attributes: Attributes) {
        let has_inline_data = attributes.has_inline_data;
        let header: extent::Header = decode(&inode.map);
        let fills_inode = usize::from(header.max) == extent::capacity(MAP_SIZE);
        if inode.has(Flags::EXTENTS) && header.magic == EXTENT_MAGIC && fills_inode {
            self.restore_feature(Features::EXTENT, inode.ino);
        } else if inode.has(Flags::INLINE) && has_inline_data {
            self.restore_feature(Features::INLINE_DATA, inode.ino);
        }
        let geo = self.fs.vol.geo;
        let (before, tree) =
            (inode.flags(), header.magic == EXTENT_MAGIC && geo.has(Features::EXTENT));
        let inline = geo.has(Features::INLINE_DATA)
            && has_inline_data
            && !(tree && inode.has(Flags::EXTENTS));
        inode.set_flag(Flags::INLINE, inline);
        if !geo.has(Features::EXTENT) || inline {
            inode.set_flag(Flags::EXTENTS, false);
        } else if tree && fills_inode {
            inode.set_flag(Flags::EXTENTS, true);
        }
        let own_sectors = geo.bytes(attributes.blocks) / 512;
        let special = !matches!(inode.kind(), Some(Kind::File | Kind::Directory | Kind::Symlink));
        let doubtful = special
            && (inode.kind().is_none() || inode.sectors(&geo) > own_sectors && inode.size() > 0);
        // A file's content can look like anything, so only the root is doubted as a regular file.
        let mistaken = match inode.ino {
            Ino::ROOT => !inode.is_dir(),
            _ => inode.is_dir() && self.looks_like_file(inode),
        };
        if doubtful || mistaken {
            let is_dir = inode.ino == Ino::ROOT || self.looks_like_directory(inode);
            self.report_inode(
                inode,
                &format!(
                    "its type is wrong; repair makes it a {}",
                    if is_dir { "directory" } else { "file" }
                ),
            );
            set_kind(inode, if is_dir { Kind::Directory } else { Kind::File });
        } else if special && inode.size() > 0 {
            self.report_inode(inode, "it is a special file with a size; repair clears the size");
            inode.set_size(0);
        }
        inode.set_flag(Flags::IMAGIC, false);
        if !inode.is_dir() || !geo.has(Features::CASEFOLD) {
            inode.set_flag(Flags::CASEFOLD, false);
        }
        if !inode.is_dir() || !geo.has(Features::DIR_INDEX) || inline {
            inode.set_flag(Flags::INDEXED, false);
        }
        match inode.kind() {
            Some(Kind::File | Kind::Directory) => {}
            Some(Kind::Symlink) => {
                inode.set_flag(Flags::IMMUTABLE | Flags::APPEND, false);
                inode.set_flag(Flags::EXTENTS, tree && inode.has(Flags::EXTENTS));
            }
            _ => inode
                .set_flag(Flags::IMMUTABLE | Flags::APPEND | Flags::INLINE | Flags::EXTENTS, false),
        }
        if inode.flags() != before {
            self.report_inode(inode, "its flags do not fit it; repair corrects them");
        }
    }
}
