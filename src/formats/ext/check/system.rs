//! The files that belong to the volume: the resize inode and the orphan file.

use super::Checker;
use super::findings::Problem;
use crate::error::Result;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::{orphans, resize_inode};

impl Checker<'_> {
    pub(super) fn mend_system_files(&mut self) -> Result<()> {
        if self.fs.vol.geo.has(Features::RESIZE_INODE)
            && resize_inode::mend(&mut self.fs.vol, &mut self.fs.blocks)?
        {
            let message = "the resize inode is wrong; repair makes it anew";
            self.findings.harmless(Problem::ResizeInode, Ino::RESIZE, message);
        }
        if orphans::empty_orphan_file(&self.fs.vol)? {
            let file = Ino(self.fs.vol.sb.orphan_file_inode.get());
            self.findings.harmless(
                Problem::OrphanList,
                file,
                "the orphan file is not empty; repair empties it",
            );
        }
        Ok(())
    }
}
