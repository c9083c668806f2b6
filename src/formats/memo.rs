//! A bounded cache of values derived from files and directories, keyed by their first cluster.
//!
//! Every value can be rebuilt from the volume. No other lock is taken under this one, and it is
//! not held while a value is built.

use std::hash::Hash;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;

use crate::allocator::Cluster;
use crate::error::Result;

/// Bytes that a value costs beyond its weight.
const OVERHEAD: usize = 192;
/// The newest values stay however large they are, so that two large files do not evict each other.
const ALWAYS_KEPT: usize = 4;
/// A value is large if fewer than this many of its size fill the budget.
const LARGE_FRACTION: usize = 256;

pub trait Weigh {
    /// Bytes held on the heap.
    fn weight(&self) -> usize;
}

pub struct Memo<V, K = Cluster> {
    held: Mutex<Held<V, K>>,
    budget: usize,
}

struct Held<V, K> {
    values: LruCache<K, Arc<V>, FxBuildHasher>,
    bytes: usize,
    /// The state of the generator that picks a large value to evict.
    random: u32,
}

impl<V: Weigh, K: Copy + Eq + Hash> Held<V, K> {
    /// Removes the oldest value. If that one is large, a random large one goes instead: a program
    /// that visits more large values in turn than fit would otherwise miss every time.
    fn evict(&mut self, large_weight: usize) -> Option<Arc<V>> {
        if self.values.peek_lru()?.1.weight() < large_weight {
            return self.values.pop_lru().map(|(_, old)| old);
        }
        let older = self.values.iter().skip(ALWAYS_KEPT);
        let large: Vec<K> = older
            .filter(|(_, value)| value.weight() >= large_weight)
            .map(|(key, _)| *key)
            .collect();
        self.random = self.random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        self.values.pop(&large[(self.random >> 16) as usize % large.len()])
    }
}

impl<V: Weigh + Clone, K: Copy + Eq + Hash> Memo<V, K> {
    pub fn new(budget: usize) -> Self {
        let values = LruCache::unbounded_with_hasher(FxBuildHasher);
        Self { held: Mutex::new(Held { values, bytes: 0, random: 0 }), budget }
    }

    pub fn get(&self, key: K) -> Option<Arc<V>> {
        self.held.lock().values.get(&key).cloned()
    }

    pub fn get_or(&self, key: K, build: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        self.get(key).map_or_else(|| Ok(self.put(key, build()?)), Ok)
    }

    pub fn put(&self, key: K, value: impl Into<Arc<V>>) -> Arc<V> {
        let value = value.into();
        let mut held = self.held.lock();
        held.bytes += OVERHEAD + value.weight();
        let mut dropped = held.values.put(key, value.clone());
        loop {
            held.bytes -= dropped.map_or(0, |old| OVERHEAD + old.weight());
            if held.bytes <= self.budget || held.values.len() <= ALWAYS_KEPT {
                return value;
            }
            dropped = held.evict(self.budget / LARGE_FRACTION);
        }
    }

    pub fn remove(&mut self, key: K) -> Option<Arc<V>> {
        let held = self.held.get_mut();
        held.values.pop(&key).inspect(|old| held.bytes -= OVERHEAD + old.weight())
    }

    /// Changes the value, if it is held. Drop other references to it first, or it is copied.
    pub fn edit<T>(&mut self, key: K, change: impl FnOnce(&mut V) -> T) -> Option<T> {
        let mut value = self.remove(key)?;
        let result = change(Arc::make_mut(&mut value));
        self.put(key, value);
        Some(result)
    }
}

#[test]
fn visiting_one_large_value_more_than_fits_mostly_hits() {
    #[derive(Clone)]
    struct Large;
    impl Weigh for Large {
        fn weight(&self) -> usize {
            (1 << 20) - OVERHEAD
        }
    }
    let memo = Memo::<Large, u32>::new(16 << 20);
    let mut misses = 0;
    for visit in 0..1700 {
        let build = || {
            misses += 1;
            Ok(Large)
        };
        memo.get_or(visit % 17, build).unwrap();
    }
    assert!(misses < 400, "{misses} misses");
    assert_eq!(memo.held.lock().values.len(), 16);
}
