//! The free space of one volume. Both allocation policies share this code.
//!
//! - The record is read a zone at a time, so mounting costs nothing.
//! - A growing file gets a window after its end, so that neighbours do not interleave. Windows
//!   exist in memory only, and give way when space runs out.
//! - A freed cluster is not reused until its removal is on disk.

use std::collections::VecDeque;
use std::num::NonZeroUsize;

use lru::LruCache;

use super::bitmap::Bitmap;
use super::freelist::FreeList;
use super::{Allocator, Cluster, Policy, Run};
use crate::cache::Epoch;
use crate::error::{Errno, Error, Result};

const MAX_WINDOWS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// The least and greatest length of a window, in clusters. Between them, it is as long as its file.
const WINDOW: (u64, u64) = (8, 16384);
/// The number of further zones to load in search of a long run before taking a short one.
const EXTRA_ZONES: usize = 4;

/// The format's own record of free clusters.
pub trait Record {
    /// The free runs within `zone`.
    fn free_runs(&self, zone: Run) -> Result<Vec<Run>>;
}

/// The file that a window is reserved for, as any number that is unique to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Owner(pub u64);

#[derive(Clone, Copy, Debug)]
pub struct AllocRequest {
    pub goal: Cluster,
    pub len: u64,
    /// If the goal is the end of a growing file: that file, and how many clusters it has.
    pub growing: Option<(Owner, u64)>,
}

pub struct Space {
    index: Box<dyn Allocator>,
    all: Run,
    zone_len: u64,
    loaded: Vec<bool>,
    unloaded: usize,
    windows: LruCache<Owner, Run>,
    /// Clusters that are freed in memory but not yet on disk. `unstamped` holds the same runs for
    /// the open batch, and `stamped` for earlier batches.
    pending: FreeList,
    pending_len: u64,
    unstamped: Vec<Run>,
    stamped: VecDeque<(Epoch, Vec<Run>)>,
}

impl Space {
    /// Zones are `zone_len` clusters each, from the start of `all`.
    pub fn new(policy: Policy, all: Run, zone_len: u64) -> Self {
        let zones = all.len.div_ceil(zone_len) as usize;
        Self {
            index: match policy {
                Policy::Bitmap => Box::<Bitmap>::default(),
                Policy::FreeList => Box::<FreeList>::default(),
            },
            all,
            zone_len,
            loaded: vec![false; zones],
            unloaded: zones,
            windows: LruCache::new(MAX_WINDOWS),
            pending: FreeList::default(),
            pending_len: 0,
            unstamped: Vec::new(),
            stamped: VecDeque::new(),
        }
    }

    fn zone_of(&self, cluster: Cluster) -> usize {
        ((cluster - self.all.start) / self.zone_len) as usize
    }

    fn load_zone(&mut self, zone: usize, record: &dyn Record) -> Result<()> {
        if !self.loaded[zone] {
            let rest = self.all.split(zone as u64 * self.zone_len).1;
            for run in record.free_runs(rest.split(self.zone_len).0)? {
                self.index.insert(run);
            }
            self.loaded[zone] = true;
            self.unloaded -= 1;
        }
        Ok(())
    }

    fn load(&mut self, run: Run, record: &dyn Record) -> Result<()> {
        let Some(run) = run.overlap(self.all) else { return Ok(()) };
        (self.zone_of(run.start)..=self.zone_of(run.start + (run.len - 1)))
            .try_for_each(|zone| self.load_zone(zone, record))
    }

    /// Loads the next zone after `goal` that is not loaded, if there is one.
    fn load_more(&mut self, goal: Cluster, record: &dyn Record) -> Result<bool> {
        if self.unloaded == 0 {
            return Ok(false);
        }
        let first = self.zone_of(goal);
        let next = (first..self.loaded.len()).chain(0..first).find(|zone| !self.loaded[*zone]);
        next.map_or(Ok(false), |zone| self.load_zone(zone, record).map(|()| true))
    }

    /// Takes between one cluster and `request.len`, or fails with ENOSPC. The caller marks them in
    /// the record, or hands them to [`Space::give_back`].
    pub fn allocate(&mut self, request: AllocRequest, record: &dyn Record) -> Result<Run> {
        let goal = if self.all.contains(request.goal) { request.goal } else { self.all.start };
        let mut spare = 0;
        let mut found = None;
        if let Some((owner, has)) = request.growing {
            spare = has.clamp(WINDOW.0, WINDOW.1);
            found = self.windows.pop(&owner);
            if let Some(stale) = found.take_if(|window| window.start != goal) {
                self.index.insert(stale);
            }
        }
        let found = match found {
            Some(window) => window,
            None => self.search(goal, request.len, spare, record)?,
        };
        let (taken, window) = found.split(request.len);
        if let Some((owner, _)) = request.growing.filter(|_| window.len > 0)
            && let Some((_, oldest)) = self.windows.push(owner, window)
        {
            self.index.insert(oldest);
        }
        Ok(taken)
    }

