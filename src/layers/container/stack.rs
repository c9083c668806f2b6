//! Takes the containers off a file, one after the other, and follows the files that they name.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::support::{damaged, unsupported};
use super::{Container, InnerDisk};
use crate::device::{Device, FileDevice, SECTOR};
use crate::error::{Error, Result};
use crate::text::printable_path;

/// How many containers may lie one inside the other.
const MAX_NESTING: usize = 4;
/// How many backing files an image may have.
const MAX_BACKING_FILES: usize = 32;

/// Starts to show the progress of reading so many bytes. What it returns is told of each advance.
pub type Meter = Arc<dyn Fn(u64) -> Box<dyn Fn(u64)> + Send + Sync>;

/// What containers need from the world around them.
pub trait Host {
    /// Opens for reading the file that the one at `from` calls `name`, if that is allowed. Also
    /// returns its path.
    fn open_related(&self, from: &Path, name: &Path) -> Result<(PathBuf, Arc<dyn Device>)>;

    fn meter(&self) -> Meter {
        Arc::new(|_| Box::new(|_| ()))
    }

    /// Whether `device` is a disk in use, although it starts as a container does.
    fn is_plain_disk(&self, _device: &Arc<dyn Device>) -> bool {
        false
    }
}

/// For an image that lies in no folder.
pub struct NoHost;

impl Host for NoHost {
    fn open_related(&self, _from: &Path, name: &Path) -> Result<(PathBuf, Arc<dyn Device>)> {
        Err(Error::Unsupported(format!("the image needs another file, {}", printable_path(name))))
    }
}

/// One container of an image, as `info` shows it.
#[derive(Clone, Debug)]
pub struct Link {
    pub name: &'static str,
    /// That of the disk inside.
    pub size: u64,
    pub details: Vec<String>,
    /// The backing file that it is in. `None` for the image's own file.
    pub file: Option<PathBuf>,
}

/// An image with its containers taken off.
#[derive(Clone)]
pub struct Stack {
    pub device: Arc<dyn Device>,
    /// The image's own containers from the outside in, then those of each backing file.
    pub links: Vec<Link>,
    /// Every other file that the image is read from.
    pub related: Vec<PathBuf>,
    pub read_only: Option<String>,
    pub sector_size: Option<u64>,
}

/// What a container is told as it opens.
pub struct Context<'a> {
    host: &'a dyn Host,
    /// The file that is being opened, last, after those that it backs.
    chain: Vec<PathBuf>,
    backing_files: usize,
    links: Vec<Link>,
    related: Vec<PathBuf>,
    pub(super) writable: bool,
    /// The container lies directly in a file, and not in another container.
    pub(super) is_outermost: bool,
    /// The container's own file, if other processes may write it meanwhile.
    pub(super) shared: Option<Arc<FileDevice>>,
}

impl Stack {
    /// Takes a file as the disk itself, whatever it looks like.
    pub fn raw(device: Arc<dyn Device>) -> Self {
        Self { device, links: Vec::new(), related: Vec::new(), read_only: None, sector_size: None }
    }

    /// `shared` is `file` again, if that is a file of the host.
    pub fn open(
        file: Arc<dyn Device>,
        shared: Option<Arc<FileDevice>>,
        path: &Path,
        writable: bool,
        host: &dyn Host,
    ) -> Result<Self> {
        let mut context = Context {
            host,
            chain: vec![path.to_owned()],
            backing_files: 0,
            links: Vec::new(),
            related: Vec::new(),
            writable,
            is_outermost: true,
            shared,
        };
        let stack = context.peel(file, None)?;
        let Context { mut links, related, .. } = context;
        links.sort_by_key(|link| related.iter().position(|path| Some(path) == link.file.as_ref()));
        Ok(Self { links, related, ..stack })
    }
}

