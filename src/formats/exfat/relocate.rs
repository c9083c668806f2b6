//! Moving the clusters of a node, for defragmentation.
//!
//! The clusters are copied first. A node that has no FAT chain before or after is then switched by
//! one write of its stream entry. Otherwise each stretch is entered as a chain that rejoins the old
//! one, and switched in by the link before it.

use rustc_hash::FxHashSet;

use super::dir::folder::Folder;
use super::disk::entry::Allocation;
use super::node::NodeHead;
use super::volume::{Volume, unless_damaged};
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::fat_shared::chain::{Chain, Link, Links};
use crate::formats::fat_shared::ids::ROOT;
use crate::formats::fat_shared::moves::{self, Stretch, link_to};
use crate::fs::{DataArea, NodeId};

impl Volume {
    pub fn clusters_of(&self, node: &NodeHead) -> Result<Chain> {
        if !node.head.is_dir() {
            return Ok(Chain::clone(&*self.whole_chain(node.head.allocation())?));
        }
        let folder = self.folder_of(node)?;
        folder.ensure_sound().map(|()| folder.chain.clone())
    }

    /// What stays in place: the tables, the root's first cluster, bad clusters, and all that is
    /// owned by entries which we do not know.
    pub fn survey(&self) -> Result<DataArea> {
        let mut fixed = vec![Run::new(self.geometry.root, 1)];
        fixed.extend(self.pool.bitmap.chain.runs().chain(self.upcase_chain.runs()));
        let mut sweeper = self.table.sweeper();
        for zone in self.pool.bitmap.zones() {
            for cluster in self.pool.bitmap.runs(zone, true)?.into_iter().flat_map(Run::clusters) {
                if sweeper.link(cluster)? == Link::Bad {
                    Run::new(cluster, 1).append_to(&mut fixed);
                }
            }
        }
        for allocation in self.foreign_allocations()? {
            fixed.extend(self.table.chain(allocation)?.runs());
        }
        fixed.sort_unstable();
        let mut joined: Vec<Run> = Vec::new();
        for run in fixed {
            let start = joined.last().map_or(run.start, |last| run.start.max(last.end()));
            Run::between(start, run.end()).append_to(&mut joined);
        }
        Ok(DataArea {
            all: self.geometry.clusters,
            offset: self.geometry.heap_start,
            fixed: joined,
            index_floats: false,
        })
    }

    fn foreign_allocations(&self) -> Result<Vec<Allocation>> {
        let (mut owned, mut seen, mut dirs) = (Vec::new(), FxHashSet::default(), vec![ROOT]);
        while let Some(id) = dirs.pop() {
            // Damage is for the walk of the files to report.
            let Some(folder) = unless_damaged(self.folder(id))? else { continue };
            if seen.insert(folder.dir()) {
                owned.extend(unless_damaged(self.benign_allocations(&folder))?.unwrap_or_default());
                unless_damaged(folder.find(&self.cache, 0, |slot, set| {
                    owned.extend(set.extra_allocations());
                    dirs.extend(set.head().is_dir().then(|| self.ids.at(folder.position(slot))));
                    None::<()>
                }))?;
            }
        }
        Ok(owned)
    }

    pub fn move_clusters(&mut self, id: NodeId, moves: &[(Run, Cluster)]) -> Result<()> {
        let mut node = self.node(id)?;
        self.ensure_trusted(&node)?;
        let (old, mut head) = (self.clusters_of(&node)?, node.head);
        let stretches = moves::stretches(&old, moves)?;
        let Some(earliest) = stretches.first() else { return Ok(()) };
        if earliest.start == 0 && id == ROOT {
            return Err(Errno::INVAL.into());
        }
        // The copy of a directory holds its latest entries, which must not run ahead of the
        // clusters they refer to. Nor may a chain be relinked twice in one batch.
        let was = if id == ROOT { self.root_allocation() } else { head.allocation() };
        self.seal_if(|pending| head.is_dir() || pending.cut.contains(&was.first));

        let (mut taken, valid) =
            (Chain::default(), if head.is_dir() { u64::MAX } else { head.valid_size() });
        let copied = self.claim_and_copy(&old, &stretches, valid, &mut taken);
        copied.inspect_err(|_| self.pool.give_back(&taken))?;
        self.pool.record(&taken)?;

        let new = moves::apply(&old, &stretches);
        let first = new.first().unwrap_or_default();
        let is_contiguous = id != ROOT && new.runs().nth(1).is_none();
        match (was.is_contiguous, is_contiguous) {
            (_, true) => {}
            (true, false) => self.table.link(new.runs(), Link::End)?,
            (false, false) => {
                for stretch in &stretches {
                    self.table.link(stretch.to.runs(), link_to(&old, stretch.end()))?;
                    if let Some(before) = stretch.start.checked_sub(1).and_then(|it| new.get(it)) {
                        self.table.set(before, link_to(&new, stretch.start), Phase::Map)?;
                    }
                }
            }
        }
        if id != ROOT {
            head.set_allocation(Allocation { first, is_contiguous, ..was });
            self.store(&mut node, head)?;
        }
        self.chains.remove(was.first);
        self.pending().cut.insert(first);
        self.free(was, stretches.iter().flat_map(|it| old.slice(it.start..it.end())))?;
        if head.is_dir() { self.follow_directory(&node, old) } else { Ok(()) }
    }

    /// Takes the clusters that the stretches go to, listing them in `taken`, and copies as much as
    /// lies in the first `valid` bytes of the node.
    fn claim_and_copy(
        &mut self,
        old: &Chain,
        stretches: &[Stretch],
        valid: u64,
        taken: &mut Chain,
    ) -> Result<()> {
        for run in stretches.iter().flat_map(|stretch| stretch.to.runs()) {
            self.pool.claim(run)?;
            taken.push(run);
        }
        stretches.iter().try_for_each(|stretch| {
            let len = self.geometry.clusters_for(valid).saturating_sub(stretch.start);
            let to = stretch.to.slice(0..len).collect();
            moves::copy(&self.cache, &self.geometry, old, stretch.start, &to)
        })
    }

    /// Brings along the ids of a directory's nodes.
    fn follow_directory(&mut self, dir: &NodeHead, old: Chain) -> Result<()> {
        self.forget_directory(&old);
        let (before, folder) = (Folder::new(self.geometry, old), self.folder_of(dir)?);
        let mut children = Vec::new();
        folder.find(&self.cache, 0, |slot, set| {
            children.push((self.found(dir.id, &before, slot, set).node, slot));
            None::<()>
        })?;
        children.iter().for_each(|(node, slot)| self.arrive(node, folder.position(*slot)));
        self.seal();
        Ok(())
    }
}
