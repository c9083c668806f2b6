//! Checking the cluster chains of files against their sizes and against each other.

use std::collections::BTreeSet;

use super::survey::{Broken, CrossLink, EntryAt, Survey};
use crate::allocator::Cluster;
use crate::error::Result;
use crate::formats::census::Fault;
use crate::formats::fat::disk::entry::Entry;
use crate::formats::fat::table::Reader;
use crate::formats::fat_shared::chain::{Chain, Ending};
use crate::formats::fat_shared::codec::*;
use crate::fs::{Progress, Severity};
use crate::text::human_size;

/// The number of shared clusters that are followed in each file even when the budget is spent.
const ALWAYS_FOLLOWED: u64 = 64;

pub fn check(survey: &mut Survey, files: &[EntryAt], progress: &dyn Progress) -> Result<()> {
    let table = survey.volume.table.clone();
    let mut reader = table.reader();
    // The copies must fit in the volume, so the total of shared clusters to follow has a budget.
    let mut budget = 2 * table.geometry.clusters.len;
    let mut owners = Vec::new();
    // The first file to claim a cluster keeps it. An interrupted rename over a file leaves two
    // names, and the one that must stay has the archive bit. An exchange's temporary name comes
    // last.
    let mut files: Vec<_> = files.iter().collect();
    files.sort_by_key(|file| {
        (file.entry.is_temporary(), file.entry.attributes & Entry::ARCHIVE == 0)
    });
    for file in files {
        let mut own = None;
        let (first, needed) = extent(survey, file);
        let mut position = 0;
        let mut chain = Chain::load_while(&mut reader, first, needed, |at| {
            position += 1;
            if !survey.census.is_used(at) {
                return Ok(true);
            }
            let shared = position - *own.get_or_insert(position - 1);
            budget = budget.saturating_sub(1);
            Ok(budget > 0 || shared <= ALWAYS_FOLLOWED)
        })?;
        if chain.ending == Ending::Bad {
            chain.split_off(chain.len() - 1);
        }
        survey.count(file.path, &chain, progress);
        if chain.ending != Ending::Refused {
            check_length(survey, file, &chain);
        }
        if chain.len() < needed || own.is_some() {
            let own = chain.slice(0..own.unwrap_or(chain.len())).collect();
            survey.work.broken.push(Broken { first, len: Some(needed), own });
        }
        match own.filter(|own| *own < chain.len()) {
            Some(own) => {
                let message = "it shares clusters with another file or directory; repair gives it \
                               its own copy, if there is space";
                survey.note(file.path, Fault::CrossLinked.kind(), Severity::Unsafe, message);
                let link = CrossLink { file: *file, chain, own, is_second_name: false };
                survey.work.cross_links.push(link);
            }
            None if file.entry.is_temporary() => {
                survey.work.temporary = Some(*file);
                owners.push((file, chain.len()));
            }
            None => owners.push((file, chain.len())),
        }
    }
    if survey.work.cross_links.is_empty() {
        return Ok(());
    }
    let starts: BTreeSet<_> = owners.iter().map(|(file, _)| extent(survey, file).0).collect();
    for link in &mut survey.work.cross_links {
        link.is_second_name = link.chain.first().is_some_and(|first| starts.contains(&first));
    }
    report_owners(survey, &mut reader, &owners)
}

/// A file's first cluster, and the number of clusters that its size needs.
fn extent(survey: &Survey, file: &EntryAt) -> (Cluster, u64) {
    (survey.volume.first(&file.entry), survey.volume.geometry.clusters_for(file.entry.size()))
}

fn check_length(survey: &mut Survey, file: &EntryAt, chain: &Chain) {
    let (first, needed) = extent(survey, file);
    let geometry = survey.volume.geometry;
    let mut entry = file.entry;
    entry.set_first(geometry.width, chain.first().unwrap_or_default());
    if chain.len() < needed {
        let kept = chain.len() * geometry.cluster_size;
        let ending = if first == Cluster(0) { Ending::Proper } else { chain.ending };
        let size = entry.size();
        let message = format!(
            "its file size is {size} bytes, but its cluster chain {ending}; repair \
                 truncates it to {}",
            human_size(kept)
        );
        survey.note(file.path, ending.finding_kind(), Severity::Unsafe, message);
        entry.size.set(kept as u32);
    } else if chain.ending == Ending::Overlong || entry != file.entry {
        let message = "its cluster chain is longer than its file size; repair ends the chain there";
        survey.note(file.path, Ending::Overlong.finding_kind(), Severity::Harmless, message);
    }
    if entry != file.entry {
        survey.work.patches.push((file.at, entry));
    }
    if !matches!(chain.ending, Ending::Proper | Ending::Free) {
        survey.work.ends.extend(chain.last());
    }
}

/// Reports the other side of each cross-link, since either file may be the one that is wrong.
fn report_owners(
    survey: &mut Survey,
    reader: &mut Reader<'_>,
    files: &[(&EntryAt, u64)],
) -> Result<()> {
    for (file, len) in files {
        let chain = Chain::load(reader, survey.volume.first(&file.entry), *len)?;
        if chain.runs().any(|run| survey.census.any_shared(run)) {
            let message = "another file shares its clusters; this one keeps them";
            survey.note(file.path, Fault::CrossLinked.kind(), Severity::Unsafe, message);
        }
    }
    Ok(())
}
