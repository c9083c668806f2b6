//! Data that the kernel accepted, that we could not store, and whose writer may not know.
//!
//! `close` reports a failed writeback, but a shell ignores that, and a mapping can outlive its
//! descriptor. So unmounting reports it too, unless a `write(2)` did or the file has gone.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::error::Error;
use crate::fs::NodeId;

#[derive(Default)]
pub struct Losses(Mutex<BTreeMap<NodeId, String>>);

impl Losses {
    pub fn record(&self, file: NodeId, error: &Error) {
        self.0.lock().entry(file).or_insert_with(|| {
            let loss = format!("data written to the file with inode {} was lost: {error}", file.0);
            log::error!("{loss}");
            loss
        });
    }

    /// Drops the record of `file`, if it has one and `is_moot` agrees.
    pub fn clear_if(&self, file: NodeId, is_moot: impl FnOnce() -> bool) {
        let is_recorded = self.0.lock().contains_key(&file);
        if is_recorded && is_moot() {
            self.0.lock().remove(&file);
        }
    }

    pub fn describe(&self) -> Option<String> {
        let losses = self.0.lock();
        let first = losses.values().next()?;
        Some(match losses.len() {
            1 => first.clone(),
            files => format!("{first} ({files} files lost data)"),
        })
    }
}
