//! An image as one operating system: which volume is its root, and where its fstab mounts the
//! other volumes. Only those volumes are opened.

mod fstab;
mod hidden;
mod open;
mod root;
mod sources;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use hidden::MountPoints;
pub use open::{Files, Inspect, open_device, open_files, root_selector};
pub use root::system_name;

use super::read_text_file;
use super::resolve::{Follow, locate};
use crate::driver::{Driver, MAX_MEMBERS, Member};
use crate::error::{Errno, Result};
use crate::fs::{FormatOptions, Name, Options};
use crate::image::{ImageTree, Region};
use crate::text::printable_path;
use fstab::{Line, SUBVOLUME_OPTIONS, Source};
use root::Candidate;

pub struct Mount {
    pub driver: Arc<Driver>,
    pub region: Region,
    pub dir: PathBuf,
    /// The fstab has the option `ro`. Never set for the root.
    pub is_read_only: bool,
    format_options: FormatOptions,
}

pub struct System {
    pub tree: ImageTree,
    /// The root comes first, and each mount comes after the one that holds its mount point.
    pub mounts: Vec<Mount>,
    /// The disk that the fstab's device names stand for, such as `sda` or `mmcblk0p`.
    pub disk_name: Option<String>,
    /// Messages for the user. One is for each line of the fstab whose volume was not found.
    pub notices: Vec<String>,
}

impl System {
    /// Opens the root, and those of `regions` that its fstab names.
    fn assemble(
        tree: ImageTree,
        regions: &[Region],
        root: Candidate,
        options: &Options,
    ) -> Result<Self> {
        let mut system = Self { tree, mounts: Vec::new(), disk_name: None, notices: Vec::new() };
        system.add(root.region, "/".into(), false, root.format_options, options)?;
        let driver = system.mounts[0].driver.clone();
        let text = read_text_file(&driver, b"/etc/fstab")?.unwrap_or_default();
        system.disk_name = fstab::disk_name(&text);
        let tree = system.tree.clone();
        let sources = sources::Sources::new(&tree, regions, &driver);
        let mut is_any_missing = false;
        for line in fstab::parse(&text).into_iter().take(MAX_MEMBERS - 1) {
            let dir = printable_path(&line.dir);
            let found = sources.find(&line.source)?;
            if let Err(why) = system.add_line(line, &found, options) {
                system.notices.push(format!("{dir} is not mounted: {why}"));
                is_any_missing |= found.is_empty();
            }
        }
        let unread = tree.skipped(&[]).into_iter().filter(|it| is_any_missing && !it.is_volume());
        system.notices.extend(
            unread.map(|it| format!("{} is left out: {}", tree.title(it), tree.summary(it))),
        );
        Ok(system)
    }

    /// The error says why the line is not mounted.
    fn add_line(&mut self, line: Line, found: &[&Region], options: &Options) -> Result<(), String> {
        if line.source == Source::Bind {
            return Err("/etc/fstab's bind mounts are skipped".into());
        }
        let mut format_options = self.tree.settings.format_options.clone();
        SUBVOLUME_OPTIONS.into_iter().for_each(|name| format_options.remove(name));
        if found.first().is_some_and(|region| root::has_subvolumes(region)) {
            format_options.merge(&line.subvolume);
        }
        let is_mounted = |region: &Region| {
            self.mounts.iter().any(|mount| {
                mount.region.id == region.id
                    && (mount.driver.is_writable() || mount.format_options == format_options)
            })
        };
        let unused: Vec<&Region> = found.iter().copied().filter(|it| !is_mounted(it)).collect();
        match unused[..] {
            [] if found.is_empty() => {
                return Err(
                    "its line in /etc/fstab matches no readable volume of this image".into()
                );
            }
            [] => return Err("its volume is already mounted on another directory".into()),
            [_] => {}
            _ => self.notices.push(format!(
                "the line for {} in /etc/fstab matches several volumes: the first is used",
                printable_path(&line.dir)
            )),
        }
        self.add(unused[0].clone(), line.dir, line.is_read_only, format_options, options)
            .map_err(|error| error.to_string())
    }

    fn add(
        &mut self,
        region: Region,
        dir: PathBuf,
        is_read_only: bool,
        format_options: FormatOptions,
        options: &Options,
    ) -> Result<()> {
        let options = Options { writable: options.writable && !is_read_only, ..options.clone() };
        let tree = root::with_options(&self.tree, &format_options);
        let (driver, notices) = tree.open_volume(&region, &options)?;
        let title = match (region.id == tree.disk().id, tree.name()) {
            (true, name) => name.to_owned(),
            (false, "") => tree.title(&region),
            (false, name) => format!("{} of {name}", tree.title(&region)),
        };
        for notice in notices.into_iter().map(|notice| format!("{title}: {notice}")) {
            if !self.notices.contains(&notice) {
                self.notices.push(notice);
            }
        }
        let driver = Arc::new(driver);
        self.mounts.push(Mount { driver, region, dir, is_read_only, format_options });
        Ok(())
    }

    /// One driver for all the volumes. A mount point that the image lacks appears anyway, as it
    /// does under systemd.
    fn join(&mut self) -> Result<Arc<Driver>> {
        if let [only] = &self.mounts[..] {
            return Ok(only.driver.clone());
        }
        let member = |mount: &Mount| {
            let dir = printable_path(&mount.dir);
            let title = self.tree.title(&mount.region);
            let why_read_only = match mount.is_read_only {
                true => {
                    format!("/etc/fstab mounts {dir} read-only (choose {title} to write to it)")
                }
                false => format!("{title}, on {dir}, cannot be written"),
            };
            Member { driver: mount.driver.clone(), why_read_only }
        };
        let joined = Driver::join(self.mounts.iter().map(member).collect())?;
        for (index, mount) in self.mounts.iter().enumerate().skip(1) {
            let attach = || {
                let point = locate(&joined, mount.dir.as_os_str().as_bytes(), Follow::Yes)?;
                if point.name == b"." || point.node.as_ref().is_some_and(|node| !node.is_dir()) {
                    return Err(Errno::NOTDIR.into());
                }
                joined.mount(Name { dir: point.dir.id, name: &point.name }, index)
            };
            match attach() {
                Err(error)
                    if [Errno::NOENT, Errno::NOTDIR, Errno::LOOP].contains(&error.errno()) =>
                {
                    let dir = printable_path(&mount.dir);
                    self.notices
                        .push(format!("{dir} is not mounted: the image has no such directory"));
                }
                attached => attached?,
            }
        }
        Ok(Arc::new(joined))
    }

    /// The mount whose volume has the directory entry for `path`, and the path within that volume.
    /// `path` is absolute, and symlinks in it are not followed. `None` for `/`.
    pub fn holder_of(&self, path: &Path) -> Option<(&Mount, PathBuf)> {
        let mount = self.mounts.iter().rfind(|it| path.starts_with(&it.dir) && path != it.dir)?;
        Some((mount, Path::new("/").join(path.strip_prefix(&mount.dir).ok()?)))
    }
}