impl Context<'_> {
    fn peel(&mut self, file: Arc<dyn Device>, backing: Option<&Path>) -> Result<Stack> {
        let mut stack = Stack::raw(file);
        for depth in 0.. {
            let Some(container) = super::probe(&*stack.device) else { break };
            if self.host.is_plain_disk(&stack.device) {
                break;
            } else if depth == MAX_NESTING {
                let why = format!("containers are nested more than {MAX_NESTING} deep");
                return Err(Error::Unsupported(why));
            }
            self.is_outermost = depth == 0;
            self.writable &= stack.read_only.is_none();
            let layer = self.open_layer(container, stack.device)?;
            let InnerDisk { device, read_only, details, sector_size } = layer;
            let (name, file) = (container.name(), backing.map(Path::to_owned));
            self.links.push(Link { name, size: device.size(), details, file });
            self.shared = None;
            stack.device = device;
            stack.read_only = stack.read_only.or(read_only);
            stack.sector_size = sector_size.or(stack.sector_size);
        }
        Ok(stack)
    }

    fn open_layer(
        &mut self,
        container: &dyn Container,
        file: Arc<dyn Device>,
    ) -> Result<InnerDisk> {
        let opened = container.open(file, self).and_then(|layer| {
            // A probe takes a read that fails for a mismatch, so the cause must come out here.
            let head = &mut [0; SECTOR][..layer.device.size().min(SECTOR as u64) as usize];
            layer.device.read_at(0, head).map(|()| layer)
        });
        let (what, examiner) = (container.what(), container.examiner());
        opened.map_err(|error| match error.downcast::<Error>() {
            Ok(ours) => ours,
            Err(error) => match error.kind() {
                io::ErrorKind::Unsupported => Error::Unsupported(error.to_string()),
                io::ErrorKind::InvalidData => {
                    Error::damage(what, format_args!("{error} (`{examiner}` may tell more)"))
                }
                _ => Error::io(format_args!("cannot read {what}"), error),
            },
        })
    }

    pub(super) fn meter(&self) -> Meter {
        self.host.meter()
    }

    fn open_related(&mut self, name: &[u8]) -> io::Result<(PathBuf, Arc<dyn Device>)> {
        let from = self.chain.last().map_or(Path::new(""), PathBuf::as_path);
        let (path, file) =
            self.host.open_related(from, Path::new(std::ffi::OsStr::from_bytes(name)))?;
        self.related.push(path.clone());
        Ok((path, file))
    }

    /// Another file that holds a part of this container, as it is.
    pub(super) fn open_extent(&mut self, name: &[u8]) -> io::Result<Arc<dyn Device>> {
        Ok(self.open_related(name)?.1)
    }

    /// The disk in a backing file. One that `is_raw` is never taken for a container.
    pub(super) fn open_backing(
        &mut self,
        name: &[u8],
        is_raw: bool,
    ) -> io::Result<Arc<dyn Device>> {
        let (path, file) = self.open_related(name)?;
        let real = path.canonicalize().ok();
        if real.is_some() && self.chain.iter().any(|earlier| earlier.canonicalize().ok() == real) {
            return Err(damaged(format_args!(
                "its backing files form a loop, at {}",
                printable_path(&path)
            )));
        }
        self.backing_files += 1;
        if self.backing_files > MAX_BACKING_FILES {
            return Err(unsupported(format_args!(
                "there are more than {MAX_BACKING_FILES} backing files: merge some with `qemu-img rebase`"
            )));
        }
        let outer = (std::mem::take(&mut self.writable), self.shared.take(), self.is_outermost);
        self.chain.push(path.clone());
        let stack = if is_raw { Ok(Stack::raw(file)) } else { self.peel(file, Some(&path)) };
        self.chain.pop();
        (self.writable, self.shared, self.is_outermost) = outer;
        let device = stack
            .map_err(|error| match error {
                Error::About { .. } => error,
                _ => error.about(format_args!("backing file {}", printable_path(&path))),
            })?
            .device;
        if !self.links.iter().any(|link| link.file.as_ref() == Some(&path)) {
            let (size, details) = (device.size(), Vec::new());
            self.links.push(Link { name: "raw", size, details, file: Some(path) });
        }
        Ok(device)
    }
}
