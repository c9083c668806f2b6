//! Returns freed memory to the system. glibc keeps free space in the middle of a heap otherwise.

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

/// Fixes the thresholds above which glibc returns memory. It would otherwise raise them to the
/// largest block ever freed, which is fuser's buffer, and keep that much in each thread's heap.
#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "mallopt has no safe wrapper")]
pub fn limit_slack() {
    for limit in [libc::M_MMAP_THRESHOLD, libc::M_TRIM_THRESHOLD] {
        // SAFETY: it sets a number under the allocator's own lock.
        unsafe { libc::mallopt(limit, 2 << 20) };
    }
}

#[cfg(not(target_env = "gnu"))]
pub fn limit_slack() {}

#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "malloc_trim has no safe wrapper")]
fn trim() {
    // SAFETY: it takes the allocator's own locks, and touches no memory that is in use.
    unsafe { libc::malloc_trim(0) };
}

#[cfg(not(target_env = "gnu"))]
fn trim() {}
