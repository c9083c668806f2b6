//! Decides when encrypted regions are unlocked.
//!
//! A region stays closed until it is chosen, so nobody is asked for a passphrase in vain. A user who
//! supplies a key means what the key unlocks.

use super::region::Role;
use super::{Content, ImageTree, Region};
use crate::error::Result;

impl Region {
    pub(super) fn is_locked(&self) -> bool {
        matches!(self.content, Content::Closed(Some(layer)) if layer.needs_key())
    }

    fn is_unlocked(&self) -> bool {
        matches!(self.content, Content::Layer(layer, _) if layer.needs_key())
    }

    /// Why it could not be unlocked.
    fn unlock_failure(&self) -> Result<()> {
        match (&self.content, self.layer) {
            (Content::Unreadable(error), Some(layer)) if layer.needs_key() => {
                Err(error.duplicate())
            }
            _ => Ok(()),
        }
    }
}

impl ImageTree {
    /// Whether the region's bytes are encrypted on the disk.
    pub fn is_encrypted(&self, region: &Region) -> bool {
        self.lineage(region).skip(1).any(Region::is_unlocked)
    }

    /// Tries to unlock one more region. Returns false if none is left.
    pub(super) fn unlock_next(&mut self) -> bool {
        let locked = self.descendants(self.disk()).into_iter().filter(|it| it.is_locked());
        let path = locked.map(|it| it.path.clone()).find(|path| !self.chosen.contains(path));
        path.map(|path| self.choose_closed(path)).is_some()
    }

    /// If a key was supplied, unlocks every region that it fits. It is an error if it fits none of
    /// those that the image has.
    pub fn unlock_with_given_key(&mut self) -> Result<()> {
        while self.settings.keyring.is_given() && self.unlock_next() {}
        let regions = self.descendants(self.disk());
        if !self.settings.keyring.is_given() || regions.iter().any(|it| it.is_unlocked()) {
            return Ok(());
        }
        regions.into_iter().try_for_each(Region::unlock_failure)
    }

    /// The decrypted content of `region` if it is encrypted and a key was supplied, or else the
    /// region itself.
    pub(super) fn inside_encryption(&mut self, mut region: Region) -> Result<Region> {
        if !self.settings.keyring.is_given() {
            return Ok(region);
        } else if region.is_locked() {
            let depth = self.lineage(&region).count();
            self.choose_closed(region.path.clone());
            let is_same =
                |it: &&Region| it.path == region.path && self.lineage(it).count() == depth;
            region = match region.offset.filter(|_| region.role == Role::AtOffset) {
                Some(start) => self.add_at_offset(start),
                None => self.regions.iter().find(is_same).unwrap_or(&region).clone(),
            };
        }
        region.unlock_failure()?;
        let content = self.all_children(&region).next().filter(|_| region.is_unlocked());
        Ok(content.unwrap_or(&region).clone())
    }
}
