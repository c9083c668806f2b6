//! `write` and `fallocate`.

use crate::error::{Errno, Result};
use crate::formats::ext::disk::inode::Flags;
use crate::formats::ext::{Ext, inodes};
use crate::fs::{Fallocate, FileOffset, NodeId, Times};

impl Ext {
    pub fn write_file(
        &mut self,
        id: NodeId,
        offset: FileOffset,
        data: &[u8],
        times: Times,
    ) -> Result<()> {
        let mut inode = self.regular_file(id)?;
        if inode.has(Flags::IMMUTABLE | Flags::VERITY) {
            return Err(Errno::PERM.into());
        } else if data.is_empty() {
            return Ok(());
        }
        self.file_editor().prepare_content(&mut inode, offset.checked_add(data.len() as u64))?;
        if times == Times::Touch {
            inode.touch(self.vol.options.clock.now());
        }
        // An overwrite changes no metadata, so the inode is not stored and no commit is needed.
        let before = (inode.size(), inode.sectors(&self.vol.geo), inode.map);
        let result = self.file_editor().write_content(&mut inode, offset, data);
        let same = times == Times::Keep
            && before == (inode.size(), inode.sectors(&self.vol.geo), inode.map);
        if same { result } else { inodes::store(&self.vol, &mut inode).and(result) }
    }

    pub fn fallocate_file(
        &mut self,
        id: NodeId,
        offset: FileOffset,
        len: u64,
        mode: Fallocate,
    ) -> Result<()> {
        let mut inode = self.regular_file(id)?;
        let destructive = !matches!(mode, Fallocate::Allocate { .. });
        if inode.has(Flags::IMMUTABLE | Flags::VERITY) || destructive && inode.has(Flags::APPEND) {
            return Err(Errno::PERM.into());
        } else if len == 0 {
            return Err(Errno::INVAL.into());
        }
        let now = self.vol.options.clock.now();
        self.editing(&mut inode, |fs, inode| {
            let size = inode.size();
            match mode {
                Fallocate::PunchHole => {
                    // As in the kernel, a punch stops at the block that holds the end of the file.
                    let end = offset
                        .saturating_add(len)
                        .min(fs.vol.geo.start_of(fs.vol.geo.end_block(size)));
                    fs.map_editor().leave_inline(inode)?;
                    fs.file_editor().punch(inode, offset..end)?;
                }
                Fallocate::Allocate { keep_size } | Fallocate::ZeroRange { keep_size } => {
                    let end = fs.file_editor().prepare_content(inode, offset.checked_add(len))?;
                    // Only an unwritten extent may lie past the end of a file.
                    if keep_size
                        && !inode.has(Flags::EXTENTS)
                        && fs.vol.geo.block_from(end) > fs.vol.geo.end_block(size)
                    {
                        return Err(Errno::OPNOTSUPP.into());
                    }
                    fs.file_editor().preallocate(inode, offset..end, keep_size, destructive)?;
                }
            }
            inode.touch(now);
            Ok(())
        })
    }
}
