//! The destination of a copy. A file gets its name only when it is complete; a block device is
//! written in place.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Request;
use crate::device::{Device, FileDevice};
use crate::error::{Error, Result};
use crate::host::new_file::NewFile;
use crate::host::permissions::Readers;
use crate::host::scratch::folder_of;
use crate::image::{Access, Image, Overwrite};
use crate::layers::container::{self, DeviceSink, Output, RAW, Sink};
use crate::tasks::file_name;
use crate::text::{printable_path, shortfall};

pub struct Destination {
    /// The path as the user gave it, safe to print.
    name: String,
    pub output: &'static Output,
    pub notices: Vec<String>,
    /// The file or device that is overwritten, locked against other users.
    old: Option<Image>,
    file: Arc<FileDevice>,
    /// `None` for a block device.
    new: Option<NewFile>,
}

/// Whether `path` is in /dev, where a new file would fill memory and look like a card.
fn is_among_devices(path: &Path) -> bool {
    let folder = folder_of(path).canonicalize();
    folder.is_ok_and(|folder| folder.starts_with("/dev") && !folder.starts_with("/dev/shm"))
}

/// The format that was asked for, or else the one that the name promises.
fn output_format(request: &Request<'_>) -> Result<&'static Output> {
    if let Some(output) = request.format {
        return Ok(output);
    }
    let output = container::output(&file_name::extension(request.dest)).unwrap_or(&RAW);
    let Some(extension) = file_name::misleading_extension(request.dest, &[output.name]) else {
        return Ok(output);
    };
    let within = if output.name == RAW.name { String::new() } else { format!(".{}", output.name) };
    let names: Vec<_> = container::outputs().map(|output| output.name).collect();
    Err(Error::Invalid(format!(
        ".{extension}{within} files are not written: choose another name, or one of {} with --format",
        names.join(", ")
    )))
}

impl Destination {
    /// Makes the checks that do not need the source, because opening that may take long.
    pub fn refuse_early(request: &Request<'_>) -> Result<()> {
        let name = printable_path(request.dest);
        output_format(request).map_err(|error| error.about(&name))?;
        if !request.force && request.dest.symlink_metadata().is_ok() {
            return Err(Error::Invalid(format!(
                "{name}: it already exists: --force overwrites it"
            )));
        } else if !request.dest.exists() && is_among_devices(request.dest) {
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
        let sources = || source.tree.related.iter().map(PathBuf::as_path).chain([request.source]);
        let mut old = None;
        if request.force && path.exists() {
            if sources().any(|source| identity(source) == identity(&path)) {
                return Err(Error::Invalid(
                    "the source is read from this file: choose another destination".into(),
                ));
            }
            old.insert(Image::open_raw(&path, Access::Write, request.settings)?)
                .lock_everything()?;
        }
        let output = output_format(request)?;
        if let Some(device) = old.as_ref().filter(|old| old.is_device()) {
            if output.name != RAW.name {
                return Err(Error::Invalid(
                    "a block device takes only a raw copy: leave out --format".into(),
                ));
            }
            let file = device.file.clone();
            return Ok(Self { name, output, notices: Vec::new(), file, old, new: None });
        }
        let create = || {
            let readers = Readers::of(sources(), &path)?;
            let (new, mut notices) = match &old {
                Some(old) => NewFile::replacing(&path, Some(old.file.file()))?,
                None => {
                    let mode = source.file.file().metadata()?.mode() & 0o066;
                    let public = if readers == Readers::Everyone { mode } else { 0 };
                    let replaces = request.force && path.is_symlink();
                    let new = NewFile::create(&path, 0o600 | public, replaces)?;
                    readers.admit_group(new.file.file(), mode)?;
                    (new, Vec::new())
                }
            };
            notices.extend(readers.exclude_others(new.file.file())?);
            io::Result::Ok((new, notices))
        };
        let (new, mut notices) = create().map_err(|error| Error::io("cannot create it", error))?;
        notices.extend(file_name::notice(request.dest, &[output.name]));
        let notices = notices.iter().map(|notice| format!("{name}: {notice}")).collect();
        Ok(Self { name, output, notices, old, file: new.file.clone(), new: Some(new) })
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
        } else if let Some(old) = self.old.as_ref().filter(|_| size <= self.file.size()) {
            old.tree.approve_overwrite(old.tree.disk(), Overwrite::Start(size), true)?;
            Ok(DeviceSink::over(old.device()))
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
    fn a_missing_device_is_distinguished_from_a_new_file() {
        assert!(is_among_devices(Path::new("/dev/sdz")));
        for file in ["/dev/shm/copy", "/tmp/dev", "copy"] {
            assert!(!is_among_devices(Path::new(file)), "{file}");
        }
    }
}
