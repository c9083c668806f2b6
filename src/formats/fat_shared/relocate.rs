//! Moving the clusters of a node, for defragmentation.
//!
//! Each stretch is copied, and entered in the FAT as a chain that rejoins the old one. One write
//! then switches to it: the link before it, or the first cluster in the entry. A node that has no
//! FAT chain before or after the move is switched as a whole, by one write of its entry.

use super::chain::{Allocation, Chain, Link};
use super::codec::*;
use super::ids::ROOT;
use super::moves::{self, Stretch, link_to};
use super::node::Node;
use super::volume::Volume;
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::fs::NodeId;

impl<F: Variant> Volume<F>
where
    Self: Codec<F>,
{
    pub fn clusters_of(&self, node: &Node<F>) -> Result<Chain> {
        if !node.entry.is_dir() {
            return Ok(Chain::clone(&*self.whole_chain(self.allocation(&node.entry))?));
        }
        let directory = self.directory_of(node)?;
        directory.ensure_sound().map(|()| directory.chain.clone())
    }

    pub fn move_clusters(&mut self, id: NodeId, moves: &[(Run, Cluster)]) -> Result<()> {
        let mut node = self.node(id)?;
        self.ensure_trusted(&node)?;
        let old = self.clusters_of(&node)?;
        let stretches = moves::stretches(&old, moves)?;
        let Some((earliest, old_first)) = stretches.first().zip(old.first()) else { return Ok(()) };
        if earliest.start == 0 && id == ROOT {
            return Err(Errno::INVAL.into());
        }
        // The copy of a directory holds its latest entries, which must not reach the disk before
        // the clusters they refer to. Nor may a chain be relinked twice in one batch.
        let is_dir = node.entry.is_dir();
        self.seal_if(|pending| is_dir || pending.relinked.contains(&old_first));

        let mut taken = Chain::default();
        let valid_size = if is_dir { u64::MAX } else { node.entry.valid_size() };
        let copied = self.claim_and_copy(&old, &stretches, valid_size, &mut taken);
        let detours = copied.inspect_err(|_| self.pool.give_back(&taken))?;
        self.pool.record(&taken)?;

        let new = moves::apply(&old, &stretches);
        let was_contiguous = self.allocation(&node.entry).is_contiguous;
        let is_contiguous = F::HAS_CONTIGUOUS_FILES && id != ROOT && !new.is_fragmented();
        let first = new.first().unwrap_or_default();
        if was_contiguous || is_contiguous {
            if !is_contiguous {
                self.table.link(new.runs(), Link::End)?;
            }
            self.set_start(&mut node, &new, first, is_contiguous)?;
        } else {
            for (stretch, detour) in stretches.iter().zip(detours) {
                self.table.link(stretch.to.runs(), link_to(&old, stretch.end()))?;
                match detour {
                    Some(detour) => self.switch_by_detour(&mut node, &new, &detour)?,
                    None => self.switch(&mut node, &new, stretch.start, new.get(stretch.start))?,
                }
            }
        }
        self.chains.remove(old_first);
        self.pending().relinked.insert(first);
        self.free(was_contiguous, stretches.iter().flat_map(|it| old.slice(it.start..it.end())))?;
        if is_dir {
            self.directories.remove(old_first);
            self.indexes.remove(old_first);
            self.follow_directory(&node, old)?;
            self.seal();
        }
        Ok(())
    }

    /// Takes every cluster that the move needs, listing them in `taken`, and copies what lies in
    /// the node's first `valid_size` bytes. Returns a detour for each stretch whose preceding link
    /// could tear: a copy of the clusters that have such links.
    fn claim_and_copy(
        &mut self,
        old: &Chain,
        stretches: &[Stretch],
        valid_size: u64,
        taken: &mut Chain,
    ) -> Result<Vec<Option<Stretch>>> {
        for run in stretches.iter().flat_map(|stretch| stretch.to.runs()) {
            self.pool.claim(run)?;
            taken.push(run);
        }
        let packing = self.geometry.packing();
        let can_tear = |index: &u64| old.get(*index).is_some_and(|at| packing.straddles(at));
        let mut detours = Vec::new();
        let mut previous_end = 0;
        for stretch in stretches {
            let mut detour = Stretch { start: stretch.start, to: Chain::default() };
            for index in (previous_end..stretch.start).rev().take_while(can_tear) {
                let spare = self.take_untearable(Cluster(0))?;
                taken.extend(spare.runs());
                detour.start = index;
                detour.to.extend(spare.runs());
            }
            for Stretch { start, to } in [stretch, &detour] {
                let len = self.geometry.clusters_for(valid_size).saturating_sub(*start);
                moves::copy(&self.cache, &self.geometry, old, *start, &to.slice(0..len).collect())?;
            }
            detours.push(Some(detour).filter(|detour| detour.to.len() > 0));
            previous_end = stretch.end();
        }
        Ok(detours)
    }

    /// Writes a new first cluster to the entry of a node that has as many clusters as `chain`.
    fn set_start(
        &mut self,
        node: &mut Node<F>,
        chain: &Chain,
        first: Cluster,
        is_contiguous: bool,
    ) -> Result<()> {
        let mut entry = node.entry;
        let held = chain.len() * self.geometry.cluster_size();
        let size = if entry.is_dir() { held } else { entry.size() };
        self.set_allocation(&mut entry, Allocation { first, size, is_contiguous });
        self.store(node, entry)
    }

    /// Makes `to` the cluster at position `index` of `chain`, by changing what leads there.
    fn switch(
        &mut self,
        node: &mut Node<F>,
        chain: &Chain,
        index: u64,
        to: Option<Cluster>,
    ) -> Result<()> {
        match index.checked_sub(1).and_then(|before| chain.get(before)) {
            Some(before) => self.table.set(before, to.map_or(Link::End, Link::Next), Phase::Map),
            None => to.map_or(Ok(()), |first| self.set_start(node, chain, first, false)),
        }
    }

    /// Changes a FAT12 link that lies in two sectors, while the chain goes around it.
    fn switch_by_detour(
        &mut self,
        node: &mut Node<F>,
        new: &Chain,
        detour: &Stretch,
    ) -> Result<()> {
        self.table.link(detour.to.runs(), link_to(new, detour.end()))?;
        for (index, to) in [
            (detour.start, detour.to.first()),
            (detour.end(), new.get(detour.end())),
            (detour.start, new.get(detour.start)),
        ] {
            self.seal();
            self.switch(node, new, index, to)?;
        }
        self.free(false, detour.to.runs())
    }
}
