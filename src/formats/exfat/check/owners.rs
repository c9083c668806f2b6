//! Walking the directory tree, and assigning each cluster to one owner.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use rustc_hash::{FxHashMap, FxHashSet};

use super::sets;
use super::survey::{CrossLinkedFile, Dir, DirNumber, ROOT_DIR, SetPosition, Survey};
use crate::allocator::{Cluster, Run};
use crate::error::Result;
use crate::formats::exfat::dir::sets::Directory;
use crate::formats::exfat::disk::entry::{Allocation, Entry, Head, Slot, Type};
use crate::formats::exfat::disk::name;
use crate::formats::exfat::disk::set::{self, Set};
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::chain::{Chain, Ending};
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::directory::stop_if;
use crate::formats::fat_shared::node::Attributes;
use crate::fs::Progress;
use crate::fs::Severity::{Bookkeeping, Harmless, Unsafe};

/// When two nodes claim a cluster, the one whose priority is listed first keeps it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ClaimPriority {
    Usual,
    /// A file without the archive bit, such as the old name in an interrupted rename.
    NotArchive,
    /// The temporary name of an exchange.
    Temporary,
    /// It lies in `FOUND.000`, and may come from an old copy of a directory.
    Salvaged,
    /// Its checksum is wrong.
    Unverified,
}

struct Claim {
    position: SetPosition,
    allocation: Allocation,
    priority: ClaimPriority,
}

/// A directory whose clusters from position `used` on are claimed only after those of the files.
/// If its DataLength is too large, they belong to others.
struct SpareClusters {
    claim: Claim,
    dir: DirNumber,
    used: u64,
    /// The end of its whole chain.
    ending: Ending,
}

/// The files and directories that were found, and have not yet claimed their clusters.
#[derive(Default)]
pub struct Claims {
    /// Breadth first, so that a directory with two names keeps the same one as under fsck.exfat.
    directories: VecDeque<Claim>,
    doubtful_directories: VecDeque<Claim>,
    files: Vec<Claim>,
    /// The first clusters of the directories in `directories`, and of those already visited.
    directory_starts: FxHashSet<Cluster>,
    /// Directories that have clusters after the one with their end mark.
    spare_clusters: Vec<SpareClusters>,
    /// The allocations of entries that we do not know, each with the set that holds the entry.
    pub foreign: Vec<(SetPosition, Vec<Entry>, Allocation)>,
}

impl Claims {
    pub fn add(&mut self, position: SetPosition, head: &Head, priority: ClaimPriority) {
        let claim = Claim { position, allocation: head.allocation(), priority };
        match (head.is_dir(), priority) {
            (true, ClaimPriority::Usual) => {
                self.directory_starts.insert(claim.allocation.first);
                self.directories.push_back(claim);
            }
            (true, _) => self.doubtful_directories.push_back(claim),
            (false, _) => self.files.push(claim),
        }
    }

    pub fn assign_clusters(survey: &mut Survey, progress: &dyn Progress) -> Result<()> {
        let mut claims = Self::default();
        claim_root(survey)?;
        sets::check_directory(survey, &mut claims, ROOT_DIR)?;
        while let Some(claim) =
            claims.directories.pop_front().or_else(|| claims.doubtful_directories.pop_front())
        {
            if let Some(dir) = claim_directory(survey, &mut claims, claim)? {
                progress.advance(dir.directory.chain.len());
                survey.dirs.push(dir);
                sets::check_directory(survey, &mut claims, survey.dirs.len() - 1)?;
            }
        }
        claims.files.sort_by_key(|claim| claim.priority);
        let mut starts = FxHashSet::default();
        let trusted =
            claims.files.partition_point(|claim| claim.priority < ClaimPriority::Salvaged);
        let (trusted, doubtful) = claims.files.split_at(trusted);
        let mut claim_files = |survey: &mut Survey, files: &[Claim]| {
            files.iter().try_for_each(|claim| {
                let is_second_name = !starts.insert(claim.allocation.first);
                claim_file(survey, claim, is_second_name).map(|len| progress.advance(len))
            })
        };
        claim_files(survey, trusted)?;
        claims.spare_clusters.iter().try_for_each(|spare| claim_spare_clusters(survey, spare))?;
        claim_files(survey, doubtful)?;
        (0..survey.dirs.len()).try_for_each(|dir| sets::check_after_end(survey, dir))?;
        claims.foreign.iter().try_for_each(|(position, group, owned)| {
            claim_foreign(survey, *position, group, *owned)
        })
    }
}

