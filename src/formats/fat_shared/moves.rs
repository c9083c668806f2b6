//! Planning the move of parts of a chain, and copying their clusters.

use super::chain::{Chain, Link};
use super::codec::Layout;
use crate::allocator::{Cluster, Run};
use crate::cache::Cache;
use crate::error::{Errno, Result};
use crate::fs::FileOffset;

/// Neighbouring positions in a chain, from `start` on, and where their clusters are to go.
pub struct Stretch {
    pub start: u64,
    pub to: Chain,
}

impl Stretch {
    pub fn end(&self) -> u64 {
        self.start + self.to.len()
    }
}

/// Orders `moves` along `chain`, and joins those that follow each other.
pub fn stretches(chain: &Chain, moves: &[(Run, Cluster)]) -> Result<Vec<Stretch>> {
    let mut before = 0;
    let mut runs: Vec<(Run, u64)> = Vec::new();
    for run in chain.runs() {
        runs.push((run, before));
        before += run.len;
    }
    runs.sort_unstable();
    let mut placed = Vec::new();
    for (from, to) in moves.iter().filter(|(from, _)| from.len > 0) {
        let holder = runs[..runs.partition_point(|(run, _)| run.start <= from.start)].last();
        let holder = holder.filter(|(run, _)| run.overlap(*from) == Some(*from));
        let (run, before) = holder.ok_or(Errno::INVAL)?;
        placed.push((before + (from.start - run.start), Run::new(*to, from.len)));
    }
    placed.sort_unstable();
    let mut stretches: Vec<Stretch> = Vec::new();
    for (start, to) in placed {
        match stretches.last_mut() {
            Some(last) if last.end() > start => return Err(Errno::INVAL.into()),
            Some(last) if last.end() == start => last.to.push(to),
            _ => stretches.push(Stretch { start, to: [to].into_iter().collect() }),
        }
    }
    Ok(stretches)
}

pub fn link_to(chain: &Chain, index: u64) -> Link {
    chain.get(index).map_or(Link::End, Link::Next)
}

/// The chain that `old` becomes when the stretches have moved.
pub fn apply(old: &Chain, stretches: &[Stretch]) -> Chain {
    let mut new = Chain::default();
    for stretch in stretches {
        old.slice(new.len()..stretch.start).chain(stretch.to.runs()).for_each(|run| new.push(run));
    }
    old.slice(new.len()..old.len()).for_each(|run| new.push(run));
    new
}

/// Fills `new` with the clusters of `old` from position `start` on.
pub fn copy(cache: &Cache, heap: &impl Layout, old: &Chain, start: u64, new: &Chain) -> Result<()> {
    let size = heap.cluster_size();
    let bytes = FileOffset(start * size)..FileOffset((start + new.len()) * size);
    for (from, part) in old.extents(heap, bytes.clone()) {
        let start = FileOffset(part.start - bytes.start);
        for (to, piece) in new.extents(heap, start..FileOffset(part.end - bytes.start)) {
            cache.copy_data(from + (piece.start - start), to, piece.end - piece.start)?;
        }
    }
    Ok(())
}
