//! The public interface: reading the files of an image by path.

use std::ffi::OsString;
use std::fmt;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use crate::error::{Errno, Error};
use crate::fs::{Kind, Options};
use crate::image::{self, Access, Selector};
use crate::ops::{Follow, Node};
use crate::text::printable;

/// A FAT or ext volume, open for reading.
///
/// The image is never written, and while this value lives no `platterfs` process can write the
/// volume. Paths start at the volume's root, and symlinks are followed but never lead out of it.
///
/// Errors have the usual [`io::ErrorKind`], with `InvalidData` for damage and `Unsupported` for
/// an image or feature that cannot be read.
pub struct Volume(image::Volume);

/// A file of a [`Volume`], which can be read and sought in.
pub struct File<'a> {
    node: Node<'a>,
    position: u64,
}

impl Volume {
    /// Opens the only FAT or ext volume of an image file or block device, partitioned or not.
    pub fn open(image: impl AsRef<Path>) -> io::Result<Self> {
        Self::select(image.as_ref(), Selector::Only)
    }

    /// Opens the volume in a partition. They are numbered from 1, as Linux does.
    pub fn open_partition(image: impl AsRef<Path>, number: u32) -> io::Result<Self> {
        Self::select(image.as_ref(), Selector::Partition(number))
    }

    fn select(image: &Path, selector: Selector) -> io::Result<Self> {
        let volume = image::open(image, selector, Access::Read, &Options::default())?;
        volume.notices.iter().for_each(|notice| log::warn!("{notice}"));
        Ok(Self(volume))
    }

    fn find<'a, T>(
        &'a self,
        path: &Path,
        then: impl FnOnce(Node<'a>) -> Result<T, Error>,
    ) -> io::Result<T> {
        let path = path.as_os_str().as_bytes();
        let found = crate::ops::resolve(&self.0.driver, path, Follow::Yes).and_then(then);
        Ok(found.map_err(|error| error.about(printable(path)))?)
    }

    /// Opens a regular file.
    pub fn open_file(&self, path: impl AsRef<Path>) -> io::Result<File<'_>> {
        self.find(path.as_ref(), |node| match node.kind {
            Kind::File => Ok(File { node, position: 0 }),
            Kind::Directory => Err(Errno::ISDIR.into()),
            _ => Err(Errno::INVAL.into()),
        })
    }

    /// Reads a whole file into memory. A small image can hold a huge sparse file, so for one that
    /// you do not trust, use [`Volume::open_file`] and [`Read::take`].
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        let (mut file, mut bytes) = (self.open_file(path)?, Vec::new());
        bytes.try_reserve_exact(usize::try_from(file.node.size).unwrap_or(usize::MAX))?;
        file.read_to_end(&mut bytes).map(|_| bytes)
    }

    /// The names in a directory, sorted, without `.` and `..`.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        self.find(path.as_ref(), |dir| {
            if !dir.is_dir() {
                return Err(Errno::NOTDIR.into());
            }
            let (children, listed) = dir.children();
            listed
                .map(|()| children.into_iter().map(|(name, _)| OsString::from_vec(name)).collect())
        })
    }
}

impl Read for File<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        if self.position >= self.node.size {
            return Ok(0);
        }
        let len = self.node.driver().read(self.node.id, self.position, buf)?;
        self.position += len as u64;
        Ok(len)
    }
}

impl Seek for File<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => self.node.size.checked_add_signed(step),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volume").field("offset", &self.0.place.start).finish_non_exhaustive()
    }
}

impl fmt::Debug for File<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").field("position", &self.position).finish_non_exhaustive()
    }
}
