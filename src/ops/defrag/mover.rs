//! Moves nodes about, and keeps track of who is where.
//!
//! Clusters that a move frees count as free only after the next [`Mover::sync`], by when the move
//! is on disk. So nothing is overwritten that a power cut could bring back into use.

use std::collections::{BTreeMap, BTreeSet};

use super::gaps::{Gaps, Span, len, overlap};
use crate::driver::Driver;
use crate::error::{Errno, Result};

use crate::ops::Job;
use crate::ops::layout_map::{LayoutMap, Slot};

/// One call copies no more than this, so that a request to stop is soon heard.
const STEP_BYTES: u64 = 16 << 20;

/// An index into the chart's tenants.
pub type TenantId = usize;

/// Slots to move, and where to.
type Move = (Span, Slot);

pub struct Mover<'a> {
    driver: &'a Driver,
    job: &'a Job<'a>,
    pub chart: LayoutMap<'a>,
    pub gaps: Gaps,
    /// By first slot: the end, and whose they are.
    owners: BTreeMap<Slot, (Slot, TenantId)>,
    /// Those in more than one run, with their lengths.
    pub fragmented: BTreeSet<(u64, TenantId)>,
    /// An extent tree grows and shrinks as its file moves, so it has no fixed place among the data.
    index_floats: bool,
    touched: BTreeSet<TenantId>,
    /// Those moved since the last sync.
    unsynced: BTreeSet<TenantId>,
    /// How many clusters have been copied.
    pub moved: u64,
}

impl<'a> Mover<'a> {
    pub fn new(driver: &'a Driver, chart: LayoutMap<'a>, job: &'a Job<'a>) -> Result<Self> {
        let mut mover = Self {
            driver,
            job,
            gaps: Gaps::new(chart.free.iter().map(|run| chart.walls.span(*run))),
            chart,
            owners: BTreeMap::new(),
            fragmented: BTreeSet::new(),
            index_floats: driver.data_area()?.index_floats,
            touched: BTreeSet::new(),
            unsynced: BTreeSet::new(),
            moved: 0,
        };
        (0..mover.chart.tenants.len()).for_each(|tenant| mover.register(tenant));
        Ok(mover)
    }

    fn spans(&self, tenant: TenantId, with_index: bool) -> Vec<Span> {
        let pieces = self.chart.tenants[tenant].pieces.iter();
        let pieces = pieces.filter(|piece| with_index || !piece.is_index);
        pieces.map(|piece| self.chart.walls.span(piece.run)).filter(|s| !s.is_empty()).collect()
    }

    /// What is to lie in one run, in order.
    fn body(&self, tenant: TenantId) -> Vec<Span> {
        self.spans(tenant, !self.index_floats)
    }

    pub fn length(&self, tenant: TenantId) -> u64 {
        self.body(tenant).iter().map(len).sum()
    }

    /// A stray index block is no reason to move a file, but we leave none of our own making.
    pub fn is_fragmented(&self, tenant: TenantId) -> bool {
        self.chart.is_fragmented(&self.chart.tenants[tenant])
            || self.touched.contains(&tenant)
                && self.body(tenant).windows(2).any(|pair| pair[0].end != pair[1].start)
    }

    fn register(&mut self, tenant: TenantId) {
        for span in self.spans(tenant, true) {
            self.gaps.remove(&span);
            self.owners.insert(span.start, (span.end, tenant));
        }
        if self.is_fragmented(tenant) {
            self.fragmented.insert((self.length(tenant), tenant));
        }
    }

    /// Who has slots within `span`, from the last to the first, and where each piece ends.
    pub fn occupants(&self, span: Span) -> impl Iterator<Item = (Slot, TenantId)> {
        let before_end = self.owners.range(..span.end).rev().map(|(_, owner)| *owner);
        before_end.take_while(move |(end, _)| *end > span.start)
    }

    pub fn sync(&mut self) -> Result<()> {
        if self.unsynced.is_empty() {
            return Ok(());
        }
        self.chart.free = self.driver.free_runs()?;
        self.gaps = Gaps::new(self.chart.free.iter().map(|run| self.chart.walls.span(*run)));
        // A commit may rebuild the extent tree of a file that has moved.
        std::mem::take(&mut self.unsynced).into_iter().try_for_each(|tenant| self.refresh(tenant))
    }

