//! Going through every directory of a volume that has been checked.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use rustc_hash::FxHashSet;

use super::folder::Folder;
use crate::error::{Error, Result};
use crate::formats::exfat::disk::entry::{Entry, Head, Type};
use crate::formats::exfat::disk::set::head_of;
use crate::formats::exfat::volume::Volume;

/// The files and subdirectories among the entries of a directory.
pub fn heads(entries: &[Entry]) -> impl Iterator<Item = Head> {
    entries.windows(2).filter_map(head_of).filter(Head::is_node)
}

impl Volume {
    /// The slots of a directory before its end mark.
    pub fn entries(&self, folder: &Folder) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        folder.scan(&self.cache, 0, |_, entry| {
            if entry.kind == Type::END {
                return ControlFlow::Break(());
            }
            entries.push(*entry);
            ControlFlow::Continue(())
        })?;
        Ok(entries)
    }

    pub fn subdirectory(&self, head: &Head) -> Result<Folder> {
        let chain = self.whole_chain(head.allocation())?;
        Ok(Folder::new(self.geometry, (*chain).clone()))
    }

    /// Hands `visit` each directory with its [`Volume::entries`]: the root, and then the
    /// subdirectories in the order in which their entries were handed over.
    pub fn walk(&self, mut visit: impl FnMut(&Folder, Vec<Entry>) -> Result<()>) -> Result<()> {
        let (mut queue, mut seen) = (VecDeque::new(), FxHashSet::default());
        let mut folder = Folder::clone(&*self.root_folder()?);
        loop {
            if folder.slots() > 0 && !seen.insert(folder.dir()) {
                let place = format_args!("the directory at cluster {}", folder.dir());
                return Err(Error::damage(place, "it has two names"));
            }
            let entries = self.entries(&folder)?;
            queue.extend(heads(&entries).filter(Head::is_dir));
            visit(&folder, entries)?;
            let Some(next) = queue.pop_front() else { return Ok(()) };
            folder = self.subdirectory(&next)?;
        }
    }
}
