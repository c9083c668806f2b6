//! Checking and repairing.
//!
//! There is one procedure, and it always repairs. A check runs it on an overlay. Each stage leaves
//! the volume sound enough for the next: the superblock, journal and descriptors; the inodes; the
//! bitmaps; then, with an allocator that can be trusted, block maps, directories and the tree.

mod descriptors;
mod directory;
mod findings;
mod inode;
mod maps;
mod nodes;
mod space;
mod system;
mod tree;
mod volume;

use std::sync::Arc;

use super::Ext;
use super::blocks::Blocks;
use crate::device::{Device, Overlay};
use crate::error::{Errno, Error, Result};
use crate::fs::{Options, Progress, Report, Severity};
use findings::Findings;
use nodes::Nodes;

/// Mending one thing can bring another to light, so some steps repeat, up to this often.
const MAX_ROUNDS: usize = 4;

/// Checks the volume, and repairs it if `options.writable`.
pub fn check(
    device: Arc<dyn Device>,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Report> {
    let options = &Options { use_reserve: true, ..options.clone() };
    let rehearse = || run(Arc::new(Overlay::new(device.clone())), options, progress);
    let Outcome { mut report, needs_writing, read_only } = rehearse()?;
    if !options.writable || !needs_writing {
        return Ok(report);
    } else if let Some(reason) = read_only {
        report.add(
            "unrepairable",
            Severity::Unsafe,
            None,
            format!("nothing was repaired, because {reason}"),
        );
        return Ok(report);
    }
    for _ in 0..MAX_ROUNDS {
        run(device.clone(), options, progress)?;
        let after = rehearse()?.report;
        if after.is_clean() {
            report.mended = !report.is_clean();
            (report.files, report.used_clusters) = (after.files, after.used_clusters);
            break;
        }
    }
    Ok(report)
}

struct Outcome {
    report: Report,
    /// True also for a journal that awaits replay, which is no fault.
    needs_writing: bool,
    read_only: Option<String>,
}

struct Checker<'a> {
    fs: Ext,
    findings: Findings,
    nodes: Nodes,
    progress: &'a dyn Progress,
    /// Whether something was done that mends no fault, such as replaying the journal.
    did_chores: bool,
    /// Whether a damaged journal was dropped, to be made anew.
    lost_journal: bool,
}

fn run(device: Arc<dyn Device>, options: &Options, progress: &dyn Progress) -> Result<Outcome> {
    let mut checker = Checker::open(device, options, progress)?;
    let read_only = checker.fs.vol.why_read_only();
    let mended = match checker.fs.vol.truncation() {
        Some(what) => {
            let message =
                format!("{what}; extend it with `truncate`, or fetch it again, before a repair");
            checker.findings.add("truncated", Severity::Unsafe, None, message);
            Ok(())
        }
        None => checker.mend(),
    };
    match mended {
        Err(error @ Error::Io { .. }) => return Err(error),
        Err(error) => {
            let advice =
                if error.is(Errno::NOSPC) { "; free some space and repair again" } else { "" };
            checker.findings.muted = false;
            checker.findings.add(
                "unrepairable",
                Severity::Unsafe,
                None,
                format!("the repair stopped: {error}{advice}"),
            );
            checker.fs.vol.cache.flush()?;
        }
        Ok(()) => {}
    }
    let needs_writing = checker.did_chores || !checker.findings.is_empty();
    Ok(Outcome { report: checker.into_report(), needs_writing, read_only })
}

impl Checker<'_> {
    fn mend(&mut self) -> Result<()> {
        self.mend_descriptors()?;
        self.mend_superblock()?;
        for round in 0..MAX_ROUNDS {
            // What later rounds find is the wake of our own changes.
            self.findings.muted = round > 0;
            let mut tally = self.take_census()?;
            self.mend_bitmaps(&mut tally)?;
            self.settle()?;
            self.fs.blocks = Blocks::new(&self.fs.vol);
            if !self.mend_maps(tally)? {
                break;
            }
        }
        self.findings.muted = false;
        self.mend_system_files()?;
        self.mend_tree()?;
        if self.lost_journal {
            self.replace_journal()?;
        }
        self.fs.map_editor().repack_trees()?;
        self.finish()
    }

    /// Writes out the cache, which also makes what was freed available.
    fn settle(&mut self) -> Result<()> {
        self.fs.blocks.space.stamp(self.fs.vol.cache.epoch());
        self.fs.vol.cache.flush()
    }

    /// Keeps dirty blocks within the cache's bound.
    fn breathe(&mut self) -> Result<()> {
        if self.fs.vol.cache.is_batch_full() { self.settle() } else { Ok(()) }
    }
}
