//! The units in memory: clean ones in LRU order, the open batch, and sealed batches that wait.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use lru::LruCache;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::flush::{Batch, Epoch, Pin};
use super::phase::{Dirty, Phase};
use super::{Request, Unit};
use crate::device::ByteOffset;

/// The bookkeeping bytes of each unit, in the maps and in the heap.
const OVERHEAD: u64 = 128;
const MIN_UNITS: usize = 8;

pub(super) struct Store {
    clean: LruCache<ByteOffset, Unit, FxBuildHasher>,
    pub open: FxHashMap<ByteOffset, Dirty>,
    /// The newest content of each unit in a sealed batch, and that batch.
    sealed: FxHashMap<ByteOffset, (Unit, Epoch)>,
    pub queue: VecDeque<Batch>,
    /// Buffers whose file data is on disk. Reusing one is cheaper than an allocation.
    spare: Vec<Unit>,
    /// The number of the open batch.
    pub epoch: Epoch,
    /// Every batch before this one is on disk.
    pub durable: Epoch,
    pub journaled: bool,
    /// Whether file data bypassed the cache since the last seal, and so needs a barrier.
    pub wrote_directly: bool,
    /// The ranges to zero after the open batch.
    pub discards: Vec<std::ops::Range<ByteOffset>>,
    /// The capacity and both counts of copies are in unit-sized buffers.
    pub capacity: usize,
    pub open_copies: usize,
    pub sealed_copies: usize,
    /// Units of the open batch that are not file data.
    pub open_metadata: usize,
    next_miss: ByteOffset,
    window: usize,
}

impl Store {
    pub fn new(capacity: u64, unit_size: usize) -> Self {
        Self {
            clean: LruCache::unbounded_with_hasher(FxBuildHasher),
            open: FxHashMap::default(),
            sealed: FxHashMap::default(),
            queue: VecDeque::new(),
            spare: Vec::new(),
            epoch: Epoch::default(),
            durable: Epoch::default(),
            journaled: false,
            wrote_directly: false,
            discards: Vec::new(),
            capacity: ((capacity / (unit_size as u64 + OVERHEAD)) as usize).max(MIN_UNITS),
            open_copies: 0,
            sealed_copies: 0,
            open_metadata: 0,
            next_miss: ByteOffset::MAX,
            window: 1,
        }
    }

    pub fn get(&mut self, unit: ByteOffset) -> Option<&Unit> {
        let pinned = self.open.get(&unit).map(Dirty::current);
        pinned
            .or_else(|| self.sealed.get(&unit).map(|(bytes, _)| bytes))
            .or_else(|| self.clean.get(&unit))
    }

    /// Whether the unit has content that the device may lack.
    pub fn is_pinned(&self, unit: ByteOffset) -> bool {
        self.open.contains_key(&unit) || self.sealed.contains_key(&unit)
    }

    pub fn holds(&self, unit: ByteOffset) -> bool {
        self.is_pinned(unit) || self.clean.contains(&unit)
    }

    pub fn keep_clean(&mut self, unit: ByteOffset, bytes: Unit) {
        self.clean.put(unit, bytes);
    }

    pub fn forget_clean(&mut self, unit: ByteOffset) {
        self.clean.pop(&unit);
    }

    /// Drops the oldest clean units until everything fits, and returns how many it dropped.
    pub fn evict(&mut self) -> u64 {
        let pinned = self.open_copies + self.sealed_copies;
        let space = self.capacity.saturating_sub(pinned).max(MIN_UNITS / 2);
        self.spare.truncate(space.saturating_sub(self.clean.len()));
        let excess = self.clean.len().saturating_sub(space);
        for _ in 0..excess {
            self.clean.pop_lru();
        }
        excess as u64
    }

    /// How many units to read for a miss: the window doubles while misses follow each other.
    pub fn read_ahead(&mut self, unit: ByteOffset, most: usize) -> usize {
        let most = most.min(self.capacity / 8).max(1);
        self.window = if unit == self.next_miss { (self.window * 2).min(most) } else { 1 };
        self.window
    }

