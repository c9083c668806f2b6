//! The destination of a copy. A file gets its name only when it is complete; a block device and
//! standard output are written directly.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::stdio::{Pipe, RawStream, is_dash, path_of};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::host::new_file::NewFile;
use crate::host::permissions::Readers;
use crate::host::scratch::folder_of;
use crate::image::{Access, Image, Overwrite, Settings};
use crate::layers::container::{self, DeviceSink, Output, RAW, Sink};
use crate::tasks::file_name;
use crate::text::{printable_path, shortfall};

/// A file that is to be written, as the user asked for it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// `-` is standard output.
    pub path: &'a Path,
    pub output: &'static Output,
    pub force: bool,
}

pub struct Destination {
    /// The path as the user gave it, safe to print.
    name: String,
    pub output: &'static Output,
    pub notices: Vec<String>,
    place: Place,
}

enum Place {
    /// The image is the file that will be replaced, locked against other users.
    File {
        new: NewFile,
        _old: Option<Box<Image>>,
    },
    Device(Box<Image>),
    StandardOutput(Arc<Pipe>),
}

/// Whether `path` is in /dev, where a new file would fill memory and look like a card.
fn is_among_devices(path: &Path) -> bool {
    let folder = folder_of(path).canonicalize();
    folder.is_ok_and(|folder| folder.starts_with("/dev") && !folder.starts_with("/dev/shm"))
}

/// Whether two paths lead to one file, or would once it is made.
pub fn is_same_file(a: &Path, b: &Path) -> bool {
    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let is_one = |a: &Path, b: &Path| identity(a).is_some() && identity(a) == identity(b);
    is_one(a, b) || a.file_name() == b.file_name() && is_one(folder_of(a), folder_of(b))
}

/// Fails if the copy is read from the file at `path`.
pub fn refuse_source(path: &Path, sources: &[&Path]) -> Result<()> {
    if sources.iter().any(|source| is_same_file(source, path)) {
        return Err(Error::Invalid(
            "the source is read from this file: choose another destination".into(),
        ));
    }
    Ok(())
}

/// The name of a destination in a message.
pub fn name_of(path: &Path) -> String {
    if is_dash(path) { "standard output".into() } else { printable_path(path) }
}

/// The format that a file's name promises.
pub fn format_by_name(path: &Path) -> Result<&'static Output> {
    let output = container::output(&file_name::extension(path)).unwrap_or(&RAW);
    let Some(extension) = file_name::misleading_extension(path, &[output.name]) else {
        return Ok(output);
    };
    let within = if output.name == RAW.name { String::new() } else { format!(".{}", output.name) };
    let names: Vec<_> = container::outputs().map(|output| output.name).collect();
    Err(Error::Invalid(format!(
        ".{extension}{within} files are not written: choose another name, or one of {} with --format",
        names.join(", ")
    )))
}

