//! Going through every directory of a volume that has been checked.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use rustc_hash::FxHashSet;

use super::lookup::no_parent;
use crate::allocator::Cluster;
use crate::error::Result;
use crate::formats::fat::disk::entry::{END, Entry};
use crate::formats::fat::volume::Volume;

impl Volume {
    /// The slots of a directory before its end mark.
    pub fn entries(&self, dir: Cluster) -> Result<Vec<Entry>> {
        let (directory, mut entries) = (self.directory(dir)?, Vec::new());
        directory.scan(&self.cache, 0, |_, _, entry| {
            if entry.name[0] == END {
                return ControlFlow::Break(());
            }
            entries.push(*entry);
            ControlFlow::Continue(())
        })?;
        directory.ensure_sound().map(|()| entries)
    }

    /// Hands `visit` each directory with its [`Volume::entries`]: the root, and then the
    /// subdirectories in the order in which their entries were handed over.
    pub fn walk(&self, mut visit: impl FnMut(Cluster, Vec<Entry>) -> Result<()>) -> Result<()> {
        let (mut queue, mut seen) = (VecDeque::from([self.geometry.root]), FxHashSet::default());
        while let Some(dir) = queue.pop_front() {
            if !seen.insert(dir) {
                return Err(no_parent(dir));
            }
            let entries = self.entries(dir)?;
            queue.extend(
                entries.iter().filter(|e| e.is_node() && e.is_dir()).map(|e| self.first(e)),
            );
            visit(dir, entries)?;
        }
        Ok(())
    }
}
