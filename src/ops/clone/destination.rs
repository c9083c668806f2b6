//! Where a copy goes. A file gets its name only when it is whole; a block device is written in place.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, linkat};
use tempfile::TempPath;

use super::Request;
use crate::container::{DeviceSink, Output, RAW, Sink};
use crate::device::{Device, FileDevice};
use crate::error::{Error, Result};
use crate::image::{Access, Image};
use crate::text::{printable_path, shortfall};

pub struct Destination {
    /// As the user gave it, safe to print.
    name: String,
    /// With symlinks followed.
    path: PathBuf,
    output: &'static Output,
    /// What is overwritten, locked against other users.
    old: Option<Image>,
    file: Arc<FileDevice>,
    /// Where the host cannot make a file without a name, the one that it has meanwhile.
    temporary: Option<TempPath>,
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
}

fn temporary_names() -> tempfile::Builder<'static, 'static> {
    let mut names = tempfile::Builder::new();
    names.prefix(".platterfs-").suffix(".partial");
    names
}

/// A file without a name leaves nothing behind, however the process ends.
fn create_in(folder: &Path, mode: u32) -> io::Result<(File, Option<TempPath>)> {
    let unnamed = File::options()
        .read(true)
        .write(true)
        .mode(mode)
        .custom_flags(libc::O_TMPFILE)
        .open(folder);
    match unnamed {
        Ok(file) if Path::new("/proc/self/fd").exists() => Ok((file, None)),
        _ => {
            let (file, path) = temporary_names()
                .permissions(Permissions::from_mode(mode))
                .tempfile_in(folder)?
                .into_parts();
            Ok((file, Some(path)))
        }
    }
}

impl Destination {
    /// What can be refused before the source is opened, which may take long.
    pub fn refuse_early(request: &Request<'_>) -> Result<()> {
        if !request.force && request.dest.symlink_metadata().is_ok() {
            let name = printable_path(request.dest);
            return Err(Error::Invalid(format!(
                "{name}: it already exists: --force overwrites it"
            )));
        }
        Ok(())
    }

    pub fn open(request: &Request<'_>, source: &Image) -> Result<Self> {
        let name = printable_path(request.dest);
        Self::prepare(request, source, name.clone()).map_err(|error| error.about(name))
    }

    fn prepare(request: &Request<'_>, source: &Image, name: String) -> Result<Self> {
        let path = request.dest.canonicalize().unwrap_or_else(|_| request.dest.to_owned());
        let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
        let mut old = None;
        if request.force && path.exists() {
            let mut sources = source.related.iter().map(PathBuf::as_path).chain([request.source]);
            if sources.any(|source| identity(source) == identity(&path)) {
                return Err(Error::Invalid(
                    "the source is read from this file: name another".into(),
                ));
            }
            old.insert(Image::open_raw(&path, Access::Write, request.settings)?)
                .lock(0, u64::MAX)?;
        }
        let output = request.output;
        if let Some(device) = old.as_ref().filter(|old| old.is_device()) {
            if output.name != RAW.name {
                return Err(Error::Invalid("a block device takes only a raw copy".into()));
            }
            return Ok(Self {
                name,
                path,
                output,
                file: device.file.clone(),
                old,
                temporary: None,
            });
        }
        let create = || {
            // A copy of a private disk stays private.
            let mode =
                old.as_ref().unwrap_or(source).file.file().metadata()?.mode() & 0o066 | 0o600;
            let (file, temporary) = create_in(folder(&path), mode)?;
            io::Result::Ok((Arc::new(FileDevice::new(file)?), temporary))
        };
        let (file, temporary) = create().map_err(|error| Error::io("cannot create it", error))?;
        Ok(Self { name, path, output, old, file, temporary })
    }

    fn is_device(&self) -> bool {
        self.old.as_ref().is_some_and(Image::is_device)
    }

    pub fn failed(&self, error: io::Error) -> Error {
        Error::io("cannot write the copy", error).about(&self.name)
    }

    pub fn start(&self, size: u64) -> Result<Box<dyn Sink>> {
        if !self.is_device() {
            (self.output.create)(self.file.clone(), size).map_err(|error| self.failed(error))
        } else if size <= self.file.size() {
            Ok(DeviceSink::over(self.file.clone()))
        } else {
            let how = shortfall(self.file.size(), size, "a disk");
            Err(Error::Invalid(format!("{}: the device is too small: {how}", self.name)))
        }
    }

    /// Gives the finished file its name.
    pub fn publish(mut self) -> Result<()> {
        if self.is_device() {
            return Ok(());
        }
        let (temporary, folder) = (self.temporary.take(), folder(&self.path));
        let link = |to: &Path| {
            let from = format!("/proc/self/fd/{}", self.file.file().as_raw_fd());
            linkat(CWD, from, CWD, to, AtFlags::SYMLINK_FOLLOW).map_err(io::Error::from)
        };
        let name = || {
            match (temporary, self.old.is_some()) {
                (None, false) => link(&self.path)?,
                (None, true) => {
                    temporary_names().make_in(folder, link)?.into_temp_path().persist(&self.path)?
                }
                (Some(temporary), false) => temporary.persist_noclobber(&self.path)?,
                (Some(temporary), true) => temporary.persist(&self.path)?,
            }
            self.file.file().sync_all()?;
            // A folder that may be written but not read cannot be synced.
            File::open(folder).map_or(Ok(()), |folder| folder.sync_all())
        };
        name().map_err(|error| self.failed(error))
    }
}
