//! Sets of clusters, as lists of runs that are in order and do not touch.

use super::Run;

/// The set of clusters that `runs` cover. They may be unsorted and may overlap.
pub fn union(runs: impl IntoIterator<Item = Run>) -> Vec<Run> {
    let mut runs = runs.into_iter().collect::<Vec<_>>();
    let mut set = Vec::<Run>::new();
    runs.sort_unstable();
    for run in runs {
        let start = set.last().map_or(run.start, |last| last.end().max(run.start));
        Run::between(start, run.end()).append_to(&mut set);
    }
    set
}

/// The parts of `all` that none of `runs` covers.
pub fn complement(all: Run, runs: impl IntoIterator<Item = Run>) -> Vec<Run> {
    let mut gaps = Vec::new();
    let mut at = all.start;
    for run in within(&union(runs), all) {
        Run::between(at, run.start).append_to(&mut gaps);
        at = run.end();
    }
    Run::between(at, all.end()).append_to(&mut gaps);
    gaps
}

/// The parts of `set` that lie in `run`.
pub fn within(set: &[Run], run: Run) -> impl Iterator<Item = Run> + use<'_> {
    let first = set.partition_point(|part| part.end() <= run.start);
    set[first..].iter().map_while(move |part| part.overlap(run))
}

pub fn touches(set: &[Run], run: Run) -> bool {
    within(set, run).next().is_some()
}

/// The parts of `set` that are not in `other`.
pub fn difference(set: &[Run], other: &[Run]) -> Vec<Run> {
    set.iter().flat_map(|run| complement(*run, within(other, *run))).collect()
}

pub fn total(set: &[Run]) -> u64 {
    set.iter().map(|run| run.len).sum()
}