/// The clusters of an allocation, up to the first that has an owner.
fn unowned(survey: &Survey, allocation: Allocation) -> Result<Chain> {
    let volume = &survey.volume;
    let census = &survey.census;
    if !allocation.is_contiguous {
        let len = volume.geometry.clusters_for(allocation.size);
        let admit = |cluster| Ok(!census.is_used(cluster));
        return Chain::load_while(&mut volume.table.reader(), allocation.first, len, admit);
    }
    let mut chain = volume.table.chain(allocation)?;
    let whole = Run::new(allocation.first, chain.len());
    if census.any_used(whole) {
        let first = (!census.is_used(whole.start)).then(|| census.unused(whole).next());
        chain.split_off(first.flatten().map_or(0, |run| run.len));
        chain.ending = Ending::Refused;
    }
    Ok(chain)
}

fn own(survey: &mut Survey, chain: &Chain) {
    chain.runs().for_each(|run| _ = survey.census.add_use(run));
}

const UNUSUAL_END: &str =
    "its cluster chain does not end with 0xFFFFFFFF; repair writes that value";

/// Whether a chain ends with one of FAT's other end marks, which Linux accepts and fsck.exfat does
/// not.
pub fn has_unusual_end(survey: &Survey, chain: &Chain) -> Result<bool> {
    let Some(last) = chain.last() else { return Ok(false) };
    Ok(survey.volume.table.reader().value(last)? != u32::MAX)
}

fn claim_root(survey: &mut Survey) -> Result<()> {
    let mut chain = unowned(survey, survey.volume.root_allocation())?;
    own(survey, &chain);
    let ending = std::mem::take(&mut chain.ending);
    if ending != Ending::Proper {
        survey.work.root_end = chain.last();
        let message = format!("its cluster chain {ending}; repair truncates it there");
        survey.note((ROOT_DIR, ""), ending.finding_kind(), Unsafe, message);
    } else if has_unusual_end(survey, &chain)? {
        survey.note((ROOT_DIR, ""), "chain-end", Bookkeeping, UNUSUAL_END);
        survey.work.ends.extend(chain.last());
    }
    let directory = Directory::new(survey.volume.geometry, chain);
    survey.dirs.push(Dir { parent: ROOT_DIR, name: "".into(), is_salvaged: false, directory });
    Ok(())
}

/// Assigns `chain` to a node, and truncates its size and its FAT chain to those clusters.
fn fit(
    survey: &mut Survey,
    Claim { position, allocation, .. }: &Claim,
    chain: &Chain,
) -> Result<()> {
    own(survey, chain);
    let held = chain.len() * survey.volume.geometry.cluster_size;
    let is_whole = chain.ending == Ending::Proper && held >= allocation.size;
    if is_whole && (allocation.is_contiguous || !has_unusual_end(survey, chain)?) {
        return Ok(());
    }
    let Some(mut set) = survey.set_at(*position)? else { return Ok(()) };
    if is_whole {
        survey.note_set((*position, &set), "chain-end", Bookkeeping, UNUSUAL_END);
    } else {
        let severity = if chain.ending == Ending::Overlong { Harmless } else { Unsafe };
        let message = format!("its cluster chain {}; repair truncates it there", chain.ending);
        survey.note_set((*position, &set), chain.ending.finding_kind(), severity, message);
    }
    survey.work.ends.extend(chain.last().filter(|_| !allocation.is_contiguous));
    if held < allocation.size {
        let mut head = set.head();
        head.set_allocation(Allocation { size: held, ..*allocation });
        set.set_head(head);
        survey.patch(*position, &set, 0);
    }
    Ok(())
}

/// Whether one of the first sets has a valid checksum, or the directory is blank.
pub fn looks_like_directory(survey: &Survey, directory: &Directory) -> Result<bool> {
    const MOST_TRIED: usize = 20;
    let mut tried = 0;
    let mut sound = false;
    directory.groups(&survey.volume.cache, 0, |group| {
        sound = Set::is_whole(group.entries) && set::has_valid_checksum(group.entries);
        tried += 1;
        stop_if(sound || tried == MOST_TRIED)
    })?;
    Ok(sound || tried == 0 && is_blank(survey, directory)?)
}

