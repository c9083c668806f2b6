//! One pass over a volume: what it found, and the work that would mend it.

use std::ops::Range;

use super::header::Header;
use super::paths::{Paths, Spot};
use super::{files, lost, tree};
use crate::allocator::{Cluster, Run};
use crate::device::ByteOffset;
use crate::error::Result;
use crate::formats::census::{Census, Fault};
use crate::formats::fat::chain::{Chain, Ending};
use crate::formats::fat::entry::{Entry, Slot};
use crate::formats::fat::volume::Volume;
use crate::fs::{Progress, Report, Severity};
use crate::text::human_size;

/// A short entry, and where it is.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub spot: Spot,
    pub at: ByteOffset,
    pub entry: Entry,
}

/// A file that shares the clusters from position `own` of its chain on.
pub struct Sharer {
    pub file: Sighting,
    pub chain: Chain,
    pub own: u64,
}

/// A directory whose first two slots are not as they should be.
pub struct Dots {
    pub dir: Cluster,
    pub parent: Cluster,
    pub entry: Entry,
}

/// In the order in which it is done.
#[derive(Default)]
pub struct Work {
    /// In use, but free in the table.
    pub claims: Vec<Cluster>,
    pub sharers: Vec<Sharer>,
    /// A file that has only the third name of an exchange.
    pub spare: Option<Sighting>,
    /// To become the last of their chains.
    pub ends: Vec<Cluster>,
    pub patches: Vec<(ByteOffset, Entry)>,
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
    harm: u64,
}

impl Survey {
    pub fn run(volume: Volume, progress: &dyn Progress) -> Result<Self> {
        let (geometry, present) = (volume.geometry, volume.cache.device().size());
        let truncated = present < geometry.end();
        let mut survey = Self {
            report: Report { clusters: geometry.clusters.len, ..Report::default() },
            census: Census::new(if truncated { Run::default() } else { geometry.clusters }),
            header: Header::default(),
            work: Work::default(),
            paths: Paths::new(geometry.root),
            harm: 0,
            volume,
        };
        if truncated {
            let message = format!(
                "the image holds only {} of the volume's {} bytes; copy it again, or extend it with \
                 `truncate` and repair it to keep what is there",
                human_size(present),
                geometry.size
            );
            survey.report.add("truncated", Severity::Unsafe, None, message);
            return Ok(survey);
        }
        let free = survey.volume.pool.listed()?;
        free.iter().for_each(|run| survey.census.add_free(*run));
        let free = free.iter().map(|run| run.len).sum();

        progress.begin("checking files", geometry.clusters.len - free);
        let found = tree::walk(&mut survey, progress)?;
        files::check(&mut survey, &found, progress)?;
        lost::find(&mut survey)?;
        for run in survey.census.find(Fault::FreeTwice) {
            let message =
                format!("{} clusters from {} are listed as free twice", run.len, run.start);
            survey.report.add(Fault::FreeTwice.kind(), Fault::FreeTwice.severity(), None, message);
        }
        survey.report.used_clusters = survey.census.used_count();
        survey.header = Header::check(&survey.volume, free, &mut survey.report, progress)?;
        Ok(survey)
    }

    /// Higher for a reading of the volume that leaves more files whole.
    pub fn score(&self) -> i64 {
        self.report.files as i64 - self.harm as i64
    }

    pub fn note(
        &mut self,
        spot: Spot,
        kind: &'static str,
        severity: Severity,
        message: impl Into<String>,
    ) {
        self.harm += u64::from(severity == Severity::Unsafe);
        let path = (!self.report.is_full()).then(|| self.paths.of(spot, &self.volume));
        self.report.add(kind, severity, path.as_ref().map(String::as_bytes), message);
    }

    /// Counts the uses of a chain's clusters, and claims any that the table calls free.
    pub fn count(&mut self, spot: Spot, chain: &Chain, progress: &dyn Progress) {
        chain.runs().for_each(|run| _ = self.census.add_use(run));
        progress.advance(chain.len());
        // A free entry ends its chain, so only the last cluster can be one.
        if let Some(last) = chain.last().filter(|_| chain.ending == Ending::Free) {
            let (fault, message) = (
                Fault::UsedButFree,
                format!("its cluster {last} is marked as free; repair marks it as used"),
            );
            self.note(spot, fault.kind(), fault.severity(), message);
            self.work.claims.push(last);
        }
    }
}

/// The word for a chain that ends badly.
pub fn kind_of(ending: Ending) -> &'static str {
    match ending {
        Ending::Proper | Ending::Free => "chain-too-short",
        Ending::Overlong => "chain-too-long",
        Ending::Bad => "bad-cluster",
        Ending::OutOfRange(_) => "out-of-range",
        Ending::Loop => "loop",
        Ending::Refused => Fault::CrossLinked.kind(),
    }
}
