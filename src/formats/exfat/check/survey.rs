//! One look at a whole volume: what is wrong, and what would mend it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::owners::Claims;
use super::{lost, tables};
use crate::allocator::{Cluster, Run};
use crate::error::Result;
use crate::formats::census::Census;
use crate::formats::exfat::dir::folder::Folder;
use crate::formats::exfat::disk::entry::{Entry, Slot, Type};
use crate::formats::exfat::disk::name;
use crate::formats::exfat::disk::set::Set;
use crate::formats::exfat::volume::Volume;
use crate::formats::fat_shared::chain::Chain;
use crate::fs::{FileSystem, Progress, Report, Severity};

/// A path shows no more than its last so many components.
const PATH_DEPTH: usize = 64;

/// An index into [`Survey::dirs`].
pub type DirNumber = usize;
pub const ROOT_DIR: DirNumber = 0;

/// Where a set starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spot {
    pub dir: DirNumber,
    pub slot: Slot,
}

pub struct Dir {
    pub parent: DirNumber,
    pub name: Box<str>,
    pub is_salvaged: bool,
    pub folder: Folder,
}

/// A file whose clusters, after the first `own`, run into another's.
pub struct Sharer {
    pub spot: Spot,
    pub own: u64,
    /// It starts where another file does, like the old name of a rename that was cut off.
    pub is_second_name: bool,
}

#[derive(Default)]
pub struct Work {
    pub boot: bool,
    /// Where the root directory's chain must end.
    pub root_end: Option<Cluster>,
    pub bitmap: bool,
    /// In use, but free in the bitmap.
    pub unmarked: Vec<Run>,
    pub sharers: Vec<Sharer>,
    /// The third name of an exchange, if it is the only one that its file has.
    pub spare: Option<Spot>,
    /// What slots must hold.
    pub patches: BTreeMap<Spot, Vec<Entry>>,
    pub deletions: Vec<(DirNumber, Range<Slot>)>,
    /// Clusters at which chains must end.
    pub ends: Vec<Cluster>,
    /// Those of the bitmap and the up-case table, if the FAT lacks them.
    pub chains: Vec<Chain>,
    /// End marks with entries after them.
    pub tails: Vec<Spot>,
    pub upcase: bool,
    /// Used in the bitmap, but by nothing. In order.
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
    /// Clusters go to whoever is most likely their owner: first the tables that a checksum vouches
    /// for, then directories, then files, and last the bitmap, which can be made anew.
    pub fn run(volume: Volume, progress: &dyn Progress) -> Result<Self> {
        let all = volume.geometry.clusters;
        let report = Report { clusters: all.len, ..Report::default() };
        let (census, work) = (Census::new(all), Work::default());
        let mut survey = Self { volume, census, report, dirs: Vec::new(), work };
        tables::check_boot(&mut survey);
        if survey.volume.is_truncated() {
            return Ok(survey);
        }
        progress.begin("checking files", all.len.saturating_sub(survey.volume.usage()?.free));
        tables::check_upcase(&mut survey)?;
        Claims::settle(&mut survey, progress)?;
        if tables::check_bitmap(&mut survey)? {
            lost::find(&mut survey)?;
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
        (spot, set): (Spot, &Set),
        kind: &'static str,
        severity: Severity,
        message: impl Into<String>,
    ) {
        self.note((spot.dir, &name::text(&set.name())), kind, severity, message);
    }

    /// A set that the survey met, as it will be once it is patched.
    pub fn set_at(&self, spot: Spot) -> Result<Option<Set>> {
        match self.work.patches.get(&spot) {
            Some(entries) => {
                let len = entries.iter().take_while(|entry| entry.kind.is_in_use()).count();
                Ok(Set::parse(&entries[..len]))
            }
            None => {
                self.dirs[spot.dir].folder.find(&self.volume.cache, spot.slot, |_, set| Some(set))
            }
        }
    }

    /// Has `set` take the place of the group at `spot`. Any more of its `len` slots are freed.
    pub fn patch(&mut self, spot: Spot, set: &Set, len: usize) {
        let entries = self.work.patches.entry(spot).or_default();
        let len = len.max(entries.len()).max(set.entries().len());
        *entries = set.entries().to_vec();
        entries.resize(len, Entry::new(Type::FILLER));
    }

    pub fn delete(&mut self, spot: Spot, len: usize) {
        let len = len.max(self.work.patches.remove(&spot).map_or(0, |entries| entries.len()));
        let end = spot.slot + len as Slot;
        match self.work.deletions.last_mut() {
            Some((dir, slots)) if (*dir, slots.end) == (spot.dir, spot.slot) => slots.end = end,
            _ => self.work.deletions.push((spot.dir, spot.slot..end)),
        }
    }
}