/// Whether nothing but deleted entries and zeros is there.
fn is_blank(survey: &Survey, directory: &Directory) -> Result<bool> {
    let deleted = [Type::FILE, Type::STREAM, Type::NAME].map(Type::deleted);
    let stopped = directory.scan(&survey.volume.cache, 0, |_, _, entry| {
        stop_if(!(deleted.contains(&entry.kind) || *entry == Entry::new(Type::END)))
    });
    stopped.map(|stopped| !stopped)
}

/// The number of a directory's clusters up to the one with its end mark, even if it has no such
/// one.
fn used_clusters(survey: &Survey, directory: &Directory) -> Result<u64> {
    let end = directory.groups(&survey.volume.cache, 0, |_| ControlFlow::Continue(()))?;
    Ok(u64::from(end.unwrap_or_default()) * SLOT / survey.volume.geometry.cluster_size + 1)
}

/// Truncates a directory after the cluster with its end mark, if later clusters hold file data.
fn cut_off_data(survey: &Survey, directory: &mut Directory) -> Result<()> {
    let cache = &survey.volume.cache;
    let per_cluster = (survey.volume.geometry.cluster_size / SLOT) as Slot;
    let kept = used_clusters(survey, directory)? as Slot;
    let usual = [Type::END, Type::FILE, Type::STREAM, Type::NAME].map(Type::deleted);
    let holds_data = directory.scan(cache, kept * per_cluster, |_, _, entry| {
        stop_if(!(usual.contains(&entry.kind.deleted())))
    })?;
    if holds_data {
        directory.chain.split_off(kept.into());
        directory.chain.ending = Ending::Refused;
    }
    Ok(())
}

/// Ends a directory before the first cluster at which one of its own entries, or another directory,
/// starts. A directory that is exactly full has no end mark to show that its size is too large.
fn cut_off_other_nodes(survey: &Survey, claims: &Claims, directory: &mut Directory) -> Result<()> {
    if directory.chain.len() < 2 {
        return Ok(());
    }
    let per_cluster = survey.volume.geometry.cluster_size / SLOT;
    let mut own_starts = FxHashMap::default();
    directory.groups(&survey.volume.cache, 0, |group| {
        if let Some(head) = set::head_of(group.entries).filter(Head::is_node)
            && set::has_valid_checksum(group.entries)
        {
            own_starts.entry(head.allocation().first).or_insert((group.start, head.is_dir()));
        }
        ControlFlow::Continue(())
    })?;
    let clusters = (0..).zip(directory.chain.runs().flat_map(Run::clusters));
    let foreign = clusters.skip(1).find(|(index, cluster)| {
        claims.directory_starts.contains(cluster)
            || own_starts
                .get(cluster)
                .is_some_and(|(slot, _)| u64::from(*slot) < index * per_cluster)
    });
    let Some((index, cluster)) = foreign else { return Ok(()) };
    // The other entry is the wrong one if it is a file's, and the cluster holds directory entries.
    let rest =
        Directory::new(survey.volume.geometry, directory.chain.slice(index..index + 1).collect());
    if claims.directory_starts.contains(&cluster)
        || own_starts.get(&cluster).is_some_and(|(_, is_dir)| *is_dir)
        || !looks_like_directory(survey, &rest)?
    {
        directory.chain.split_off(index);
        directory.chain.ending = Ending::Refused;
    }
    Ok(())
}

fn claim_spare_clusters(survey: &mut Survey, spare: &SpareClusters) -> Result<()> {
    let mut chain = std::mem::take(&mut survey.dirs[spare.dir].directory.chain);
    let clusters = chain.slice(spare.used..chain.len()).flat_map(Run::clusters);
    let len = spare.used + clusters.take_while(|at| !survey.census.is_used(*at)).count() as u64;
    if !chain.split_off(len).is_empty() {
        chain.ending = Ending::Refused;
    } else {
        chain.ending = spare.ending;
    }
    fit(survey, &spare.claim, &chain)?;
    chain.ending = Ending::Proper;
    survey.dirs[spare.dir].directory.chain = chain;
    Ok(())
}

