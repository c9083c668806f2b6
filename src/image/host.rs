//! Opens an image file or block device, and keeps a second writer off each of its volumes.
//!
//! Locks are by byte range and belong to the open file description, so they pass through a fork
//! and end with the last descriptor. Opening may wait for a daemon that holds a lease to flush.

use std::fs::{self, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};

use super::holder::{self, Backing};
use super::{Disk, Settings};
use crate::device::{ByteOffset, Device, FileDevice};
use crate::error::{Errno, Error, Result};
use crate::text::printable;

const EVERYTHING: Range<ByteOffset> = 0..u64::MAX;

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
    pub settings: Settings,
    pub is_writable: bool,
    /// What the user should be told, without the image's name.
    pub notices: Vec<String>,
    path: PathBuf,
    metadata: Metadata,
    pub(super) access: Access,
}

/// Tries until `attempt` gives something other than `None`, or patience runs out.
fn patiently<T>(access: Access, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + access.patience();
    loop {
        match attempt() {
            None if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
            outcome => return outcome,
        }
    }
}

fn in_use(holder: Option<String>) -> String {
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
                let mount = holder::kernel_mount(path, &metadata, &EVERYTHING);
                busy(mount.or_else(|| holder::locker(&metadata, &EVERYTHING)))
            })
        };
        // A write-protected block device opens for writing, and refuses even an empty write.
        let probe = |file: fs::File| match is_device {
            true => file.write_at(&[], 0).map(|_| file),
            false => Ok(file),
        };
        let mut notices = Vec::new();
        let mut writable = None;
        if matches!(access, Access::Write | Access::WriteIfPossible) {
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
        let file = Arc::new(FileDevice::new(file).map_err(cannot_open)?);
        let (device, settings) = (file.clone(), settings.clone());
        Ok(Self {
            file,
            device,
            settings,
            is_writable,
            notices,
            path: path.to_owned(),
            metadata,
            access,
        })
    }

    pub fn is_device(&self) -> bool {
        !self.metadata.is_file()
    }

    /// The path, safe to print.
    pub fn name(&self) -> String {
        printable(self.path.as_os_str().as_bytes())
    }

    pub fn survey(&self) -> Disk {
        Disk::survey(self.device.clone(), &self.settings, self.file.sector_size())
    }

    /// Takes `size` bytes from `start`: alone if the image is writable, else with other readers.
    pub fn lock(&mut self, start: ByteOffset, size: u64) -> Result<()> {
        let range = start..start.saturating_add(size.max(1));
        let kind = if self.is_writable { libc::F_WRLCK } else { libc::F_RDLCK };
        let request = libc::flock {
            l_type: kind as _,
            l_whence: libc::SEEK_SET as _,
            l_start: start as _,
            // A length of 0 reaches to the end, however the file grows.
            l_len: libc::off_t::try_from(range.end).map_or(0, |end| end - start as libc::off_t),
            l_pid: 0,
        };
        let taken = patiently(self.access, || {
            match fcntl(self.file.file(), FcntlArg::F_OFD_SETLK(&request)) {
                Err(nix::Error::EAGAIN | nix::Error::EACCES | nix::Error::EINTR) => None,
                outcome => Some(outcome),
            }
        });
        match taken {
            None if self.access == Access::Peek => {
                let in_use = in_use(holder::locker(&self.metadata, &range));
                self.notices.push(format!("{in_use}, and may change while it is read"));
            }
            None => return Err(busy(holder::locker(&self.metadata, &range))),
            Some(Err(error)) if self.is_writable => {
                self.notices.push(format!("nothing keeps out a second writer: no lock ({error})"));
            }
            Some(_) => {}
        }
        match self
            .is_writable
            .then(|| holder::kernel_mount(&self.path, &self.metadata, &range))
            .flatten()
        {
            Some(mount) => Err(busy(Some(mount))),
            None => self.lock_backing_file(range),
        }
    }

    /// A loop device and the file behind it are one image, so its lock is taken there too.
    fn lock_backing_file(&mut self, range: Range<ByteOffset>) -> Result<()> {
        let Some(Backing { path, range: shown }) = holder::backing(&self.metadata) else {
            return Ok(());
        };
        let access = match self.access {
            Access::WriteIfPossible if !self.is_writable => Access::Read,
            access => access,
        };
        // It may be deleted, or another user's.
        let Ok(mut backing) = Self::open(&path, access, &self.settings) else { return Ok(()) };
        let [start, end] =
            [range.start, range.end].map(|at| shown.start.saturating_add(at).min(shown.end));
        backing.notices.clear();
        backing.lock(start, end - start)?;
        self.notices.append(&mut backing.notices);
        self.file.keep_open(backing.file);
        Ok(())
    }
}
