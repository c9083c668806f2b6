//! Opens the files that a container names: its extents and its chain of backing files.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::support::{damaged, unsupported};
use super::{Context, MAX_NESTING, RAW};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::layers::{Class, ContainerInfo};
use crate::signatures::{self, Kind};
use crate::text::{printable, printable_path};

const MAX_BACKING_FILES: usize = 32;

/// The files that have been opened on behalf of one container.
#[derive(Clone, Default)]
pub struct BackingChain {
    /// The backing files that are being opened, the innermost last.
    open: Vec<PathBuf>,
    count: usize,
    containers: Vec<ContainerInfo>,
    related: Vec<PathBuf>,
    pub(super) notices: Vec<String>,
}

impl BackingChain {
    /// The containers of the backing files, nearest first, and the paths of all related files.
    pub(super) fn finish(self) -> (Vec<ContainerInfo>, Vec<PathBuf>) {
        let Self { mut containers, related, .. } = self;
        containers
            .sort_by_key(|info| related.iter().position(|path| Some(path) == info.file.as_ref()));
        (containers, related)
    }
}

impl Context<'_> {
    fn open_related(&mut self, name: &[u8]) -> io::Result<(PathBuf, Arc<dyn Device>)> {
        let Some((files, own_path)) = self.origin else {
            return Err(unsupported(format_args!(
                "the image needs another file, {}, but is not itself a file in a directory: copy \
                 it next to that file",
                printable(name)
            )));
        };
        let from = self.backing.open.last().map_or(own_path, PathBuf::as_path);
        let (path, file) = files.open(from, Path::new(OsStr::from_bytes(name)))?;
        self.backing.related.push(path.clone());
        Ok((path, file))
    }

    /// Opens another file that holds a part of this container, without looking at its format.
    pub(super) fn open_extent(&mut self, name: &[u8]) -> io::Result<Arc<dyn Device>> {
        Ok(self.open_related(name)?.1)
    }

    /// Opens the disk in a backing file. `declared` is the format that the container states for
    /// it: `raw`, or the name of one of our containers.
    pub(super) fn open_backing(
        &mut self,
        name: &[u8],
        declared: Option<&str>,
    ) -> io::Result<Arc<dyn Device>> {
        let (path, file) = self.open_related(name)?;
        let is_host = self.origin.is_some_and(|(files, _)| files.is_host());
        let real_path = |it: &Path| if is_host { it.canonicalize().ok() } else { Some(it.into()) };
        let real = real_path(&path);
        let own_path = self.origin.map(|(_, path)| path);
        let mut earlier = self.backing.open.iter().map(PathBuf::as_path).chain(own_path);
        if real.is_some() && earlier.any(|earlier| real_path(earlier) == real) {
            return Err(damaged(format_args!(
                "its backing files form a loop, at {}",
                printable_path(&path)
            )));
        }
        self.backing.count += 1;
        if self.backing.count > MAX_BACKING_FILES {
            return Err(unsupported(format_args!(
                "there are more than {MAX_BACKING_FILES} backing files: merge some with `qemu-img rebase`"
            )));
        }
        let mut inner = Context { writable: false, shared: None, ..self.clone() };
        inner.backing.open.push(path.clone());
        let device = inner.unwrap_backing(file, &path, declared).map_err(|error| match error {
            Error::About { .. } => error,
            _ => error.about(format_args!("backing file {}", printable_path(&path))),
        })?;
        inner.backing.open.pop();
        self.backing = inner.backing;
        if !self.backing.containers.iter().any(|info| info.file.as_ref() == Some(&path)) {
            let size = device.size();
            let info = ContainerInfo { name: RAW.name, size, details: vec![], file: Some(path) };
            self.backing.containers.push(info);
        }
        Ok(device)
    }

    /// Decompresses a backing file, and opens the virtual disk in it. A guest wrote what lies
    /// inside that disk, so it is not probed.
    fn unwrap_backing(
        &mut self,
        mut device: Arc<dyn Device>,
        path: &Path,
        declared: Option<&str>,
    ) -> Result<Arc<dyn Device>> {
        if declared == Some(RAW.name) {
            return Ok(device);
        }
        let cannot_read = |error| Error::io("cannot read it", error);
        for depth in 0..MAX_NESTING {
            let found = super::probe(&*device).map_err(cannot_read)?;
            let found = found.filter(|row| declared.is_some() || !row.is_leftover(&device, self));
            let name = found.map(|row| row.container.name());
            let is_compressed = found.is_some_and(|row| row.class == Class::Compression);
            if let Some(declared) = declared.filter(|it| !is_compressed && name != Some(it)) {
                return Err(Error::Invalid(format!(
                    "the image declares it to be {declared}, but it is not: put the right file there"
                )));
            }
            let Some(row) = found else {
                let others = signatures::identify_head(&*device).map_err(cannot_read)?;
                return match others.iter().find(|it| it.signature.kind == Kind::Container) {
                    Some(other) if !super::is_raw_disk(&device, self) => {
                        Err(Error::Unsupported(format!(
                            "it is {}, which platterfs does not open: {}",
                            other.signature.what, other.signature.advice
                        )))
                    }
                    _ => Ok(device),
                };
            };
            self.is_outermost = depth == 0;
            let disk = row.open_disk(device, self)?;
            device = disk.device;
            for notice in disk.notices {
                self.backing
                    .notices
                    .push(format!("backing file {}: {notice}", printable_path(path)));
            }
            self.backing.containers.push(ContainerInfo {
                name: row.container.name(),
                size: device.size(),
                details: disk.details,
                file: Some(path.to_owned()),
            });
            if !is_compressed {
                return Ok(device);
            }
        }
        Err(super::nested_too_deep())
    }
}
