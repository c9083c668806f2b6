//! Findings about inodes, which get their paths once the directories have been read.

use rustc_hash::FxHashMap;

use super::Checker;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::descriptor::Pool;
use crate::fs::{Report, Severity};
use crate::text::printable;

/// A path with more components than this is shown by its end.
const MAX_SHOWN_DEPTH: usize = 64;

#[derive(Default)]
pub struct Findings {
    report: Report,
    /// The inode of each finding that the report kept.
    subjects: Vec<Option<Ino>>,
    pub muted: bool,
}

impl Findings {
    pub fn add(
        &mut self,
        kind: &'static str,
        severity: Severity,
        subject: Option<Ino>,
        message: impl Into<String>,
    ) {
        if !self.muted {
            self.subjects.extend((!self.report.is_full()).then_some(subject));
            self.report.add(kind, severity, None, message);
        }
    }

    pub fn harmless(&mut self, kind: &'static str, subject: Ino, message: impl Into<String>) {
        self.add(kind, Severity::Harmless, Some(subject), message);
    }

    pub fn unsafe_to_write(
        &mut self,
        kind: &'static str,
        subject: Ino,
        message: impl Into<String>,
    ) {
        self.add(kind, Severity::Unsafe, Some(subject), message);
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
        report.used_clusters =
            report.clusters.saturating_sub(self.fs.vol.groups.free(Pool::Blocks));
        report
    }
}
