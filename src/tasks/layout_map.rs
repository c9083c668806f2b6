//! Where everything lies on a volume, and how fragmented that is.
//!
//! A cluster is *fixed* if it is not free and no file owns it: group metadata, the journal, a bad
//! cluster. A file that only steps over fixed clusters, or over its own index, is not fragmented.

use std::ops::Range;

use rustc_hash::FxHashSet;

use crate::allocator::runs::complement;
use crate::allocator::{Cluster, Run};
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::walk::{Step, Walk};
use crate::files::{Job, Node};
use crate::fs::Piece;

/// The number of a cluster when fixed ones are not counted.
pub type Ordinal = u64;

/// A node that owns clusters.
pub struct MappedFile<'a> {
    pub node: Node<'a>,
    pub pieces: Vec<Piece>,
}

pub struct LayoutMap<'a> {
    pub numbering: Numbering,
    pub free: Vec<Run>,
    pub owners: Vec<MappedFile<'a>>,
    /// The number of nodes other than directories. Hard links count once.
    pub files: u64,
    pub directories: u64,
    /// The error of the first node that could not be read. That node is missing from the map.
    pub fault: Option<Error>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fragmentation {
    pub files: u64,
    pub directories: u64,
    /// The total number of runs in the fragmented files and directories.
    pub fragments: u64,
    pub free_runs: u64,
    /// The length in clusters.
    pub largest_free_run: u64,
}

/// Converts between clusters and ordinals.
pub struct Numbering {
    pub all: Run,
    /// The runs between the fixed clusters, each with its first ordinal.
    usable: Vec<(Ordinal, Run)>,
}

impl Numbering {
    pub fn new(all: Run, fixed: Vec<Run>) -> Self {
        let mut count = 0;
        let numbered = |usable: Run| {
            count += usable.len;
            (count - usable.len, usable)
        };
        Self { all, usable: complement(all, fixed).into_iter().map(numbered).collect() }
    }

    pub fn fixed(&self) -> Vec<Run> {
        complement(self.all, self.usable.iter().map(|(_, usable)| *usable))
    }

    /// A fixed cluster gets the next ordinal.
    pub fn ordinal(&self, cluster: Cluster) -> Ordinal {
        let after = self.usable.partition_point(|(_, usable)| usable.start <= cluster);
        self.usable[..after]
            .last()
            .map_or(0, |(first, usable)| first + (cluster - usable.start).min(usable.len))
    }

    pub fn span(&self, run: Run) -> Range<Ordinal> {
        self.ordinal(run.start)..self.ordinal(run.end())
    }

    /// The clusters of a span, which fixed clusters cut into runs.
    pub fn clusters(&self, span: Range<Ordinal>) -> impl Iterator<Item = Run> {
        let from = self.usable.partition_point(|(first, usable)| first + usable.len <= span.start);
        self.usable[from..].iter().map_while(move |(first, usable)| {
            let (start, end) = (span.start.max(*first), span.end.min(first + usable.len));
            (start < end).then(|| Run::new(usable.start + (start - first), end - start))
        })
    }

    /// How many runs a node's data is in.
    pub fn fragments(&self, pieces: &[Piece]) -> u64 {
        let spans = |is_index: bool| {
            let chosen = pieces.iter().filter(move |piece| piece.is_index == is_index);
            // A piece that cannot move, like the start of a FAT32 root, is fixed.
            chosen.map(|piece| self.span(piece.run)).filter(|span| !span.is_empty())
        };
        let mut index: Vec<Range<Ordinal>> = spans(true).collect();
        index.sort_unstable_by_key(|span| span.start);
        let mut count = 0;
        let mut next = None;
        for span in spans(false) {
            while let Some(at) = next.filter(|at| *at < span.start)
                && let Ok(found) = index.binary_search_by_key(&at, |span| span.start)
            {
                next = Some(index[found].end);
            }
            count += u64::from(next != Some(span.start));
            next = Some(span.end);
        }
        count
    }
}

