//! What the cache and the elevator count.

use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub struct Counters {
    pub hits: Counter,
    pub misses: Counter,
    /// Units that were read before anyone asked for them.
    pub read_ahead: Counter,
    pub evictions: Counter,
    /// Batches written.
    pub flushes: Counter,
    pub barriers: Counter,
    /// Units that the elevator was given.
    pub units_written: Counter,
    /// The writes that it made of them.
    pub merged_writes: Counter,
    /// Bytes of head travel in the elevator's order.
    pub travel: Counter,
    /// The same, had each phase been written as it arrived.
    pub travel_in_arrival_order: Counter,
    /// File data that went around the cache.
    pub direct_bytes_read: Counter,
    pub direct_bytes_written: Counter,
}
