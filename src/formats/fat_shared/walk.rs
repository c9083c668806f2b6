//! Visiting every directory of a volume that has been checked, and erasing what deleted files left.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use rustc_hash::FxHashSet;
use zerocopy::IntoBytes;

use super::chain::Chain;
use super::codec::*;
use super::directory::{Directory, stop_if};
use super::ids::{EntryPlace, ROOT};
use super::node::Node;
use super::pool::zones;
use super::volume::Volume;
use crate::allocator::Record;
use crate::cache::Phase;
use crate::error::{Error, Result};
use crate::fs::{Erase, FileOffset};

impl<F: Variant> Volume<F>
where
    Self: Codec<F>,
{
    /// A directory, and its slots before the end mark. `None` stands for the root.
    pub fn read_whole(
        &self,
        dir: Option<F::Entry>,
    ) -> Result<(DirectoryOf<F>, Vec<RawEntryOf<F>>)> {
        let node = match dir {
            Some(entry) => Node { id: ROOT, place: EntryPlace::Orphan(entry), entry },
            None => self.node(ROOT)?,
        };
        let directory = self.directory_of(&node)?;
        directory.ensure_sound()?;
        let mut entries = Vec::new();
        directory.scan(&self.cache, 0, |_, _, entry| {
            stop_if(entry.is_end())?;
            entries.push(*entry);
            ControlFlow::Continue(())
        })?;
        Ok((directory, entries))
    }

    /// Visits each directory with its slots: the root, and then the subdirectories in the order in
    /// which their entries were visited.
    pub fn walk(
        &self,
        mut visit: impl FnMut(&Directory<F::Geometry>, Vec<RawEntryOf<F>>) -> Result<()>,
    ) -> Result<()> {
        let mut queue = VecDeque::from([None]);
        let mut seen = FxHashSet::default();
        while let Some(dir) = queue.pop_front() {
            let (directory, entries) = self.read_whole(dir)?;
            if directory.slots() > 0 && !seen.insert(directory.first()) {
                let place = format_args!("the directory at cluster {}", directory.first());
                return Err(Error::damage(place, "it has two names"));
            }
            queue.extend(F::nodes(&entries).filter(NodeEntry::is_dir).map(Some));
            visit(&directory, entries)?;
        }
        Ok(())
    }

    /// Erases the bytes of a chain past its first `valid_size`.
    pub fn erase_slack(&self, chain: &Chain, valid_size: u64, erase: Erase<'_>) -> Result<()> {
        let slack = FileOffset(valid_size)..FileOffset(chain.len() * self.geometry.cluster_size());
        let mut parts = chain.extents(&self.geometry, slack);
        parts.try_for_each(|(at, part)| erase(at..at + (part.end - part.start)))
    }

    /// Erases deleted entries, the bytes past the valid size of each file, free clusters, and what
    /// follows the last cluster in a volume of `size` bytes.
    pub fn erase_unused(&self, size: u64, erase: Erase<'_>) -> Result<()> {
        self.walk(|directory, entries| {
            let mut remains = Vec::new();
            directory.scan(&self.cache, 0, |slot, at, entry| {
                let blank = entry.blanked(slot as usize >= entries.len());
                remains.extend((*entry != blank).then_some((at, blank)));
                ControlFlow::Continue(())
            })?;
            for (at, blank) in remains {
                self.cache.write(at, blank.as_bytes(), Phase::Prepare)?;
            }
            for file in F::nodes(&entries).filter(|entry| !entry.is_dir()) {
                let chain = self.whole_chain(self.allocation(&file))?;
                self.erase_slack(&chain, file.valid_size(), erase)?;
            }
            self.flush_if_full()
        })?;
        self.cache.flush()?;
        for zone in zones::<F::FreeMap>(self.geometry.clusters()) {
            for run in self.pool.map.free_runs(zone)? {
                erase(self.geometry.bytes_of(run))?;
            }
        }
        erase(self.geometry.end()..size.min(self.cache.device().size()))
    }
}
