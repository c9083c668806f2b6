//! Opens an image file or block device, and keeps a second writer off each of its volumes.
//!
//! Opening may wait for a daemon that holds a lease to flush.

use std::fs::{self, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::related::Surroundings;
use super::{Contents, Disk, Remedy, Selector, Settings};
use crate::device::{ByteOffset, Device, FileDevice, SECTOR, Window};
use crate::error::{Errno, Error, Result};
use crate::fs::Match;
use crate::host::kernel_users::{self, Backing};
use crate::host::{lock, lock_holder};
use crate::layers::container::{self, Link, Stack};
use crate::text::printable_path;

pub(super) const EVERYTHING: Range<ByteOffset> = 0..u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A short look, as by `ls`. A writer is only cause for a notice.
    Peek,
    /// Reading, with writers kept out.
    Read,
    /// As `Read`, but changes are taken and kept apart from the image.
    Snapshot,
    /// As `Write`, or else as `Read` with a notice that says why.
    WriteIfPossible,
    Write,
}

impl Access {
    pub(super) fn wants_to_write(self) -> bool {
        matches!(self, Self::Write | Self::WriteIfPossible)
    }

    /// Fails if writing is a must, and otherwise notes why there is none.
    pub(super) fn give_up_writing(
        self,
        why: String,
        writable: &mut bool,
        notices: &mut Vec<String>,
    ) -> Result<()> {
        if self == Self::Write {
            return Err(Error::Unsupported(format!("cannot write: {why}")));
        }
        notices.push(if std::mem::take(writable) { format!("read-only: {why}") } else { why });
        Ok(())
    }

    /// How long to wait for a holder that may be only finishing.
    fn patience(self) -> Duration {
        Duration::from_millis(if self == Self::Peek { 500 } else { 3000 })
    }
}

/// Clones share the open file, and so its locks.
#[derive(Clone)]
pub struct Image {
    /// The host's file: for its identity, locks and leases. The disk's bytes are in `device`.
    pub file: Arc<FileDevice>,
    /// The disk, with any containers taken off.
    pub device: Arc<dyn Device>,
    /// From the outside in, and then those of backing files.
    pub containers: Vec<Link>,
    /// The backing files and extents that the disk is also read from.
    pub related: Vec<PathBuf>,
    /// That of the disk, if a device or a container tells it.
    pub sector_size: Option<u64>,
    pub settings: Settings,
    pub is_writable: bool,
    /// What the user should be told, without the image's name.
    pub notices: Vec<String>,
    path: PathBuf,
    metadata: Metadata,
    /// The file behind a loop device, once it is locked. A second opening would be kept out.
    backing: Option<Box<Self>>,
    pub(super) access: Access,
}

/// Tries until `attempt` gives something other than `None`, or patience runs out.
pub(super) fn patiently<T>(access: Access, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + access.patience();
    loop {
        match attempt() {
            None if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
            outcome => return outcome,
        }
    }
}

pub(super) fn in_use(holder: Option<String>) -> String {
    format!("the volume is in use by {}", holder.as_deref().unwrap_or("another process"))
}

fn busy(holder: Option<String>) -> Error {
    Error::Invalid(format!("{}: unmount it, or wait for that to finish", in_use(holder)))
}

fn cannot_open(error: io::Error) -> Error {
    Error::io("cannot open the image", error)
}

impl Image {
    pub fn open(path: &Path, access: Access, settings: &Settings) -> Result<Self> {
        let mut image = Self::open_raw(path, access, settings)?;
        match image.open_containers() {
            Err(_) if image.has_stale_magic() => Ok(image),
            opened => opened.map(|()| image),
        }
    }

    /// Whether the file is a volume, even a damaged one, whose first bytes are left from a
    /// container. Not every formatter clears them.
    fn has_stale_magic(&self) -> bool {
        container::probe(&Window::new(self.file.clone(), 0, SECTOR as u64)).is_some()
            && self
                .survey()
                .place(Selector::Offset(0))
                .is_ok_and(|whole| whole.contents == Contents::Volume(Match::Primary))
    }

