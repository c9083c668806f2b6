//! An image as one operating system: which volume is its root, and where its fstab mounts the
//! other volumes.

mod fstab;

use std::path::{Path, PathBuf};

use super::{Follow, read_text_file, try_resolve};
use crate::error::{Error, Result};
use crate::image::{OpenVolume, OpenVolumes, Selector};
use crate::text::printable_path;
use fstab::Source;

/// Paths that a root file system has, with the strongest evidence first.
const SIGNS_OF_ROOT: [&[u8]; 4] = [b"/etc/fstab", b"/bin/sh", b"/etc", b"/bin"];

pub struct Mount<'a> {
    pub volume: &'a OpenVolume,
    pub dir: PathBuf,
    /// The fstab has the option `ro`. Never set for the root.
    pub is_read_only: bool,
}

pub struct System<'a> {
    /// The root comes first, and each mount comes after the one that holds its mount point.
    pub mounts: Vec<Mount<'a>>,
    /// A notice for each line of the fstab whose volume was not found.
    pub notices: Vec<String>,
}

impl<'a> System<'a> {
    /// `selector` may name the root. `skipped` has a line for each partition that did not open.
    pub fn find(opened: &'a OpenVolumes, selector: &Selector) -> Result<Self> {
        let OpenVolumes { volumes, skipped, .. } = opened;
        let root = choose_root(opened, selector)?;
        let mut mounts = vec![Mount { volume: root, dir: "/".into(), is_read_only: false }];
        let mut notices = Vec::new();
        let text = read_text_file(&root.driver, b"/etc/fstab")?.unwrap_or_default();
        for line in fstab::parse(&text) {
            let dir = printable_path(&line.dir);
            if line.source == Source::Bind {
                notices.push(format!("{dir} is not mounted: /etc/fstab's bind mounts are skipped"));
                continue;
            }
            let mut matches = Vec::new();
            for volume in volumes {
                let is_mounted = mounts.iter().any(|mount| std::ptr::eq(mount.volume, volume));
                if !is_mounted && is_named_by(volume, &line.source)? {
                    matches.push(volume);
                }
            }
            let Some(&volume) = matches.first() else {
                notices.push(format!(
                    "{dir} is not mounted: its line in /etc/fstab matches no readable volume of \
                     this image"
                ));
                continue;
            };
            if matches.len() > 1 {
                notices.push(format!(
                    "the line for {dir} in /etc/fstab matches several volumes: the first is used"
                ));
            }
            mounts.push(Mount { volume, dir: line.dir, is_read_only: line.is_read_only });
        }
        if !notices.is_empty() {
            notices.extend_from_slice(skipped);
        }
        Ok(Self { mounts, notices })
    }

    /// The mount whose volume has the directory entry for `path`, and the path within that volume.
    /// `path` is absolute, and symlinks in it are not followed. `None` for `/`.
    pub fn holder_of(&self, path: &Path) -> Option<(&Mount<'a>, PathBuf)> {
        let mount = self.mounts.iter().rfind(|it| path.starts_with(&it.dir) && path != it.dir)?;
        Some((mount, Path::new("/").join(path.strip_prefix(&mount.dir).ok()?)))
    }
}

fn choose_root<'a>(opened: &'a OpenVolumes, selector: &Selector) -> Result<&'a OpenVolume> {
    let OpenVolumes { volumes, skipped, .. } = opened;
    let refuse = |problem: String| Error::Invalid([&[problem], &skipped[..]].concat().join("\n  "));
    if *selector != Selector::Only {
        return opened
            .select(selector)?
            .ok_or_else(|| refuse(format!("{selector} cannot be opened")));
    }
    // A lookup that fails for damage counts as a sign, so that a damaged root is not skipped.
    let has =
        |it: &OpenVolume, path| !matches!(try_resolve(&it.driver, path, Follow::Yes), Ok(None));
    let signs = |volume: &OpenVolume| SIGNS_OF_ROOT.map(|path| has(volume, path));
    let best = volumes.iter().map(signs).max();
    match volumes.iter().filter(|volume| Some(signs(volume)) == best).collect::<Vec<_>>()[..] {
        [only] if skipped.is_empty() || signs(only).contains(&true) => Ok(only),
        _ => Err(refuse(
            "it is not clear which volume is the root: choose one with --partition N".into(),
        )),
    }
}

fn is_named_by(volume: &OpenVolume, source: &Source) -> Result<bool> {
    let description = || volume.driver.view(|fs| fs.describe());
    let partition = volume.region.partition.as_ref();
    Ok(match source {
        Source::Uuid(uuid) => description()?.serial.eq_ignore_ascii_case(uuid),
        Source::Label(label) => description()?.label == label.as_bytes(),
        Source::PartitionUuid(uuid) => {
            partition.is_some_and(|it| it.uuid.eq_ignore_ascii_case(uuid))
        }
        Source::PartitionLabel(name) => partition.is_some_and(|it| it.name == *name),
        Source::Number(number) => volume.region.number() == Some(*number),
        Source::OtherDevice | Source::Bind => false,
    })
}
