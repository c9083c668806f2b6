//! The counters of the cache and the elevator.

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
    /// The writes into which it merged those units.
    pub merged_writes: Counter,
    /// Bytes of head travel in the elevator's order.
    pub travel: Counter,
    /// Bytes of head travel if each phase had been written in order of arrival.
    pub travel_in_arrival_order: Counter,
    /// File data that bypassed the cache.
    pub direct_bytes_read: Counter,
    pub direct_bytes_written: Counter,
}