    /// As [`Image::open`] for writing. If a whole file is to be formatted and its container cannot
    /// be written, the file itself is the disk.
    pub fn open_to_format(path: &Path, settings: &Settings) -> Result<Self> {
        let mut image = Self::open_raw(path, Access::Write, settings)?;
        let is_whole = matches!(settings.selector, Selector::Only | Selector::Offset(0));
        image.open_containers().or_else(|error| if is_whole { Ok(()) } else { Err(error) })?;
        Ok(image)
    }

    /// Changes nothing if it fails.
    fn open_containers(&mut self) -> Result<()> {
        if container::probe(&*self.file).is_none() {
            return Ok(());
        }
        let obstacle = || lock::obstacle_to_container(&self.file, self.is_writable).ok().flatten();
        if self.access != Access::Peek
            && patiently(self.access, || obstacle().is_none().then_some(())).is_none()
        {
            return Err(busy(lock_holder::locker(
                &self.metadata,
                &obstacle().unwrap_or(EVERYTHING),
            )));
        }
        let host =
            Surroundings { image: &self.path, access: self.access, settings: &self.settings };
        let stack = Stack::open(
            self.file.clone(),
            Some(self.file.clone()),
            &self.path,
            self.is_writable,
            &host,
        )?;
        if let Some(why) = stack.read_only.filter(|_| self.access.wants_to_write()) {
            let way_out = (self.settings.advise)(Remedy::WritableCopy { image: &self.name() });
            let why = format!("{why}; {way_out}");
            self.access.give_up_writing(why, &mut true, &mut self.notices)?;
            self.is_writable = false;
        }
        (self.device, self.containers, self.related) = (stack.device, stack.links, stack.related);
        self.sector_size = stack.sector_size.or(self.sector_size);
        Ok(())
    }

    /// Takes the file for the disk, whatever it holds.
    pub fn open_raw(path: &Path, access: Access, settings: &Settings) -> Result<Self> {
        // Opening a FIFO would wait for ever.
        let metadata = fs::metadata(path).map_err(cannot_open)?;
        let is_device = metadata.file_type().is_block_device();
        if !is_device && !metadata.is_file() {
            let what = if metadata.is_dir() { "a directory" } else { "a special file" };
            return Err(Error::Invalid(format!(
                "this is {what}: name an image file or a block device"
            )));
        }
        let flags = if is_device && access != Access::Peek { libc::O_EXCL } else { 0 };
        let open = |write: bool| -> Result<io::Result<fs::File>> {
            let mut options = fs::File::options();
            options.read(true).write(write).custom_flags(flags);
            let is_busy = |error: &io::Error| error.kind() == io::ErrorKind::ResourceBusy;
            patiently(access, || {
                Some(options.open(path)).filter(|r| !r.as_ref().is_err_and(is_busy))
            })
            .ok_or_else(|| {
                busy(
                    kernel_users::user_of_device(&metadata)
                        .or_else(|| lock_holder::locker(&metadata, &EVERYTHING)),
                )
            })
        };
        // A write-protected block device opens for writing, and refuses even an empty write.
        let probe = |file: fs::File| match is_device {
            true => file.write_at(&[], 0).map(|_| file),
            false => Ok(file),
        };
        let mut notices = Vec::new();
        let mut writable = None;
        if access.wants_to_write() {
            match open(true)?.and_then(probe) {
                Ok(file) => writable = Some(file),
                Err(error) => match Errno::from_io_error(&error) {
                    Some(errno @ (Errno::ACCESS | Errno::PERM | Errno::ROFS | Errno::TXTBSY))
                        if access == Access::WriteIfPossible =>
                    {
                        let why = Error::from(errno);
                        notices.push(format!("read-only, as the image cannot be written ({why})"));
                    }
                    _ => return Err(Error::io("cannot open the image for writing", error)),
                },
            }
        }
        let is_writable = writable.is_some();
        let file = match writable {
            Some(file) => file,
            None => open(false)?.map_err(cannot_open)?,
        };
        let metadata = file.metadata().map_err(cannot_open)?;
        let file = Arc::new(FileDevice::new(file).map_err(cannot_open)?);
        let (device, settings) = (file.clone(), settings.clone());
        Ok(Self {
            sector_size: file.sector_size(),
            containers: Vec::new(),
            related: Vec::new(),
            file,
            device,
            settings,
            is_writable,
            notices,
            path: path.to_owned(),
            metadata,
            backing: None,
            access,
        })
    }