impl<'a> LayoutMap<'a> {
    pub fn read(driver: &'a Driver, job: &Job<'_>) -> Result<Self> {
        let data_area = driver.data_area()?;
        let usage = driver.view(|fs| fs.usage())?;
        let mut layout = Self {
            numbering: Numbering::new(data_area.all, Vec::new()),
            free: driver.free_runs()?,
            owners: Vec::new(),
            files: 0,
            directories: 0,
            fault: None,
        };
        job.progress.begin("reading", usage.clusters.saturating_sub(usage.free));
        let mut walk = Walk::new(Node::root(driver)?, b"", b"/");
        let mut linked = FxHashSet::default();
        let mut owned = 0u64;
        while let Some(step) = walk.next() {
            job.proceed()?;
            let noted = step.and_then(|step| match step {
                Step::Entry { name, node } if node.is_dir() => {
                    walk.admit(&node).map(|()| walk.enter(name, node)).map(|()| 0)
                }
                Step::Entry { node, .. } if node.links > 1 && !linked.insert(node.id) => Ok(0),
                Step::Entry { node, .. } | Step::Leave { dir: node, .. } => layout.add(node),
            });
            match noted {
                Ok(clusters) => {
                    job.progress.advance(clusters);
                    owned = owned.saturating_add(clusters);
                }
                Err(error) => _ = layout.fault.get_or_insert_with(|| error.about(walk.path())),
            }
            // Files that share clusters could otherwise fill any amount of memory.
            if owned > data_area.all.len.saturating_mul(2) {
                layout.fault = Some(Error::damage("the volume", "files share clusters"));
                break;
            }
        }
        let pieces = layout.owners.iter().flat_map(|file| &file.pieces);
        let known = pieces.map(|piece| piece.run).chain(layout.free.iter().copied());
        layout.numbering = Numbering::new(
            data_area.all,
            [data_area.fixed, complement(data_area.all, known)].concat(),
        );
        Ok(layout)
    }

    /// Returns how many clusters the node has.
    fn add(&mut self, node: Node<'a>) -> Result<u64> {
        *if node.is_dir() { &mut self.directories } else { &mut self.files } += 1;
        let pieces = node.driver().layout(node.id)?;
        let clusters = pieces.iter().map(|piece| piece.run.len).sum();
        if clusters > 0 {
            self.owners.push(MappedFile { node, pieces });
        }
        Ok(clusters)
    }

    pub fn is_fragmented(&self, file: &MappedFile<'_>) -> bool {
        self.numbering.fragments(&file.pieces) > 1
    }

    pub fn fragmentation(&self) -> Fragmentation {
        let mut total = Fragmentation::default();
        for file in self.owners.iter().filter(|file| self.is_fragmented(file)) {
            *if file.node.is_dir() { &mut total.directories } else { &mut total.files } += 1;
            total.fragments += self.numbering.fragments(&file.pieces);
        }
        total.free_runs = self.free.len() as u64;
        total.largest_free_run = self.free.iter().map(|run| run.len).max().unwrap_or(0);
        total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(start: u64, len: u64) -> Run {
        Run::new(Cluster(start), len)
    }

    #[test]
    fn fixed_clusters_and_a_files_own_index_are_not_gaps() {
        let numbering = Numbering::new(run(2, 98), vec![run(10, 5), run(50, 1)]);
        let data = |start, len| Piece { run: run(start, len), is_index: false };
        let index = |start| Piece { run: run(start, 1), is_index: true };
        assert_eq!(numbering.fragments(&[data(5, 5), data(15, 3)]), 1);
        assert_eq!(numbering.fragments(&[data(5, 4), data(15, 3)]), 2);
        assert_eq!(numbering.fragments(&[data(15, 3), data(5, 5)]), 2);
        assert_eq!(numbering.fragments(&[data(45, 4), index(49), index(51), data(52, 3)]), 1);
        assert_eq!(numbering.fragments(&[data(20, 4), index(90), data(24, 3)]), 1);
        assert_eq!(numbering.fragments(&[data(20, 4), index(90), data(25, 3)]), 2);
        let across: Vec<Run> = numbering.clusters(numbering.span(run(8, 50))).collect();
        assert_eq!(across, [run(8, 2), run(15, 35), run(51, 7)]);
    }
}
