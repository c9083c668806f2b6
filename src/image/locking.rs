//! An image on the host: its file, its tree, and the order of locking, surveying and granting.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::host_file::{EVERYTHING, HostFile, LockRequest, cannot_open};
use super::related::HostDirectory;
use super::survey::Root;
use super::{Access, ImageTree, Region, Remedy, Selector, Settings};
use crate::device::{ByteOffset, Device, FileDevice, Window};
use crate::error::{Error, Result};
use crate::host::grants;
use crate::text::printable_path;

/// Clones share the open file, its locks and the disk's guard.
#[derive(Clone)]
pub struct Image {
    /// The host's file, for its identity and its lease. The disk's bytes are in [`Image::device`].
    pub file: Arc<FileDevice>,
    pub tree: ImageTree,
    pub is_writable: bool,
    /// Messages for the user, without the image's name.
    pub notices: Vec<String>,
    host: HostFile,
}

impl Image {
    /// Opens the file and its containers, and surveys the disk. Nothing is locked yet.
    pub fn open(path: &Path, access: Access, settings: &Settings) -> Result<Self> {
        let mut image = Self::open_read_only_too(path, access, settings)?;
        if let Some(why) = image.tree.disk().read_only.clone().filter(|_| access.wants_to_write()) {
            let way_out = settings.advice(Remedy::WritableCopy { image: &image.name() });
            let why = format!("{why}; {way_out}");
            if access == Access::Write {
                return Err(Error::Unsupported(format!("cannot write: {why}")));
            }
            image.notices.push(format!("read-only: {why}"));
            image.is_writable = false;
        }
        Ok(image)
    }

    /// As [`Image::open`], whether or not the containers can be written.
    fn open_read_only_too(path: &Path, access: Access, settings: &Settings) -> Result<Self> {
        let mut notices = Vec::new();
        let host = HostFile::open(path, access, &mut notices)?;
        let file = host.file.clone();
        let directory =
            HostDirectory { image: path.to_owned(), access, settings: settings.clone() };
        let root = Root {
            device: file.clone(),
            file: Some(file.clone()),
            origin: Some((Arc::new(directory), path.to_owned())),
            name: printable_path(path),
            access,
            is_writable: host.is_writable,
        };
        if root.is_container(settings) {
            host.wait_for_container()?;
        }
        let tree = ImageTree::open(root, settings)?;
        // A mirror has related files of its own, and is opened next.
        if settings.mirror.as_ref().is_none_or(|mirror| mirror == path) {
            grants::end_related_files();
        }
        Ok(Self { file, tree, is_writable: host.is_writable, notices, host })
    }

    /// Opens the file as a raw disk, even if it has the signature of a container.
    pub fn open_raw(path: &Path, access: Access, settings: &Settings) -> Result<Self> {
        Self::open(path, access, &settings.as_raw())
    }

    /// Locks a failing device for reading, and reads none of it: the tree is that of an empty disk.
    pub fn lock_unread(path: &Path, settings: &Settings) -> Result<Self> {
        let mut notices = Vec::new();
        let host = HostFile::open(path, Access::Read, &mut notices)?;
        let file = host.file.clone();
        let nothing = Arc::new(Window::new(file.clone(), 0, 0));
        let mut tree = ImageTree::of_device(nothing, &settings.as_raw(), Access::Read)?;
        tree.set_name(&printable_path(path));
        let mut image = Self { file, tree, is_writable: false, notices, host };
        image.lock_everything().map(|()| image)
    }

    /// As [`Image::open`] for writing. If the whole image is to be formatted and its container is
    /// damaged or cannot be written, the file itself is the disk, and a notice says so.
    pub fn open_to_format(path: &Path, settings: &Settings) -> Result<Self> {
        if !matches!(settings.selector, Selector::Only | Selector::Offset(0)) {
            return Self::open(path, Access::Write, settings);
        }
        let why = match Self::open_read_only_too(path, Access::Write, settings) {
            Ok(image) => match &image.tree.disk().read_only {
                Some(why) => why.clone(),
                None => return Ok(image),
            },
            Err(error) if matches!(error.cause(), Error::Io { .. }) => return Err(error),
            Err(error) => error.to_string(),
        };
        let mut image = Self::open_raw(path, Access::Write, settings)?;
        image.notices.push(format!(
            "the file becomes a raw image, without its container and any snapshots: {why}"
        ));
        Ok(image)
    }

    /// The disk, with any containers taken off. It refuses writes that have not been granted.
    pub fn device(&self) -> Arc<dyn Device> {
        self.tree.disk().device.clone()
    }

    pub fn settings(&self) -> &Settings {
        &self.tree.settings
    }

    pub fn access(&self) -> Access {
        self.host.access
    }

    pub fn is_device(&self) -> bool {
        self.host.is_device()
    }

    /// The path, safe to print.
    pub fn name(&self) -> String {
        self.tree.name().to_owned()
    }

    /// The notices, each starting with the image's name.
    pub fn named_notices(&self) -> Vec<String> {
        let mut named: Vec<String> = Vec::new();
        for notice in self.tree.notices().chain(&self.notices) {
            let notice = format!("{}: {notice}", self.name());
            if !named.contains(&notice) {
                named.push(notice);
            }
        }
        named
    }

    /// Locks the whole disk, however it grows, and surveys it again.
    pub fn lock_everything(&mut self) -> Result<()> {
        self.lock_ranges(&[EVERYTHING])
    }

    /// Locks the regions that `choose` selects, and returns them as they are under the lock.
    ///
    /// The first survey only shows what to lock. Another process may change the disk until we
    /// hold the lock, so every decision rests on the survey that follows.
    pub fn lock_regions(
        &mut self,
        choose: impl Fn(&mut ImageTree) -> Result<Vec<Region>>,
    ) -> Result<Vec<Region>> {
        const ATTEMPTS: usize = 3;
        let ranges_of = |regions: &[Region]| -> Vec<Range<ByteOffset>> {
            regions.iter().flat_map(|region| region.disk_ranges.clone()).collect()
        };
        let mut locked = ranges_of(&choose(&mut self.tree)?);
        for _ in 0..ATTEMPTS {
            self.lock_ranges(&locked)?;
            let regions = choose(&mut self.tree)?;
            if ranges_of(&regions) == locked {
                return Ok(regions);
            }
            locked = ranges_of(&regions);
        }
        Err(Error::Invalid("another program keeps changing the image: try again later".into()))
    }

    /// Locks ranges of the disk, exclusively if the image is writable, and surveys it again.
    pub fn lock_ranges(&mut self, ranges: &[Range<ByteOffset>]) -> Result<()> {
        for range in ranges {
            let request = LockRequest {
                range: range.start..range.end.max(range.start.saturating_add(1)),
                is_container: !self.tree.containers.is_empty(),
                is_exclusive: self.is_writable,
                through: None,
            };
            self.host.lock(&request, &mut self.notices)?;
        }
        // The last holder of the lock may have changed a container's tables.
        self.device().refresh().map_err(cannot_open)?;
        if self.access() == Access::Peek { Ok(()) } else { self.tree.survey_again() }
    }
}
