//! Checking and repairing, with `e2fsck` as the reference.
//!
//! There is one procedure, and it always repairs. A check runs it on an overlay, which keeps the
//! writes off the image. [`passes`] lists the steps in order. Each step is a function or a struct
//! that owns its state, and borrows the volume and the [`findings`].
//!
//! Two rules hold throughout. A value is judged by the limits of the format, never by those of our
//! driver. A failed read ends the check, and is never taken for damage.

mod bad_blocks;
mod bitmaps;
mod descriptors;
mod directory;
mod encryption;
mod findings;
mod hidden;
mod index;
mod inode;
mod journal;
mod lost_found;
mod maps;
mod mmp;
mod nodes;
mod open;
mod passes;
mod placement;
mod quota;
mod scan;
mod sizes;
mod superblock;
mod tree;
mod xattrs;

use std::sync::Arc;

use super::Ext;
use crate::device::{Device, Overlay};
use crate::error::{Error, Result};
use crate::fs::{Options, Progress, Report, Severity};
use findings::Problem;
use passes::{Outcome, Search};

/// One repair can uncover another problem, so some steps repeat, up to this many times.
const MAX_ROUNDS: usize = 4;

/// Checks the volume, and repairs it if `options.writable`.
pub fn check(
    device: Arc<dyn Device>,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Report> {
    let options = &Options { use_reserve: true, ..options.clone() };
    let dry_run =
        |search| passes::run(Arc::new(Overlay::new(device.clone())), options, progress, search);
    let mut outcome = dry_run(Search::IfSuspect)?;
    let search = outcome.search;
    if search == Search::Always {
        outcome = dry_run(search)?;
    }
    let Outcome { mut report, needs_writing, refusal, .. } = outcome;
    if !options.writable || !needs_writing {
        return Ok(report);
    } else if let Some(reason) = refusal {
        let message = format!("nothing was repaired, because {reason}");
        report.add(Problem::Unrepairable.kind(), Severity::Unsafe, None, message);
        return Ok(report);
    }
    let claimed = mmp::claim(device.clone(), options)?;
    for _ in 0..MAX_ROUNDS {
        passes::run(claimed.clone(), options, progress, search)?;
        let after = dry_run(Search::IfSuspect)?.report;
        if after.is_clean() {
            report.mended = !report.is_clean();
            report.files = after.files;
            report.used_clusters = after.used_clusters;
            break;
        }
    }
    Ok(report)
}

fn is_io_error(error: &Error) -> bool {
    matches!(error.cause(), Error::Io { .. })
}

/// Turns an error about the volume's content into `None`. An I/O error stays an error.
fn tolerate_damage<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if is_io_error(&error) => Err(error),
        result => Ok(result.ok()),
    }
}

/// Whether a structure could be loaded. An I/O error stays an error.
fn is_intact<T>(result: Result<T>) -> Result<bool> {
    Ok(tolerate_damage(result)?.is_some())
}

/// Writes out the cache, which also makes freed blocks available to the allocator.
fn flush(fs: &mut Ext) -> Result<()> {
    fs.blocks.space.stamp(fs.vol.cache.epoch());
    fs.vol.cache.flush()
}

/// Keeps dirty blocks within the cache's limit.
fn flush_if_full(fs: &mut Ext) -> Result<()> {
    if fs.vol.cache.is_batch_full() { flush(fs) } else { Ok(()) }
}
