//! One pass over a volume: its findings, and the repairs for them.

use std::collections::BTreeMap;
use std::ops::Range;

use super::owners::Claims;
use super::tables;
use crate::allocator::{Cluster, Run};
use crate::error::Result;
use crate::formats::census::Census;
use crate::formats::exfat::dir::sets::Directory;
use crate::formats::exfat::disk::entry::{Entry, Slot, Type};
use crate::formats::exfat::disk::name;
use crate::formats::exfat::disk::set::Set;
use crate::formats::exfat::volume::Volume;
use crate::formats::fat_shared::chain::Chain;
use crate::formats::fat_shared::lost;
use crate::fs::{FileSystem, Progress, Report, Severity};

/// The most components that the path in a finding shows.
const PATH_DEPTH: usize = 64;

/// An index into [`Survey::dirs`].
pub type DirNumber = usize;
pub const ROOT_DIR: DirNumber = 0;

/// The first slot of an entry set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SetPosition {
    pub dir: DirNumber,
    pub slot: Slot,
}

pub struct Dir {
    pub parent: DirNumber,
    pub name: Box<str>,
    pub is_salvaged: bool,
    pub directory: Directory,
}

/// A file that shares all but its first `own` clusters with another.
pub struct CrossLinkedFile {
    pub position: SetPosition,
    pub own: u64,
    /// It starts where another file does, like the old name in an interrupted rename.
    pub is_second_name: bool,
}

#[derive(Default)]
pub struct Work {
    pub boot: bool,
    /// The cluster at which the root directory's chain must end.
    pub root_end: Option<Cluster>,
    pub bitmap: bool,
    /// In use, but free in the bitmap.
    pub unmarked: Vec<Run>,
    pub cross_linked: Vec<CrossLinkedFile>,
    /// The temporary name of an exchange, if its file has no other name.
    pub temporary: Option<SetPosition>,
    /// New contents for the slots from each position on.
    pub patches: BTreeMap<SetPosition, Vec<Entry>>,
    pub deletions: Vec<(DirNumber, Range<Slot>)>,
    /// Clusters at which chains must end.
    pub ends: Vec<Cluster>,
    /// The chains of the bitmap and the up-case table, if they are missing from the FAT.
    pub chains: Vec<Chain>,
    /// End marks with entries after them.
    pub tails: Vec<SetPosition>,
    pub upcase: bool,
    /// Clusters that are marked as used but have no owner, in order.
    pub lost: Vec<Run>,
}

pub struct Survey {
    pub volume: Volume,
    pub census: Census,
    pub report: Report,
    pub dirs: Vec<Dir>,
    pub work: Work,
}

impl Survey {
    /// Clusters go to their most likely owner: first the up-case table, which has a checksum, then
    /// directories, then files, and last the bitmap, which can be rebuilt.
    pub fn run(volume: Volume, progress: &dyn Progress) -> Result<Self> {
        let all = volume.geometry.clusters;
        let report = Report { clusters: all.len, ..Report::default() };
        let census = Census::new(if volume.is_truncated() { Run::default() } else { all });
        let work = Work::default();
        let mut survey = Self { volume, census, report, dirs: Vec::new(), work };
        tables::check_boot(&mut survey);
        if survey.volume.is_truncated() {
            return Ok(survey);
        }
        progress.begin("checking files", all.len.saturating_sub(survey.volume.usage()?.free));
        tables::check_upcase(&mut survey)?;
        Claims::assign_clusters(&mut survey, progress)?;
        if tables::check_bitmap(&mut survey)? {
            survey.work.lost =
                lost::find(&survey.volume.table, &survey.census, &mut survey.report)?;
        }
        survey.report.used_clusters = survey.census.used_count();
        Ok(survey)
    }

    /// Reports a finding about `name` in `dir`, or about `dir` if the name is empty.
    pub fn note(
        &mut self,
        (mut dir, name): (DirNumber, &str),
        kind: &'static str,
        severity: Severity,
        message: impl Into<String>,
    ) {
        let mut parts: Vec<&str> = Some(name).filter(|name| !name.is_empty()).into_iter().collect();
        while dir != ROOT_DIR && parts.len() < PATH_DEPTH && !self.report.is_full() {
            parts.push(&self.dirs[dir].name);
            dir = self.dirs[dir].parent;
        }
        parts.reverse();
        let path = format!("{}/{}", if dir == ROOT_DIR { "" } else { "..." }, parts.join("/"));
        self.report.add(kind, severity, Some(path.as_bytes()), message);
    }

    pub fn note_set(
        &mut self,
        (position, set): (SetPosition, &Set),
        kind: &'static str,
        severity: Severity,
        message: impl Into<String>,
    ) {
        self.note((position.dir, &name::text(&set.name())), kind, severity, message);
    }

    /// A set that the survey has read, with its pending patch applied.
    pub fn set_at(&self, position: SetPosition) -> Result<Option<Set>> {
        match self.work.patches.get(&position) {
            Some(entries) => {
                let len = entries.iter().take_while(|entry| entry.kind.is_in_use()).count();
                Ok(Set::parse(&entries[..len]))
            }
            None => self.dirs[position.dir].directory.find(
                &self.volume.cache,
                position.slot,
                |_, set| Some(set),
            ),
        }
    }

    /// Queues `set` to replace the `len` slots at `position`. Slots that it does not need are
    /// freed.
    pub fn patch(&mut self, position: SetPosition, set: &Set, len: usize) {
        let entries = self.work.patches.entry(position).or_default();
        let len = len.max(entries.len()).max(set.entries().len());
        *entries = set.entries().to_vec();
        entries.resize(len, Entry::new(Type::FILLER));
    }

    pub fn delete(&mut self, position: SetPosition, len: usize) {
        let len = len.max(self.work.patches.remove(&position).map_or(0, |entries| entries.len()));
        let end = position.slot + len as Slot;
        match self.work.deletions.last_mut() {
            Some((dir, slots)) if (*dir, slots.end) == (position.dir, position.slot) => {
                slots.end = end
            }
            _ => self.work.deletions.push((position.dir, position.slot..end)),
        }
    }
}