impl Target<'_> {
    /// Makes the checks that do not need the source, because opening that may take long.
    pub fn refuse_early(&self) -> Result<()> {
        let problem = if is_dash(self.path) {
            Pipe::standard_output().map_err(|error| error.about(name_of(self.path)))?;
            let streamed = container::outputs().filter(|output| output.can_be_streamed());
            let names: Vec<_> = streamed.map(|output| output.name).collect();
            (!self.output.can_be_streamed()).then(|| {
                format!(
                    "{} cannot be streamed, as its header is written last: name a file, or choose \
                     one of {}",
                    self.output.name,
                    names.join(", ")
                )
            })
        } else if !self.force && self.path.symlink_metadata().is_ok() {
            Some("it already exists: --force overwrites it".into())
        } else if !self.path.exists() && is_among_devices(self.path) {
            Some("there is no such device: `lsblk` lists those that are plugged in".into())
        } else {
            None
        };
        problem.map_or(Ok(()), |text| Err(Error::Invalid(text).about(name_of(self.path))))
    }

    /// `source` was opened through `source_path`.
    pub fn open(&self, source: &Image, source_path: &Path) -> Result<Destination> {
        let name = name_of(self.path);
        let related = source.tree.related.iter().map(PathBuf::as_path);
        let sources: Vec<&Path> = related.chain([source_path]).collect();
        let (place, notices) = self.prepare(source, &sources).map_err(|it| it.about(&name))?;
        let notices = notices.iter().map(|notice| format!("{name}: {notice}")).collect();
        Ok(Destination { name, output: self.output, notices, place })
    }

    fn prepare(&self, source: &Image, sources: &[&Path]) -> Result<(Place, Vec<String>)> {
        if is_dash(self.path) {
            let pipe = Pipe::standard_output()?;
            refuse_source(&path_of(pipe.file()), sources)?;
            return Ok((Place::StandardOutput(pipe), Vec::new()));
        }
        let path = self.path.canonicalize().unwrap_or_else(|_| self.path.to_owned());
        let mut old = None;
        if self.force && path.exists() {
            refuse_source(&path, sources)?;
            let image = open_locked(&path, source.settings())?;
            if image.is_device() && self.output.name != RAW.name {
                return Err(Error::Invalid(
                    "a block device takes only a raw copy: leave out --format".into(),
                ));
            } else if image.is_device() {
                return Ok((Place::Device(Box::new(image)), Vec::new()));
            }
            old = Some(Box::new(image));
        }
        let create = || {
            let readers = Readers::of(sources.iter().copied(), &path)?;
            let (new, mut notices) = match &old {
                Some(old) => NewFile::replacing(&path, Some(old.file.file()))?,
                None => {
                    let mode = source.file.file().metadata()?.mode() & 0o066;
                    let public = if readers == Readers::Everyone { mode } else { 0 };
                    let replaces = self.force && path.is_symlink();
                    let new = NewFile::create(&path, 0o600 | public, replaces)?;
                    readers.admit_group(new.file.file(), mode)?;
                    (new, Vec::new())
                }
            };
            notices.extend(readers.exclude_others(new.file.file())?);
            io::Result::Ok((new, notices))
        };
        let (new, mut notices) = create().map_err(|error| Error::io("cannot create it", error))?;
        notices.extend(file_name::notice(self.path, &[self.output.name]));
        Ok((Place::File { new, _old: old }, notices))
    }
}

/// Opens a file or device that is to be overwritten, and keeps other users off it.
pub fn open_locked(path: &Path, settings: &Settings) -> Result<Image> {
    let mut image = Image::open_raw(path, Access::Write, settings)?;
    image.lock_everything().map(|()| image)
}

/// Grants the first `size` bytes of a block device for writing.
pub fn approve_device(device: &Image, size: u64) -> Result<Arc<dyn Device>> {
    if size > device.file.size() {
        let how = shortfall(device.file.size(), size, "a disk");
        return Err(Error::Invalid(format!("the device is too small: {how}")));
    }
    device.tree.approve_overwrite(device.tree.disk(), Overwrite::Start(size), true)?;
    Ok(device.device())
}

impl Destination {
    pub fn failed(&self, error: io::Error) -> Error {
        Error::io("cannot write the copy", error).about(&self.name)
    }

    pub fn start(&self, size: u64) -> Result<Box<dyn Sink>> {
        let create = |file| (self.output.create)(file, size).map_err(|error| self.failed(error));
        match &self.place {
            Place::File { new, .. } => create(new.file.clone()),
            Place::StandardOutput(pipe) if self.output.name == RAW.name => {
                Ok(Box::new(RawStream(pipe.clone())))
            }
            Place::StandardOutput(pipe) => create(pipe.clone()),
            Place::Device(device) => approve_device(device, size)
                .map(DeviceSink::over)
                .map_err(|error| error.about(&self.name)),
        }
    }

    /// Gives the finished file its name.
    pub fn publish(self) -> Result<()> {
        let Place::File { new, _old } = self.place else { return Ok(()) };
        new.publish().map_err(|error| Error::io("cannot write the copy", error).about(&self.name))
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
