//! Checking and repairing.
//!
//! There is one procedure, and it always repairs. A check runs it on an overlay. Each stage leaves
//! the volume sound enough for the next: the superblock, journal and descriptors; the inodes; the
//! bitmaps; then, with an allocator that can be trusted, block maps, directories and the tree.

mod attributes;
mod bad_blocks;
mod bitmaps;
mod census;
mod descriptors;
mod directory;
mod encryption;
mod findings;
mod hidden;
mod index;
mod inode;
mod journal;
mod maps;
mod mmp;
mod nodes;
mod placement;
mod quota;
mod sizes;
mod superblock;
mod system;
mod tree;

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Ext;
use super::blocks::Blocks;
use super::disk::Group;
use super::disk::features::Features;
use crate::device::{Device, Overlay};
use crate::error::{Errno, Error, Result};
use crate::fs::{Options, Progress, Report, Severity};
use bad_blocks::BadBlocks;
use encryption::Policies;
use findings::{Findings, Problem};
use nodes::Nodes;
use superblock::Source;

/// Mending one thing can bring another to light, so some steps repeat, up to this often.
const MAX_ROUNDS: usize = 4;

/// Checks the volume, and repairs it if `options.writable`.
pub fn check(
    device: Arc<dyn Device>,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Report> {
    let options = &Options { use_reserve: true, ..options.clone() };
    let rehearse = |search| run(Arc::new(Overlay::new(device.clone())), options, progress, search);
    let mut outcome = rehearse(Search::IfInDoubt)?;
    let search = outcome.search;
    if search == Search::Always {
        outcome = rehearse(search)?;
    }
    let Outcome { mut report, needs_writing, obstacle, .. } = outcome;
    if !options.writable || !needs_writing {
        return Ok(report);
    } else if let Some(reason) = obstacle {
        let message = format!("nothing was repaired, because {reason}");
        report.add(Problem::Unrepairable.kind(), Severity::Unsafe, None, message);
        return Ok(report);
    }
    let claimed = mmp::claim(device.clone(), options)?;
    for _ in 0..MAX_ROUNDS {
        run(claimed.clone(), options, progress, search)?;
        let after = rehearse(Search::IfInDoubt)?.report;
        if after.is_clean() {
            report.mended = !report.is_clean();
            (report.files, report.used_clusters) = (after.files, after.used_clusters);
            break;
        }
    }
    Ok(report)
}

/// When to look for [`hidden`] inodes, which takes one more reading of every directory.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Search {
    IfInDoubt,
    Always,
}

struct Outcome {
    report: Report,
    /// True also for a journal that awaits replay, which is no fault.
    needs_writing: bool,
    /// Why the image must not be written.
    obstacle: Option<String>,
    /// `Always` if a name led to no inode, which may then be hidden.
    search: Search,
}

struct Checker<'a> {
    fs: Ext,
    source: Source,
    findings: Findings,
    nodes: Nodes,
    policies: Policies,
    bad_blocks: BadBlocks,
    /// Groups that may have more inodes than their descriptors say.
    doubted_groups: BTreeSet<Group>,
    progress: &'a dyn Progress,
    /// Whether something was done that mends no fault, such as replaying the journal.
    did_chores: bool,
    /// Whether a damaged journal was dropped, to be made anew.
    lost_journal: bool,
    lost_project_quotas: bool,
    /// Why the repair cannot be made as asked, if it has found out.
    obstacle: Option<String>,
}

fn run(
    device: Arc<dyn Device>,
    options: &Options,
    progress: &dyn Progress,
    search: Search,
) -> Result<Outcome> {
    let mut checker = Checker::open(device, options, progress)?;
    if let Some(what) = checker.fs.vol.truncation() {
        let message =
            format!("{what}; extend it with `truncate`, or fetch it again, before a repair");
        checker.findings.add(Problem::Truncated, Severity::Unsafe, None, message);
    } else {
        checker.mend_descriptors()?;
        checker.mend(search).or_else(|error| checker.stop(error))?;
    }
    let obstacle = checker.find_obstacle();
    let findings = &checker.findings;
    Ok(Outcome {
        needs_writing: checker.did_chores || !findings.is_empty(),
        obstacle,
        search: if findings.has(Problem::DanglingEntry) { Search::Always } else { search },
        report: checker.into_report(),
    })
}

impl Checker<'_> {
    fn mend(&mut self, search: Search) -> Result<()> {
        self.mend_superblock()?;
        self.mend_bad_block_list()?;
        self.doubt_slot_counts()?;
        let is_in_doubt = !self.doubted_groups.is_empty() || !self.bad_blocks.is_empty();
        if search == Search::Always || is_in_doubt {
            let named = self.find_named_inodes()?;
            self.reveal_hidden_inodes(&named)?;
            self.keep_inodes_in_bad_blocks(&named)?;
        }
        self.release_orphans()?;
        self.mend_space()?;
        self.mend_mmp_block()?;
        self.mend_system_files()?;
        self.mend_tree()?;
        if self.lost_journal {
            self.replace_journal()?;
        }
        self.fs.map_editor().repack_trees()?;
        self.mend_quotas()?;
        self.fs.map_editor().repack_trees()?;
        self.finish()
    }

    /// Gives each block one owner, and makes the bitmaps say so.
    fn mend_space(&mut self) -> Result<()> {
        for round in 0..MAX_ROUNDS {
            // Later rounds find only what the earlier ones left behind.
            self.findings.muted = round > 0;
            let mut tally = self.take_census()?;
            self.mend_bitmaps(&mut tally)?;
            self.flush()?;
            self.fs.blocks = Blocks::new(&self.fs.vol);
            self.findings.muted = false;
            if !self.mend_maps(&tally)? {
                self.mend_attribute_counts(&tally)?;
                self.move_inline_links(&tally)?;
                if !self.unshare(&tally)? {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Reports an error as a finding, unless the device failed.
    fn stop(&mut self, error: Error) -> Result<()> {
        if matches!(error, Error::Io { .. }) {
            return Err(error);
        }
        let advice = if error.is(Errno::NOSPC) { "; free some space and repair again" } else { "" };
        let message = format!("the repair stopped: {error}{advice}");
        self.findings.muted = false;
        self.findings.add(Problem::Unrepairable, Severity::Unsafe, None, message);
        self.fs.vol.cache.flush()
    }

    fn find_obstacle(&mut self) -> Option<String> {
        let drops_something = [Problem::BadInode, Problem::BadPointer, Problem::DanglingEntry]
            .into_iter()
            .any(|problem| self.findings.has(problem));
        let unverified = (self.source == Source::Unverified && drops_something).then_some(
            "the superblock has a wrong checksum and no backup, and files would be dropped on its word",
        );
        // Blocks that files share keep a mount from writing, but not a repair.
        let vol = &mut self.fs.vol;
        let features = vol.geo.features;
        vol.geo.features -= Features::SHARED_BLOCKS;
        let read_only = vol.why_read_only();
        vol.geo.features = features;
        read_only.or(unverified.map(Into::into)).or(self.obstacle.take())
    }

    /// Writes out the cache, which also makes what was freed available.
    fn flush(&mut self) -> Result<()> {
        self.fs.blocks.space.stamp(self.fs.vol.cache.epoch());
        self.fs.vol.cache.flush()
    }

    /// Keeps dirty blocks within the cache's bound.
    fn flush_if_full(&mut self) -> Result<()> {
        if self.fs.vol.cache.is_batch_full() { self.flush() } else { Ok(()) }
    }
}
