//! Clusters that are neither used nor free, and giving them names in `FOUND.000`.

use std::ops::ControlFlow;

use rustc_hash::FxHashSet;

use super::survey::Survey;
use super::tree::read_head;
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::census::{Census, Fault};
use crate::formats::fat::dir::slots::Directory;
use crate::formats::fat::disk::entry::{DOT, DOT_DOT, Entry};
use crate::formats::fat::file::MAX_FILE_SIZE;
use crate::formats::fat::volume::Volume;
use crate::formats::fat_shared::chain::{Chain, Ending, Link, Links};
use crate::formats::fat_shared::ids::ROOT;
use crate::fs::{Kind, NewNode};
use crate::text::human_size;

/// How many names of the form `FILE0000.CHK` there are, and so how many go in one directory.
const PER_DIRECTORY: u32 = 10_000;

pub fn find(survey: &mut Survey) -> Result<()> {
    let (mut reader, lost) = (survey.volume.table.sweeper(), &mut survey.work.lost);
    for cluster in survey.census.find(Fault::Leaked).into_iter().flat_map(Run::clusters) {
        if reader.link(cluster)? != Link::Bad {
            Run::new(cluster, 1).append_to(lost);
        }
    }
    let count: u64 = lost.iter().map(|run| run.len).sum();
    if count > 0 {
        let size = human_size(count * survey.volume.geometry.cluster_size);
        let message =
            format!("clusters holding {size} belong to no file; repair saves them in FOUND.000");
        survey.report.add(Fault::Leaked.kind(), Fault::Leaked.severity(), None, message);
    }
    Ok(())
}

pub fn is_lost(lost: &[Run], cluster: Cluster) -> bool {
    lost.get(lost.partition_point(|run| run.end() <= cluster))
        .is_some_and(|run| run.contains(cluster))
}

/// Divides the lost clusters into chains, each short enough to be a file.
fn chains(volume: &Volume, lost: &[Run]) -> Result<Vec<Chain>> {
    let (all, mut reader) = (volume.geometry.clusters, volume.table.reader());
    let clusters = || lost.iter().flat_map(|run| run.clusters());
    let (mut linked_to, mut taken) = (Census::new(all), Census::new(all));
    for cluster in clusters() {
        if let Link::Next(next) = reader.link(cluster)? {
            linked_to.add_use(Run::new(next, 1));
        }
    }
    // What is left after the chains that have a head runs in circles, or was too long.
    let heads = clusters().filter(|cluster| !linked_to.is_used(*cluster));
    let (mut chains, limit) = (Vec::new(), MAX_FILE_SIZE / volume.geometry.cluster_size);
    for first in heads.chain(clusters()) {
        let admit = |at| Ok(is_lost(lost, at) && !taken.is_used(at));
        let chain = Chain::load_while(&mut reader, first, limit, admit)?;
        chain.runs().for_each(|run| _ = taken.add_use(run));
        chains.extend(Some(chain).filter(|chain| chain.len() > 0));
    }
    Ok(chains)
}

/// If a chain is a directory that nothing in use belongs to, the first clusters of its entries.
fn as_directory(survey: &Survey, chain: &Chain) -> Result<Option<Vec<Cluster>>> {
    let (volume, first) = (&survey.volume, chain.first().unwrap_or_default());
    let head = read_head(volume, first)?;
    if head[0].name != DOT || head[1].name != DOT_DOT || volume.first(&head[0]) != first {
        return Ok(None);
    }
    let (mut chain, mut children) = (chain.clone(), Vec::new());
    chain.ending = Ending::Proper;
    Directory::new(volume.geometry, Some(chain)).list(&volume.cache, 0, |listed| {
        children.push(volume.first(listed.entry));
        ControlFlow::Continue(())
    })?;
    Ok(Some(children)
        .filter(|children| !children.iter().any(|child| survey.census.is_used(*child))))
}

