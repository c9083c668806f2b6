//! Moves files, and tracks which file owns each cluster.
//!
//! Clusters that a move frees count as free only after the next [`Mover::sync`], by when the move
//! is on disk. So nothing is overwritten that a power cut could bring back into use.

use std::collections::{BTreeMap, BTreeSet};

use super::gaps::{Gaps, Span, len, overlap};
use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::files::Job;
use crate::tasks::layout_map::{LayoutMap, Ordinal};

/// One call copies no more than this, so that a request to stop is noticed soon.
const STEP_BYTES: u64 = 16 << 20;

/// An index into the layout's owners.
pub type FileIndex = usize;

/// Clusters to move, and where to.
type Move = (Span, Ordinal);

pub struct Mover<'a> {
    driver: &'a Driver,
    job: &'a Job<'a>,
    pub layout: LayoutMap<'a>,
    pub gaps: Gaps,
    /// Maps each extent's start to its end and its file.
    owners: BTreeMap<Ordinal, (Ordinal, FileIndex)>,
    /// The files in more than one run, with their lengths.
    pub fragmented: BTreeSet<(u64, FileIndex)>,
    /// An extent tree grows and shrinks as its file moves, so it has no fixed place among the data.
    index_floats: bool,
    /// The files that have moved at all.
    touched: BTreeSet<FileIndex>,
    /// The files that moved since the last sync.
    unsynced: BTreeSet<FileIndex>,
    /// How many clusters have been copied.
    pub moved: u64,
}

impl<'a> Mover<'a> {
    pub fn new(driver: &'a Driver, layout: LayoutMap<'a>, job: &'a Job<'a>) -> Result<Self> {
        let mut mover = Self {
            driver,
            job,
            gaps: Gaps::new(layout.free.iter().map(|run| layout.numbering.span(*run))),
            layout,
            owners: BTreeMap::new(),
            fragmented: BTreeSet::new(),
            index_floats: driver.data_area()?.index_floats,
            touched: BTreeSet::new(),
            unsynced: BTreeSet::new(),
            moved: 0,
        };
        (0..mover.layout.owners.len()).for_each(|file| mover.register(file));
        Ok(mover)
    }

    fn spans(&self, file: FileIndex, with_index: bool) -> Vec<Span> {
        let pieces = self.layout.owners[file].pieces.iter();
        let pieces = pieces.filter(|piece| with_index || !piece.is_index);
        pieces
            .map(|piece| self.layout.numbering.span(piece.run))
            .filter(|s| !s.is_empty())
            .collect()
    }

    /// The file's clusters that should form one run, in order.
    fn body(&self, file: FileIndex) -> Vec<Span> {
        self.spans(file, !self.index_floats)
    }

    pub fn length(&self, file: FileIndex) -> u64 {
        self.body(file).iter().map(len).sum()
    }

    /// An index block that lies apart counts only in a file that this run has moved.
    pub fn is_fragmented(&self, file: FileIndex) -> bool {
        self.layout.is_fragmented(&self.layout.owners[file])
            || self.touched.contains(&file)
                && self.body(file).windows(2).any(|pair| pair[0].end != pair[1].start)
    }

    fn register(&mut self, file: FileIndex) {
        for span in self.spans(file, true) {
            self.gaps.remove(&span);
            self.owners.insert(span.start, (span.end, file));
        }
        if self.is_fragmented(file) {
            self.fragmented.insert((self.length(file), file));
        }
    }

    /// The end and the file of each extent within `span`, from the last to the first.
    pub fn occupants(&self, span: Span) -> impl Iterator<Item = (Ordinal, FileIndex)> {
        let before_end = self.owners.range(..span.end).rev().map(|(_, owner)| *owner);
        before_end.take_while(move |(end, _)| *end > span.start)
    }

    pub fn sync(&mut self) -> Result<()> {
        if self.unsynced.is_empty() {
            return Ok(());
        }
        self.layout.free = self.driver.free_runs()?;
        self.gaps = Gaps::new(self.layout.free.iter().map(|run| self.layout.numbering.span(*run)));
        // A commit may rebuild the extent tree of a file that has moved.
        std::mem::take(&mut self.unsynced).into_iter().try_for_each(|file| self.refresh(file))
    }

    /// Asks the format where the file is now.
    fn refresh(&mut self, file: FileIndex) -> Result<()> {
        let pieces = self.driver.layout(self.layout.owners[file].node.id)?;
        self.fragmented.remove(&(self.length(file), file));
        for span in self.spans(file, true) {
            if self.owners.get(&span.start).is_some_and(|(_, owner)| *owner == file) {
                self.owners.remove(&span.start);
            }
        }
        self.layout.owners[file].pieces = pieces;
        self.register(file);
        Ok(())
    }

    fn step_clusters(&self) -> u64 {
        STEP_BYTES / u64::from(self.driver.capabilities().cluster_size)
    }

    /// Makes the first of `moves`, as many as one step allows. The format may need free clusters
    /// of its own for that, so if it runs out, fewer are tried.
    fn step(&mut self, file: FileIndex, moves: &[Move]) -> Result<()> {
        self.job.proceed()?;
        let mut allowed =
            moves.iter().map(|(from, _)| len(from)).sum::<u64>().min(self.step_clusters());
        loop {
            let before = self.layout.owners[file].pieces.clone();
            match self.relocate(file, moves, allowed) {
                Err(error)
                    if error.is(Errno::NOSPC) && self.layout.owners[file].pieces != before =>
                {
                    return Ok(());
                }
                Err(error) if error.is(Errno::NOSPC) && allowed > 1 => allowed /= 2,
                outcome => return outcome,
            }
        }
    }