    pub fn expect_miss_at(&mut self, unit: ByteOffset) {
        self.next_miss = unit;
    }

    /// The phase whose sweep carries `phase`. A journal makes all metadata one atomic step.
    pub fn step_of(&self, phase: Phase) -> Phase {
        match phase {
            Phase::Data => Phase::Data,
            _ if self.journaled => Phase::Link,
            Phase::Prepare => Phase::Data,
            later => later,
        }
    }

    /// Adds a whole unit to the open batch, unless that already has it.
    pub fn insert_new(&mut self, unit: ByteOffset, bytes: &[u8], phase: Phase) -> bool {
        if self.open.contains_key(&unit) {
            return false;
        }
        let content = self.buffer_with(bytes);
        self.make_dirty(unit, content, self.step_of(phase), true).is_data = phase == Phase::Data;
        true
    }

    fn buffer_with(&mut self, bytes: &[u8]) -> Unit {
        if let Some(mut buffer) = self.spare.pop()
            && let Some(target) = Arc::get_mut(&mut buffer).filter(|it| it.len() == bytes.len())
        {
            target.copy_from_slice(bytes);
            return buffer;
        }
        bytes.into()
    }

    pub fn make_dirty(
        &mut self,
        unit: ByteOffset,
        content: Unit,
        step: Phase,
        overwrites_all: bool,
    ) -> &mut Dirty {
        self.clean.pop(&unit);
        let dirty = Dirty::new(content, step, !overwrites_all && !self.journaled, self.open.len());
        self.open_copies += dirty.copies();
        self.open_metadata += usize::from(step != Phase::Data);
        self.open.entry(unit).insert_entry(dirty).into_mut()
    }

    pub fn apply(&mut self, unit: ByteOffset, step: Phase, change: impl FnMut(&mut [u8])) {
        if let Some(dirty) = self.open.get_mut(&unit) {
            let before = dirty.copies();
            dirty.apply(step, change);
            self.open_copies += dirty.copies() - before;
        }
    }

    /// Closes the open batch and returns its number.
    pub fn seal(&mut self) -> Epoch {
        let epoch = self.epoch;
        self.epoch = epoch.next();
        let mut units: Vec<_> = std::mem::take(&mut self.open).into_iter().collect();
        units.sort_unstable_by_key(|(_, dirty)| dirty.arrival);
        let mut phases = BTreeMap::<Phase, Vec<Request>>::new();
        if std::mem::take(&mut self.wrote_directly) {
            phases.insert(Phase::Data, Vec::new());
        }
        let pins =
            units.iter().map(|(at, dirty)| Pin { at: *at, is_data: dirty.is_data }).collect();
        for (at, dirty) in units {
            self.sealed.insert(at, (Arc::clone(dirty.current()), epoch));
            for (phase, bytes) in dirty.into_images() {
                phases.entry(phase).or_default().push(Request { at, bytes });
            }
        }
        let copies = phases.values().map(Vec::len).sum();
        self.sealed_copies += copies;
        self.open_copies = 0;
        self.open_metadata = 0;
        let discards = std::mem::take(&mut self.discards);
        self.queue.push_back(Batch { epoch, phases, pins, copies, discards });
        epoch
    }

    /// Records that the oldest batch is on disk, which makes its units clean. File data is evicted,
    /// since the kernel has its own copy. Returns the number of evicted units.
    pub fn retire(&mut self, batch: &Batch) -> u64 {
        let spares = self.spare.len();
        for Pin { at, is_data } in &batch.pins {
            if self.sealed.get(at).is_some_and(|(_, newest)| *newest == batch.epoch)
                && let Some((bytes, _)) = self.sealed.remove(at)
                && !self.open.contains_key(at)
            {
                if *is_data { self.spare.push(bytes) } else { self.keep_clean(*at, bytes) }
            }
        }
        self.sealed_copies -= batch.copies;
        self.durable = batch.epoch.next();
        (self.spare.len() - spares) as u64
    }
}
