//! Where a copy goes. A file gets its name only when it is whole; a block device is written in place.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Request;
use crate::device::{Device, FileDevice};
use crate::error::{Error, Result};
use crate::host::new_file::NewFile;
use crate::host::scratch::folder_of;
use crate::image::{Access, Image};
use crate::layers::container::{DeviceSink, Output, RAW, Sink};
use crate::text::{printable_path, shortfall};

pub struct Destination {
    /// As the user gave it, safe to print.
    name: String,
    output: &'static Output,
    /// What is overwritten, locked against other users.
    old: Option<Image>,
    file: Arc<FileDevice>,
    /// `None` for a block device.
    new: Option<NewFile>,
}

/// A new file there would take memory, and pass for a card that is not plugged in.
fn is_among_devices(path: &Path) -> bool {
    let folder = folder_of(path).canonicalize();
    folder.is_ok_and(|folder| folder.starts_with("/dev") && !folder.starts_with("/dev/shm"))
}

impl Destination {
    /// What can be refused before the source is opened, which may take long.
    pub fn refuse_early(request: &Request<'_>) -> Result<()> {
        if !request.force && request.dest.symlink_metadata().is_ok() {
            let name = printable_path(request.dest);
            return Err(Error::Invalid(format!(
                "{name}: it already exists: --force overwrites it"
            )));
        } else if !request.dest.exists() && is_among_devices(request.dest) {
            let name = printable_path(request.dest);
            return Err(Error::Invalid(format!(
                "{name}: there is no such device: `lsblk` lists those that are plugged in"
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
            return Ok(Self { name, output, file: device.file.clone(), old, new: None });
        }
        let create = || {
            // A copy of a private disk stays private.
            let mode =
                old.as_ref().unwrap_or(source).file.file().metadata()?.mode() & 0o066 | 0o600;
            NewFile::create(&path, mode, old.is_some() || request.force && path.is_symlink())
        };
        let new = create().map_err(|error| Error::io("cannot create it", error))?;
        Ok(Self { name, output, old, file: new.file.clone(), new: Some(new) })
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
        self.new.take().map_or(Ok(()), NewFile::publish).map_err(|error| self.failed(error))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_device_is_told_from_a_new_file() {
        assert!(is_among_devices(Path::new("/dev/sdz")));
        for file in ["/dev/shm/copy", "/tmp/dev", "copy"] {
            assert!(!is_among_devices(Path::new(file)), "{file}");
        }
    }
}