/// Lost directories come back first, and alone: the next survey finds their files by name.
pub fn save(survey: &mut Survey) -> Result<()> {
    let mut chains = chains(&survey.volume, &survey.work.lost)?;
    let (mut directories, mut listed) = (Vec::new(), FxHashSet::default());
    for chain in &chains {
        if let Some(children) = as_directory(survey, chain)? {
            directories.push(chain.clone());
            listed.extend(children);
        }
    }
    let mut attributes = Entry::ARCHIVE;
    if let Some(any) = directories.first().cloned() {
        directories.retain(|chain| chain.first().is_some_and(|first| !listed.contains(&first)));
        chains = if directories.is_empty() { vec![any] } else { directories };
        attributes = Entry::DIRECTORY;
    }
    // If space must be made for the names, the smallest pays.
    chains.sort_by_key(Chain::len);
    let mut found = LostAndFound { volume: &mut survey.volume, directory: 0, next: 0 };
    chains.iter().try_for_each(|chain| {
        found.add_chain(chain, attributes).and_then(|()| found.volume.flush_if_full())
    })
}

struct LostAndFound<'a> {
    volume: &'a mut Volume,
    /// The numbers in the names of the directory in use, and of the next file.
    directory: u32,
    next: u32,
}

impl LostAndFound<'_> {
    fn add_chain(&mut self, chain: &Chain, attributes: u8) -> Result<()> {
        let (Some(first), Some(last)) = (chain.first(), chain.last()) else { return Ok(()) };
        let geometry = self.volume.geometry;
        let mut entry = Entry::new(attributes, self.volume.now());
        entry.set_first(geometry.width, first);
        if !entry.is_dir() {
            entry.size.set((chain.len() * geometry.cluster_size) as u32);
        }
        if chain.ending != Ending::Proper {
            self.volume.table.set(last, Link::End, Phase::Map)?;
        }
        // With no room for `FOUND.000` or in it, any directory near the top will do.
        let places: [fn(&mut Self) -> Result<Cluster>; 3] =
            [Self::found_directory, |found| Ok(found.volume.geometry.root), Self::any_directory];
        for place in places {
            match place(self).and_then(|dir| self.add(dir, entry)) {
                Err(error) if error.is(Errno::NOSPC) => {}
                done => return done,
            }
        }
        log::warn!("there is no room for a name for the lost clusters from {first}: freeing them");
        self.volume.pool.free(chain.runs())?;
        self.volume.pool.prepare_commit()?;
        self.volume.cache.flush()
    }

    fn found_directory(&mut self) -> Result<Cluster> {
        if self.next >= PER_DIRECTORY {
            (self.directory, self.next) = (self.directory + 1, 0);
        }
        loop {
            let name = format!("FOUND.{:03}", self.directory);
            let node = match self.volume.find(self.volume.geometry.root, name.as_bytes())? {
                Some(found) => found.node,
                None => self.volume.make(
                    ROOT,
                    name.as_bytes(),
                    &NewNode::new(Kind::Directory, 0o755),
                )?,
            };
            if node.entry.is_dir() {
                return self.volume.dir_of(&node);
            }
            self.directory += 1;
        }
    }

    fn any_directory(&mut self) -> Result<Cluster> {
        let volume = &*self.volume;
        let found = volume.directory(volume.geometry.root)?.find(&volume.cache, 0, |listed| {
            listed.entry.is_dir().then(|| volume.first(listed.entry))
        });
        Ok(found?.ok_or(Errno::NOSPC)?)
    }

    fn add(&mut self, dir: Cluster, entry: Entry) -> Result<()> {
        let stem = if entry.is_dir() { "DIR" } else { "FILE" };
        let name = self.volume.unused_name(dir, |n| format!("{stem}{n:04}.CHK"), &mut self.next)?;
        let room = self.volume.make_room(dir, &name)?;
        self.volume.insert(room, entry).map(drop)
    }
}
