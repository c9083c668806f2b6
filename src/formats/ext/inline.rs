//! `inline_data`: content that lives in the inode. We read it in place, and move it to a block
//! before the first change.

use super::Ext;
use super::disk::inode::{Flags, Inode};
use super::disk::leaf::{self, Entry};
use super::disk::xattr::{self, Key};
use super::disk::{FileBlock, Ino, le32};
use super::map::Extent;
use crate::allocator::Run;
use crate::cache::Phase;
use crate::error::Result;

impl Ext {
    pub(super) fn inline_content(&self, inode: &Inode) -> Result<Vec<u8>> {
        let parsed = xattr::parse_in_inode(inode.attribute_area());
        let more = parsed.xattrs.iter().find(|xattr| xattr.key == Key::inline_data());
        let more = more.ok_or_else(|| inode.damage("its inline data is missing"))?;
        Ok([&inode.map[..], &more.value].concat())
    }

    /// The block that an inline directory would have. Inline, it holds its parent's number and
    /// then records.
    pub(super) fn inline_directory(&self, dir: &Inode) -> Result<Vec<u8>> {
        let content = self.inline_content(dir)?;
        let mut entries = self.dots(dir.ino, Ino(le32(&content, 0))).to_vec();
        for record in leaf::records(&content[4..]) {
            let record = record.map_err(|flaw| dir.damage(flaw))?;
            entries.extend(record.is_live().then_some(record.entry));
        }
        match entries.iter().map(Entry::size).sum::<usize>() <= self.leaf_capacity() {
            true => Ok(self.pack_leaf(dir, &entries)),
            false => Err(dir.damage("its inline entries overrun it")),
        }
    }

    /// Stores the inode if it changes.
    pub(super) fn leave_inline(&mut self, inode: &mut Inode) -> Result<()> {
        if !inode.has(Flags::INLINE) {
            return Ok(());
        }
        let mut moved = inode.clone();
        self.forget_inline(&mut moved);
        if inode.is_dir() || inode.size() > 0 {
            let mut content = if inode.is_dir() {
                self.inline_directory(inode)?
            } else {
                self.inline_content(inode)?
            };
            if inode.is_dir() {
                moved.set_size(self.geo.bytes(1));
            }
            content.truncate(moved.size().min(self.geo.bytes(1)) as usize);
            content.resize(self.geo.block_size, 0);
            // This may use the reserves, or nothing could be deleted from a full volume.
            let run = Run::new(self.take_block(inode)?, 1);
            match inode.is_dir() {
                true => self.put_block(run.start, &content)?,
                false => self.cache.write(self.geo.offset(run.start), &content, Phase::Data)?,
            }
            self.adopt(&mut moved, run)?;
            self.remap(&mut moved, Extent::new(FileBlock(0), run))?;
        }
        *inode = moved;
        self.store(inode)
    }

    /// Gives the inode an empty block map in place of its inline content.
    pub(super) fn forget_inline(&self, inode: &mut Inode) {
        let parsed = xattr::parse_in_inode(inode.attribute_area());
        let others: Vec<_> =
            parsed.xattrs.iter().filter(|xattr| xattr.key != Key::inline_data()).collect();
        xattr::pack_in_inode(inode.attribute_area_mut(), &others);
        self.reset_map(inode);
    }
}
