//! Keeps the kernel's cache of names correct in directories that ignore case.
//!
//! The kernel compares names byte by byte, so it can hold one file under several spellings. We let
//! it cache only the first. It looks up the others at each use. If the file is then removed or
//! renamed under another spelling, the cached one must be evicted. A directory needs none of this:
//! the kernel moves its one entry to the latest spelling.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::kernel::{Kernel, in_background};
use super::nodes::Nodes;
use crate::driver::Driver;
use crate::fs::{Attr, Kind, Name, NodeFlags, NodeId, Stores};

#[derive(Default)]
pub struct CachedName {
    /// The directory and the spelling that the kernel may have cached.
    spelling: Option<(NodeId, Box<[u8]>)>,
    /// The number of evictions that are waiting for their directory's lock.
    evictions: u16,
    redirects: Option<Box<Redirects>>,
}

/// How long an `open` that found a name before its eviction may take to reach us.
const REQUEST_DELAY: Duration = Duration::from_secs(10);

struct Redirects {
    /// When the last eviction ended.
    evicted: Instant,
    /// The threads that were told to look up their path again, and have not come back yet.
    threads: Vec<u32>,
}

impl CachedName {
    /// Whether an `open` must fail with ESTALE, because it may have come through a name that no
    /// longer exists. The kernel then looks up the path again, and repeats the `open` once.
    pub fn must_redirect(&mut self, pid: u32) -> bool {
        let is_pending = self.evictions > 0;
        self.redirects.take_if(|it| !is_pending && it.evicted.elapsed() > REQUEST_DELAY);
        let Some(Redirects { threads, .. }) = self.redirects.as_deref_mut() else { return false };
        let is_retry = threads.contains(&pid);
        match is_retry {
            true => threads.retain(|thread| *thread != pid),
            false => threads.push(pid),
        }
        !is_retry
    }

    fn begin_eviction(&mut self) {
        self.evictions += 1;
        self.redirects = Some(Box::new(Redirects { evicted: Instant::now(), threads: Vec::new() }));
    }

    fn end_eviction(&mut self) {
        self.evictions = self.evictions.saturating_sub(1);
        if let Some(redirects) = &mut self.redirects {
            redirects.evicted = Instant::now();
        }
    }
}

pub struct Spellings {
    pub driver: Arc<Driver>,
    pub kernel: Arc<Kernel>,
    pub nodes: Arc<Nodes>,
    /// Other users can enter the mount.
    pub is_shared: bool,
}

impl Spellings {
    /// A format with the flags of `chattr` ignores case only in directories that have `+F`.
    pub fn ignores_case_in(&self, dir: NodeId) -> bool {
        let capabilities = self.driver.capabilities_at(dir);
        let is_exact = |dir: Attr| !dir.flags.contains(NodeFlags::CASEFOLD);
        capabilities.names.ignores_case
            && !(capabilities.has(Stores::FLAGS) && self.driver.getattr(dir).is_ok_and(is_exact))
    }

    /// Whether the kernel may cache this name, in a directory that ignores case.
    pub fn may_cache(&self, at: Name<'_>, attr: &Attr) -> bool {
        // An older kernel cannot evict a name before the call that removes it returns.
        attr.kind == Kind::Directory
            || self.kernel.has_epochs()
                && self.nodes.update(attr.id, |state| {
                    let first = || (at.dir, at.name.into());
                    let (dir, name) = state.cached_name.spelling.get_or_insert_with(first);
                    *dir == at.dir && **name == *at.name
                })
    }

    /// Records that a node lost the name `old`. The kernel moves its entry to `new`, if given.
    pub fn name_changed(&self, pid: u32, node: NodeId, old: Name<'_>, new: Option<Name<'_>>) {
        let new = new.filter(|new| self.ignores_case_in(new.dir));
        if new.is_none() && !self.ignores_case_in(old.dir) {
            return;
        }
        let is_file = |attr: Attr| attr.kind != Kind::Directory;
        let new = new.filter(|_| self.driver.getattr(node).is_ok_and(is_file));
        let outdated = self.nodes.update(node, |state| {
            let new = new.map(|new| (new.dir, new.name.into()));
            let cached = std::mem::replace(&mut state.cached_name.spelling, new);
            let outdated = cached.filter(|(dir, name)| *dir != old.dir || **name != *old.name)?;
            state.cached_name.begin_eviction();
            Some((outdated, state.handles > 0))
        });
        let Some(((dir, name), is_open)) = outdated else { return };
        // Pruning takes effect at once, but skips a name that an open file uses. Dropping all names
        // does not skip it, but other users could unmount things that way.
        if (!self.kernel.prune(node) || is_open) && !self.is_shared {
            self.kernel.drop_all_names(pid);
        }
        // Expiring always works, but must wait until the current call has unlocked the directory.
        let kernel = self.kernel.clone();
        let nodes = self.nodes.clone();
        in_background(move || {
            kernel.expire_name(Name { dir, name: &name });
            nodes.update_existing(node, |state| state.cached_name.end_eviction());
        });
    }
}
