//! Whether `i_size` and `i_blocks` agree with an inode's content.

use zerocopy::FromBytes;
use zerocopy::little_endian::U16;

use super::findings::Problem;
use super::inode::InodeCheck;
use super::xattrs::XattrSummary;
use crate::error::{Error, Result};
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::inode::{Flags, Inode, MAP_SIZE};
use crate::formats::ext::disk::xattr::{self, Key};
use crate::formats::ext::map::Walk;
use crate::formats::ext::{file, map};
use crate::fs::{FileOffset, Kind};

/// The largest size that the inode's kind of block map can address, which is e2fsck's limit.
/// Linux and our driver stop a file from growing somewhat earlier, but a larger one is not damaged.
fn max_addressable_size(geo: &Geometry, inode: &Inode) -> u64 {
    let pointers = geo.bytes(1) / 4;
    let by_indirect_blocks = geo.bytes(12 + pointers + pointers.pow(2) + pointers.pow(3));
    let by_extents = geo.bytes(1 << 32) - 1;
    if inode.has(Flags::EXTENTS) { by_extents } else { by_indirect_blocks.min(by_extents) }
}

/// The length of the symlink target at the start of `stored`, or 0 if there is none.
fn target_len(inode: &Inode, stored: &[u8]) -> usize {
    let len = match inode.has(Flags::ENCRYPTED) {
        true => U16::read_from_prefix(stored)
            .ok()
            .map(|(len, _)| size_of::<U16>() + usize::from(len.get())),
        false => stored.iter().position(|byte| *byte == 0),
    };
    len.filter(|len| *len < stored.len()).unwrap_or(0)
}

/// Cuts the inline data off after the target. A target that fits in `i_block` needs none.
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

impl InodeCheck<'_> {
    pub fn repair_symlink(&mut self, xattrs: XattrSummary) -> Result<()> {
        let Self { vol, inode, .. } = &*self;
        let size = inode.size();
        let is_inline = inode.has(Flags::INLINE);
        let claims_block =
            !is_inline && (size >= MAP_SIZE as u64 || self.counts_data_blocks(xattrs));
        // i_size may be wrong, so read a whole block of the target.
        let mut whole = inode.clone();
        whole.set_size(vol.geo.bytes(1));
        let walk = if claims_block { map::salvage(vol, &whole)? } else { Walk::default() };
        let has_one_block = walk.data_blocks == 1 && walk.extents[0].first.0 == 0;
        let mut stored = vec![0; vol.geo.block_size];
        if has_one_block {
            vol.cache.read_data(vol.geo.offset(walk.extents[0].run.start), &mut stored)?;
        } else if is_inline {
            file::read_content(vol, &whole, FileOffset::START, &mut stored)?;
        } else {
            stored[..MAP_SIZE].copy_from_slice(&inode.map);
        }
        let len = target_len(inode, &stored);
        let stored_len = if is_inline { map::inline_content(inode)?.len() } else { len };
        let is_valid = if is_inline {
            len <= stored_len
        } else if has_one_block {
            len >= MAP_SIZE
        } else {
            // A fast symlink, whose target is in i_block.
            let is_size_credible = !claims_block || len as u64 == size;
            len < MAP_SIZE
                && !inode.has(Flags::EXTENTS)
                && walk.data_blocks == 0
                && is_size_credible
        };
        if len == 0 || !is_valid {
            if walk.data_blocks == 0 && !is_inline {
                map::reset(self.vol, &mut self.inode);
                self.inode.set_size(0);
            }
            self.set_kind(Kind::File);
            let message = "it is a symlink with an invalid target; repair makes it a regular file";
            self.report(Problem::BadInode, message);
        } else if size != len as u64 || stored_len != len {
            let message = format!(
                "the symlink's size does not match its target of {len} bytes; repair corrects it"
            );
            self.report(Problem::BadInode, message);
            self.inode.set_size(len as u64);
            if is_inline {
                trim_inline_target(&mut self.inode, len);
            }
        }
        Ok(())
    }

    pub fn repair_size(&mut self, walk: &Walk) -> Result<()> {
        let Self { vol, inode, .. } = &*self;
        let geo = &vol.geo;
        let stored = inode.size();
        let is_inline = inode.has(Flags::INLINE);
        let last = walk.extents.iter().rfind(|extent| !extent.unwritten || inode.is_dir());
        let end = last.map_or(0, |last| geo.bytes(last.end().0));
        let is_too_large = stored > max_addressable_size(geo, inode).max(end);
        let size = match inode.kind() {
            Some(Kind::Directory | Kind::File) if is_inline && (inode.is_dir() || is_too_large) => {
                map::inline_content(inode)?.len() as u64
            }
            Some(Kind::Directory) => directory_size(geo, inode, walk, end)?,
            Some(Kind::File) if is_too_large || vol.sb.journal_inode == inode.ino.0 => end,
            // The hash tree of a `verity` file is stored past its end.
            Some(Kind::File)
                if stored < end.saturating_sub(geo.bytes(1)) && !inode.has(Flags::VERITY) =>
            {
                end
            }
            _ => stored,
        };
        if size != stored {
            let message = format!("i_size is {stored}, should be {size}; repair corrects it");
            match inode.is_dir() || is_too_large {
                true => self.report(Problem::Size, message),
                false => self.report_harmless(Problem::Size, message),
            }
            self.inode.set_size(size);
        }
        if size > i32::MAX as u64 {
            self.restore_feature(Features::LARGE_FILE);
        }
        Ok(())
    }

    /// Sets `i_blocks` to the counted value. Returns whether it already had that value.
    pub fn repair_block_count(&mut self, walk: &Walk, xattrs: XattrSummary) -> bool {
        let geo = &self.vol.geo;
        let stored = self.inode.sectors(geo);
        let counted = geo.bytes(walk.blocks_taken(geo) + xattrs.blocks) / 512;
        if stored != counted {
            // A damaged map has been reported already, and explains the difference.
            if walk.flaw.is_none() {
                let message =
                    format!("i_blocks is {stored}, should be {counted}; repair corrects it");
                self.report_harmless(Problem::BlockCount, message);
            }
            self.inode.set_sectors(counted);
        }
        stored == counted
    }
}

/// The right size of a directory whose last block ends at byte `end`.
fn directory_size(geo: &Geometry, dir: &Inode, walk: &Walk, end: u64) -> Result<u64> {
    if !geo.has(Features::LARGE_DIR) || geo.bytes(walk.data_blocks) < end {
        // Only `large_dir` allows more than 2 GiB. A directory with holes is rebuilt later.
        return Ok(end.min(1 << 31));
    } else if end > u32::MAX.into() {
        let what = format!("{} is a directory of 4 GiB or more; use e2fsck", dir.ino);
        return Err(Error::Unsupported(what));
    }
    Ok(end)
}
