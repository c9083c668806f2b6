//! Walking the tree, and giving each cluster to one owner.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use rustc_hash::FxHashSet;

use super::sets;
use super::survey::{Dir, ROOT_DIR, Sharer, Spot, Survey};
use crate::allocator::Run;
use crate::error::Result;
use crate::formats::exfat::dir::folder::Folder;
use crate::formats::exfat::disk::entry::{Allocation, Entry, Head, Slot, Type};
use crate::formats::exfat::disk::name;
use crate::formats::exfat::disk::set::{self, Set};
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::chain::{Chain, Ending};
use crate::fs::Progress;
use crate::fs::Severity::{Harmless, Unsafe};

/// Of two nodes that claim a cluster, the one that comes first here keeps it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Usual,
    /// Like the old name of a file that was being renamed over another.
    NotArchive,
    /// The third name of an exchange.
    Spare,
    /// It lies in `FOUND.000`, and may come from an old copy of a directory.
    Salvaged,
    /// Its checksum is wrong.
    Unverified,
}

struct Claim {
    spot: Spot,
    allocation: Allocation,
    standing: Standing,
}

/// The nodes that were met, and have not had their turn.
#[derive(Default)]
pub struct Claims {
    /// Level by level, so that of two names the one stays that fsck.exfat would leave the files to.
    directories: VecDeque<Claim>,
    doubtful_directories: VecDeque<Claim>,
    files: Vec<Claim>,
    /// What is owned by entries that we do not know, with the group that holds them.
    pub foreign: Vec<(Spot, Vec<Entry>, Allocation)>,
}

impl Claims {
    pub fn add(&mut self, spot: Spot, head: &Head, standing: Standing) {
        let claim = Claim { spot, allocation: head.allocation(), standing };
        match (head.is_dir(), standing) {
            (true, Standing::Usual) => self.directories.push_back(claim),
            (true, _) => self.doubtful_directories.push_back(claim),
            (false, _) => self.files.push(claim),
        }
    }

    pub fn settle(survey: &mut Survey, progress: &dyn Progress) -> Result<()> {
        let mut claims = Self::default();
        claim_root(survey)?;
        sets::check_directory(survey, &mut claims, ROOT_DIR)?;
        while let Some(claim) =
            claims.directories.pop_front().or_else(|| claims.doubtful_directories.pop_front())
        {
            if let Some(dir) = claim_directory(survey, &mut claims, claim)? {
                progress.advance(dir.folder.chain.len());
                survey.dirs.push(dir);
                sets::check_directory(survey, &mut claims, survey.dirs.len() - 1)?;
            }
        }
        claims.files.sort_by_key(|claim| claim.standing);
        let mut starts = FxHashSet::default();
        for claim in &claims.files {
            let is_second_name = !starts.insert(claim.allocation.first);
            progress.advance(claim_file(survey, claim, is_second_name)?);
        }
        claims
            .foreign
            .iter()
            .try_for_each(|(spot, group, owned)| claim_foreign(survey, *spot, group, *owned))
    }
}

