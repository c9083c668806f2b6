//! Runs long work with a progress bar, and lets Ctrl-C end it at a safe point.

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::flag;

use super::output::{self, Bar};
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::host::process::Process;
use crate::image::OpenVolume;

/// The exit code that a shell reports after Ctrl-C.
pub const INTERRUPTED: u8 = 130;

/// Returns the result of `work`, and how many files failed. A second Ctrl-C ends the process.
pub fn supervise<T>(work: impl FnOnce(&Job<'_>) -> Result<T>) -> Result<(T, u64)> {
    let stop = Arc::new(AtomicBool::new(false));
    let listen = || {
        flag::register_conditional_shutdown(SIGINT, INTERRUPTED.into(), stop.clone())?;
        // With a handler, the write that passes `ulimit -f` fails instead of killing us.
        flag::register(SIGXFSZ, Arc::default())?;
        // Under nohup, SIGHUP stays ignored.
        let hangup = Some(SIGHUP).filter(|signal| !Process::current().ignores(*signal));
        [SIGINT, SIGTERM]
            .into_iter()
            .chain(hangup)
            .try_for_each(|s| flag::register(s, stop.clone()).map(drop))
    };
    listen().map_err(|error| Error::io("cannot handle signals", error))?;
    let bar = Bar::new();
    let tell = |text: &str| bar.notice(text);
    let job = Job::new(&bar, &stop, &tell);
    work(&job).map(|value| (value, job.failures()))
}

/// Runs work on files, and closes the volume however that ends.
pub fn on_files(
    volume: &OpenVolume,
    work: impl FnOnce(&Job<'_>) -> Result<()>,
) -> Result<ExitCode> {
    let outcome = supervise(work);
    let closed = volume.driver.close();
    if let (Err(error), Err(_)) = (&outcome, &closed) {
        output::notice(error);
    }
    closed?;
    if volume.driver.stopped_by().is_some() {
        output::notice("the volume is damaged: run `platterfs fsck --repair` on the image");
    }
    match outcome {
        Ok(((), 0)) if volume.driver.stopped_by().is_none() => Ok(ExitCode::SUCCESS),
        Ok(_) => Ok(ExitCode::FAILURE),
        Err(error) => interrupted(error),
    }
}

/// Turns the EINTR of interrupted work into its exit code. Other errors are returned.
pub fn interrupted(error: Error) -> Result<ExitCode> {
    if !error.is(Errno::INTR) {
        return Err(error);
    }
    output::notice("interrupted");
    Ok(INTERRUPTED.into())
}
