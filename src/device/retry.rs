//! Marks a failed barrier that lost nothing.
//!
//! When the host fails a flush, it may have dropped writes, so a failed barrier is normally final.
//! A container also writes its own tables during a barrier. If only that fails, as on a full disk,
//! it still holds every change, and the barrier can be repeated.

use std::{fmt, io};

#[derive(Debug)]
struct Repeatable(io::Error);

impl fmt::Display for Repeatable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Repeatable {}

/// Marks the error of a barrier that can be repeated.
pub fn allow(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), Repeatable(error))
}

pub fn is_allowed(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<Repeatable>())
}

/// Removes the mark, which hides the errno.
pub fn unmark(error: io::Error) -> io::Error {
    error.downcast::<Repeatable>().map_or_else(|error| error, |marked| marked.0)
}
