//! The link between a long task and its caller: progress, notices, failures and the request to stop.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::{Errno, Error, Result};
use crate::fs::Progress;

pub struct Job<'a> {
    pub progress: &'a dyn Progress,
    stop: &'a AtomicBool,
    tell: &'a dyn Fn(&str),
    failures: Cell<u64>,
}

impl<'a> Job<'a> {
    /// The work ends at its next safe point once `stop` is set. `tell` gets a line for each file
    /// that failed, and for each notice.
    pub fn new(progress: &'a dyn Progress, stop: &'a AtomicBool, tell: &'a dyn Fn(&str)) -> Self {
        Self { progress, stop, tell, failures: Cell::new(0) }
    }

    /// Fails with EINTR if the work must stop.
    pub fn proceed(&self) -> Result<()> {
        if self.stop.load(Ordering::Relaxed) { Err(Errno::INTR.into()) } else { Ok(()) }
    }

    pub fn notice(&self, text: &str) {
        (self.tell)(text);
    }

    /// Reports a failure that concerns one file, so that the work can continue. An error that
    /// would also hit the next file is returned instead.
    pub fn fail(&self, error: Error) -> Result<()> {
        if matches!(error.errno(), Errno::INTR | Errno::NOSPC | Errno::DQUOT | Errno::ROFS) {
            return Err(error);
        }
        self.failures.set(self.failures.get() + 1);
        self.notice(&error.to_string());
        Ok(())
    }

    pub fn failures(&self) -> u64 {
        self.failures.get()
    }
}