    /// Asks the format where the tenant is now.
    fn refresh(&mut self, tenant: TenantId) -> Result<()> {
        let pieces = self.driver.layout(self.chart.tenants[tenant].node.id)?;
        self.fragmented.remove(&(self.length(tenant), tenant));
        for span in self.spans(tenant, true) {
            if self.owners.get(&span.start).is_some_and(|(_, owner)| *owner == tenant) {
                self.owners.remove(&span.start);
            }
        }
        self.chart.tenants[tenant].pieces = pieces;
        self.register(tenant);
        Ok(())
    }

    fn step_clusters(&self) -> u64 {
        STEP_BYTES / u64::from(self.driver.capabilities().cluster_size)
    }

    /// Makes the first of `moves`, as many as one step allows. The format may need free clusters
    /// of its own for that, so if it runs out, fewer are tried.
    fn step(&mut self, tenant: TenantId, moves: &[Move]) -> Result<()> {
        self.job.proceed()?;
        let mut allowed =
            moves.iter().map(|(from, _)| len(from)).sum::<u64>().min(self.step_clusters());
        loop {
            let before = self.chart.tenants[tenant].pieces.clone();
            match self.relocate(tenant, moves, allowed) {
                Err(error)
                    if error.is(Errno::NOSPC) && self.chart.tenants[tenant].pieces != before =>
                {
                    return Ok(());
                }
                Err(error) if error.is(Errno::NOSPC) && allowed > 1 => allowed /= 2,
                outcome => return outcome,
            }
        }
    }

    fn relocate(&mut self, tenant: TenantId, moves: &[Move], allowed: u64) -> Result<()> {
        let walls = &self.chart.walls;
        let (mut runs, mut count) = (Vec::new(), 0);
        for (from, to) in moves {
            let mut source = from.start;
            for target in walls.clusters(*to..to + len(from).min(allowed - count)) {
                runs.extend(
                    walls.clusters(source..source + target.len).map(|run| (run, target.start)),
                );
                source += target.len;
                count += target.len;
            }
        }
        let id = self.chart.tenants[tenant].node.id;
        self.unsynced.insert(tenant);
        self.touched.insert(tenant);
        let outcome = self.driver.relocate(id, &runs);
        self.refresh(tenant)?;
        outcome.map(|()| {
            self.moved += count;
            self.job.progress.advance(count);
        })
    }

    /// The moves that would put the tenant at `at`.
    fn misplaced(&self, tenant: TenantId, mut at: Slot) -> Vec<Move> {
        let aim = |span: Span| {
            at += len(&span);
            (span.clone(), at - len(&span))
        };
        self.body(tenant).into_iter().map(aim).filter(|(span, to)| span.start != *to).collect()
    }

    /// The slots that the tenant lacks to be at `at`.
    fn wanted(&self, tenant: TenantId, at: Slot) -> Vec<Span> {
        self.misplaced(tenant, at).iter().map(|(from, to)| *to..to + len(from)).collect()
    }

    /// Moves what can go to its place now.
    fn fill(&mut self, tenant: TenantId, at: Slot) -> Result<()> {
        loop {
            let wanted = self.misplaced(tenant, at);
            let mut ready = Vec::new();
            for (from, to) in &wanted {
                for gap in self.gaps.within(&(*to..to + len(from))) {
                    let start = from.start + (gap.start - to);
                    ready.push((start..start + len(&gap), gap.start));
                }
            }
            if ready.is_empty() {
                return Ok(());
            }
            self.step(tenant, &ready)?;
        }
    }

