//! Walking the directories in use, and putting deleted ones together from free clusters.
//!
//! A directory's key is its first cluster. Each cluster is given to at most one directory.

use std::collections::{BTreeMap, VecDeque};

use rustc_hash::{FxHashMap, FxHashSet};

use super::files::first_cluster_candidates;
use super::{DeletedEntries, DirectoryPart, FoundName, Scene};
use crate::allocator::{Cluster, Run, runs};
use crate::device::SECTOR;
use crate::error::Result;
use crate::formats::fat_shared::SLOT;
use crate::formats::fat_shared::chain::{Allocation, Chain, Ending};
use crate::formats::fat_shared::codec::*;
use crate::formats::fat_shared::ids::{EntryPlace, ROOT};
use crate::formats::fat_shared::node::Node;
use crate::formats::fat_shared::volume::Volume;
use crate::fs::{DirectoryKey, FoundDirectory, OldName, Remains, Search};

/// The largest directory that exFAT allows.
const MAX_DIRECTORY_SIZE: u64 = 256 << 20;
/// Small clusters are read together, this many bytes at a time.
const SWEEP_STEP: u64 = 256 << 10;
const SMALL_CLUSTER: u64 = 4096;

/// The deleted files of one directory.
pub struct Listing<F: Variant> {
    pub first: Cluster,
    pub files: Vec<FoundName<F>>,
}

struct Gatherer<'a, 'b, F: Variant> {
    scene: &'a Scene<'a, F>,
    remains: &'a mut Remains<'b>,
    search: &'a Search<'a>,
    /// The free clusters that look like parts of directories, and that none has taken yet.
    parts: BTreeMap<Cluster, DirectoryPart>,
    /// The first cluster and the size of each file in use.
    live_files: FxHashSet<(Cluster, u64)>,
    /// The entries of deleted directories, with their parents.
    deleted: VecDeque<(Cluster, FoundName<F>)>,
    listings: Vec<Listing<F>>,
}

pub fn gather<F: Variant>(
    scene: &Scene<'_, F>,
    remains: &mut Remains<'_>,
    search: &Search<'_>,
) -> Result<Vec<Listing<F>>>
where
    Volume<F>: Codec<F>,
{
    let mut gatherer = Gatherer {
        scene,
        remains,
        search,
        parts: BTreeMap::new(),
        live_files: FxHashSet::default(),
        deleted: VecDeque::new(),
        listings: Vec::new(),
    };
    gatherer.walk_live()?;
    gatherer.sweep_free_clusters()?;
    gatherer.walk_deleted()?;
    gatherer.adopt_orphans()?;
    // A file that was renamed or moved leaves a deleted entry too.
    let Gatherer { live_files, mut listings, .. } = gatherer;
    for listing in &mut listings {
        listing.files.retain(|found| {
            let allocation = scene.volume.allocation(&found.entry);
            !live_files.contains(&(allocation.first, allocation.size))
        });
    }
    Ok(listings)
}

