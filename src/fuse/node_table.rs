//! What we remember about the kernel's copy of a node, for as long as it has one.

use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use crate::error::Errno;
use crate::fs::NodeId;

const STRIPES: usize = 32;

#[derive(Clone, Copy, Default)]
pub struct NodeState {
    /// A hash of the name under which the kernel last met it, where case is ignored.
    pub spelling: Option<std::num::NonZeroU32>,
    /// The kernel has met it under more than one.
    pub has_aliases: bool,
    pub handles: u32,
    /// How many of the handles can write.
    pub writers: u32,
    /// Since it last had no handle, it has had one that allows a shared, writable mapping.
    pub may_be_mapped: bool,
    /// Since it last had no handle, a `write(2)` has been told of a failure.
    pub was_told: bool,
    /// A change bypassed the kernel's cache, so the times that the kernel keeps are old.
    pub has_old_times: bool,
    /// The kernel may hold pages of it.
    pub may_have_pages: bool,
    /// Why cached pages could not be written, until a `write(2)` has been told.
    pub failure: Option<Errno>,
    /// The kernel's size and pages include data that was never stored.
    pub is_outdated: bool,
    /// Added to the generation, to make the kernel start a new inode.
    pub renewals: u16,
}

impl NodeState {
    /// Whether the kernel's inode is wrong, and nobody would miss it.
    pub fn is_stale(&self) -> bool {
        self.is_outdated && self.handles == 0
    }
}

#[derive(Default)]
pub struct NodeTable {
    nodes: Mutex<FxHashMap<NodeId, NodeState>>,
    prefill_lock: [Mutex<()>; STRIPES],
    /// How many writes have finished.
    writes: Mutex<u64>,
    wrote: Condvar,
}

impl NodeTable {
    pub fn update<T>(&self, node: NodeId, edit: impl FnOnce(&mut NodeState) -> T) -> T {
        edit(self.nodes.lock().entry(node).or_default())
    }

    /// As `update`, but only if something is known already.
    pub fn update_existing<T>(
        &self,
        node: NodeId,
        edit: impl FnOnce(&mut NodeState) -> T,
    ) -> Option<T> {
        self.nodes.lock().get_mut(&node).map(edit)
    }

    pub fn drop_unless(&self, node: NodeId, is_held: impl FnOnce() -> bool) {
        let mut nodes = self.nodes.lock();
        if !is_held() && nodes.remove(&node).is_some() && nodes.capacity() > 1024 + nodes.len() * 8
        {
            nodes.shrink_to_fit();
        }
    }

    pub fn announce_write(&self) {
        *self.writes.lock() += 1;
        self.wrote.notify_all();
    }

    /// Waits while `is_early`, which is asked again after every write.
    pub fn wait_for_writes(&self, deadline: Instant, is_early: impl Fn() -> bool) {
        loop {
            let seen = *self.writes.lock();
            if !is_early() || Instant::now() >= deadline {
                return;
            }
            self.wrote.wait_while_until(&mut self.writes.lock(), |now| *now == seen, deadline);
        }
    }

    /// Held while we put pages into the kernel's cache, and passed by every open and truncate, so
    /// that nobody reads or changes those pages meanwhile. Take it before any other lock.
    pub fn prefill_lock(&self, node: NodeId) -> MutexGuard<'_, ()> {
        self.prefill_lock[node.0 as usize % STRIPES].lock()
    }
}
