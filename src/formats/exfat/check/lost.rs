//! Dividing lost clusters into files and directories, and saving them.
//!
//! The FAT says nothing about a contiguous file, and Linux leaves the links of deleted files in it.
//! So lost clusters are taken in their order on disk, unless there is evidence for a chain.

use std::ops::ControlFlow;

use rustc_hash::FxHashMap;

use super::survey::Survey;
use crate::allocator::{Cluster, Run};
use crate::error::Result;
use crate::formats::census::Census;
use crate::formats::exfat::dir::lookup::MAX_DIRECTORY_SIZE;
use crate::formats::exfat::dir::sets::Directory;
use crate::formats::exfat::disk::set::{self, Set};
use crate::formats::fat_shared::chain::{Chain, Ending};
use crate::formats::fat_shared::codec::Layout;
use crate::formats::fat_shared::lost::{self, LostDirectory, is_lost, run_with};

pub fn save(survey: &mut Survey) -> Result<()> {
    let is_complete = |chain: &Chain| chain.ending == Ending::Proper && chain.is_fragmented();
    let linked = lost::chains(&survey.volume.table, &survey.work.lost, u64::MAX, is_complete)?;
    // The entry sets of a directory show whether its chain is right.
    let directories = directories(survey, &with_remaining_runs(survey, linked.clone()))?;
    let files = with_remaining_runs(survey, credible(&survey.work.lost, linked));
    lost::save(&mut survey.volume, files, &directories)
}

/// The chains that are unlikely to be left over from deleted files. Such a chain either jumps only
/// from the end of one lost run to the start of another, or lies in runs that consist of chains.
fn credible(lost: &[Run], mut chains: Vec<Chain>) -> Vec<Chain> {
    let around = |part: Run| run_with(lost, part.start).unwrap_or(part);
    let mut chained_len = FxHashMap::<Cluster, u64>::default();
    for part in chains.iter().flat_map(Chain::runs) {
        *chained_len.entry(around(part).start).or_default() += part.len;
    }
    chains.retain(|chain| {
        let mut jumps = chain.runs().zip(chain.runs().skip(1));
        jumps.all(|(from, to)| from.end() == around(from).end() && to.start == around(to).start)
            || chain.runs().map(around).all(|run| chained_len[&run.start] == run.len)
    });
    chains
}

/// Adds a contiguous chain for each run of lost clusters that is in none of `chains`.
fn with_remaining_runs(survey: &Survey, mut chains: Vec<Chain>) -> Vec<Chain> {
    let mut taken = Census::new(survey.volume.geometry.clusters);
    chains.iter().flat_map(Chain::runs).for_each(|run| _ = taken.add_use(run));
    chains.extend(survey.work.lost.iter().flat_map(|run| taken.unused(*run)).map(Chain::from));
    chains
}

fn directories(survey: &Survey, chains: &[Chain]) -> Result<Vec<LostDirectory>> {
    let most = survey.volume.geometry.clusters_for(MAX_DIRECTORY_SIZE);
    let mut found = Vec::new();
    for chain in chains {
        let mut from = 0;
        while from < chain.len() {
            let try_len = |len| as_directory(survey, chain.slice(from..from + len).collect());
            let directory = if try_len(2)?.is_some() { try_len(most)? } else { None };
            from += directory.as_ref().map_or(1, |it| it.chain.len());
            found.extend(directory);
        }
    }
    Ok(found)
}

/// Reads clusters as a directory, as far as they hold valid sets of lost files. Stray secondary
/// entries are allowed only at the start, where a set from a missing cluster may end.
fn as_directory(survey: &Survey, chain: Chain) -> Result<Option<LostDirectory>> {
    /// No name has this many secondary entries.
    const MOST_STRAYS: u32 = 19;
    let directory = Directory::new(survey.volume.geometry, chain);
    let per_cluster = directory.slots() / directory.chain.len() as u32;
    let is_lost = |first: &Cluster| first.0 == 0 || is_lost(&survey.work.lost, *first);
    let mut children = Vec::new();
    let mut end = 0;
    directory.groups(&survey.volume.cache, 0, |group| {
        let set = Set::parse(group.entries).filter(|_| set::has_valid_checksum(group.entries));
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
    let chain = directory.chain.slice(0..end.div_ceil(per_cluster).into()).collect();
    // A directory that also lists clusters in use is only an old copy.
    let directory = Directory::new(survey.volume.geometry, chain);
    let in_use = |_, set: Set| Some(set.head().allocation().first).filter(|it| !is_lost(it));
    let is_own = end > 0 && directory.find(&survey.volume.cache, 0, in_use)?.is_none();
    Ok(is_own.then_some(LostDirectory { chain: directory.chain, children }))
}