    /// Moves the tenant to the smallest gap that takes all of it, if there is one. A gap with no
    /// wall in the way is preferred.
    pub fn fit(&mut self, tenant: TenantId) -> Result<bool> {
        const CANDIDATES: usize = 64;
        let (length, walls) = (self.length(tenant), &self.chart.walls);
        let mut rooms =
            self.gaps.fitting(length).take(CANDIDATES).flat_map(|gap| walls.clusters(gap));
        let unbroken = rooms.find(|room| room.len >= length).map(|room| walls.slot(room.start));
        drop(rooms);
        let at = unbroken.or_else(|| self.gaps.fitting(length).next().map(|gap| gap.start));
        match at.map(|at| self.fill(tenant, at)) {
            // The format has used the gap since it was listed.
            Some(Err(error)) if error.is(Errno::NOSPC) => Ok(false),
            Some(filled) => filled.map(|()| true),
            None => Ok(false),
        }
    }

    /// Puts the tenant at `at`, whatever is in the way. One free cluster is enough to do so, but
    /// each round moves only as much as is free. ENOSPC if it gets nowhere.
    pub fn place(&mut self, tenant: TenantId, at: Slot) -> Result<()> {
        // Index blocks that the format adds can take a wanted slot, which wastes a round.
        const IDLE_ROUNDS: u32 = 8;
        let (mut least, mut idle) = (u64::MAX, 0);
        loop {
            let (wanted, is_blocked) = match self.fill(tenant, at) {
                Err(error) if error.is(Errno::NOSPC) => (self.wanted(tenant, at), true),
                filled => filled.map(|()| (self.wanted(tenant, at), false))?,
            };
            let missing = wanted.iter().map(len).sum();
            (least, idle) = if missing < least { (missing, 0) } else { (least, idle + 1) };
            if missing == 0 {
                return Ok(());
            } else if idle > IDLE_ROUNDS {
                return Err(Errno::NOSPC.into());
            }
            match if is_blocked { Ok(()) } else { self.clear(tenant, &wanted) } {
                Err(error) if !error.is(Errno::NOSPC) => return Err(error),
                _ => self.sync()?,
            };
        }
    }

    /// Frees as much of `wanted` as the gaps allow. None of it is free, so all are out of the way.
    fn clear(&mut self, tenant: TenantId, wanted: &[Span]) -> Result<()> {
        // Cutting a file into many extents takes blocks for its tree.
        let keep = if self.index_floats { self.gaps.total() / 4 } else { 0 };
        let (mut seen, mut others) = (BTreeSet::new(), Vec::new());
        for span in wanted {
            let here: Vec<_> = self.occupants(span.clone()).map(|(_, other)| other).collect();
            others.extend(here.into_iter().rev().filter(|other| seen.insert(*other)));
        }
        for other in others {
            if other != tenant && !in_way(&self.body(other), wanted).is_empty() {
                self.fit(other)?;
            }
            self.evict(other, wanted, keep)?;
        }
        Ok(())
    }

    /// Moves the tenant's clusters out of `wanted`. ENOSPC once only `keep` slots are free.
    fn evict(&mut self, tenant: TenantId, wanted: &[Span], keep: u64) -> Result<()> {
        loop {
            let mut parts = in_way(&self.spans(tenant, true), wanted);
            parts.sort_unstable_by_key(|part| part.start);
            let mut budget = self.step_clusters().min(self.gaps.total().saturating_sub(keep));
            let mut moves = Vec::new();
            for mut part in parts.iter().cloned() {
                while len(&part).min(budget) > 0
                    && let Some(gap) = self.gaps.take_last(len(&part).min(budget))
                {
                    moves.push((part.start..part.start + len(&gap), gap.start));
                    part.start += len(&gap);
                    budget -= len(&gap);
                }
            }
            if moves.is_empty() {
                return if parts.is_empty() { Ok(()) } else { Err(Errno::NOSPC.into()) };
            }
            self.step(tenant, &moves)?;
        }
    }
}

/// The parts of `spans` that lie in `wanted`, which is in order.
fn in_way(spans: &[Span], wanted: &[Span]) -> Vec<Span> {
    let parts = |span: &Span| -> Vec<Span> {
        let from = wanted.partition_point(|want| want.end <= span.start);
        wanted[from..].iter().map_while(|want| overlap(want, span)).collect()
    };
    spans.iter().flat_map(parts).collect()
}