fn claim_directory(
    survey: &mut Survey,
    claims: &mut Claims,
    mut claim: Claim,
) -> Result<Option<Dir>> {
    let position = claim.position;
    let mut chain = unowned(survey, claim.allocation)?;
    let Some(mut set) = survey.set_at(position)? else { return Ok(None) };
    if let Some(grown) = survey.volume.grown_directory(&chain, |at| !survey.census.is_used(at))? {
        let message = "it has entries past its DataLength; repair extends the size to cover them";
        survey.note_set((position, &set), "size", Harmless, message);
        claim.allocation.size = grown.len() * survey.volume.geometry.cluster_size;
        let mut head = set.head();
        head.set_allocation(claim.allocation);
        set.set_head(head);
        survey.patch(position, &set, 0);
        chain = grown;
    }
    // An entry with a wrong checksum is damaged, not a second name. It becomes an empty directory.
    let is_taken = chain.len() == 0 && chain.ending == Ending::Refused;
    if is_taken && claim.priority != ClaimPriority::Unverified {
        let message = "its first cluster is already allocated to another directory; repair removes \
             this entry";
        survey.note_set((position, &set), "cross-linked", Unsafe, message);
        survey.delete(position, set.entries().len());
        claims.foreign.retain(|(owner, ..)| *owner != position);
        return Ok(None);
    }
    let mut directory = Directory::new(survey.volume.geometry, chain);
    if claim.priority == ClaimPriority::Unverified && !looks_like_directory(survey, &directory)? {
        let message = "it has the directory attribute, but holds no directory entries; repair \
             makes it a file";
        survey.note_set((position, &set), "not-a-directory", Unsafe, message);
        let mut head = set.head();
        head.set(Attributes::DIRECTORY, false);
        set.set_head(head);
        survey.patch(position, &set, 0);
        claims.files.push(claim);
        return Ok(None);
    }
    // A doubtful size must not cover file data, which would be cleared as entries after the end.
    let ends_well = matches!(directory.chain.ending, Ending::Proper | Ending::Overlong);
    if !ends_well || survey.work.patches.contains_key(&position) {
        cut_off_data(survey, &mut directory)?;
    }
    cut_off_other_nodes(survey, claims, &mut directory)?;
    let is_salvaged = claim.priority == ClaimPriority::Salvaged;
    let used = used_clusters(survey, &directory)?;
    if used < directory.chain.len() {
        own(survey, &directory.chain.slice(0..used).collect());
        let ending = directory.chain.ending;
        claims.spare_clusters.push(SpareClusters { claim, dir: survey.dirs.len(), used, ending });
    } else {
        fit(survey, &claim, &directory.chain)?;
    }
    directory.chain.ending = Ending::Proper;
    Ok(Some(Dir {
        parent: position.dir,
        is_salvaged,
        name: name::text(&set.name()).into(),
        directory,
    }))
}

/// Returns the number of clusters that the file gets.
fn claim_file(survey: &mut Survey, claim: &Claim, is_second_name: bool) -> Result<u64> {
    let position = claim.position;
    let chain = unowned(survey, claim.allocation)?;
    // With a wrong checksum the size is probably damaged, so the file is truncated, not copied.
    let is_doubtful = claim.priority == ClaimPriority::Unverified && chain.len() > 0;
    if chain.ending != Ending::Refused || is_doubtful {
        survey.work.temporary = survey
            .work
            .temporary
            .or((claim.priority == ClaimPriority::Temporary).then_some(position));
        return fit(survey, claim, &chain).map(|()| chain.len());
    }
    own(survey, &chain);
    if let Some(set) = survey.set_at(position)? {
        let message =
            "its clusters are already allocated to another file; repair gives it its own copy";
        survey.note_set((position, &set), "cross-linked", Unsafe, message);
        survey.work.cross_linked.push(CrossLinkedFile {
            position,
            own: chain.len(),
            is_second_name,
        });
    }
    Ok(chain.len())
}

fn claim_foreign(
    survey: &mut Survey,
    position: SetPosition,
    group: &[Entry],
    owned: Allocation,
) -> Result<()> {
    let chain = unowned(survey, owned)?;
    let len = survey.volume.geometry.clusters_for(owned.size);
    if chain.len() == len && matches!(chain.ending, Ending::Proper | Ending::Overlong) {
        own(survey, &chain);
        return Ok(());
    }
    let message =
        format!("the cluster chain of a vendor's entry {}; repair removes the entry", chain.ending);
    if group[0].kind != Type::FILE {
        survey.note((position.dir, ""), chain.ending.finding_kind(), Unsafe, message);
        survey.delete(position, group.len());
    } else if let Some(set) = survey.set_at(position)? {
        survey.note_set((position, &set), chain.ending.finding_kind(), Unsafe, message);
        let kept: Vec<_> =
            set.extras().iter().filter(|it| it.allocation() != Some(owned)).copied().collect();
        let patched = Set::new(set.head(), &set.name(), &kept, &survey.volume.format.upcase);
        patched.inspect(|set| survey.patch(position, set, group.len()));
    }
    Ok(())
}
