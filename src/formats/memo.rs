//! What has been worked out about files and directories, by where they start, in bounded memory.
//!
//! Every value can be rebuilt from the volume. The lock is a leaf, and is not held while building.

use std::hash::Hash;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;

use crate::allocator::Cluster;
use crate::error::Result;

/// Bytes that a value costs beyond its weight.
const OVERHEAD: usize = 192;
/// So many values stay however large they are, or two large files would evict each other.
const ALWAYS_KEPT: usize = 4;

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
}

impl<V: Weigh + Clone, K: Copy + Eq + Hash> Memo<V, K> {
    pub fn new(budget: usize) -> Self {
        let values = LruCache::unbounded_with_hasher(FxBuildHasher);
        Self { held: Mutex::new(Held { values, bytes: 0 }), budget }
    }

    pub fn get(&self, key: K) -> Option<Arc<V>> {
        self.held.lock().values.get(&key).cloned()
    }

    pub fn get_or(&self, key: K, build: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        self.get(key).map_or_else(|| Ok(self.put(key, build()?)), Ok)
    }

    pub fn put(&self, key: K, value: impl Into<Arc<V>>) -> Arc<V> {
        let (value, mut held) = (value.into(), self.held.lock());
        held.bytes += OVERHEAD + value.weight();
        let mut dropped = held.values.put(key, value.clone());
        loop {
            held.bytes -= dropped.map_or(0, |old| OVERHEAD + old.weight());
            if held.bytes <= self.budget || held.values.len() <= ALWAYS_KEPT {
                return value;
            }
            dropped = held.values.pop_lru().map(|(_, old)| old);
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
