//! The findings of one run. A finding about an inode gets its path at the end, once the
//! directories have been read.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::nodes::Nodes;
use super::tolerate_damage;
use crate::error::Result;
use crate::formats::census::Fault;
use crate::formats::ext::Ext;
use crate::formats::ext::disk::Ino;
use crate::fs::{Report, Severity};
use crate::text::printable;

/// A deeper path is shown as `.../` and its last components.
const MAX_SHOWN_DEPTH: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Problem {
    BadAttributes,
    BadBlock,
    BadDirectory,
    BadInode,
    BadName,
    BadPointer,
    Bitmap,
    BlockCount,
    Checksum,
    Counter,
    DanglingEntry,
    Descriptor,
    Detached,
    DirectoryLink,
    Dirty,
    DotEntry,
    DuplicateName,
    FileType,
    HashIndex,
    InodeBitmap,
    Journal,
    LinkCount,
    Mmp,
    OrphanList,
    Quota,
    ResizeInode,
    SharedBlocks,
    Size,
    Superblock,
    Truncated,
    Unrepairable,
    Space(Fault),
}

impl Problem {
    /// The word that scripts see.
    pub fn kind(self) -> &'static str {
        match self {
            Self::BadAttributes => "bad-attributes",
            Self::BadBlock => "bad-block",
            Self::BadDirectory => "bad-directory",
            Self::BadInode => "bad-inode",
            Self::BadName => "bad-name",
            Self::BadPointer => "bad-pointer",
            Self::Bitmap => "bitmap",
            Self::BlockCount => "block-count",
            Self::Checksum => "checksum",
            Self::Counter => "counter",
            Self::DanglingEntry => "dangling-entry",
            Self::Descriptor => "descriptor",
            Self::Detached => "detached",
            Self::DirectoryLink => "directory-link",
            Self::Dirty => "dirty",
            Self::DotEntry => "dot-entry",
            Self::DuplicateName => "duplicate-name",
            Self::FileType => "file-type",
            Self::HashIndex => "hash-index",
            Self::InodeBitmap => "inode-bitmap",
            Self::Journal => "journal",
            Self::LinkCount => "link-count",
            Self::Mmp => "mmp",
            Self::OrphanList => "orphan-list",
            Self::Quota => "quota",
            Self::ResizeInode => "resize-inode",
            Self::SharedBlocks => "shared-blocks",
            Self::Size => "size",
            Self::Superblock => "superblock",
            Self::Truncated => "truncated",
            Self::Unrepairable => "unrepairable",
            Self::Space(fault) => fault.kind(),
        }
    }
}

#[derive(Default)]
pub struct Findings {
    report: Report,
    /// The inode of each finding that the report kept.
    subjects: Vec<Option<Ino>>,
    /// The kinds of problem that were found, without repeats.
    problems: Vec<Problem>,
    pub is_muted: bool,
    /// Whether the run changed something that is no finding, such as by replaying the journal.
    pub made_routine_changes: bool,
    /// The reason why the requested repair must not be made, if a pass found one.
    pub refusal: Option<String>,
}

impl Findings {
    /// `message` says what is wrong and, after a semicolon, what repair does about it.
    pub fn add(
        &mut self,
        problem: Problem,
        severity: Severity,
        subject: impl Into<Option<Ino>>,
        message: impl Into<String>,
    ) {
        let severity = match (problem, severity) {
            (Problem::Counter | Problem::Dirty, Severity::Harmless) => Severity::Bookkeeping,
            _ => severity,
        };
        if !self.is_muted {
            self.problems.extend((!self.has(problem)).then_some(problem));
            self.subjects.extend((!self.report.is_full()).then_some(subject.into()));
            self.report.add(problem.kind(), severity, None, message);
        }
    }

    pub fn add_harmless(
        &mut self,
        problem: Problem,
        subject: impl Into<Option<Ino>>,
        message: impl Into<String>,
    ) {
        self.add(problem, Severity::Harmless, subject, message);
    }

    pub fn add_unsafe(
        &mut self,
        problem: Problem,
        subject: impl Into<Option<Ino>>,
        message: impl Into<String>,
    ) {
        self.add(problem, Severity::Unsafe, subject, message);
    }

    pub fn has(&self, problem: Problem) -> bool {
        self.problems.contains(&problem)
    }

    pub fn is_empty(&self) -> bool {
        self.report.is_clean()
    }

    pub fn needs_writing(&self) -> bool {
        self.made_routine_changes || !self.is_empty()
    }

    pub fn into_report(self, fs: &Ext, nodes: &Nodes) -> Result<Report> {
        let Self { mut report, subjects, .. } = self;
        let mut listings = FxHashMap::default();
        for (finding, subject) in report.findings.iter_mut().zip(subjects) {
            let Some(ino) = subject else { continue };
            match path_of(fs, nodes, ino, &mut listings)? {
                Some(path) => finding.path = Some(printable(&path)),
                None => finding.message = format!("{ino}: {}", finding.message),
            }
        }
        report.files = nodes.all().len() as u64;
        report.clusters = fs.vol.geo.all.end().0;
        report.used_clusters = report.clusters.saturating_sub(fs.vol.groups.free_blocks());
        Ok(report)
    }
}

/// One name for each inode in a directory.
type Listing = FxHashMap<Ino, Vec<u8>>;

/// A directory that is still damaged is listed as far as it can be read.
fn list(fs: &Ext, dir: Ino) -> Result<Listing> {
    let mut listing = Listing::default();
    tolerate_damage(fs.directory(dir.into()).and_then(|dir| {
        fs.dirs.list(&fs.vol, &dir, Default::default(), &mut |entry| {
            listing.insert(Ino(entry.id.0 as u32), entry.name.to_vec());
            true
        })
    }))?;
    Ok(listing)
}

/// The inode's path after the repair, if it has one.
fn path_of(
    fs: &Ext,
    nodes: &Nodes,
    mut ino: Ino,
    listings: &mut FxHashMap<Ino, Listing>,
) -> Result<Option<Vec<u8>>> {
    let mut names = Vec::new();
    while ino != Ino::ROOT && names.len() < MAX_SHOWN_DEPTH {
        let Some(parent) = nodes.get(ino).and_then(|node| node.parent) else { return Ok(None) };
        let listing = match listings.entry(parent) {
            Entry::Occupied(slot) => slot.into_mut(),
            Entry::Vacant(slot) => slot.insert(list(fs, parent)?),
        };
        let Some(name) = listing.get(&ino) else { return Ok(None) };
        names.push(name.clone());
        ino = parent;
    }
    names.reverse();
    let start: &[u8] = if ino == Ino::ROOT { b"/" } else { b".../" };
    Ok(Some([start, &names.join(&b'/')].concat()))
}
