//! Looks into the volumes of a failing disk: first to rescue their metadata, and at the end to
//! name the files that have lost sectors.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::super::unused;
use super::rescued::Rescued;
use crate::device::ByteOffset;
use crate::driver::Driver;
use crate::error::{Error, Result};
use crate::files::walk::{Step, Walk};
use crate::files::{Job, Node};
use crate::fs::{FileOffset, Kind, Options};
use crate::image::{Access, ImageTree, Region, Settings};

const CACHE: u64 = 8 << 20;

/// A file or directory that is damaged in the copy.
pub struct Loss {
    /// Such as `partition 1`. `None` if the volume is the whole disk.
    pub volume: Option<String>,
    /// Safe to print.
    pub path: String,
    pub what: Lost,
}

pub enum Lost {
    /// This many bytes of its clusters.
    Bytes(u64),
    /// Some of its data, in a format whose clusters we cannot map.
    Data,
    /// Its inode, its map or a directory's entries.
    Metadata,
}

fn survey(disk: &Arc<Rescued>, settings: &Settings) -> Result<ImageTree> {
    ImageTree::of_device(disk.clone(), &settings.as_raw(), Access::Read)
}

fn open(tree: &ImageTree, volume: &Region) -> Result<Driver> {
    let options = tree.settings.apply(&Options { cache_bytes: CACHE, ..Options::default() });
    Driver::new(tree.file_system(volume, &options)?, &options)
}

/// Calls `visit` with the path of every node that can be reached, and with the node or its error.
fn walk(
    driver: &Driver,
    disk: &Rescued,
    job: &Job<'_>,
    visit: &mut dyn FnMut(String, Result<&Node<'_>>),
) -> Result<()> {
    let root = match Node::root(driver) {
        Ok(root) => root,
        Err(error) => {
            visit("/".into(), Err(error));
            return disk.proceed();
        }
    };
    let mut walk = Walk::new(root, b"", b"/");
    while let Some(step) = walk.next() {
        disk.proceed()?;
        job.proceed()?;
        match step {
            Ok(Step::Entry { name, node }) if node.is_dir() => match walk.admit(&node) {
                Ok(()) => walk.enter(name, node),
                Err(error) => visit(walk.path(), Err(error)),
            },
            Ok(Step::Entry { node, .. } | Step::Leave { dir: node, .. }) => {
                visit(walk.path(), Ok(&node))
            }
            Err(error) => visit(walk.path(), Err(error)),
        }
    }
    Ok(())
}

/// Reads the tables, directories and maps of the disk, which rescues them. Returns the space that
/// seems to be free, in order. That only decides what is read last, so no volume has to be sound,
/// and an error here loses nothing.
pub fn read_metadata(
    disk: &Arc<Rescued>,
    settings: &Settings,
    job: &Job<'_>,
) -> Result<Vec<Range<ByteOffset>>> {
    job.progress.begin("reading metadata", u64::MAX);
    let tree = survey(disk, settings)?;
    let mut free = Vec::new();
    for volume in tree.volumes() {
        let Ok(driver) = open(&tree, volume) else { continue };
        walk(&driver, disk, job, &mut |_, node| {
            drop(node.and_then(|node| driver.layout(node.id)))
        })?;
        if let Some(start) = volume.offset {
            let bad = driver.bad_clusters().and_then(|runs| {
                let places = driver.cluster_places()?;
                Ok(runs.into_iter().map(|run| places.bytes(run)).collect())
            });
            let listed = [driver.free_bytes(), bad].into_iter().flatten().flatten();
            free.extend(listed.map(|range| start + range.start..start + range.end));
        }
    }
    disk.proceed().map(|()| unused::joined(free))
}

/// How many bytes of `range` lie in `set`, which is in order.
fn overlap(set: &[Range<ByteOffset>], range: &Range<ByteOffset>) -> u64 {
    let first = set.partition_point(|it| it.end <= range.start);
    let touching = set[first..].iter().take_while(|it| it.start < range.end);
    touching.map(|it| it.end.min(range.end) - it.start.max(range.start)).sum()
}

fn is_read_error(error: &Error) -> bool {
    matches!(error.cause(), Error::Io { .. })
}

fn read_whole(driver: &Driver, file: &Node<'_>, buffer: &mut [u8]) -> Result<()> {
    let mut at = FileOffset::START;
    loop {
        match driver.read(file.id, at, buffer)? {
            0 => return Ok(()),
            len => at += len as u64,
        }
    }
}

/// Reports the files that the `bad` ranges belong to. Returns how many bad bytes lie in space that
/// is certainly unused.
pub fn find_losses(
    disk: &Arc<Rescued>,
    settings: &Settings,
    bad: &[Range<ByteOffset>],
    job: &Job<'_>,
    losses: &mut Vec<Loss>,
) -> Result<u64> {
    let tree = survey(disk, settings)?;
    let mut buffer = vec![0; 1 << 20];
    for volume in tree.volumes() {
        if volume.range().is_some_and(|range| overlap(bad, &range) == 0) {
            continue;
        }
        let title = (volume.id != tree.disk().id).then(|| tree.title(volume));
        let mut report = |path: String, what: Lost| {
            let is_repeated = |last: &Loss| last.path == path && last.volume == title;
            if !losses.last().is_some_and(is_repeated) {
                losses.push(Loss { volume: title.clone(), path, what });
            }
        };
        let Ok(driver) = open(&tree, volume) else {
            report("/".into(), Lost::Metadata);
            continue;
        };
        let placed = volume.offset.zip(driver.cluster_places().ok());
        let mut lost = |node: &Node<'_>| match &placed {
            Some((start, places)) => {
                let pieces = driver.layout(node.id)?;
                let ranges = pieces.iter().map(|piece| places.bytes(piece.run));
                let bytes: u64 =
                    ranges.map(|it| overlap(bad, &(start + it.start..start + it.end))).sum();
                Ok((bytes > 0).then_some(Lost::Bytes(bytes)))
            }
            None if node.kind == Kind::File => match read_whole(&driver, node, &mut buffer) {
                Err(error) if is_read_error(&error) => Ok(Some(Lost::Data)),
                other => other.map(|()| None),
            },
            None => Ok(None),
        };
        walk(&driver, disk, job, &mut |path, node| match node.and_then(&mut lost) {
            Ok(Some(what)) => report(path, what),
            Err(error) if is_read_error(&error) => report(path, Lost::Metadata),
            // Damage that the source has too is for `fsck` to report.
            Ok(None) | Err(_) => {}
        })?;
    }
    let never = AtomicBool::new(false);
    let unused = unused::find(&tree, tree.disk(), &Job::new(job.progress, &never, &|_| ()))?;
    disk.proceed().map(|()| bad.iter().map(|range| overlap(&unused, range)).sum())
}
