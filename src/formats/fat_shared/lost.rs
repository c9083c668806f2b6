//! Lost clusters, which are marked as used but belong to no file, and saving them in `FOUND.000`.

use rustc_hash::FxHashSet;

use super::chain::{Allocation, Chain, Link, Links};
use super::codec::*;
use super::ids::ROOT;
use super::node::Attributes;
use super::table::Table;
use super::volume::Volume;
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::census::{Census, Fault};
use crate::fs::{Cookie, Kind, NewNode, NodeId, Report};
use crate::text::human_size;

/// The number of names of the form `FILE0000.CHK`, and so the most that go in one directory.
const PER_DIRECTORY: u32 = 10_000;
/// The start of the names of the directories that hold them.
pub const FOUND: &str = "FOUND.";

pub struct LostDirectory {
    pub chain: Chain,
    /// The first clusters of the files and directories in it.
    pub children: Vec<Cluster>,
}

/// Reports the lost clusters, and returns them in order.
pub fn find<G: Layout>(table: &Table<G>, census: &Census, report: &mut Report) -> Result<Vec<Run>> {
    let mut sweeper = table.sweeper();
    let mut lost = Vec::new();
    for cluster in census.find(Fault::Leaked).into_iter().flat_map(Run::clusters) {
        if sweeper.link(cluster)? != Link::Bad {
            Run::new(cluster, 1).append_to(&mut lost);
        }
    }
    let count: u64 = lost.iter().map(|run| run.len).sum();
    if count > 0 {
        let size = human_size(count * table.geometry.cluster_size());
        let message = format!(
            "lost clusters: {size} are marked as used but belong to no file; repair saves them in \
             FOUND.000"
        );
        report.add(Fault::Leaked.kind(), Fault::Leaked.severity(), None, message);
    }
    Ok(lost)
}

/// The run of `lost` that holds `cluster`.
pub fn run_with(lost: &[Run], cluster: Cluster) -> Option<Run> {
    let run = lost.get(lost.partition_point(|run| run.end() <= cluster));
    run.copied().filter(|run| run.contains(cluster))
}

pub fn is_lost(lost: &[Run], cluster: Cluster) -> bool {
    run_with(lost, cluster).is_some()
}

/// Divides the lost clusters along the FAT into chains of at most `limit` clusters, and returns
/// those that pass `keep`.
pub fn chains<G: Layout>(
    table: &Table<G>,
    lost: &[Run],
    limit: u64,
    keep: impl Fn(&Chain) -> bool,
) -> Result<Vec<Chain>> {
    let mut reader = table.reader();
    let clusters = || lost.iter().flat_map(|run| run.clusters());
    let mut linked_to = Census::new(table.geometry.clusters());
    for cluster in clusters() {
        if let Link::Next(next) = reader.link(cluster)? {
            linked_to.add_use(Run::new(next, 1));
        }
    }
    let mut taken = Census::new(table.geometry.clusters());
    let mut chains = Vec::new();
    // The second pass finds loops, which have no first cluster, and the rest of overlong chains.
    for first in clusters().filter(|cluster| !linked_to.is_used(*cluster)).chain(clusters()) {
        let admit = |at| Ok(is_lost(lost, at) && !taken.is_used(at));
        let chain = Chain::load_while(&mut reader, first, limit, admit)?;
        chain.runs().for_each(|run| _ = taken.add_use(run));
        chains.extend(Some(chain).filter(|chain| chain.len() > 0 && keep(chain)));
    }
    Ok(chains)
}

