//! The walk over all directories. They claim their clusters before any file does.

use std::collections::VecDeque;

use zerocopy::{FromZeros, IntoBytes};

use super::paths::{EntryPath, Paths};
use super::slots;
use super::survey::{Broken, Dots, EntryAt, Survey};
use crate::allocator::Cluster;
use crate::error::{Error, Result};
use crate::formats::fat::dir::slots::Directory;
use crate::formats::fat::disk::entry::{DELETED, DOT, DOT_DOT, END, Entry, MAX_READ_SLOTS, SLOT};
use crate::formats::fat::disk::geometry::Geometry;
use crate::formats::fat::volume::Volume;
use crate::formats::fat_shared::chain::{Chain, Ending, Link, Links};
use crate::formats::fat_shared::codec::*;
use crate::fs::{Progress, Severity};
use crate::text::human_size;

/// The slots of one sector, which is enough to tell a directory from file data.
pub type Head = [Entry; 16];

pub fn read_head(volume: &Volume, cluster: Cluster) -> Result<Head> {
    let mut head = Head::new_zeroed();
    volume.cache.read(volume.geometry.offset(cluster), head.as_mut_bytes()).map(|()| head)
}

/// Whether a cluster can be part of a directory. Repairing file data as if it were entries would
/// destroy it.
fn is_plausible(volume: &Volume, cluster: Cluster, is_first: bool) -> Result<bool> {
    /// A real directory may have this many damaged slots in a sector.
    const TOLERATED: usize = 3;
    let head = read_head(volume, cluster)?;
    if head[0].name == DOT || head[1].name == DOT_DOT {
        return Ok(is_first || volume.first(&head[0]) != cluster);
    }
    let live = || head.iter().take_while(|entry| entry.name[0] != END).filter(|e| !e.is_free());
    let malformed = live().filter(|entry| !entry.is_well_formed()).count();
    let is_mostly_sound = malformed * 2 <= live().count() || !is_first && malformed <= TOLERATED;
    Ok(is_mostly_sound || continues_as_directory(volume, cluster)?)
}

/// Whether the sector after a cluster's first clearly holds entries, so that the first is a
/// damaged part of a directory.
fn continues_as_directory(volume: &Volume, cluster: Cluster) -> Result<bool> {
    let geometry = &volume.geometry;
    let size = size_of::<Head>() as u64;
    let at = match volume.table.reader().link(cluster)? {
        _ if geometry.cluster_size > size => geometry.offset(cluster) + size,
        Link::Next(next) => geometry.offset(next),
        _ => return Ok(false),
    };
    let mut head = Head::new_zeroed();
    volume.cache.read(at, head.as_mut_bytes())?;
    let live = || head.iter().filter(|entry| !entry.is_free());
    let is_credible = |entry: &Entry| {
        let first = volume.first(entry);
        let has_place = entry.is_long() || first == Cluster(0) || geometry.clusters.contains(first);
        entry.is_well_formed() && !entry.is_dot() && has_place
    };
    Ok(live().any(Entry::is_node) && live().all(is_credible))
}

/// Checks every directory, and returns the files in them.
pub fn walk(survey: &mut Survey, progress: &dyn Progress) -> Result<Vec<EntryAt>> {
    let geometry = survey.volume.geometry;
    let mut files = Vec::new();
    let mut queue = VecDeque::new();
    let mut doubtful = VecDeque::new();
    let root = match geometry.root {
        Geometry::FIXED_ROOT => {
            Directory::fixed_root(geometry, geometry.root_start(), geometry.root_slots)
        }
        root => Directory::new(geometry, claim(survey, EntryPath::Root, root, progress)?),
    };
    let mut next = Some((Paths::ROOT, EntryPath::Root, root));
    loop {
        if let Some((number, path, directory)) = next.take() {
            for node in slots::check(survey, number, path, &directory)? {
                survey.report.files += 1;
                if node.entry.is_dir() { queue.push_back(node) } else { files.push(node) }
            }
        }
        // Of two entries for one directory, the one that its `..` agrees with goes first.
        let dir = match queue.pop_front() {
            Some(dir) if is_doubtful(survey, &dir)? => {
                doubtful.push_back(dir);
                continue;
            }
            Some(dir) => dir,
            None => match doubtful.pop_front() {
                Some(dir) => dir,
                None => return Ok(files),
            },
        };
        if admit(survey, &dir)? {
            let first = survey.volume.first(&dir.entry);
            let chain = claim(survey, dir.path, first, progress)?;
            check_dots(survey, &dir)?;
            next = Some((
                survey.paths.enter(dir.path, first),
                dir.path,
                Directory::new(geometry, chain),
            ));
        }
    }
}

