//! Findings about inodes, which get their paths once the directories have been read.

use rustc_hash::FxHashMap;

use super::Checker;
use crate::formats::census::Fault;
use crate::formats::ext::disk::Ino;
use crate::fs::{Report, Severity};
use crate::text::printable;

/// A path with more components than this is shown by its end.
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
    /// Each that was found, once.
    problems: Vec<Problem>,
    pub muted: bool,
}

impl Findings {
    pub fn add(
        &mut self,
        problem: Problem,
        severity: Severity,
        subject: Option<Ino>,
        message: impl Into<String>,
    ) {
        let severity = match (problem, severity) {
            (Problem::Counter | Problem::Dirty, Severity::Harmless) => Severity::Bookkeeping,
            _ => severity,
        };
        if !self.muted {
            self.problems.extend((!self.has(problem)).then_some(problem));
            self.subjects.extend((!self.report.is_full()).then_some(subject));
            self.report.add(problem.kind(), severity, None, message);
        }
    }

    pub fn harmless(&mut self, problem: Problem, subject: Ino, message: impl Into<String>) {
        self.add(problem, Severity::Harmless, Some(subject), message);
    }

    pub fn unsafe_to_write(&mut self, problem: Problem, subject: Ino, message: impl Into<String>) {
        self.add(problem, Severity::Unsafe, Some(subject), message);
    }

    pub fn has(&self, problem: Problem) -> bool {
        self.problems.contains(&problem)
    }

    pub fn is_empty(&self) -> bool {
        self.report.is_clean()
    }
}

/// For each directory that was listed, a name of each of its children.
type Listings = FxHashMap<Ino, FxHashMap<Ino, Vec<u8>>>;

impl Checker<'_> {
    /// The path as it is after the repair.
    fn path_of(&self, mut ino: Ino, listings: &mut Listings) -> Option<Vec<u8>> {
        let mut names = Vec::new();
        while ino != Ino::ROOT && names.len() < MAX_SHOWN_DEPTH {
            let parent = self.nodes.get(ino)?.parent?;
            let listing = listings.entry(parent).or_insert_with(|| {
                let mut listing = FxHashMap::default();
                let _ = self.fs.directory(parent.into()).and_then(|dir| {
                    self.fs.dirs.list(&self.fs.vol, &dir, Default::default(), &mut |entry| {
                        listing.insert(Ino(entry.id.0 as u32), entry.name.to_vec());
                        true
                    })
                });
                listing
            });
            names.push(listing.get(&ino)?.clone());
            ino = parent;
        }
        names.reverse();
        let start: &[u8] = if ino == Ino::ROOT { b"/" } else { b".../" };
        Some([start, &names.join(&b'/')].concat())
    }

    pub(super) fn into_report(mut self) -> Report {
        let Findings { mut report, subjects, .. } = std::mem::take(&mut self.findings);
        let mut listings = Listings::default();
        for (finding, ino) in
            report.findings.iter_mut().zip(subjects).filter_map(|(f, ino)| Some((f, ino?)))
        {
            match self.path_of(ino, &mut listings) {
                Some(path) => finding.path = Some(printable(&path)),
                None => finding.message = format!("{ino}: {}", finding.message),
            }
        }
        report.files = self.nodes.len() as u64;
        report.clusters = self.fs.vol.geo.all.end().0;
        report.used_clusters = report.clusters.saturating_sub(self.fs.vol.groups.free_blocks());
        report
    }
}
