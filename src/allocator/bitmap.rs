//! `alloc=bitmap`: one bit for each free cluster, scanned a word at a time from the goal.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Allocator, Cluster, Run, bits};

/// Clusters in one chunk. A chunk with none free is dropped, so a scan skips it.
const CHUNK: u64 = 8192;
/// The number of runs to examine before taking the longest of them.
const MAX_RUNS_EXAMINED: usize = 1024;

#[derive(Default)]
pub struct Bitmap {
    chunks: BTreeMap<u64, Chunk>,
}

struct Chunk {
    /// Absent while every cluster is free, so that a huge empty volume costs little memory.
    bits: Option<Box<[u8]>>,
    free: u64,
}

static ALL_FREE: [u8; CHUNK as usize / 8] = [0xff; CHUNK as usize / 8];

impl Chunk {
    fn bits(&self) -> &[u8] {
        self.bits.as_deref().unwrap_or(&ALL_FREE)
    }
}

/// Splits a run into chunk numbers and bit ranges.
fn parts(run: Run) -> impl Iterator<Item = (u64, Range<u64>)> {
    let start = run.start.0;
    let end = run.end().0;
    (start / CHUNK..end.div_ceil(CHUNK))
        .map(move |chunk| {
            (chunk, start.saturating_sub(chunk * CHUNK)..(end - chunk * CHUNK).min(CHUNK))
        })
        .filter(|(_, range)| !range.is_empty())
}

impl Bitmap {
    fn next_free(&self, from: Cluster) -> Option<Cluster> {
        self.chunks.range(from.0 / CHUNK..).find_map(|(number, chunk)| {
            let base = number * CHUNK;
            bits::find(chunk.bits(), from.0.saturating_sub(base)..CHUNK, true)
                .map(|bit| Cluster(base + bit))
        })
    }

    /// Free runs from `from` upward, each cut at `most` clusters.
    fn scan(&self, mut from: Cluster, most: u64) -> impl Iterator<Item = Run> {
        std::iter::from_fn(move || {
            let start = self.next_free(from)?;
            let run = Run::new(start, self.free_from(start, most));
            from = run.end();
            Some(run)
        })
    }
}

impl Allocator for Bitmap {
    fn insert(&mut self, run: Run) {
        for (number, range) in parts(run) {
            let chunk = self.chunks.entry(number).or_insert(Chunk { bits: None, free: 0 });
            chunk.free += range.end - range.start;
            if chunk.free == CHUNK {
                chunk.bits = None;
            } else {
                let none_free = || vec![0; ALL_FREE.len()].into();
                bits::fill(chunk.bits.get_or_insert_with(none_free), range, true);
            }
        }
    }

    fn remove(&mut self, run: Run) {
        for (number, range) in parts(run) {
            let Some(chunk) = self.chunks.get_mut(&number) else { continue };
            chunk.free -= range.end - range.start;
            bits::fill(chunk.bits.get_or_insert_with(|| ALL_FREE.into()), range, false);
            if chunk.free == 0 {
                self.chunks.remove(&number);
            }
        }
    }

    fn free_from(&self, start: Cluster, most: u64) -> u64 {
        let mut len = 0;
        for (number, range) in parts(Run::new(start, most)) {
            let Some(chunk) = self.chunks.get(&number) else { break };
            let used = bits::find(chunk.bits(), range.clone(), false);
            len += used.unwrap_or(range.end) - range.start;
            if used.is_some() {
                break;
            }
        }
        len
    }

    fn holds_any(&self, run: Run) -> bool {
        parts(run).any(|(number, range)| {
            self.chunks
                .get(&number)
                .is_some_and(|chunk| bits::find(chunk.bits(), range, true).is_some())
        })
    }

    fn choose(&self, goal: Cluster, want: u64) -> Option<Run> {
        let wrapped = self.scan(Cluster(0), want).take_while(|run| run.start < goal);
        let mut longest: Option<Run> = None;
        for run in self.scan(goal, want).chain(wrapped).take(MAX_RUNS_EXAMINED) {
            if run.len == want {
                return Some(run);
            }
            longest = longest.filter(|best| best.len >= run.len).or(Some(run));
        }
        longest
    }

    fn runs(&self) -> Vec<Run> {
        self.scan(Cluster(0), u64::MAX / 2).collect()
    }
}
