//! Clusters that are neither used nor free, and giving them names in `FOUND.000`.

use std::ops::ControlFlow;

use rustc_hash::FxHashSet;

use super::mend::flush_if_full;
use super::survey::Survey;
use crate::allocator::{Cluster, Run};
use crate::error::{Errno, Result};
use crate::formats::census::{Census, Fault};
use crate::formats::exfat::dir::folder::Folder;
use crate::formats::exfat::dir::lookup::MAX_DIRECTORY_SIZE;
use crate::formats::exfat::disk::entry::{Allocation, Head};
use crate::formats::exfat::disk::set::{self, Set};
use crate::formats::exfat::volume::Volume;
use crate::formats::fat_shared::chain::{Chain, Link, Links};
use crate::formats::fat_shared::ids::ROOT;
use crate::fs::{Kind, NewNode, NodeId};
use crate::text::human_size;

/// How many names of the form `FILE0000.CHK` there are, and so how many go in one directory.
const PER_DIRECTORY: u32 = 10_000;
/// How the names of the directories that take them start.
pub const FOUND: &str = "FOUND.";

pub fn find(Survey { volume, census, report, work, .. }: &mut Survey) -> Result<()> {
    let (mut table, fault) = (volume.table.sweeper(), Fault::Leaked);
    for cluster in census.find(fault).into_iter().flat_map(Run::clusters) {
        if table.link(cluster)? != Link::Bad {
            Run::new(cluster, 1).append_to(&mut work.lost);
        }
    }
    let bytes = work.lost.iter().map(|run| run.len).sum::<u64>() * volume.geometry.cluster_size;
    if bytes > 0 {
        let message =
            format!("{} belong to no file; repair saves them in FOUND.000", human_size(bytes));
        report.add(fault.kind(), fault.severity(), None, message);
    }
    Ok(())
}

pub fn is_lost(lost: &[Run], cluster: Cluster) -> bool {
    lost.get(lost.partition_point(|run| run.end() <= cluster))
        .is_some_and(|it| it.contains(cluster))
}

/// Divides the lost clusters into chains. Where the FAT says nothing, a cluster is followed by
/// its neighbour.
fn chains(Survey { volume, work, .. }: &Survey) -> Result<Vec<Chain>> {
    let (all, mut table) = (volume.geometry.clusters, volume.table.reader());
    let clusters = || work.lost.iter().flat_map(|run| run.clusters());
    let (mut linked_to, mut taken) = (Census::new(all), Census::new(all));
    for cluster in clusters() {
        if let Link::Next(next) = table.link(cluster)? {
            linked_to.add_use(Run::new(next, 1));
        }
    }
    let mut chains = Vec::new();
    for first in clusters().filter(|it| !linked_to.is_used(*it)).chain(clusters()) {
        let (mut chain, mut next) = (Chain::default(), Some(first));
        while let Some(at) =
            next.filter(|it| is_lost(&work.lost, *it) && taken.add_use(Run::new(*it, 1)))
        {
            chain.push(Run::new(at, 1));
            next = match table.link(at)? {
                Link::Next(next) => Some(next),
                Link::End => None,
                _ => Some(at + 1).filter(|next| !linked_to.is_used(*next)),
            };
        }
        chains.extend(Some(chain).filter(|chain| chain.len() > 0));
    }
    Ok(chains)
}

/// A lost directory, and the first clusters of what it lists.
struct Candidate {
    chain: Chain,
    children: Vec<Cluster>,
}

/// Takes clusters for a directory, as far as they hold sound sets of lost files. Only their start
/// may hold the rest of a set.
fn as_directory(survey: &Survey, chain: Chain) -> Result<Option<Candidate>> {
    /// A name's secondary entries are fewer.
    const MOST_STRAYS: u32 = 19;
    let folder = Folder::new(survey.volume.geometry, chain);
    let per_cluster = folder.slots() / folder.chain.len() as u32;
    let is_lost = |first: &Cluster| first.0 == 0 || is_lost(&survey.work.lost, *first);
    let (mut children, mut end) = (Vec::new(), 0);
    folder.groups(&survey.volume.cache, 0, |group| {
        let set = Set::parse(group.entries).filter(|_| set::is_sealed(group.entries));
        let is_near = group.start < end + per_cluster;
        match set.map(|set| set.head().allocation().first).filter(is_lost) {
            Some(first) if is_near => children.push(first),
            None if group.entries[0].kind.is_secondary() && group.start < MOST_STRAYS => {
                return ControlFlow::Continue(());
            }
            _ => return ControlFlow::Break(()),
        }
        end = group.slots().end;
        ControlFlow::Continue(())
    })?;
    let chain = folder.chain.slice(0..end.div_ceil(per_cluster).into()).collect();
    // One that also lists what is in use is only an old copy.
    let folder = Folder::new(survey.volume.geometry, chain);
    let in_use = |_, set: Set| Some(set.head().allocation().first).filter(|it| !is_lost(it));
    let is_own = end > 0 && folder.find(&survey.volume.cache, 0, in_use)?.is_none();
    Ok(is_own.then_some(Candidate { chain: folder.chain, children }))
}

