//! Moving the clusters of a node, for defragmentation.
//!
//! Each stretch is copied, entered in the table as a chain that rejoins the old one, and then
//! switched in by one write: the link before it, or the first cluster in the entry.

use std::ops::ControlFlow;

use zerocopy::IntoBytes;

use super::dir::slots::{Directory, Listed, read_entry};
use super::disk::entry::DOT;
use super::volume::{NodeEntry, Volume};
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::fat_shared::chain::{Chain, Link, Links};
use crate::formats::fat_shared::ids::Place;
use crate::formats::fat_shared::moves::{self, Stretch, link_to, stretches};
use crate::fs::{DataArea, NodeId};

impl Volume {
    pub fn clusters_of(&self, node: &NodeEntry) -> Result<Chain> {
        if !node.entry.is_dir() {
            return Ok(Chain::clone(&*self.whole_chain(&node.entry)?));
        }
        let directory = self.directory(self.dir_of(node)?)?;
        directory.ensure_sound().map(|()| directory.chain.clone().unwrap_or_default())
    }

    /// Bad clusters cannot be used, and the boot sector ties the root to its first cluster.
    pub fn survey(&self) -> Result<DataArea> {
        let (all, mut sweeper, mut fixed) =
            (self.geometry.clusters, self.table.sweeper(), Vec::new());
        for cluster in all.clusters() {
            if cluster == self.geometry.root || sweeper.link(cluster)? == Link::Bad {
                Run::new(cluster, 1).append_to(&mut fixed);
            }
        }
        Ok(DataArea { all, offset: self.geometry.data_start, fixed, index_floats: false })
    }

    pub fn move_clusters(&mut self, id: NodeId, moves: &[(Run, Cluster)]) -> Result<()> {
        let mut node = self.node(id)?;
        let old = self.clusters_of(&node)?;
        let stretches = stretches(&old, moves)?;
        if stretches.is_empty() {
            return Ok(());
        }
        if stretches[0].start == 0 && !matches!(node.place, Place::At(_)) {
            return Err(Errno::INVAL.into());
        }
        // The copy of a directory holds its latest entries, which must not run ahead of the
        // clusters they refer to. Nor may a chain be relinked twice in one batch.
        let first = self.first(&node.entry);
        self.seal_if(|pending| node.entry.is_dir() || pending.cut.contains(&first));

        let mut taken = Vec::new();
        let prepared = self.prepare_move(&old, &stretches, &mut taken);
        let detours = prepared.inspect_err(|_| self.pool.give_back(&taken))?;
        let new = moves::apply(&old, &stretches);

        for (stretch, detour) in stretches.iter().zip(detours) {
            self.pool
                .record(&stretch.to.runs().collect::<Vec<_>>(), link_to(&old, stretch.end()))?;
            match detour {
                Some(detour) => self.switch_by_detour(&mut node, &new, &detour)?,
                None => {
                    self.switch(&mut node, &new, stretch.start, link_to(&new, stretch.start))?
                }
            }
        }
        self.chains.remove(first);
        if node.entry.is_dir() {
            self.follow_directory(&old, &new)?;
        }
        let first = self.first(&node.entry);
        self.pending().cut.insert(first);
        self.pool.free(stretches.iter().flat_map(|s| old.slice(s.start..s.end())))
    }

    /// Takes every cluster that the move needs, listing them in `taken`, and copies the data.
    /// Returns, for each stretch after a link that could tear, a place for the cluster before it.
    fn prepare_move(
        &mut self,
        old: &Chain,
        stretches: &[Stretch],
        taken: &mut Vec<Run>,
    ) -> Result<Vec<Option<Stretch>>> {
        for run in stretches.iter().flat_map(|stretch| stretch.to.runs()) {
            self.pool.claim(run)?;
            taken.push(run);
        }
        let (width, mut detours, mut previous_end) = (self.geometry.width, Vec::new(), 0);
        for stretch in stretches {
            let tears = |index: &u64| old.get(*index).is_some_and(|at| width.straddles(at));
            let mut detour = Stretch { start: stretch.start, to: Chain::default() };
            for index in (previous_end..stretch.start).rev().take_while(tears) {
                let spare = self.pool.take_within_sector(Cluster(0))?;
                taken.push(spare);
                detour.start = index;
                detour.to.push(spare);
            }
            self.copy_clusters(old, stretch.start, &stretch.to)?;
            self.copy_clusters(old, detour.start, &detour.to)?;
            detours.push(Some(detour).filter(|detour| detour.to.len() > 0));
            previous_end = stretch.end();
        }
        Ok(detours)
    }

    /// Fills `new` with the clusters of `old` from position `start` on.
    pub fn copy_clusters(&self, old: &Chain, start: u64, new: &Chain) -> Result<()> {
        moves::copy(&self.cache, &self.geometry, old, start, new)
    }

    /// Makes position `index` of `chain` lead where `link` says.
    fn switch(
        &mut self,
        node: &mut NodeEntry,
        chain: &Chain,
        index: u64,
        link: Link,
    ) -> Result<()> {
        match (index.checked_sub(1).and_then(|before| chain.get(before)), link) {
            (Some(before), _) => self.table.set(before, link, Phase::Map),
            (None, Link::Next(first)) => {
                let mut entry = node.entry;
                entry.set_first(self.geometry.width, first);
                self.store(node, entry)
            }
            (None, _) => Ok(()),
        }
    }

    /// A FAT12 link that straddles two sectors is changed while the chain goes around it.
    fn switch_by_detour(
        &mut self,
        node: &mut NodeEntry,
        new: &Chain,
        detour: &Stretch,
    ) -> Result<()> {
        let (spare, onward) = (detour.to.runs().collect::<Vec<_>>(), link_to(new, detour.end()));
        self.pool.record(&spare, onward)?;
        self.seal();
        self.switch(node, new, detour.start, link_to(&detour.to, 0))?;
        self.seal();
        self.switch(node, new, detour.end(), onward)?;
        self.seal();
        self.switch(node, new, detour.start, link_to(new, detour.start))?;
        self.pool.free(spare)
    }

    /// Brings along what knew where a directory was: node ids, `.`, and `..` in its children.
    fn follow_directory(&mut self, old: &Chain, new: &Chain) -> Result<()> {
        let (Some(was), Some(dir)) = (old.first(), new.first()) else { return Ok(()) };
        let (before, location) =
            (Directory::new(self.geometry, Some(old.clone())), self.locations.get(was));
        self.forget_directory(was);
        location.map(|location| self.locations.put(dir, location));
        let mut children = Vec::new();
        self.directory(dir)?.list(&self.cache, 0, |Listed { slots, at, entry, .. }| {
            children.push((self.ids.at(before.position(slots.end - 1)), at, *entry));
            ControlFlow::Continue(())
        })?;
        for (id, at, entry) in children {
            self.ids.set(id, Place::At(at));
            let child = self.node_at(dir, at, entry);
            if entry.is_dir() && dir != was {
                self.set_parent(self.dir_of(&child)?, dir)?;
            }
        }
        let at = self.geometry.offset(dir);
        let mut dot = read_entry(&self.cache, at)?;
        if dot.name == DOT && dir != was {
            dot.set_first(self.geometry.width, dir);
            self.cache.amend(at, dot.as_bytes(), Phase::Prepare)?;
        }
        self.seal();
        Ok(())
    }
}
