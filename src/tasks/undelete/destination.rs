//! The host directory that receives the copies. No existing file is replaced, and no symlink below
//! it is followed.

use std::fs::{self, DirBuilder, File};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, FileTypeExt, MetadataExt};
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags, major, minor, mkdirat, openat, unlinkat};

use crate::device::is_zero;
use crate::error::{Errno, Error, Result};
use crate::fs::Timestamp;
use crate::host::mount_table;
use crate::text::printable_path;

const NAME_MAX: usize = 255;
/// A longer ending is not kept as the extension when a name is shortened or numbered.
const MAX_EXTENSION: usize = 16;
const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// Fails if `dest` is on a mount of `image`, where a new file could overwrite a deleted one.
pub fn refuse_same_volume(image: &Path, dest: &Path) -> Result<()> {
    let absolute = std::path::absolute(dest).unwrap_or_else(|_| dest.to_owned());
    let existing = absolute.ancestors().find_map(|path| fs::metadata(path).ok());
    // Opening the image or the destination reports whichever is missing.
    let (Ok(image), Some(existing)) = (fs::metadata(image), existing) else { return Ok(()) };
    let is_device = image.file_type().is_block_device();
    let is_image = |source: &Path| {
        fs::metadata(source).is_ok_and(|source| {
            let backing = crate::host::kernel_users::backing(&source);
            let file = backing.and_then(|backing| fs::metadata(backing.path).ok());
            let is_same_file =
                |it: &fs::Metadata| it.dev() == image.dev() && it.ino() == image.ino();
            is_same_file(&source)
                || file.as_ref().is_some_and(is_same_file)
                || is_device && source.rdev() == image.rdev()
        })
    };
    let device = format!("{}:{}", major(existing.dev()), minor(existing.dev()));
    let mounts = mount_table::all()?;
    let mut sources = mounts.iter().filter(|it| it.device == device && it.source.is_absolute());
    if is_device && existing.dev() == image.rdev() || sources.any(|mount| is_image(&mount.source)) {
        return Err(Error::Invalid(format!(
            "{}: it is on the volume that holds the deleted files, which the copies could \
             overwrite; choose a directory on another disk",
            printable_path(dest)
        )));
    }
    Ok(())
}

pub struct Destination {
    root: OwnedFd,
    /// The permission bits that no copy gets.
    mask: u32,
}

/// A copy that is removed again unless it is finished.
pub struct NewCopy {
    file: File,
    dir: OwnedFd,
    name: Vec<u8>,
    path: Option<Vec<u8>>,
}

fn cannot_write(error: impl Into<std::io::Error>) -> Error {
    Error::io("cannot write the copy", error)
}

/// `name`, `name (2)` and so on, with the number before the extension, each short enough.
fn spellings<'a>(name: &'a [u8], suffix: &'a str) -> impl Iterator<Item = Vec<u8>> + 'a {
    let dot = name.iter().rposition(|byte| *byte == b'.');
    let dot = dot.filter(|dot| *dot > 0 && name.len() - dot <= MAX_EXTENSION);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    (1u32..).map(move |number| {
        let number = if number == 1 { String::new() } else { format!(" ({number})") };
        let ending = [number.as_bytes(), extension, suffix.as_bytes()].concat();
        let limit = stem.len().min(NAME_MAX - ending.len());
        let is_boundary = |len: &usize| stem.get(*len).is_none_or(|byte| byte & 0xc0 != 0x80);
        let len = (limit.saturating_sub(3).max(1)..=limit).rfind(is_boundary).unwrap_or(limit);
        [&stem[..len], &ending].concat()
    })
}

impl Destination {
    /// Creates the directory if it is missing. If not everyone may read the image, only the user
    /// may read the copies.
    pub fn open(path: &Path, image: &Path) -> Result<Self> {
        let is_private = !fs::metadata(image).is_ok_and(|image| image.mode() & 0o004 != 0);
        let mask = if is_private { 0o077 } else { 0 };
        let open = || -> std::io::Result<OwnedFd> {
            if !path.exists() {
                DirBuilder::new().mode(0o777 & !mask).create(path)?;
            }
            Ok(rustix::fs::open(path, DIRECTORY, Mode::empty())?)
        };
        let cannot =
            |error| Error::io("cannot create the directory", error).about(printable_path(path));
        Ok(Self { root: open().map_err(cannot)?, mask })
    }

    /// Opens the directory of an old path, and returns the path that it has here.
    fn enter(&self, old_path: &[u8]) -> Result<(OwnedFd, Vec<u8>)> {
        let mut dir = self.root.try_clone().map_err(cannot_write)?;
        let mut path = Vec::new();
        for component in old_path.split(|byte| *byte == b'/').skip(1) {
            for name in spellings(component, "") {
                match mkdirat(&dir, &name[..], Mode::from_raw_mode(0o777 & !self.mask)) {
                    Ok(()) | Err(Errno::EXIST) => {}
                    Err(error) => return Err(cannot_write(error)),
                }
                match openat(&dir, &name[..], DIRECTORY | OFlags::NOFOLLOW, Mode::empty()) {
                    Ok(child) => dir = child,
                    Err(Errno::NOTDIR | Errno::LOOP) => continue,
                    Err(error) => return Err(cannot_write(error)),
                }
                path.extend(name);
                path.push(b'/');
                break;
            }
        }
        Ok((dir, path))
    }

    pub fn make_directory(&self, old_path: &[u8]) -> Result<Vec<u8>> {
        let (_, mut path) = self.enter(old_path)?;
        path.pop();
        Ok(path)
    }

    pub fn create_file(
        &self,
        old_path: &[u8],
        suffix: &str,
        permissions: Option<u16>,
    ) -> Result<NewCopy> {
        let slash = old_path.iter().rposition(|byte| *byte == b'/').unwrap_or_default();
        let (dir, path) = self.enter(&old_path[..slash])?;
        let mode = permissions.map_or(0o666, |bits| u32::from(bits) & 0o777 | 0o600) & !self.mask;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        for name in spellings(&old_path[slash + 1..], suffix) {
            match openat(&dir, &name[..], flags, Mode::from_raw_mode(mode)) {
                Err(Errno::EXIST) => {}
                opened => {
                    let file = opened.map_err(cannot_write)?.into();
                    return Ok(NewCopy {
                        file,
                        dir,
                        path: Some([&path[..], &name].concat()),
                        name,
                    });
                }
            }
        }
        Err(Errno::EXIST.into())
    }

    /// Waits until the copies are on disk, since the user may reuse the card next.
    pub fn sync(&self) -> Result<()> {
        rustix::fs::syncfs(&self.root).map_err(cannot_write)
    }
}

impl NewCopy {
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        if is_zero(bytes) {
            return Ok(());
        }
        self.file.write_all_at(bytes, offset).map_err(cannot_write)
    }

    /// Returns the copy's path below the destination.
    pub fn finish(mut self, size: u64, modified: Option<Timestamp>) -> Result<Vec<u8>> {
        self.file.set_len(size).map_err(cannot_write)?;
        if let Some(time) = modified {
            self.file.set_modified(time.into()).map_err(cannot_write)?;
        }
        Ok(self.path.take().unwrap_or_default())
    }
}

impl Drop for NewCopy {
    fn drop(&mut self) {
        if self.path.is_some() {
            let _ = unlinkat(&self.dir, &self.name[..], AtFlags::empty());
        }
    }
}