    fn relocate(&mut self, file: FileIndex, moves: &[Move], allowed: u64) -> Result<()> {
        let numbering = &self.layout.numbering;
        let mut runs = Vec::new();
        let mut count = 0;
        for (from, to) in moves {
            let mut source = from.start;
            for target in numbering.clusters(*to..to + len(from).min(allowed - count)) {
                runs.extend(
                    numbering.clusters(source..source + target.len).map(|run| (run, target.start)),
                );
                source += target.len;
                count += target.len;
            }
        }
        let id = self.layout.owners[file].node.id;
        self.unsynced.insert(file);
        self.touched.insert(file);
        let outcome = self.driver.relocate(id, &runs);
        self.refresh(file)?;
        outcome.map(|()| {
            self.moved += count;
            self.job.progress.advance(count);
        })
    }

    /// The moves that would put the file at `at`.
    fn misplaced(&self, file: FileIndex, mut at: Ordinal) -> Vec<Move> {
        let aim = |span: Span| {
            at += len(&span);
            (span.clone(), at - len(&span))
        };
        self.body(file).into_iter().map(aim).filter(|(span, to)| span.start != *to).collect()
    }

    /// The clusters that the file still needs in order to start at `at`.
    fn wanted(&self, file: FileIndex, at: Ordinal) -> Vec<Span> {
        self.misplaced(file, at).iter().map(|(from, to)| *to..to + len(from)).collect()
    }

    /// Moves those parts of the file whose destination is free.
    fn fill(&mut self, file: FileIndex, at: Ordinal) -> Result<()> {
        loop {
            let wanted = self.misplaced(file, at);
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
            self.step(file, &ready)?;
        }
    }

    /// Moves the file to the smallest gap that takes all of it, if there is one. A gap with no
    /// fixed cluster in it is preferred.
    pub fn fit(&mut self, file: FileIndex) -> Result<bool> {
        const CANDIDATES: usize = 64;
        let length = self.length(file);
        let numbering = &self.layout.numbering;
        let mut usable =
            self.gaps.fitting(length).take(CANDIDATES).flat_map(|gap| numbering.clusters(gap));
        let unbroken = usable.find(|run| run.len >= length).map(|run| numbering.ordinal(run.start));
        drop(usable);
        let at = unbroken.or_else(|| self.gaps.fitting(length).next().map(|gap| gap.start));
        match at.map(|at| self.fill(file, at)) {
            // The format has used the gap since it was listed.
            Some(Err(error)) if error.is(Errno::NOSPC) => Ok(false),
            Some(filled) => filled.map(|()| true),
            None => Ok(false),
        }
    }

    /// Puts the file at `at`, whatever is in the way. One free cluster is enough to do so, but
    /// each round moves only as much as is free. ENOSPC if it makes no progress.
    pub fn place(&mut self, file: FileIndex, at: Ordinal) -> Result<()> {
        // Index blocks that the format adds can take a wanted cluster, which wastes a round.
        const IDLE_ROUNDS: u32 = 8;
        let mut least = u64::MAX;
        let mut idle = 0;
        loop {
            let (wanted, is_blocked) = match self.fill(file, at) {
                Err(error) if error.is(Errno::NOSPC) => (self.wanted(file, at), true),
                filled => filled.map(|()| (self.wanted(file, at), false))?,
            };
            let missing = wanted.iter().map(len).sum();
            (least, idle) = if missing < least { (missing, 0) } else { (least, idle + 1) };
            if missing == 0 {
                return Ok(());
            } else if idle > IDLE_ROUNDS {
                return Err(Errno::NOSPC.into());
            }
            match if is_blocked { Ok(()) } else { self.clear(file, &wanted) } {
                Err(error) if !error.is(Errno::NOSPC) => return Err(error),
                _ => self.sync()?,
            };
        }
    }

    /// Frees as much of `wanted` as the gaps allow. None of `wanted` is free, so no gap lies in it.
    fn clear(&mut self, file: FileIndex, wanted: &[Span]) -> Result<()> {
        // Cutting a file into many extents takes blocks for its tree.
        let keep = if self.index_floats { self.gaps.total() / 4 } else { 0 };
        let mut seen = BTreeSet::new();
        let mut others = Vec::new();
        for span in wanted {
            let here: Vec<_> = self.occupants(span.clone()).map(|(_, other)| other).collect();
            others.extend(here.into_iter().rev().filter(|other| seen.insert(*other)));
        }
        for other in others {
            if other != file && !in_way(&self.body(other), wanted).is_empty() {
                self.fit(other)?;
            }
            self.evict(other, wanted, keep)?;
        }
        Ok(())
    }

    /// Moves the file's clusters out of `wanted`. ENOSPC once only `keep` clusters are free.
    fn evict(&mut self, file: FileIndex, wanted: &[Span], keep: u64) -> Result<()> {
        loop {
            let mut parts = in_way(&self.spans(file, true), wanted);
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
            self.step(file, &moves)?;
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
