//! One pass over a volume: its findings, and the repairs for them.

use std::ops::Range;

use super::header::Header;
use super::paths::{EntryPath, Paths};
use crate::allocator::{Cluster, Run};
use crate::device::ByteOffset;
use crate::formats::census::{Census, Fault};
use crate::formats::fat::disk::entry::{Entry, Slot};
use crate::formats::fat::volume::Volume;
use crate::formats::fat_shared::chain::{Chain, Ending};
use crate::fs::{Progress, Report, Severity};

/// A short entry, and where it is.
#[derive(Clone, Copy)]
pub struct EntryAt {
    pub path: EntryPath,
    pub at: ByteOffset,
    pub entry: Entry,
}

/// A file that shares the clusters from position `own` of its chain on.
pub struct CrossLink {
    pub file: EntryAt,
    pub chain: Chain,
    pub own: u64,
    /// It starts where the owner does, like the old name in an interrupted rename.
    pub is_second_name: bool,
}

/// A directory whose first two slots are not as they should be.
pub struct Dots {
    pub dir: Cluster,
    pub parent: Cluster,
    pub entry: Entry,
}

/// A chain that another copy of the FAT may have whole.
pub struct Broken {
    pub first: Cluster,
    /// The number of clusters that a file's size needs. `None` for a directory.
    pub len: Option<u64>,
    /// The clusters that it shares with no other file in the chosen copy.
    pub own: Chain,
}

/// The repairs that a survey found necessary.
#[derive(Default)]
pub struct Work {
    pub broken: Vec<Broken>,
    /// In use, but free in the table.
    pub claims: Vec<Cluster>,
    pub cross_links: Vec<CrossLink>,
    /// A file that has only the temporary name of an exchange.
    pub temporary: Option<EntryAt>,
    /// Clusters at which chains must end.
    pub ends: Vec<Cluster>,
    pub patches: Vec<(ByteOffset, Entry)>,
    /// Directories whose first cluster holds no entries.
    pub emptied: Vec<EntryAt>,
    /// By directory: an end mark that has something after it.
    pub tails: Vec<(Cluster, Slot)>,
    /// By directory: entries that need another short name.
    pub renames: Vec<(Cluster, Range<Slot>)>,
    pub dots: Vec<Dots>,
    pub lost: Vec<Run>,
}

pub struct Survey {
    pub volume: Volume,
    pub report: Report,
    pub census: Census,
    pub header: Header,
    pub work: Work,
    pub paths: Paths,
    /// How many findings about files and directories are unsafe.
    unsafe_count: u64,
}

impl Survey {
    pub fn new(volume: Volume) -> Self {
        let geometry = volume.geometry;
        Self {
            report: Report { clusters: geometry.clusters.len, ..Report::default() },
            census: Census::new(if volume.is_truncated() {
                Run::default()
            } else {
                geometry.clusters
            }),
            header: Header::default(),
            work: Work::default(),
            paths: Paths::new(geometry.root),
            unsafe_count: 0,
            volume,
        }
    }

    /// A higher score means that this boot sector and FAT leave more files whole.
    pub fn score(&self) -> i64 {
        self.report.files as i64 - self.unsafe_count as i64
    }

    pub fn note(
        &mut self,
        path: EntryPath,
        kind: &'static str,
        severity: Severity,
        message: impl Into<String>,
    ) {
        self.unsafe_count += u64::from(severity == Severity::Unsafe);
        let text = (!self.report.is_full()).then(|| self.paths.of(path, &self.volume));
        self.report.add(kind, severity, text.as_ref().map(String::as_bytes), message);
    }

    /// Counts the uses of a chain's clusters, and queues any that the FAT marks as free to be
    /// marked as used.
    pub fn count(&mut self, path: EntryPath, chain: &Chain, progress: &dyn Progress) {
        chain.runs().for_each(|run| _ = self.census.add_use(run));
        progress.advance(chain.len());
        // A free entry ends its chain, so only the last cluster can be one.
        if let Some(last) = chain.last().filter(|_| chain.ending == Ending::Free) {
            let (fault, message) = (
                Fault::UsedButFree,
                format!("its cluster {last} is marked as free; repair marks it as used"),
            );
            self.note(path, fault.kind(), fault.severity(), message);
            self.work.claims.push(last);
        }
    }
}