/// The lost directories that no other lists, or any one if they all list each other.
fn directories(survey: &Survey, chains: &[Chain]) -> Result<Vec<Chain>> {
    let most = survey.volume.geometry.clusters_for(MAX_DIRECTORY_SIZE);
    let (mut found, mut listed) = (Vec::new(), FxHashSet::default());
    for chain in chains {
        let mut from = 0;
        while from < chain.len() {
            let taking = |len| as_directory(survey, chain.slice(from..from + len).collect());
            let candidate = if taking(2)?.is_some() { taking(most)? } else { None };
            from += candidate.as_ref().map_or(1, |it| it.chain.len());
            if let Some(Candidate { chain, children }) = candidate {
                listed.extend(children);
                found.push(chain);
            }
        }
    }
    let any = found.first().cloned();
    found.retain(|chain| chain.first().is_some_and(|first| !listed.contains(&first)));
    Ok(if found.is_empty() { any.into_iter().collect() } else { found })
}

/// Lost directories come back first, and alone: the next survey finds their files by name.
pub fn save(survey: &mut Survey) -> Result<()> {
    let files = chains(survey)?;
    let (mut chains, attributes) = match directories(survey, &files)? {
        directories if directories.is_empty() => (files, Head::ARCHIVE),
        directories => (directories, Head::DIRECTORY),
    };
    // If space must be made for the names, the smallest pays.
    chains.sort_by_key(Chain::len);
    let mut saver = Saver { volume: &mut survey.volume, folder: 0, next: 0 };
    chains.iter().try_for_each(|chain| saver.save(chain, attributes))
}

struct Saver<'a> {
    volume: &'a mut Volume,
    /// The numbers in the names of the directory in use, and of the next file.
    folder: u32,
    next: u32,
}

impl Saver<'_> {
    fn save(&mut self, chain: &Chain, attributes: u16) -> Result<()> {
        let allocation = Allocation {
            first: chain.first().unwrap_or_default(),
            size: chain.len() * self.volume.geometry.cluster_size,
            is_contiguous: chain.runs().nth(1).is_none(),
        };
        let mut head = Head::new(attributes, self.volume.now());
        head.set_allocation(allocation);
        head.stream.valid_size = head.stream.size;
        if !allocation.is_contiguous {
            self.volume.table.link(chain.runs(), Link::End)?;
        }
        // With no room for `FOUND.000` or in it, the root will do.
        for host in [Self::found_directory, |_: &mut Self| Ok(ROOT)] {
            match host(self).and_then(|dir| self.add(dir, head)) {
                Err(error) if error.is(Errno::NOSPC) => {}
                done => return done.and_then(|()| flush_if_full(self.volume)),
            }
        }
        log::warn!(
            "there is no room for a name for the lost clusters from {}: freeing them",
            allocation.first
        );
        self.volume.free(allocation, chain.runs())?;
        self.volume.pool.prepare_commit();
        self.volume.cache.flush()
    }

    fn found_directory(&mut self) -> Result<NodeId> {
        loop {
            let name = format!("{FOUND}{:03}", self.folder);
            let node = match self.volume.find(ROOT, name.as_bytes())? {
                Some(found) => found.node,
                None => self.volume.make(
                    ROOT,
                    name.as_bytes(),
                    &NewNode::new(Kind::Directory, 0o755),
                )?,
            };
            if node.head.is_dir() && self.next < PER_DIRECTORY - 1 {
                return Ok(node.id);
            }
            (self.folder, self.next) = (self.folder + 1, 0);
        }
    }

    fn add(&mut self, dir: NodeId, head: Head) -> Result<()> {
        let stem = if head.is_dir() { "DIR" } else { "FILE" };
        let name = self.volume.unused_name(dir, |n| format!("{stem}{n:04}.CHK"), &mut self.next)?;
        let room = self.volume.make_room(dir, self.volume.named(head, name.as_bytes(), &[])?)?;
        self.volume.insert(room).map(drop)
    }
}
