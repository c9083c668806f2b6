//! One inode at a time: whether it is in use, and whether its own fields make sense.

use super::Checker;
use crate::allocator::bits;
use crate::cache::Unit;
use crate::error::Result;
use crate::formats::ext::disk::acl::{Acl, Form};
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{EXTENT_MAGIC, FULL_EXTRA_SIZE, Flags, Inode, MAP_SIZE};
use crate::formats::ext::disk::xattr::{self, Key, Parsed};
use crate::formats::ext::disk::{FileBlock, Flaw, Ino, le16, le32, leaf};
use crate::formats::ext::map::Walk;
use crate::formats::ext::{file, map};
use crate::fs::Kind;

const BOOT_LOADER: Ino = Ino(5);

/// Drops the attributes that cannot stand, and says what was wrong with the list.
pub fn sift(parsed: &mut Parsed) -> Option<Flaw> {
    let count = parsed.xattrs.len();
    parsed.xattrs.retain(|x| {
        x.held_by.is_none() && (!x.key.is_acl() || Acl::parse(&x.value, Form::Disk).is_some())
    });
    (parsed.flaw)
        .or((parsed.xattrs.len() < count).then_some("one of its extended attributes is malformed"))
        .or(parsed.stale_hash.then_some("the hash of one of its extended attributes is wrong"))
}

fn set_kind(inode: &mut Inode, kind: Kind) {
    let mode = kind.mode_bits() as u16 | inode.permissions();
    inode.mode.set(mode);
}

