//! Printing that survives a closed pipe, and progress bars that only a terminal sees.

use std::fmt::Display;
use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressStyle};

use crate::error::{Error, Result};
use crate::fs::Progress;

/// Writes to standard output. Returns false if the reader has gone, which is no error.
pub fn bytes(bytes: &[u8]) -> Result<bool> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(Error::io("cannot write to standard output", error)),
    }
}

/// Writes `text` and a newline to standard output.
pub fn line(text: impl Display) -> Result<()> {
    bytes(format!("{text}\n").as_bytes()).map(drop)
}

/// Tells the user something on standard error.
pub fn notice(text: impl Display) {
    let _ = writeln!(io::stderr(), "platterfs: {text}");
}

/// A number with its noun, such as `1 file` or `2 files`.
pub fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

/// A bar on standard error, which goes away when it is dropped.
pub struct Bar(ProgressBar);

impl Bar {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{msg} [{wide_bar}] {percent:>3}% {eta}")
            .map_or_else(|_| ProgressStyle::default_bar(), |style| style.progress_chars("=> "));
        Self(ProgressBar::no_length().with_style(style))
    }

    /// As [`notice`], above the bar.
    pub fn notice(&self, text: &str) {
        self.0.suspend(|| notice(text));
    }
}

impl Progress for Bar {
    fn begin(&self, step: &str, total: u64) {
        self.0.set_message(step.to_owned());
        self.0.set_length(total);
        self.0.reset();
    }

    fn advance(&self, done: u64) {
        self.0.inc(done);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
