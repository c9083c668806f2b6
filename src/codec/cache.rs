//! The process's one cache of decoded blocks, and the threads that decode ahead into it.
//!
//! Each volume or compressed file has a [`DecodedCache`], which is its own set of keys in the shared
//! store. The store's budget is the largest that an open volume has stated. No block is decoded
//! by two threads at once. One lock guards everything, and it is never held while decoding.
//!
//! Threads start with the first block that is decoded ahead, and end when they have been idle for
//! a moment or the last owner is dropped. A process must not fork while an image is open.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use lru::LruCache;
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::{FxBuildHasher, FxHashMap};

/// The budget while no open volume has stated one.
const DEFAULT_BUDGET: usize = 64 << 20;
/// Bytes that a block costs beyond its length.
const OVERHEAD: usize = 128;
/// The newest blocks stay however small the budget is, so that short reads share one decoding.
const ALWAYS_KEPT: usize = 4;
const AHEAD_PER_CORE: usize = 4 << 20;
const MAX_THREADS: usize = 16;
const IDLE_TIME: Duration = Duration::from_millis(500);

pub type Block = Arc<Vec<u8>>;

/// Any two numbers that identify a block to its owner, such as its position and its length.
pub type Key = (u64, u64);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Id {
    owner: u64,
    key: Key,
}

struct Job {
    len: usize,
    decode: Box<dyn FnOnce() -> Option<Vec<u8>> + Send>,
}

enum Pending {
    Queued(Job),
    Running,
}

struct Store {
    blocks: LruCache<Id, Block, FxBuildHasher>,
    bytes: usize,
    budget: usize,
    /// The budget that each owner has stated.
    budgets: FxHashMap<u64, usize>,
    next_owner: u64,
    owners: usize,
    pending: FxHashMap<Id, Pending>,
    /// The order of the queued jobs. A reader may have taken some of them since.
    queue: VecDeque<Id>,
    queued_bytes: usize,
    threads: usize,
    idle_threads: usize,
    handles: Vec<JoinHandle<()>>,
    /// A thread ends when this differs from its value at the thread's start.
    generation: u64,
}

struct Shared {
    store: Mutex<Store>,
    job_queued: Condvar,
    job_ended: Condvar,
    cores: usize,
}

static SHARED: LazyLock<Shared> = LazyLock::new(|| Shared {
    store: Mutex::new(Store {
        blocks: LruCache::unbounded_with_hasher(FxBuildHasher),
        bytes: 0,
        budget: DEFAULT_BUDGET,
        budgets: FxHashMap::default(),
        next_owner: 0,
        owners: 0,
        pending: FxHashMap::default(),
        queue: VecDeque::new(),
        queued_bytes: 0,
        threads: 0,
        idle_threads: 0,
        handles: Vec::new(),
        generation: 0,
    }),
    job_queued: Condvar::new(),
    job_ended: Condvar::new(),
    cores: thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS),
});

thread_local! {
    static IS_WORKER: Cell<bool> = const { Cell::new(false) };
}

fn weight(block: &Block) -> usize {
    OVERHEAD + block.capacity()
}

impl Store {
    fn insert(&mut self, id: Id, block: Block) {
        self.bytes += weight(&block);
        self.bytes -= self.blocks.put(id, block).as_ref().map_or(0, weight);
        while self.bytes > self.budget && self.blocks.len() > ALWAYS_KEPT {
            self.bytes -= self.blocks.pop_lru().map_or(0, |(_, old)| weight(&old));
        }
    }

    fn update_budget(&mut self) {
        self.budget = self.budgets.values().copied().max().unwrap_or(DEFAULT_BUDGET);
    }

    fn window(&self) -> usize {
        (self.budget / 4).min(AHEAD_PER_CORE * SHARED.cores)
    }

    /// Marks a block as being decoded, and returns its job if it had one.
    fn claim(&mut self, id: Id) -> Option<Job> {
        let Some(Pending::Queued(job)) = self.pending.insert(id, Pending::Running) else {
            return None;
        };
        self.queued_bytes -= OVERHEAD + job.len;
        Some(job)
    }

    fn next_job(&mut self) -> Option<(Id, Job)> {
        loop {
            let id = self.queue.pop_front()?;
            if matches!(self.pending.get(&id), Some(Pending::Queued(_))) {
                return self.claim(id).map(|job| (id, job));
            }
        }
    }
}

/// A block that this thread decodes. Dropping it wakes the waiting readers, even after a panic.
struct Claim {
    id: Id,
    block: Option<Block>,
}

impl Claim {
    fn finish(mut self, bytes: Vec<u8>) -> Block {
        self.block.insert(Arc::new(bytes)).clone()
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut store = SHARED.store.lock();
        store.pending.remove(&self.id);
        if let Some(block) = self.block.take() {
            store.insert(self.id, block);
        }
        drop(store);
        SHARED.job_ended.notify_all();
    }
}

fn work(generation: u64) {
    IS_WORKER.set(true);
    let mut store = SHARED.store.lock();
    while store.generation == generation {
        if let Some((id, job)) = store.next_job() {
            MutexGuard::unlocked(&mut store, || {
                let claim = Claim { id, block: None };
                if let Some(bytes) = (job.decode)() {
                    claim.finish(bytes);
                }
            });
            continue;
        }
        store.idle_threads += 1;
        let wait = SHARED.job_queued.wait_for(&mut store, IDLE_TIME);
        store.idle_threads -= 1;
        if wait.timed_out() && store.queue.is_empty() {
            break;
        }
    }
    store.threads -= 1;
}

