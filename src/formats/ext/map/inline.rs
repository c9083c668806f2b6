//! `inline_data`: content that lives in the inode. We read it in place, and move it to a block
//! before the first change.

use super::editor::MapEditor;
use super::read::reset;
use crate::allocator::Run;
use crate::cache::Phase;
use crate::error::Result;
use crate::formats::ext::disk::extent::Extent;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::leaf::{self, Entry};
use crate::formats::ext::disk::xattr::{self, Key};
use crate::formats::ext::disk::{FileBlock, Ino};
use crate::formats::ext::inodes;
use crate::formats::ext::volume::Volume;

pub fn inline_content(inode: &Inode) -> Result<Vec<u8>> {
    let parsed = xattr::parse_in_inode(inode.attribute_area());
    let more = parsed.xattrs.iter().find(|xattr| xattr.key == Key::inline_data());
    let more = more
        .ok_or_else(|| inode.damage("it has the inline_data flag, but no system.data attribute"))?;
    Ok([&inode.map[..], &more.value].concat())
}

/// Converts an inline directory to the form of a directory block. Inline, it holds its parent's
/// inode number followed by its entries.
pub fn inline_directory(vol: &Volume, dir: &Inode) -> Result<Vec<u8>> {
    let content = inline_content(dir)?;
    let mut entries = vol.geo.dots(dir.ino, Ino(dir.pointer(0))).to_vec();
    for record in leaf::records(&content[4..]) {
        let record = record.map_err(|flaw| dir.damage(flaw))?;
        entries.extend(record.is_live().then_some(record.entry));
    }
    match entries.iter().map(Entry::size).sum::<usize>() <= vol.geo.leaf_capacity() {
        true => Ok(vol.geo.pack_leaf(dir, &entries)),
        false => Err(dir.damage("its inline directory entries do not fit in one block")),
    }
}

/// Gives the inode an empty block map in place of its inline content.
pub fn forget_inline(vol: &Volume, inode: &mut Inode) {
    let parsed = xattr::parse_in_inode(inode.attribute_area());
    let others: Vec<_> =
        parsed.xattrs.iter().filter(|xattr| xattr.key != Key::inline_data()).collect();
    xattr::pack_in_inode(inode.attribute_area_mut(), &others);
    reset(vol, inode);
}

impl MapEditor<'_> {
    /// Moves inline content to a block, and stores the inode. Does nothing to any other inode.
    pub fn leave_inline(&mut self, inode: &mut Inode) -> Result<()> {
        if !inode.has(Flags::INLINE) {
            return Ok(());
        }
        // Rewriting a malformed list would drop the attributes after the fault.
        if let Some(flaw) = xattr::parse_in_inode(inode.attribute_area()).flaw {
            return Err(inode.damage(flaw));
        }
        let mut moved = inode.clone();
        forget_inline(self.vol, &mut moved);
        if inode.is_dir() || inode.size() > 0 {
            let mut content = if inode.is_dir() {
                inline_directory(self.vol, inode)?
            } else {
                inline_content(inode)?
            };
            if inode.is_dir() {
                moved.set_size(self.vol.geo.bytes(1));
            }
            content.truncate(moved.size().min(self.vol.geo.bytes(1)) as usize);
            content.resize(self.vol.geo.block_size, 0);
            // This may use the reserves, or nothing could be deleted from a full volume.
            let run = Run::new(self.blocks.take_one(self.vol, inode)?, 1);
            match inode.is_dir() {
                true => self.vol.put_block(run.start, &content)?,
                false => {
                    self.vol.cache.write(self.vol.geo.offset(run.start), &content, Phase::Data)?
                }
            }
            self.blocks.adopt(self.vol, &mut moved, run)?;
            self.remap(&mut moved, Extent::new(FileBlock(0), run))?;
        }
        *inode = moved;
        inodes::store(self.vol, inode)
    }
}
