//! Which volume is the root, and where the others go.

use std::path::{Path, PathBuf};

use super::fstab::{self, Source};
use crate::cli::mount_all::Opened;
use crate::error::{Error, Result};
use crate::files::{Follow, resolve};
use crate::fs::{FileOffset, Kind};
use crate::image::{Selector, Volume};
use crate::text::printable_path;

const MAX_FSTAB: u64 = 1 << 20;
/// What a root has, the surest sign first.
const SIGNS_OF_ROOT: [&[u8]; 4] = [b"/etc/fstab", b"/bin/sh", b"/etc", b"/bin"];

pub struct Mount<'a> {
    pub volume: &'a Volume,
    pub dir: PathBuf,
    pub is_read_only: bool,
}

pub struct Plan<'a> {
    /// The root first.
    pub mounts: Vec<Mount<'a>>,
    pub notices: Vec<String>,
}

fn choose_root(opened: &Opened, selector: Selector) -> Result<&Volume> {
    let signs =
        |it: &Volume| SIGNS_OF_ROOT.map(|path| resolve(&it.driver, path, Follow::Yes).is_ok());
    let best = opened.volumes.iter().map(signs).max();
    let fits = |volume: &&Volume| match selector {
        Selector::Partition(number) => volume.place.number() == Some(number),
        Selector::Offset(_) => true,
        Selector::Only => Some(signs(volume)) == best,
    };
    let problem = match (&opened.volumes.iter().filter(fits).collect::<Vec<_>>()[..], selector) {
        ([only], _)
            if selector != Selector::Only
                || opened.left_out.is_empty()
                || signs(only).contains(&true) =>
        {
            return Ok(only);
        }
        (_, Selector::Partition(number)) => format!("there is no volume in a partition {number}"),
        _ => "it is not clear which volume is the root: choose one with --partition N".into(),
    };
    Err(Error::Invalid([&[problem], &opened.left_out[..]].concat().join("\n  ")))
}

fn read_fstab(root: &Volume) -> Result<Vec<u8>> {
    let found = resolve(&root.driver, SIGNS_OF_ROOT[0], Follow::Yes);
    let Some(file) = found.ok().filter(|node| node.kind == Kind::File) else {
        return Ok(Vec::new());
    };
    let mut text = vec![0; file.size.min(MAX_FSTAB) as usize];
    root.driver
        .read(file.id, FileOffset::START, &mut text)
        .map_err(|error| error.about("/etc/fstab"))?;
    Ok(text)
}

fn is_named_by(volume: &Volume, source: &Source) -> bool {
    let Ok(description) = volume.driver.view(|fs| fs.describe()) else { return false };
    let partition = volume.place.partition.as_ref();
    match source {
        Source::Uuid(uuid) => description.serial.eq_ignore_ascii_case(uuid),
        Source::Label(label) => description.label == label.as_bytes(),
        Source::PartitionUuid(uuid) => {
            partition.is_some_and(|it| it.uuid.eq_ignore_ascii_case(uuid))
        }
        Source::PartitionLabel(name) => partition.is_some_and(|it| it.name == *name),
        Source::Number(number) => volume.place.number() == Some(*number),
        Source::OtherDevice => false,
    }
}

pub fn make(opened: &Opened, selector: Selector) -> Result<Plan<'_>> {
    let root = choose_root(opened, selector)?;
    let mounts = vec![Mount { volume: root, dir: "/".into(), is_read_only: false }];
    let mut plan = Plan { mounts, notices: Vec::new() };
    for line in fstab::parse(&read_fstab(root)?) {
        let is_free =
            |it: &&Volume| !plan.mounts.iter().any(|mount| std::ptr::eq(mount.volume, *it));
        match opened.volumes.iter().filter(is_free).find(|it| is_named_by(it, &line.source)) {
            Some(volume) => {
                plan.mounts.push(Mount { volume, dir: line.dir, is_read_only: line.is_read_only });
            }
            None => plan.notices.push(format!(
                "{} is not mounted: /etc/fstab names no volume of this image that can be read",
                printable_path(&line.dir)
            )),
        }
    }
    if !plan.notices.is_empty() {
        plan.notices.extend(opened.left_out.iter().cloned());
    }
    Ok(plan)
}

impl Plan<'_> {
    /// What will be mounted on within this volume, by its path there.
    pub fn points_in(&self, mount: &Mount<'_>) -> Vec<(PathBuf, Kind)> {
        let lent = [
            ("/dev", Kind::Directory),
            ("/proc", Kind::Directory),
            ("/etc/resolv.conf", Kind::File),
        ];
        let volumes = self.mounts.iter().map(|it| (&*it.dir, Kind::Directory));
        let points = volumes.chain(lent.map(|(path, kind)| (Path::new(path), kind)));
        let within = |(point, kind): (&Path, Kind)| {
            let holder =
                self.mounts.iter().rfind(|it| point.starts_with(&it.dir) && point != it.dir)?;
            let path =
                point.strip_prefix(&mount.dir).ok().filter(|_| std::ptr::eq(holder, mount))?;
            Some((Path::new("/").join(path), kind))
        };
        points.filter_map(within).collect()
    }
}
