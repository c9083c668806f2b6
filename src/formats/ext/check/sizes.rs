//! Whether an inode's size and count of sectors agree with its content.

use zerocopy::FromBytes;
use zerocopy::little_endian::U16;

use super::Checker;
use super::attributes::Attributes;
use super::findings::Problem;
use super::inode::set_kind;
use crate::error::Result;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode, MAP_SIZE};
use crate::formats::ext::disk::xattr::{self, Key};
use crate::formats::ext::map::Walk;
use crate::formats::ext::{file, map};
use crate::fs::{FileOffset, Kind};

/// The length of the target that `stored` starts with, or 0 if it has none.
fn target_len(inode: &Inode, stored: &[u8]) -> usize {
    let len = match inode.has(Flags::ENCRYPTED) {
        true => U16::read_from_prefix(stored)
            .ok()
            .map(|(len, _)| size_of::<U16>() + usize::from(len.get())),
        false => stored.iter().position(|byte| *byte == 0),
    };
    len.filter(|len| *len < stored.len()).unwrap_or(0)
}

/// Makes inline content end with the target. One that is short enough needs no inline data.
fn trim_inline_target(inode: &mut Inode, len: usize) {
    let mut xattrs = xattr::parse_in_inode(inode.attribute_area()).xattrs;
    xattrs.retain_mut(|xattr| {
        let is_content = xattr.key == Key::inline_data();
        if is_content {
            xattr.value.resize(len.saturating_sub(MAP_SIZE), 0);
        }
        !is_content || len >= MAP_SIZE
    });
    xattr::pack_in_inode(inode.attribute_area_mut(), &xattrs.iter().collect::<Vec<_>>());
    inode.set_flag(Flags::INLINE, len >= MAP_SIZE);
}

impl Checker<'_> {
    pub(super) fn mend_symlink(&mut self, inode: &mut Inode, attributes: Attributes) -> Result<()> {
        let (vol, is_inline) = (&self.fs.vol, inode.has(Flags::INLINE));
        // Read the target to its end, wherever the rest of the inode says that it is.
        let mut whole = inode.clone();
        whole.set_size(vol.geo.bytes(1));
        let mut stored = vec![0; vol.geo.block_size];
        let has_sectors = inode.sectors(&vol.geo) > vol.geo.bytes(attributes.blocks) / 512;
        let in_block = !is_inline && (inode.size() >= MAP_SIZE as u64 || has_sectors);
        let walk = if in_block { map::salvage(vol, &whole)? } else { Walk::default() };
        let single = walk.data_blocks == 1 && walk.extents[0].first.0 == 0;
        match single || is_inline {
            // The map may have flaws besides, which are mended later.
            true if single => {
                vol.cache.read_data(vol.geo.offset(walk.extents[0].run.start), &mut stored)?
            }
            true => _ = file::read_content(vol, &whole, FileOffset::START, &mut stored)?,
            false => stored[..MAP_SIZE].copy_from_slice(&inode.map),
        }
        let len = target_len(inode, &stored);
        let inline_len = if is_inline { map::inline_content(inode)?.len() } else { len };
        let well_placed = match is_inline {
            true => len <= inline_len,
            false => single == (len >= MAP_SIZE) && (single || !inode.has(Flags::EXTENTS)),
        };
        if len == 0
            || !well_placed
            || !single && walk.data_blocks > 0
            || in_block && !single && len != inode.size() as usize
        {
            if walk.data_blocks == 0 && !is_inline {
                map::reset(vol, inode);
                inode.set_size(0);
            }
            set_kind(inode, Kind::File);
            self.report_inode(
                inode,
                "it is a symlink with no usable target; repair makes it a file",
            );
        } else if inode.size() != len as u64 || inline_len != len {
            let message =
                "it is a symlink whose size is not that of its target; repair corrects the size";
            self.report_inode(inode, message);
            inode.set_size(len as u64);
            if is_inline {
                trim_inline_target(inode, len);
            }
        }
        Ok(())
    }

    /// Makes the size agree with the map, in memory.
    pub(super) fn mend_size(&mut self, inode: &mut Inode, walk: &Walk) -> Result<()> {
        let (vol, is_inline) = (&self.fs.vol, inode.has(Flags::INLINE));
        let last = walk.extents.iter().rfind(|extent| !extent.unwritten || inode.is_dir());
        let end = last.map_or(0, |last| vol.geo.bytes(last.end().0));
        let most = map::max_file_size(vol, inode.has(Flags::EXTENTS) || is_inline).max(end);
        let is_journal = inode.ino.0 == vol.sb.journal_inode.get();
        let size = match inode.kind() {
            Some(Kind::Directory) if is_inline => map::inline_content(inode)?.len() as u64,
            // A directory that reaches further has holes, and will be rebuilt.
            Some(Kind::Directory) => end.min(1 << 31),
            Some(Kind::File) if inode.size() > most && is_inline => {
                map::inline_content(inode)?.len() as u64
            }
            Some(Kind::File) if inode.size() > most || is_journal => end,
            // The hash tree of a file under `verity` lies past its end.
            Some(Kind::File)
                if inode.size() < end.saturating_sub(vol.geo.bytes(1))
                    && !inode.has(Flags::VERITY) =>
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
                true => self.findings.unsafe_to_write(Problem::Size, inode.ino, message),
                false => self.findings.harmless(Problem::Size, inode.ino, message),
            }
            inode.set_size(size);
        }
        if inode.size() > i32::MAX as u64 {
            self.restore_feature(Features::LARGE_FILE, inode.ino);
        }
        Ok(())
    }

    /// Makes the count of sectors right, in memory. Returns whether it was.
    pub(super) fn mend_sectors(
        &mut self,
        inode: &mut Inode,
        walk: &Walk,
        attributes: Attributes,
    ) -> bool {
        let geo = self.fs.vol.geo;
        let blocks = walk.blocks_taken(&geo) + attributes.blocks;
        let was_right = inode.sectors(&geo) == geo.bytes(blocks) / 512;
        if !was_right {
            if walk.flaw.is_none() {
                let message = format!(
                    "it has {blocks} blocks, but counts otherwise; repair corrects the count"
                );
                self.findings.harmless(Problem::BlockCount, inode.ino, message);
            }
            inode.set_sectors(geo.bytes(blocks) / 512);
        }
        was_right
    }
}