    fn search(&mut self, goal: Cluster, len: u64, spare: u64, record: &dyn Record) -> Result<Run> {
        self.load(Run::new(goal, 1), record)?;
        let in_place = if spare > 0 { self.index.free_from(goal, len + spare) } else { 0 };
        let mut found = Some(Run::new(goal, in_place)).filter(|run| run.len > 0);
        let mut zones_read = 0;
        while found.is_none() {
            let best = self.index.choose(goal, len + spare);
            let is_good_enough =
                best.is_some_and(|run| run.len >= len || zones_read >= EXTRA_ZONES);
            if !is_good_enough && self.load_more(goal, record)? {
                zones_read += 1;
            } else if best.is_none_or(|run| run.len < len) && !self.windows.is_empty() {
                self.close_windows();
            } else {
                found = Some(best.ok_or(Errno::NOSPC)?);
            }
        }
        let found = found.ok_or(Errno::NOSPC)?;
        self.index.remove(found);
        Ok(found)
    }

    fn close_windows(&mut self) {
        while let Some((_, window)) = self.windows.pop_lru() {
            self.index.insert(window);
        }
    }

    /// Ends the window of a file that has stopped growing.
    pub fn close_window(&mut self, owner: Owner) {
        if let Some(window) = self.windows.pop(&owner) {
            self.index.insert(window);
        }
    }

    /// Takes exactly `run`, or fails with ENOSPC.
    pub fn claim(&mut self, run: Run, record: &dyn Record) -> Result<()> {
        self.load(run, record)?;
        self.close_windows();
        if self.index.free_from(run.start, run.len) < run.len {
            return Err(Errno::NOSPC.into());
        }
        self.index.remove(run);
        Ok(())
    }

    /// Returns clusters that were taken but never marked in the record.
    pub fn give_back(&mut self, run: Run) {
        self.index.insert(run);
    }

    /// Keeps `run` from being allocated until its removal is on disk. Call this before marking it
    /// as free in the record.
    pub fn free(&mut self, run: Run, record: &dyn Record) -> Result<()> {
        let fault =
            |what| Error::damage(format_args!("{} clusters from {}", run.len, run.start), what);
        if run.overlap(self.all) != Some(run) {
            return Err(fault("a file uses them, but they lie outside the volume"));
        }
        self.load(run, record)?;
        let in_window = self.windows.iter().any(|(_, window)| window.overlap(run).is_some());
        if in_window || self.index.holds_any(run) || self.pending.holds_any(run) {
            return Err(fault("a file uses them, but they are marked as free"));
        }
        self.pending.insert(run);
        self.pending_len += run.len;
        run.append_to(&mut self.unstamped);
        Ok(())
    }

    /// The runs freed since the last [`Space::stamp`].
    pub fn newly_freed(&self) -> &[Run] {
        &self.unstamped
    }

    /// Records that the frees so far will be on disk when batch `epoch` is.
    pub fn stamp(&mut self, epoch: Epoch) {
        if !self.unstamped.is_empty() {
            self.stamped.push_back((epoch, std::mem::take(&mut self.unstamped)));
        }
    }

    /// Makes available the clusters that were freed in batches before `durable`.
    pub fn reclaim(&mut self, durable: Epoch) {
        while self.stamped.front().is_some_and(|(epoch, _)| *epoch < durable) {
            for run in self.stamped.pop_front().into_iter().flat_map(|(_, runs)| runs) {
                self.pending.remove(run);
                self.pending_len -= run.len;
                self.index.insert(run);
            }
        }
    }

    pub fn pending_len(&self) -> u64 {
        self.pending_len
    }

    /// Whether a flush would make more clusters available.
    pub fn has_pending_frees(&self) -> bool {
        !self.unstamped.is_empty() || !self.stamped.is_empty()
    }

    /// Every run that the allocator would hand out now, in order. This reads the whole record.
    pub fn listed(&mut self, record: &dyn Record) -> Result<Vec<Run>> {
        self.load(self.all, record)?;
        self.close_windows();
        Ok(self.index.runs())
    }
}