impl Checker<'_> {
    fn flag(&mut self, inode: &Inode, message: &str) {
        self.findings.unsafe_to_write("bad-inode", inode.ino, message);
    }

    /// Whether the inode is to be kept. If not, it is left looking properly deleted.
    pub(super) fn is_in_use(&mut self, inode: &mut Inode, system: &[Ino]) -> Result<bool> {
        let geo = self.fs.vol.geo;
        if system.contains(&inode.ino)
            || inode.ino == Ino::RESIZE && geo.has(Features::RESIZE_INODE)
        {
            return Ok(true);
        } else if !geo.is_nameable(inode.ino) {
            let loader = inode.ino == BOOT_LOADER && inode.kind() == Some(Kind::File);
            if !loader
                && (inode.mode.get() != 0
                    || inode.links.get() != 0
                    || !inode.checksum_is_right(&geo))
            {
                self.flag(inode, "it is reserved, but not blank; repair blanks it");
                self.clear_inode(inode)?;
            }
            return Ok(loader);
        } else if inode.links.get() > 0 {
            return Ok(true);
        }
        let ((group, index), deletion) = (geo.place_of(inode.ino), inode.deletion.get());
        if deletion == 0
            && inode.validate(&geo).is_ok()
            && bits::get(&self.fs.vol.groups.bitmap_unverified(group, Pool::Inodes)?, index.into())
        {
            // Only its link count says that it is gone, and a name may say otherwise.
            return Ok(true);
        }
        // On a volume whose clock was never set, a real time of deletion is a small number too.
        let listed = deletion < geo.inodes()
            && (deletion == 0 || self.fs.vol.sb.write_time.get() >= geo.inodes());
        if inode.mode.get() != 0 && listed {
            self.findings.harmless(
                "orphan-list",
                inode.ino,
                "it was deleted but never freed; repair frees it",
            );
            self.clear_inode(inode)?;
        } else if !inode.checksum_is_right(&geo) {
            self.findings.harmless(
                "checksum",
                inode.ino,
                "it is unused, and its checksum is wrong; repair blanks it",
            );
            self.clear_inode(inode)?;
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

    /// Mends, in memory, all that needs no look at the block map.
    pub(super) fn mend_fields(&mut self, inode: &mut Inode) -> Result<()> {
        let geo = self.fs.vol.geo;
        if !inode.checksum_is_right(&geo) {
            self.findings.unsafe_to_write(
                "checksum",
                inode.ino,
                "the checksum of its inode is wrong; repair recomputes it",
            );
        }
        if !inode.extra_size_is_sound() {
            self.flag(inode, "its extra fields overrun it; repair resets their size");
            inode.extra_size.set(FULL_EXTRA_SIZE);
        }
        if inode.deletion.get() != 0 {
            let message = "it is in use, but marked as deleted or orphaned; repair clears the mark";
            self.findings.harmless("orphan-list", inode.ino, message);
            inode.deletion.set(0);
        }
        let mut parsed = xattr::parse_in_inode(inode.attribute_area());
        if let Some(flaw) = sift(&mut parsed) {
            self.findings.unsafe_to_write(
                "bad-attributes",
                inode.ino,
                format!("{flaw}; repair keeps those that are sound"),
            );
            parsed.xattrs.retain({
                let mut room = xattr::room_in_inode(inode.attribute_area());
                move |xattr| room.checked_sub(xattr.size()).map(|left| room = left).is_some()
            });
            xattr::pack_in_inode(
                inode.attribute_area_mut(),
                &parsed.xattrs.iter().collect::<Vec<_>>(),
            );
        }
        if inode.ino == Ino::BAD_BLOCKS {
            let flagged = inode.has(Flags::INLINE | Flags::EXTENTS);
            let astray = (0..MAP_SIZE)
                .step_by(4)
                .any(|at| u64::from(le32(&inode.map, at)) >= geo.all.end().0);
            if flagged || astray || inode.mode.get() != 0 || inode.links.get() != 0 {
                self.flag(inode, "the list of bad blocks is garbled; repair empties it");
                *inode = Inode::decode(inode.ino, &vec![0; geo.inode_size]);
            }
        } else {
            self.mend_kind_and_flags(
                inode,
                parsed.xattrs.iter().any(|xattr| xattr.key == Key::inline_data()),
            );
        }
        if inode.kind() == Some(Kind::Symlink) {
            self.mend_symlink(inode)?;
        }
        if inode.clear_stray_words(&geo) {
            self.flag(inode, "a field that must be zero is not; repair clears it");
        }
        Ok(())
    }

    /// Turns on a feature that an inode proves the volume to have had.
    pub(super) fn restore_feature(&mut self, feature: Features, ino: Ino) {
        if !self.fs.vol.sb.has(feature) {
            let message =
                format!("it needs the feature {}; repair turns that on", feature.names().concat());
            self.findings.unsafe_to_write("superblock", ino, message);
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

    fn mend_kind_and_flags(&mut self, inode: &mut Inode, has_inline_data: bool) {
        if inode.has(Flags::EXTENTS) && [0, 4].map(|at| le16(&inode.map, at)) == [EXTENT_MAGIC, 4] {
            self.restore_feature(Features::EXTENT, inode.ino);
        } else if inode.has(Flags::INLINE) && has_inline_data {
            self.restore_feature(Features::INLINE_DATA, inode.ino);
        }
        let geo = self.fs.vol.geo;
        let (before, tree) =
            (inode.flags(), le16(&inode.map, 0) == EXTENT_MAGIC && geo.has(Features::EXTENT));
        let inline = geo.has(Features::INLINE_DATA)
            && has_inline_data
            && !(tree && inode.has(Flags::EXTENTS));
        inode.set_flag(Flags::INLINE, inline);
        if !geo.has(Features::EXTENT) || inline {
            inode.set_flag(Flags::EXTENTS, false);
        } else if tree && le16(&inode.map, 4) == 4 {
            inode.set_flag(Flags::EXTENTS, true);
        }
        let own_sectors = if inode.xattr_block(&geo).is_some() { geo.bytes(1) / 512 } else { 0 };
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
            self.flag(
                inode,
                &format!(
                    "its type is wrong; repair makes it a {}",
                    if is_dir { "directory" } else { "file" }
                ),
            );
            set_kind(inode, if is_dir { Kind::Directory } else { Kind::File });
        } else if special && inode.size() > 0 {
            self.flag(inode, "it is a special file with a size; repair clears the size");
            inode.set_size(0);
        }
        inode.set_flag(Flags::ENCRYPTED | Flags::CASEFOLD | Flags::IMAGIC, false);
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
            self.flag(inode, "its flags do not fit it; repair corrects them");
        }
    }

    fn mend_symlink(&mut self, inode: &mut Inode) -> Result<()> {
        let fs = &self.fs;
        let own_sectors =
            if inode.xattr_block(&fs.vol.geo).is_some() { fs.vol.geo.bytes(1) / 512 } else { 0 };
        // Read the target to its NUL, wherever the rest of the inode says that it is.
        let mut whole = inode.clone();
        whole.set_size(fs.vol.geo.bytes(1));
        let mut stored = vec![0; fs.vol.geo.block_size];
        let in_block = !inode.has(Flags::INLINE)
            && (inode.size() >= MAP_SIZE as u64 || inode.sectors(&fs.vol.geo) > own_sectors);
        let walk = if in_block { map::salvage(&fs.vol, &whole)? } else { Walk::default() };
        let single = walk.flaw.is_none() && walk.data_blocks == 1 && walk.index.is_empty();
        match single || inode.has(Flags::INLINE) {
            true => _ = file::read_content(&fs.vol, &whole, 0, &mut stored)?,
            false => stored[..MAP_SIZE].copy_from_slice(&inode.map),
        }
        let len = stored.iter().position(|byte| *byte == 0).unwrap_or(0);
        let well_placed = inode.has(Flags::INLINE)
            || single == (len >= MAP_SIZE) && (single || !inode.has(Flags::EXTENTS));
        if len == 0
            || !well_placed
            || !single && walk.data_blocks > 0
            || in_block && !single && len != inode.size() as usize
        {
            if walk.data_blocks == 0 && !inode.has(Flags::INLINE) {
                map::reset(&fs.vol, inode);
                inode.set_size(0);
            }
            set_kind(inode, Kind::File);
            self.flag(inode, "it is a symlink with no usable target; repair makes it a file");
        } else if inode.size() != len as u64 {
            self.flag(
                inode,
                "it is a symlink whose size is not that of its target; repair corrects the size",
            );
            inode.set_size(len as u64);
        }
        Ok(())
    }

    /// Makes the size and the count of sectors agree with the map, in memory.
    pub(super) fn mend_sizes(&mut self, inode: &mut Inode, walk: &Walk) -> Result<()> {
        let geo = self.fs.vol.geo;
        let end = walk
            .extents
            .iter()
            .rfind(|extent| !extent.unwritten)
            .map_or(0, |last| geo.bytes(last.end().0));
        let most = map::max_file_size(&self.fs.vol, inode.has(Flags::EXTENTS)).max(end);
        let size = match inode.kind() {
            Some(Kind::Directory) if inode.has(Flags::INLINE) => {
                map::inline_content(inode)?.len() as u64
            }
            Some(Kind::File)
                if inode.has(Flags::INLINE)
                    && inode.size() > map::max_file_size(&self.fs.vol, true) =>
            {
                0
            }
            // A directory that reaches further has holes, and will be rebuilt.
            Some(Kind::Directory) => end.min(1 << 31),
            Some(Kind::File)
                if inode.size() < end.saturating_sub(geo.bytes(1))
                    || inode.size() > most && !inode.has(Flags::INLINE) =>
            {
                end
            }
            _ => inode.size(),
        };
        if size != inode.size() {
            let message = format!(
                "its size is {} bytes, but its blocks end at {size}; repair sets that",
                inode.size()
            );
            match inode.is_dir() || inode.size() > most {
                true => self.findings.unsafe_to_write("size", inode.ino, message),
                false => self.findings.harmless("size", inode.ino, message),
            }
            inode.set_size(size);
        }
        let blocks = walk.data_blocks
            + walk.index.len() as u64
            + u64::from(inode.xattr_block(&geo).is_some());
        if inode.sectors(&geo) != geo.bytes(blocks) / 512 {
            if walk.flaw.is_none() {
                let message = format!(
                    "it has {blocks} blocks, but counts otherwise; repair corrects the count"
                );
                self.findings.harmless("block-count", inode.ino, message);
            }
            inode.set_sectors(geo.bytes(blocks) / 512);
        }
        if inode.size() > i32::MAX as u64 {
            self.restore_feature(Features::LARGE_FILE, inode.ino);
        }
        Ok(())
    }
}