/// Ends the threads, and waits for them. Later jobs start new ones.
fn stop_threads() {
    let mut store = SHARED.store.lock();
    store.generation += 1;
    let handles = std::mem::take(&mut store.handles);
    drop(store);
    SHARED.job_queued.notify_all();
    for handle in handles.into_iter().filter(|_| !IS_WORKER.get()) {
        // A job's panic has been printed, and its reader meets the same fault.
        let _ = handle.join();
    }
}

/// One owner's part of the cache. Dropping it frees its blocks and ends its jobs.
pub struct DecodedCache {
    owner: u64,
}

impl DecodedCache {
    /// For a volume, with the budget of its `cache=` option.
    pub fn new(budget: u64) -> Self {
        let cache = Self::without_budget();
        let mut store = SHARED.store.lock();
        store.budgets.insert(cache.owner, usize::try_from(budget).unwrap_or(usize::MAX));
        store.update_budget();
        drop(store);
        cache
    }

    /// For a layer, which shares the budget of the volumes in it.
    pub fn without_budget() -> Self {
        let mut store = SHARED.store.lock();
        store.owners += 1;
        store.next_owner += 1;
        Self { owner: store.next_owner }
    }

    fn id(&self, key: Key) -> Id {
        Id { owner: self.owner, key }
    }

    /// The block, from the cache, from the thread that is decoding it, or from `decode`.
    pub fn get<E>(
        &self,
        key: Key,
        decode: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Block, E> {
        let id = self.id(key);
        let mut store = SHARED.store.lock();
        loop {
            if let Some(block) = store.blocks.get(&id) {
                return Ok(block.clone());
            } else if !matches!(store.pending.get(&id), Some(Pending::Running)) {
                break;
            }
            SHARED.job_ended.wait(&mut store);
        }
        let replaced_job = store.claim(id);
        drop(store);
        drop(replaced_job);
        let claim = Claim { id, block: None };
        Ok(claim.finish(decode()?))
    }

    /// The block, if it is cached.
    pub fn peek(&self, key: Key) -> Option<Block> {
        SHARED.store.lock().blocks.get(&self.id(key)).cloned()
    }

    /// Stores a block that was decoded together with another one.
    pub fn put(&self, key: Key, bytes: Vec<u8>) {
        SHARED.store.lock().insert(self.id(key), Arc::new(bytes));
    }

    /// The number of decoded bytes by which it pays to be ahead of a reader.
    pub fn window(&self) -> usize {
        SHARED.store.lock().window()
    }

    /// Has another thread decode a block of about `len` bytes, unless it is cached or too much is
    /// queued. If `decode` fails, [`DecodedCache::get`] decodes again and reports the error.
    pub fn decode_ahead(
        &self,
        key: Key,
        len: usize,
        decode: impl FnOnce() -> Option<Vec<u8>> + Send + 'static,
    ) {
        let id = self.id(key);
        let mut store = SHARED.store.lock();
        let is_known = store.blocks.get(&id).is_some() || store.pending.contains_key(&id);
        if is_known || store.queued_bytes + len > 2 * store.window() {
            return;
        }
        if store.idle_threads == 0 && store.threads < SHARED.cores {
            let generation = store.generation;
            let started =
                thread::Builder::new().name("decode".into()).spawn(move || work(generation));
            store.threads += usize::from(started.is_ok());
            store.handles.retain(|handle| !handle.is_finished());
            store.handles.extend(started);
        }
        if store.threads > 0 {
            store.pending.insert(id, Pending::Queued(Job { len, decode: Box::new(decode) }));
            store.queue.push_back(id);
            store.queued_bytes += OVERHEAD + len;
            drop(store);
            SHARED.job_queued.notify_one();
        }
    }
}

impl Drop for DecodedCache {
    fn drop(&mut self) {
        let mut store = SHARED.store.lock();
        let is_ours = |id: &Id| id.owner == self.owner;
        let queued = store.pending.iter().filter(|(_, it)| matches!(it, Pending::Queued(_)));
        let queued: Vec<Id> = queued.map(|(id, _)| *id).filter(is_ours).collect();
        let cancelled: Vec<Job> = queued.iter().filter_map(|id| store.claim(*id)).collect();
        for id in &queued {
            store.pending.remove(id);
        }
        // A running job holds the image open, and with it the image's locks. A worker does not wait,
        // since the job may be its own.
        while !IS_WORKER.get() && store.pending.keys().any(is_ours) {
            SHARED.job_ended.wait(&mut store);
        }
        let cached: Vec<Id> = store.blocks.iter().map(|(id, _)| *id).filter(is_ours).collect();
        for id in cached {
            store.bytes -= store.blocks.pop(&id).as_ref().map_or(0, weight);
        }
        store.budgets.remove(&self.owner);
        store.update_budget();
        store.owners -= 1;
        let was_last = store.owners == 0;
        // A job may own the cache of a lower layer, which takes the lock when it is dropped.
        drop(store);
        drop(cancelled);
        if was_last {
            stop_threads();
        }
    }
}
