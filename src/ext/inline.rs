//! `inline_data`: content that lives in the inode. We read it in place, and move it to a block
//! before the first change.

use super::Ext;
use super::disk::inode::{Flags, Inode};
use super::disk::leaf::{self, Entry};
use super::disk::xattr::{self, Key};
use super::disk::{Ino, le32};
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
        if inode.is_dir() {
            self.start_directory(&mut moved, &self.inline_directory(inode)?)?;
        } else if inode.size() > 0 {
            let mut content = self.inline_content(inode)?;
            content.truncate(inode.size().min(self.geo.bytes(1)) as usize);
            self.write_content(&mut moved, 0, &content)?;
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