/// The clusters of an allocation, up to the first that has an owner.
fn unowned(survey: &Survey, allocation: Allocation) -> Result<Chain> {
    let (volume, census) = (&survey.volume, &survey.census);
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

fn claim_root(survey: &mut Survey) -> Result<()> {
    let mut chain = unowned(survey, survey.volume.root_allocation())?;
    own(survey, &chain);
    let ending = std::mem::take(&mut chain.ending);
    if ending != Ending::Proper {
        survey.work.root_end = chain.last();
        let message = format!("its chain {ending}; repair ends it there");
        survey.note((ROOT_DIR, ""), ending.finding_kind(), Unsafe, message);
    }
    let folder = Folder::new(survey.volume.geometry, chain);
    survey.dirs.push(Dir { parent: ROOT_DIR, name: "".into(), is_salvaged: false, folder });
    Ok(())
}

/// Gives a node the clusters of `chain`, and has its size and its chain end with them.
fn fit(survey: &mut Survey, Claim { spot, allocation, .. }: &Claim, chain: &Chain) -> Result<()> {
    own(survey, chain);
    let held = chain.len() * survey.volume.geometry.cluster_size;
    if chain.ending == Ending::Proper && held >= allocation.size {
        return Ok(());
    }
    let Some(mut set) = survey.set_at(*spot)? else { return Ok(()) };
    let severity = if chain.ending == Ending::Overlong { Harmless } else { Unsafe };
    let message = format!("its chain {}; repair ends it there", chain.ending);
    survey.note_set((*spot, &set), chain.ending.finding_kind(), severity, message);
    survey.work.ends.extend(chain.last().filter(|_| !allocation.is_contiguous));
    if held < allocation.size {
        let mut head = set.head();
        head.set_allocation(Allocation { size: held, ..*allocation });
        set.set_head(head);
        survey.patch(*spot, &set, 0);
    }
    Ok(())
}

/// Whether the first entries in use, if there are any, soon come to a sound set.
pub fn looks_like_directory(survey: &Survey, folder: &Folder) -> Result<bool> {
    const MOST_TRIED: usize = 20;
    let (mut tried, mut sound) = (0, false);
    folder.groups(&survey.volume.cache, 0, |group| {
        sound = Set::is_whole(group.entries) && set::is_sealed(group.entries);
        tried += 1;
        if sound || tried == MOST_TRIED {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    })?;
    Ok(sound || tried == 0 && is_blank(survey, folder)?)
}

/// Whether nothing but deleted entries and zeros is there.
fn is_blank(survey: &Survey, folder: &Folder) -> Result<bool> {
    let deleted = [Type::FILE, Type::STREAM, Type::NAME].map(Type::deleted);
    let stopped = folder.scan(&survey.volume.cache, 0, |_, entry| {
        match deleted.contains(&entry.kind) || *entry == Entry::new(Type::END) {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        }
    });
    stopped.map(|stopped| !stopped)
}

/// Ends a directory with the cluster of its end mark, if the later ones hold other data than entries.
fn cut_off_data(survey: &Survey, folder: &mut Folder) -> Result<()> {
    let cache = &survey.volume.cache;
    let per_cluster = (survey.volume.geometry.cluster_size / SLOT) as Slot;
    let end = folder.groups(cache, 0, |_| ControlFlow::Continue(()))?.unwrap_or_default();
    let kept = end / per_cluster + 1;
    let usual = [Type::END, Type::FILE, Type::STREAM, Type::NAME].map(Type::deleted);
    let holds_data = folder.scan(cache, kept * per_cluster, |_, entry| {
        match usual.contains(&entry.kind.deleted()) {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        }
    })?;
    if holds_data {
        folder.chain.split_off(kept.into());
        folder.chain.ending = Ending::Refused;
    }
    Ok(())
}

fn claim_directory(survey: &mut Survey, claims: &mut Claims, claim: Claim) -> Result<Option<Dir>> {
    let (spot, chain) = (claim.spot, unowned(survey, claim.allocation)?);
    let Some(mut set) = survey.set_at(spot)? else { return Ok(None) };
    // With a wrong checksum it is no second name, and stays as an empty directory.
    let is_taken = chain.len() == 0 && chain.ending == Ending::Refused;
    if is_taken && claim.standing != Standing::Unverified {
        let message = "it starts in another directory's cluster; repair removes this name";
        survey.note_set((spot, &set), "cross-linked", Unsafe, message);
        survey.delete(spot, set.entries().len());
        claims.foreign.retain(|(owner, ..)| *owner != spot);
        return Ok(None);
    }
    let mut folder = Folder::new(survey.volume.geometry, chain);
    if claim.standing == Standing::Unverified && !looks_like_directory(survey, &folder)? {
        let message = "it holds no entries; repair makes it a file";
        survey.note_set((spot, &set), "not-a-directory", Unsafe, message);
        let mut head = set.head();
        head.set(Head::DIRECTORY, false);
        set.set_head(head);
        survey.patch(spot, &set, 0);
        claims.files.push(claim);
        return Ok(None);
    }
    // A size that is in doubt must not take the clusters of files, which have their turn later.
    let ends_well = matches!(folder.chain.ending, Ending::Proper | Ending::Overlong);
    if !ends_well || survey.work.patches.contains_key(&spot) {
        cut_off_data(survey, &mut folder)?;
    }
    fit(survey, &claim, &folder.chain)?;
    folder.chain.ending = Ending::Proper;
    let is_salvaged = claim.standing == Standing::Salvaged;
    Ok(Some(Dir { parent: spot.dir, is_salvaged, name: name::text(&set.name()).into(), folder }))
}

/// Returns how many clusters it got.
fn claim_file(survey: &mut Survey, claim: &Claim, is_second_name: bool) -> Result<u64> {
    let (spot, chain) = (claim.spot, unowned(survey, claim.allocation)?);
    // A size that no checksum vouches for is not worth a copy of its neighbours.
    let is_doubtful = claim.standing == Standing::Unverified && chain.len() > 0;
    if chain.ending != Ending::Refused || is_doubtful {
        survey.work.spare =
            survey.work.spare.or((claim.standing == Standing::Spare).then_some(spot));
        return fit(survey, claim, &chain).map(|()| chain.len());
    }
    own(survey, &chain);
    if let Some(set) = survey.set_at(spot)? {
        let message = "it shares clusters with another file; repair gives it a copy of them";
        survey.note_set((spot, &set), "cross-linked", Unsafe, message);
        survey.work.sharers.push(Sharer { spot, own: chain.len(), is_second_name });
    }
    Ok(chain.len())
}

fn claim_foreign(
    survey: &mut Survey,
    spot: Spot,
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
        format!("the chain of a vendor's entry {}; repair removes the entry", chain.ending);
    if group[0].kind != Type::FILE {
        survey.note((spot.dir, ""), chain.ending.finding_kind(), Unsafe, message);
        survey.delete(spot, group.len());
    } else if let Some(set) = survey.set_at(spot)? {
        survey.note_set((spot, &set), chain.ending.finding_kind(), Unsafe, message);
        let kept: Vec<_> =
            set.extras().iter().filter(|it| it.allocation() != Some(owned)).copied().collect();
        let patched = Set::new(set.head(), &set.name(), &kept, &survey.volume.upcase);
        patched.inspect(|set| survey.patch(spot, set, group.len()));
    }
    Ok(())
}