fn is_doubtful(survey: &Survey, dir: &EntryAt) -> Result<bool> {
    let volume = &survey.volume;
    let first = survey.volume.first(&dir.entry);
    let parent = volume.geometry.parent_link(survey.paths.holder(dir.path));
    Ok(!volume.geometry.clusters.contains(first)
        || dir.entry.is_temporary()
        || volume.first(&read_head(volume, first)?[1]) != parent)
}

/// Whether an entry leads to a directory that has not been seen.
fn admit(survey: &mut Survey, dir: &EntryAt) -> Result<bool> {
    let volume = &survey.volume;
    let mut entry = dir.entry;
    let first = volume.first(&entry);
    let (kind, fault) = if !volume.geometry.clusters.contains(first) {
        ("out-of-range", format!("it starts at cluster {first}, which does not exist"))
    } else if survey.census.is_used(first) {
        ("cross-linked", "it starts in a cluster of another directory".into())
    } else if !is_plausible(volume, first, true)? {
        ("not-a-directory", "it has the directory attribute, but holds no directory entries".into())
    } else {
        if entry.size() != 0 {
            let message = "it is a directory with a non-zero size; repair sets the size to 0";
            survey.note(dir.path, "directory-size", Severity::Harmless, message);
            entry.size.set(0);
            survey.work.patches.push((dir.at, entry));
        }
        return Ok(true);
    };
    if entry.size() == 0 && kind == "not-a-directory" {
        survey.note(dir.path, kind, Severity::Unsafe, format!("{fault}; repair makes it empty"));
        survey.work.emptied.push(*dir);
        return Ok(false);
    }
    let remedy = if kind == "not-a-directory" {
        entry.attributes &= !Entry::DIRECTORY;
        "makes it a file"
    } else {
        entry.name[0] = DELETED;
        "removes this name"
    };
    survey.note(dir.path, kind, Severity::Unsafe, format!("{fault}; repair {remedy}"));
    survey.work.patches.push((dir.at, entry));
    Ok(false)
}

/// Follows a directory's chain up to a cluster that has another owner or holds no entries. The
/// caller has checked the first cluster.
fn claim(
    survey: &mut Survey,
    path: EntryPath,
    first: Cluster,
    progress: &dyn Progress,
) -> Result<Chain> {
    let volume = &survey.volume;
    let limit = volume.geometry.clusters_for(u64::from(MAX_READ_SLOTS) * SLOT);
    let mut chain = Chain::load_while(&mut volume.table.reader(), first, limit, |at| {
        Ok(at == first || !survey.census.is_used(at) && is_plausible(volume, at, false)?)
    })?;
    if chain.ending == Ending::Overlong {
        // The limit is ours, so the directory must not be cut there.
        return Err(Error::Unsupported(format!(
            "the directory at cluster {first} is larger than the {} that platterfs can check: use \
             fsck.fat",
            human_size(u64::from(MAX_READ_SLOTS) * SLOT)
        )));
    }
    if chain.ending == Ending::Bad && chain.len() > 1 {
        chain.split_off(chain.len() - 1);
    }
    survey.count(path, &chain, progress);
    if chain.ending != Ending::Proper {
        survey.work.broken.push(Broken { first, len: None, own: chain.clone() });
    }
    if !matches!(chain.ending, Ending::Proper | Ending::Free) {
        let message = format!("its cluster chain {}; repair truncates it there", chain.ending);
        survey.note(path, chain.ending.finding_kind(), Severity::Unsafe, message);
        survey.work.ends.extend(chain.last());
    }
    Ok(chain)
}

fn check_dots(survey: &mut Survey, dir: &EntryAt) -> Result<()> {
    let volume = &survey.volume;
    let first = volume.first(&dir.entry);
    let parent = survey.paths.holder(dir.path);
    let head = read_head(volume, first)?;
    let expected = [(DOT, first), (DOT_DOT, volume.geometry.parent_link(parent))];
    let sound = expected.iter().zip(head).all(|((name, target), entry)| {
        let plain = entry.is_dir() && !entry.is_label() && entry.case & slots::NO_SHORT_NAME == 0;
        entry.name == *name && plain && volume.first(&entry) == *target
    });
    if !sound {
        let message = "its `.` or `..` entry is missing or wrong; repair writes both";
        survey.note(dir.path, "dot-entries", Severity::Harmless, message);
        survey.work.dots.push(Dots { dir: first, parent, entry: dir.entry });
    }
    Ok(())
}
