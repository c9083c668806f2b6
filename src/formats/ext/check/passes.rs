//! The order of the passes. Each leaves the volume sound enough for the next: the superblock,
//! journal and group descriptors; the inodes; the bitmaps; and then, with an allocator that can be
//! trusted, block maps, directories, link counts and quotas.

use std::sync::Arc;

use super::bad_blocks::BadBlocks;
use super::findings::{Findings, Problem};
use super::hidden::HiddenInodes;
use super::journal::{self, JournalState};
use super::nodes::Nodes;
use super::open::{self, Source};
use super::{MAX_ROUNDS, bitmaps, descriptors, flush, is_io_error, lost_found, maps, mmp};
use super::{placement, quota, scan, superblock, tolerate_damage, tree};
use crate::device::Device;
use crate::error::{Errno, Error, Result};
use crate::formats::ext::blocks::Blocks;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::{Ext, orphans, resize_inode};
use crate::fs::{Options, Progress, Report};

/// When to search for [`HiddenInodes`], which reads every directory a second time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Search {
    IfSuspect,
    Always,
}

pub struct Outcome {
    pub report: Report,
    /// Also true for routine work that is no finding, such as a journal replay.
    pub needs_writing: bool,
    /// The reason why the image must not be written.
    pub refusal: Option<String>,
    /// `Always` if a directory entry names an unused inode, which may be a hidden one.
    pub search: Search,
}

/// The state that one pass hands to the next.
struct Checker<'a> {
    fs: Ext,
    source: Source,
    findings: Findings,
    nodes: Nodes,
    hidden: HiddenInodes,
    progress: &'a dyn Progress,
}

pub fn run(
    device: Arc<dyn Device>,
    options: &Options,
    progress: &dyn Progress,
    search: Search,
) -> Result<Outcome> {
    let (mut fs, mut source, flaw) = open::open(&device, options)?;
    let mut findings = Findings::default();
    let mut hidden = HiddenInodes::default();
    let mut journal = JournalState::Unchanged;
    if let Some(flaw) = flaw {
        findings.add_unsafe(Problem::Superblock, None, format!("{flaw}; repair rewrites it"));
    }
    if fs.vol.truncation().is_none() {
        journal = journal::replay(&mut fs.vol, &mut findings, &mut hidden, &device, source)?;
    }
    if journal == JournalState::Replayed {
        (fs, source, _) = open::open(&device, options)?;
    }
    let mut checker = Checker { fs, source, findings, nodes: Nodes::default(), hidden, progress };
    if let Some(what) = checker.fs.vol.truncation() {
        let message = format!("{what}; fetch it again, or extend it with `truncate` and repair it");
        checker.findings.add_unsafe(Problem::Truncated, None, message);
    } else {
        if journal == JournalState::Replayed {
            journal::locate(&mut checker.fs.vol, &mut checker.findings)?;
        }
        descriptors::repair(&mut checker.fs.vol, &mut checker.findings, &mut checker.hidden)?;
        checker.repair(journal, search).or_else(|error| checker.stop(error))?;
    }
    let refusal = checker.refusal();
    let Checker { fs, findings, nodes, .. } = checker;
    Ok(Outcome {
        needs_writing: findings.needs_writing(),
        refusal,
        search: if findings.has(Problem::DanglingEntry) { Search::Always } else { search },
        report: findings.into_report(&fs, &nodes)?,
    })
}

