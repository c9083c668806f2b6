//! How a command uses an image, which decides its locks and how long it waits for them.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A short look, as by `ls`. A writer is only cause for a notice.
    Peek,
    /// Reading, with writers kept out.
    Read,
    /// As `Read`, but changes are accepted and kept apart from the image.
    Snapshot,
    /// As `Write`, or else as `Read` with a notice that says why.
    WriteIfPossible,
    Write,
}

impl Access {
    pub(super) fn wants_to_write(self) -> bool {
        matches!(self, Self::Write | Self::WriteIfPossible)
    }

    /// Calls `attempt` until it returns a value, or until a holder that was only finishing would
    /// have finished.
    pub(super) fn retry_until_timeout<T>(
        self,
        mut attempt: impl FnMut() -> Option<T>,
    ) -> Option<T> {
        let patience = Duration::from_millis(if self == Self::Peek { 500 } else { 3000 });
        let deadline = Instant::now() + patience;
        loop {
            match attempt() {
                None if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
                outcome => return outcome,
            }
        }
    }
}