impl<F: Variant> Gatherer<'_, '_, F>
where
    Volume<F>: Codec<F>,
{
    fn add_directory(
        &mut self,
        first: Cluster,
        parent: Cluster,
        found: &FoundName<F>,
        is_deleted: bool,
    ) -> Result<()> {
        let name =
            OldName { parent: Some(DirectoryKey(parent.0)), name: found.name.clone().into() };
        let modified = Some(self.scene.volume.times(&found.entry).modified);
        self.remains
            .add_directory(DirectoryKey(first.0), FoundDirectory { name, is_deleted, modified })
    }

    /// Sorts deleted names into files and directories.
    fn add_deleted(&mut self, first: Cluster, names: Vec<FoundName<F>>) {
        let (directories, files): (Vec<_>, Vec<_>) =
            names.into_iter().partition(|found| found.entry.is_dir());
        self.deleted.extend(directories.into_iter().map(|found| (first, found)));
        self.listings.extend((!files.is_empty()).then_some(Listing { first, files }));
    }

    fn walk_live(&mut self) -> Result<()> {
        let volume = self.scene.volume;
        let root = volume.node(ROOT)?;
        let root_first = volume.directory_of(&root)?.first();
        self.remains.root = DirectoryKey(root_first.0);
        let mut seen = FxHashSet::from_iter([root_first]);
        let mut pending = vec![root];
        // Cross-linked directories could otherwise be read without end.
        let mut unread = volume.cache.device().size();
        while let Some(node) = pending.pop() {
            self.search.advance(0)?;
            let Some(directory) = self.search.or_skip(volume.directory_of(&node)) else { continue };
            let bytes = u64::from(directory.slots()) * SLOT;
            let Some(rest) = unread.checked_sub(bytes) else { continue };
            unread = rest;
            let slots = match directory.chain.len() {
                0 if bytes > 0 => self.scene.read_slots(directory.position(0), bytes),
                _ => self.scene.read_chain(&directory.chain),
            };
            let Some(slots) = self.search.or_skip(slots) else { continue };
            let (deleted, live): (Vec<_>, Vec<_>) =
                volume.found_names(&slots).into_iter().partition(|found| found.is_marked);
            for found in live {
                let allocation = volume.allocation(&found.entry);
                if !found.entry.is_dir() {
                    let has_data = allocation.size > 0;
                    self.live_files.extend(has_data.then_some((allocation.first, allocation.size)));
                } else if allocation.first.0 != 0 && seen.insert(allocation.first) {
                    self.add_directory(allocation.first, directory.first(), &found, false)?;
                    let entry = found.entry;
                    pending.push(Node { id: ROOT, place: EntryPlace::Orphan(entry), entry });
                }
            }
            self.add_deleted(directory.first(), deleted);
        }
        Ok(())
    }

    /// Looks at the first sector of every free cluster that is not in a hole of the image.
    fn sweep_free_clusters(&mut self) -> Result<()> {
        let scene = self.scene;
        let geometry = &scene.volume.geometry;
        let cluster_size = geometry.cluster_size();
        let per_step = if cluster_size <= SMALL_CLUSTER { SWEEP_STEP / cluster_size } else { 1 };
        let slots_per_cluster = (cluster_size / SLOT) as usize;
        let head = cluster_size.min(SECTOR as u64);
        let mut data = 0..0;
        self.search.progress.begin("searching free space", runs::total(&scene.free));
        for mut rest in scene.free.iter().copied() {
            while rest.len > 0 {
                let at = geometry.offset(rest.start);
                if at >= data.end {
                    let next = scene.volume.cache.device().next_data(at);
                    data = next.unwrap_or(Some(at..u64::MAX)).unwrap_or(u64::MAX..u64::MAX);
                }
                let in_hole = data.start.saturating_sub(at) / cluster_size;
                let step;
                (step, rest) = rest.split(if in_hole > 0 { in_hole } else { per_step });
                self.search.advance(step.len)?;
                if in_hole > 0 {
                    continue;
                }
                let read = scene.read_slots(at, (step.len - 1) * cluster_size + head);
                let slots = self.search.or_skip(read).unwrap_or_default();
                for (cluster, slots) in step.clusters().zip(slots.chunks(slots_per_cluster)) {
                    let part =
                        scene.volume.directory_part(cluster, &slots[..(head / SLOT) as usize]);
                    self.parts.extend(part.map(|part| (cluster, part)));
                }
            }
        }
        let space = self.parts.keys().map(|cluster| geometry.bytes_of(Run::new(*cluster, 1)));
        self.remains.directory_space = space.collect();
        Ok(())
    }

    fn walk_deleted(&mut self) -> Result<()> {
        while let Some((parent, found)) = self.deleted.pop_front() {
            self.search.advance(0)?;
            let Some(first) = self.first_cluster_of(parent, &found) else { continue };
            self.add_directory(first, parent, &found, true)?;
            let allocation = self.scene.volume.allocation(&found.entry);
            let size = allocation.size.min(MAX_DIRECTORY_SIZE);
            let chain = F::HAS_DIRECTORY_SIZES
                .then(|| self.scene.volume.table.chain(Allocation { size, ..allocation }));
            let chain = chain.and_then(Result::ok).filter(|chain| chain.ending == Ending::Proper);
            self.read_deleted(first, chain);
        }
        Ok(())
    }

    /// The first cluster of a deleted directory, if it still holds that directory.
    fn first_cluster_of(&self, parent: Cluster, found: &FoundName<F>) -> Option<Cluster> {
        let volume = self.scene.volume;
        let is_root = DirectoryKey(parent.0) == self.remains.root;
        let is_its_start = |cluster: &Cluster| match self.parts.get(cluster) {
            Some(DirectoryPart::First { parent: named }) => {
                *named == parent || is_root && named.0 == 0
            }
            Some(DirectoryPart::Other) => F::HAS_DIRECTORY_SIZES,
            None => false,
        };
        first_cluster_candidates(volume, volume.allocation(&found.entry).first).find(is_its_start)
    }

    /// Reads a deleted directory. Without a `chain`, each next cluster is guessed.
    fn read_deleted(&mut self, first: Cluster, chain: Option<Chain>) {
        let volume = self.scene.volume;
        let cluster_size = volume.geometry.cluster_size();
        let mut listed =
            chain.iter().flat_map(|chain| chain.runs().flat_map(Run::clusters)).skip(1);
        let mut slots = Vec::new();
        let mut next = Some(first);
        while let Some(cluster) = next.filter(|cluster| self.parts.remove(cluster).is_some()) {
            let read = self.scene.read_slots(volume.geometry.offset(cluster), cluster_size);
            let Some(more) = self.search.or_skip(read) else { break };
            next = match &chain {
                _ if slots.len() as u64 * SLOT >= MAX_DIRECTORY_SIZE => None,
                Some(_) => listed.next(),
                None if more.last().is_some_and(RawEntry::is_end) => None,
                None => self.guess_next_cluster(cluster, &more),
            };
            slots.extend(more);
        }
        self.add_deleted(first, volume.found_names(&slots));
    }

    /// A driver adds a cluster to a full directory when it stores the next file. That cluster then
    /// follows the data of the last file, or of the file that needed it.
    fn guess_next_cluster(&self, cluster: Cluster, slots: &[RawEntryOf<F>]) -> Option<Cluster> {
        let volume = self.scene.volume;
        let end_of = |found: &FoundName<F>| {
            let allocation = volume.allocation(&found.entry);
            let len = volume.geometry.clusters_for(allocation.size).clamp(1, u32::MAX.into());
            (allocation.first.0 != 0).then(|| allocation.first + len)
        };
        let end = volume.found_names(slots).iter().rev().find_map(end_of).unwrap_or(cluster + 1);
        let expected = self.scene.free_from(end).next()?.start;
        [expected, cluster + 1].into_iter().find_map(|from| {
            let (candidate, part) = self.parts.range(from..).next()?;
            let holds_file_at_expected = || {
                let at = volume.geometry.offset(*candidate);
                let slots = self.scene.read_slots(at, volume.geometry.cluster_size());
                let names = volume.found_names(&slots.unwrap_or_default());
                names.iter().take(2).any(|found| volume.allocation(&found.entry).first == expected)
            };
            let follows = *candidate == from || holds_file_at_expected();
            (*part == DirectoryPart::Other && follows).then_some(*candidate)
        })
    }

    /// Reads the parts that no entry led to. They have no names, and often no known parent.
    fn adopt_orphans(&mut self) -> Result<()> {
        let volume = self.scene.volume;
        // A part that another part names as a directory waits for that one. Its `..` entry also
        // says which directory the other part belongs to.
        let mut named = FxHashSet::default();
        let mut owners = FxHashMap::default();
        for cluster in self.parts.keys() {
            self.search.advance(0)?;
            let at = volume.geometry.offset(*cluster);
            let slots = self.scene.read_slots(at, volume.geometry.cluster_size());
            for found in volume.found_names(&slots.unwrap_or_default()) {
                let first = volume.allocation(&found.entry).first;
                if found.entry.is_dir() && self.parts.contains_key(&first) {
                    named.insert(first);
                    if let DirectoryPart::First { parent } = self.parts[&first] {
                        owners.insert(*cluster, parent);
                    }
                }
            }
        }
        let mut orphans: Vec<_> =
            self.parts.iter().map(|(cluster, part)| (*cluster, *part)).collect();
        orphans.sort_by_key(|(cluster, part)| {
            (named.contains(cluster), *part == DirectoryPart::Other)
        });
        for (cluster, part) in orphans {
            if !self.parts.contains_key(&cluster) {
                continue;
            }
            let root = Cluster(self.remains.root.0);
            let or_root = |link: Cluster| if link.0 == 0 { root } else { link };
            let listed_before = self.listings.len();
            let deleted_before = self.deleted.len();
            self.read_deleted(cluster, None);
            match owners.get(&cluster).filter(|_| part == DirectoryPart::Other) {
                Some(owner) => {
                    let owner = or_root(*owner);
                    self.listings[listed_before..].iter_mut().for_each(|it| it.first = owner);
                    self.deleted.range_mut(deleted_before..).for_each(|it| it.0 = owner);
                }
                None => {
                    let parent = match part {
                        DirectoryPart::First { parent } => Some(DirectoryKey(or_root(parent).0)),
                        DirectoryPart::Other => None,
                    };
                    let name = OldName { parent, name: format!("#{}", cluster.0).into_bytes() };
                    let directory = FoundDirectory { name, is_deleted: true, modified: None };
                    self.remains.add_directory(DirectoryKey(cluster.0), directory)?;
                }
            }
            self.walk_deleted()?;
        }
        Ok(())
    }
}
