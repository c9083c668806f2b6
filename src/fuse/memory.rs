//! Giving memory back. glibc keeps what is freed in the middle of a heap until it is asked.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Fewer nodes than this are not worth a walk through the heap.
const WORTHWHILE: usize = 2048;

#[derive(Default)]
pub struct Trimmer {
    /// The most nodes that were held since the last trim.
    peak: AtomicUsize,
}

impl Trimmer {
    /// Trims whenever the number of held nodes has halved.
    pub fn nodes_fell_to(&self, held: usize) {
        let peak = self.peak.fetch_max(held, Relaxed);
        if peak >= WORTHWHILE && held <= peak / 2 {
            self.peak.store(held, Relaxed);
            trim();
        }
    }
}

#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "malloc_trim has no safe wrapper")]
fn trim() {
    // SAFETY: it takes the allocator's own locks, and touches no memory that is in use.
    unsafe { libc::malloc_trim(0) };
}

#[cfg(not(target_env = "gnu"))]
fn trim() {}
