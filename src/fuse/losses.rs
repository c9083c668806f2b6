//! Data that the kernel accepted into its cache, and that we then could not store.
//!
//! The kernel reports a failed writeback to each handle's next `fsync`, but only to the first
//! `close` of the file, which may be a reader's. So we report it to every writer ourselves, from
//! its next `write(2)` or, if the mount checks it, from `close`. A shell ignores errors from `close`, and a mapping can
//! outlive its descriptor. So `unmount` reports the loss too, unless a `write(2)` did or the file's
//! content has been discarded since.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::handle::Handle;
use crate::error::{Errno, Error};
use crate::fs::NodeId;

/// One lock covers all state, because a failure races with the report of the one before it.
#[derive(Default)]
pub struct Losses(Mutex<State>);

#[derive(Default)]
struct State {
    /// The latest failure of each file that is still open for writing.
    failures: FxHashMap<NodeId, Failure>,
    /// The messages for `unmount`.
    unreported: BTreeMap<NodeId, String>,
    /// The first error with which the host refused file data.
    host_error: Option<String>,
}

struct Failure {
    errno: Errno,
    /// The handles that know of this failure, or were opened after it.
    informed: Vec<Handle>,
    /// A `write(2)` has returned this failure or an earlier one. Pages that were already in the
    /// cache keep failing afterwards, and that is no news.
    has_failed_a_write: bool,
}

impl Losses {
    pub fn record(&self, file: NodeId, error: &Error, is_for_unmount: bool) {
        let mut state = self.0.lock();
        let has_failed_a_write = state.failures.get(&file).is_some_and(|it| it.has_failed_a_write);
        let failure = Failure { errno: error.errno(), informed: Vec::new(), has_failed_a_write };
        state.failures.insert(file, failure);
        if is_for_unmount && !has_failed_a_write {
            state.unreported.entry(file).or_insert_with(|| {
                let loss =
                    format!("data written to the file with inode {} was lost: {error}", file.0);
                log::error!("{loss}");
                loss
            });
        }
    }

    pub fn record_host_error(&self, error: &Error) {
        self.0.lock().host_error.get_or_insert_with(|| error.to_string());
    }

    /// The error for a `write(2)`, which each handle gets once.
    pub fn take_for_write(&self, file: NodeId, handle: Handle) -> Option<Errno> {
        let state = &mut *self.0.lock();
        let failure = state.failures.get_mut(&file).filter(|it| !it.informed.contains(&handle))?;
        failure.informed.push(handle);
        failure.has_failed_a_write = true;
        state.unreported.remove(&file);
        Some(failure.errno)
    }

    /// The error for a `close`. Every copy of the descriptor gets it, because a child process
    /// closes the copies that it inherits without looking at the result.
    pub fn for_close(&self, file: NodeId, handle: Handle) -> Option<Errno> {
        let state = self.0.lock();
        state.failures.get(&file).filter(|it| !it.informed.contains(&handle)).map(|it| it.errno)
    }

    /// Stops reporting the file's current failure to this handle.
    pub fn mark_informed(&self, file: NodeId, handle: Handle) {
        if let Some(failure) = self.0.lock().failures.get_mut(&file)
            && !failure.informed.contains(&handle)
        {
            failure.informed.push(handle);
        }
    }

    pub fn last_writer_left(&self, file: NodeId) {
        self.0.lock().failures.remove(&file);
    }

    /// Drops the file's message for `unmount`, if it has one and its content `is_discarded`.
    pub fn clear_if(&self, file: NodeId, is_discarded: impl FnOnce() -> bool) {
        let is_recorded = self.0.lock().unreported.contains_key(&file);
        if is_recorded && is_discarded() {
            self.0.lock().unreported.remove(&file);
        }
    }

    /// The message for `unmount`, if data was lost.
    pub fn describe(&self) -> Option<String> {
        let state = self.0.lock();
        let first = state.host_error.as_ref().or(state.unreported.values().next())?;
        Some(match state.unreported.len() {
            0 | 1 => first.clone(),
            files => format!("{first} ({files} files lost data)"),
        })
    }
}