impl Checker<'_> {
    fn repair(&mut self, journal: JournalState, search: Search) -> Result<()> {
        let Self { fs, findings, hidden, .. } = self;
        let lost_project_quotas = superblock::repair(fs, findings, journal)?;
        let mut bad_blocks = BadBlocks::load(&fs.vol, findings)?;
        if !bad_blocks.is_empty() {
            placement::relocate(&mut fs.vol, findings, hidden, &bad_blocks)?;
        }
        hidden.find_suspect_groups(&fs.vol)?;
        if search == Search::Always || hidden.has_suspects() || !bad_blocks.is_empty() {
            let named = hidden.find_named(&fs.vol, &bad_blocks)?;
            hidden.reveal(&mut fs.vol, findings, &named)?;
            bad_blocks.keep_inodes(&fs.vol, findings, &named)?;
        }
        self.release_orphans()?;
        self.repair_inodes_and_blocks(&bad_blocks)?;
        self.repair_system_files()?;
        let Self { fs, findings, nodes, progress, .. } = self;
        tree::repair(fs, findings, nodes, *progress)?;
        lost_found::reconnect(fs, findings, nodes)?;
        if journal == JournalState::Lost {
            journal::recreate(fs, findings)?;
        }
        // Repacking changes i_blocks, which the quotas count. Writing quota files can split trees.
        fs.map_editor().repack_trees()?;
        quota::repair(fs, findings, nodes, lost_project_quotas)?;
        fs.map_editor().repack_trees()?;
        if findings.needs_writing() { superblock::mark_checked(&mut fs.vol) } else { Ok(()) }
    }

    fn release_orphans(&mut self) -> Result<()> {
        let Self { fs, findings, .. } = self;
        if !orphans::has_old_orphans(&fs.vol) {
            return Ok(());
        } else if !fs.vol.sb.has(Features::NEEDS_RECOVERY) {
            let message = "the orphan list holds files that were deleted while open; \
                repair frees them";
            findings.add_harmless(Problem::OrphanList, None, message);
        }
        // If the list is damaged or comes from a backup, the inode scan finds the orphans instead.
        if self.source == Source::Primary {
            tolerate_damage(quota::with_accounting(fs, Ext::clear_old_orphans))?;
        }
        findings.made_routine_changes = true;
        fs.orphans.clear();
        fs.vol.sb.last_orphan.set(0);
        fs.vol.sb.set_feature(Features::ORPHAN_PRESENT, false);
        Ok(())
    }

    /// Gives each block one owner, and makes the bitmaps agree.
    fn repair_inodes_and_blocks(&mut self, bad_blocks: &BadBlocks) -> Result<()> {
        let Self { fs, findings, nodes, progress, .. } = self;
        for round in 0..MAX_ROUNDS {
            // Later rounds only free the blocks that the repairs of earlier rounds replaced.
            findings.is_muted = round > 0;
            let mut usage = scan::scan_inodes(fs, findings, nodes, bad_blocks, *progress)?;
            bitmaps::report_differences(&fs.vol, findings, &mut usage)?;
            bitmaps::repair(fs, findings, nodes, &usage.census, bad_blocks, *progress)?;
            flush(fs)?;
            fs.blocks = Blocks::new(&fs.vol);
            findings.is_muted = false;
            if !maps::rebuild_damaged(fs, findings, &usage)? {
                usage.xattrs.repair_reference_counts(&fs.vol, findings, nodes)?;
                maps::move_inline_symlinks(fs, findings, &usage)?;
                if !maps::unshare(fs, findings, &usage)? {
                    break;
                }
            }
        }
        Ok(())
    }

    fn repair_system_files(&mut self) -> Result<()> {
        let Self { fs, findings, .. } = self;
        mmp::repair(&mut fs.vol, findings)?;
        if fs.vol.geo.has(Features::RESIZE_INODE)
            && resize_inode::repair(&mut fs.vol, &mut fs.blocks)?
        {
            let message = "the resize inode is not valid; repair recreates it";
            findings.add_harmless(Problem::ResizeInode, Ino::RESIZE, message);
        }
        if orphans::empty_orphan_file(&fs.vol)? {
            let message = "the orphan file is not clean; repair clears it";
            let file = Ino(fs.vol.sb.orphan_file_inode.get());
            findings.add_harmless(Problem::OrphanList, file, message);
        }
        Ok(())
    }

    /// Reports the error that ended the repair as a finding, unless it is an I/O error.
    fn stop(&mut self, error: Error) -> Result<()> {
        if is_io_error(&error) {
            return Err(error);
        } else if matches!(error.cause(), Error::Unsupported(_)) {
            self.findings.refusal = Some("platterfs cannot check the whole volume".into());
        }
        let advice = if error.is(Errno::NOSPC) { "; free some space and repair again" } else { "" };
        let message = format!("the repair stopped: {error}{advice}");
        self.findings.is_muted = false;
        self.findings.add_unsafe(Problem::Unrepairable, None, message);
        self.fs.vol.cache.flush()
    }

    fn refusal(&mut self) -> Option<String> {
        let lossy = [Problem::BadInode, Problem::BadPointer, Problem::DanglingEntry];
        let may_lose_files = lossy.into_iter().any(|problem| self.findings.has(problem));
        let unverified = (self.source == Source::Unverified && may_lose_files).then_some(
            "the superblock has a wrong checksum and no backup, so the files that look damaged \
            may be intact; copy them out with `platterfs get`, then use e2fsck",
        );
        // The feature `shared_blocks` makes a mount read-only, but does not prevent a repair.
        let vol = &mut self.fs.vol;
        let features = vol.geo.features;
        vol.geo.features -= Features::SHARED_BLOCKS;
        let read_only = vol.why_read_only();
        vol.geo.features = features;
        read_only.or(unverified.map(Into::into)).or(self.findings.refusal.take())
    }
}