    pub fn is_device(&self) -> bool {
        !self.metadata.is_file()
    }

    /// The path, safe to print.
    pub fn name(&self) -> String {
        printable_path(&self.path)
    }

    pub fn survey(&self) -> Disk {
        Disk::survey(self.device.clone(), &self.settings, self.sector_size)
    }

    /// Takes `size` bytes from `start`: alone if the image is writable, else with other readers.
    pub fn lock(&mut self, start: ByteOffset, size: u64) -> Result<()> {
        self.lock_through(start..start.saturating_add(size.max(1)), None)?;
        // Whoever had the lock before may have changed a container's tables.
        self.device.refresh().map_err(cannot_open)
    }

    /// `through` is the loop device by which the file was reached.
    fn lock_through(&mut self, range: Range<ByteOffset>, through: Option<&Metadata>) -> Result<()> {
        let mut in_the_way = EVERYTHING;
        let taken =
            patiently(self.access, || match lock::take(&self.file, &range, self.is_writable) {
                Ok(Some(bytes)) => {
                    in_the_way = bytes;
                    None
                }
                outcome => Some(outcome),
            });
        match taken {
            None if self.access == Access::Peek => {
                let in_use = in_use(lock_holder::locker(&self.metadata, &in_the_way));
                self.notices.push(format!("{in_use}, and may change while it is read"));
            }
            None => return Err(busy(lock_holder::locker(&self.metadata, &in_the_way))),
            Some(Err(error)) if self.is_writable => {
                self.notices.push(format!("nothing keeps out a second writer: no lock ({error})"));
            }
            Some(_) => {}
        }
        let identity = |file: &Metadata| (file.dev(), file.ino());
        if self.is_writable
            && fs::metadata(&self.path).ok().as_ref().map(identity)
                != Some(identity(&self.metadata))
        {
            return Err(Error::Invalid(
                "the image was replaced or removed meanwhile: try again".into(),
            ));
        }
        let range = if self.containers.is_empty() { range } else { EVERYTHING };
        // A block device is ours alone since it was opened.
        if self.is_writable
            && !self.is_device()
            && let Some(mount) = kernel_users::user_of_file(&self.metadata, &range, through)
        {
            return Err(busy(Some(mount)));
        }
        self.lock_backing_file(range)
    }

    /// A loop device and the file behind it are one image, so its lock is taken there too.
    fn lock_backing_file(&mut self, range: Range<ByteOffset>) -> Result<()> {
        let Some(Backing { path, range: shown }) = kernel_users::backing(&self.metadata) else {
            return Ok(());
        };
        let access = match self.access {
            Access::WriteIfPossible if !self.is_writable => Access::Read,
            access => access,
        };
        if self.backing.is_none() {
            // It may be deleted, or another user's.
            self.backing = Self::open_raw(&path, access, &self.settings).ok().map(Box::new);
        }
        let Some(backing) = &mut self.backing else { return Ok(()) };
        let [start, end] =
            [range.start, range.end].map(|at| shown.start.saturating_add(at).min(shown.end));
        backing.notices.clear();
        backing.lock_through(start..end, Some(&self.metadata))?;
        self.notices.append(&mut backing.notices);
        self.file.keep_open(backing.file.clone());
        Ok(())
    }
}
