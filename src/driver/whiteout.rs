//! `RENAME_WHITEOUT`, with which overlayfs hides a lower file under the name that it moves away.

use super::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Name, NewNode, NodeFlags, Removal, RenameMode, Renamed, Stores};

impl Driver {
    /// Renames, and leaves `whiteout` under the old name. With a journal that is one transaction.
    ///
    /// The whiteout is made first, under a temporary name, so that a lack of space changes nothing.
    pub fn rename_leaving(
        &self,
        from: Name<'_>,
        to: Name<'_>,
        mode: RenameMode,
        whiteout: &NewNode<'_>,
    ) -> Result<Renamed> {
        if mode == RenameMode::Exchange || !self.capabilities.has(Stores::SPECIAL_FILES) {
            return Err(Errno::INVAL.into());
        }
        self.change(|fs| {
            if fs.getattr(from.dir)?.flags.contains(NodeFlags::APPEND) {
                return Err(Errno::PERM.into());
            }
            let moved = fs.lookup(from.dir, from.name)?;
            let temporary = format!(".whiteout-{}-{}", moved.id.0, moved.generation);
            let temporary = Name { dir: from.dir, name: temporary.as_bytes() };
            let made = fs.create(temporary.dir, Some(temporary.name), whiteout)?.id;
            let renamed = fs.rename(from, to, mode).and_then(|renamed| {
                if let Some(displaced) = renamed.displaced {
                    self.release_unheld(fs, displaced)?;
                }
                // This takes the place in the directory that the old name has just left.
                fs.rename(temporary, from, RenameMode::NoReplace).map(|_| renamed)
            });
            if renamed.is_err() {
                fs.remove(temporary.dir, temporary.name, Removal::Unlink)?;
                fs.release(made)?;
            }
            renamed
        })
    }
}