/// Gives names to the topmost `directories`, or to `files` if there is no lost directory. The
/// next pass of the check then finds the directories' files under their own names.
pub fn save<F: Variant>(
    volume: &mut Volume<F>,
    files: Vec<Chain>,
    directories: &[LostDirectory],
) -> Result<()>
where
    Volume<F>: Codec<F>,
{
    let listed: FxHashSet<_> = directories.iter().flat_map(|dir| &dir.children).collect();
    let is_topmost = |chain: &Chain| chain.first().is_some_and(|first| !listed.contains(&first));
    let topmost: Vec<_> =
        directories.iter().map(|it| it.chain.clone()).filter(is_topmost).collect();
    let (mut chains, attributes) = match directories.first() {
        None => (files, Attributes::ARCHIVE),
        // They all list each other.
        Some(any) if topmost.is_empty() => (vec![any.chain.clone()], Attributes::DIRECTORY),
        Some(_) => (topmost, Attributes::DIRECTORY),
    };
    // If the directory cannot grow, the smallest chain is freed to make space.
    chains.sort_by_key(Chain::len);
    let mut saver = Saver { volume, directory_number: 0, file_number: 0 };
    chains.iter().try_for_each(|chain| saver.save(chain, attributes))
}

struct Saver<'a, F: Variant> {
    volume: &'a mut Volume<F>,
    directory_number: u32,
    file_number: u32,
}

impl<F: Variant> Saver<'_, F>
where
    Volume<F>: Codec<F>,
{
    fn save(&mut self, chain: &Chain, attributes: Attributes) -> Result<()> {
        let Some((first, last)) = chain.first().zip(chain.last()) else { return Ok(()) };
        let size = chain.len() * self.volume.geometry.cluster_size();
        let is_contiguous = F::HAS_CONTIGUOUS_FILES && !chain.is_fragmented();
        let mut entry = self.volume.new_entry(attributes);
        self.volume.set_allocation(&mut entry, Allocation { first, size, is_contiguous });
        entry.set_valid_size(size);
        if !is_contiguous {
            self.volume.table.set(last, Link::End, Phase::Map)?;
        }
        // If `FOUND.000` cannot be made or cannot grow, any directory near the top will do.
        let parents: [fn(&mut Self) -> Result<NodeId>; 3] =
            [Self::found_directory, |_| Ok(ROOT), Self::any_directory];
        for parent in parents {
            match parent(self).and_then(|parent| self.add(parent, entry)) {
                Err(error) if error.is(Errno::NOSPC) => {}
                done => return done.and_then(|()| self.volume.flush_if_full()),
            }
        }
        log::warn!("no directory has space for the lost clusters from {first}, so they are freed");
        self.volume.free(is_contiguous, chain.runs())?;
        self.volume.complete_batch()?;
        self.volume.cache.flush()
    }

    fn found_directory(&mut self) -> Result<NodeId> {
        if self.file_number >= PER_DIRECTORY {
            self.directory_number += 1;
            self.file_number = 0;
        }
        loop {
            let name = format!("{FOUND}{:03}", self.directory_number);
            let new = NewNode::new(Kind::Directory, 0o755);
            let node = match self.volume.find(ROOT, name.as_bytes())? {
                Some(found) => found.node,
                None => self.volume.make(ROOT, name.as_bytes(), &new)?,
            };
            if node.entry.is_dir() {
                return Ok(node.id);
            }
            self.directory_number += 1;
        }
    }

    fn any_directory(&mut self) -> Result<NodeId> {
        let mut found = None;
        self.volume.list(ROOT, Cookie::default(), &mut |entry| {
            found = (entry.kind == Kind::Directory && !entry.is_dot()).then_some(entry.id);
            found.is_none()
        })?;
        Ok(found.ok_or(Errno::NOSPC)?)
    }

    fn add(&mut self, parent: NodeId, entry: F::Entry) -> Result<()> {
        let stem = if entry.is_dir() { "DIR" } else { "FILE" };
        let series = |n| format!("{stem}{n:04}.CHK");
        let name = self.volume.unused_name(parent, series, &mut self.file_number)?;
        let name = self.volume.reserve_name(parent, name.as_bytes(), None)?;
        self.volume.insert(name, entry).map(drop)
    }
}
