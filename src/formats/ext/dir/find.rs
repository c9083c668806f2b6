//! Finding a name.

use super::block::{Found, block_count, is_hashed, required_block};
use super::hashed::find_hashed;
use super::position::Position;
use super::state::Directories;
use crate::error::{Errno, Error, Result};
use crate::formats::ext::disk::hash::Hasher;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::{FileBlock, leaf};
use crate::formats::ext::volume::Volume;

impl Directories {
    /// Decides whether to continue after `error`. If only the hash index is damaged, the entries
    /// are read from the leaf blocks, as in Linux. Otherwise this returns `error`.
    pub fn fall_back_to_leaves(&self, vol: &Volume, dir: &Inode, error: Error) -> Result<()> {
        if !matches!(error.cause(), Error::Damage { .. }) {
            return Err(error);
        } else if !self.linear.holds(dir.ino) {
            if self.linear.index_of(vol, dir).is_err() {
                return Err(error);
            }
            log::warn!(
                "{error}; the directory is read without its index: run `platterfs fsck --repair`"
            );
        }
        Ok(())
    }

    pub fn find_name(&self, vol: &Volume, dir: &Inode, name: &[u8]) -> Result<Option<Found>> {
        if name.len() > leaf::MAX_NAME {
            Err(Errno::NAMETOOLONG.into())
        } else if dir.links.get() == 0 {
            Ok(None)
        } else if block_count(vol, dir) <= 1 || matches!(name, b"." | b"..") {
            required_block(vol, dir, FileBlock(0))?.find(dir, name)
        } else if is_hashed(vol, dir) {
            find_hashed(vol, dir, name).or_else(|error| {
                self.fall_back_to_leaves(vol, dir, error)
                    .and_then(|()| self.find_linear(vol, dir, name))
            })
        } else {
            self.find_linear(vol, dir, name)
        }
    }

    pub fn find_linear(&self, vol: &Volume, dir: &Inode, name: &[u8]) -> Result<Option<Found>> {
        let index = self.linear.index_of(vol, dir)?;
        let wanted = Position::of(&Hasher::of(&vol.sb, dir), name);
        for (_, block, _) in index.from(wanted).take_while(|(position, ..)| *position == wanted) {
            if let Some(found) = required_block(vol, dir, block)?.find(dir, name)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}
