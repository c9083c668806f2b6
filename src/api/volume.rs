//! An open volume, and reading it.

use std::ffi::OsString;
use std::fmt;
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{File, Metadata, OpenOptions};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::files::{Follow, Node, resolve};
use crate::fs::Kind;
use crate::text::printable;

/// An open volume.
///
/// [`Volume::open`] opens one for reading, [`OpenOptions`] also for writing, and
/// [`MkfsOptions`](super::MkfsOptions) makes a new one. While this value lives, no other
/// `platterfs` process can write the volume. It can be shared between threads.
///
/// Paths start at the volume's root, and symlinks are followed but never lead out of it. No
/// permissions are checked. Changes are cached, and are on disk once [`Volume::sync`] or
/// [`Volume::close`] has returned. Dropping a volume closes it too, but can only log a failure.
///
/// Errors have the usual [`io::ErrorKind`], with `InvalidData` for damage and `Unsupported` for
/// an image or feature that cannot be read.
pub struct Volume {
    /// It holds the device, and so the lock.
    pub(super) driver: Arc<Driver>,
}

impl Volume {
    pub(super) fn new(driver: Arc<Driver>, notices: &[String]) -> Self {
        notices.iter().for_each(|notice| log::warn!("{notice}"));
        Self { driver }
    }

    /// Opens the only volume of an image file or block device, partitioned or not, for reading.
    pub fn open(image: impl AsRef<Path>) -> io::Result<Self> {
        OpenOptions::new().open(image)
    }

    /// Opens the volume in a partition for reading. They are numbered from 1, as Linux does.
    pub fn open_partition(image: impl AsRef<Path>, number: u32) -> io::Result<Self> {
        OpenOptions::new().partition(number).open(image)
    }

    /// Runs a call on a path, and names the path in its error.
    pub(super) fn at<'a, T>(
        &'a self,
        path: &Path,
        call: impl FnOnce(&'a Driver, &[u8]) -> Result<T>,
    ) -> io::Result<T> {
        let path = path.as_os_str().as_bytes();
        Ok(call(&self.driver, path).map_err(|error| error.about(printable(path)))?)
    }

    pub(super) fn find<'a, T>(
        &'a self,
        path: &Path,
        follow: Follow,
        then: impl FnOnce(Node<'a>) -> Result<T>,
    ) -> io::Result<T> {
        self.at(path, |driver, path| resolve(driver, path, follow).and_then(then))
    }

    /// Opens a regular file for reading.
    pub fn open_file(&self, path: impl AsRef<Path>) -> io::Result<File<'_>> {
        self.find(path.as_ref(), Follow::Yes, File::new)
    }

    /// Reads a whole file into memory. A small image can hold a huge sparse file, so for one that
    /// you do not trust, use [`Volume::open_file`] and [`Read::take`].
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        let (mut file, mut bytes) = (self.open_file(path)?, Vec::new());
        bytes.try_reserve_exact(usize::try_from(file.size()?).unwrap_or(usize::MAX))?;
        file.read_to_end(&mut bytes).map(|_| bytes)
    }

    /// The names in a directory, sorted, without `.` and `..`.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        self.find(path.as_ref(), Follow::Yes, |dir| {
            if !dir.is_dir() {
                return Err(Errno::NOTDIR.into());
            }
            let (children, listed) = dir.children();
            listed
                .map(|()| children.into_iter().map(|(name, _)| OsString::from_vec(name)).collect())
        })
    }

    /// Where a symlink points.
    pub fn read_link(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        self.find(path.as_ref(), Follow::No, |link| match link.kind {
            Kind::Symlink => Ok(OsString::from_vec(link.link_target()?).into()),
            _ => Err(Errno::INVAL.into()),
        })
    }

    /// The attributes of what a path leads to.
    pub fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.find(path.as_ref(), Follow::Yes, |node| Ok(Metadata(*node)))
    }

    /// As [`Volume::metadata`], but of a symlink itself.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.find(path.as_ref(), Follow::No, |node| Ok(Metadata(*node)))
    }

    /// Returns when every change so far would survive a power cut.
    pub fn sync(&self) -> io::Result<()> {
        Ok(self.driver.sync()?)
    }

    /// Writes what is cached, marks the volume clean and gives up the lock. `Ok` means that every
    /// change that was accepted is on disk.
    pub fn close(self) -> io::Result<()> {
        self.driver.close()?;
        match self.driver.stopped_by() {
            Some(why) => {
                Err(Error::damage("the volume", format!("writing stopped at {why}")).into())
            }
            None => Ok(()),
        }
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if let Err(error) = self.driver.close() {
            log::error!("changes to a volume were lost: {error}");
        }
    }
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volume")
            .field("writable", &self.driver.is_writable())
            .finish_non_exhaustive()
    }
}
