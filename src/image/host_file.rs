//! Opens an image file or block device, and keeps other users off the ranges that we lock.
//!
//! Opening may wait for a daemon that holds a lease to flush.

use std::fs::{self, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Access;
use crate::device::{ByteOffset, FileDevice};
use crate::error::{Errno, Error, Result};
use crate::host::kernel_users::{self, Backing};
use crate::host::{grants, lock, lock_holder};
use crate::text::printable_path;

pub(super) const EVERYTHING: Range<ByteOffset> = 0..u64::MAX;

/// Clones share the open file, and so its locks.
#[derive(Clone)]
pub(super) struct HostFile {
    pub file: Arc<FileDevice>,
    pub path: PathBuf,
    pub access: Access,
    /// The file is open for writing.
    pub is_writable: bool,
    pub metadata: Metadata,
    /// The file behind a loop device, once it is locked. A second opening would be kept out.
    backing: Option<Box<Self>>,
}

/// A range to lock.
#[derive(Clone)]
pub(super) struct LockRequest<'a> {
    /// In bytes of the disk, which differ from those of the file if it is a container.
    pub range: Range<ByteOffset>,
    pub is_container: bool,
    pub is_exclusive: bool,
    /// The loop device by which the file was reached.
    pub through: Option<&'a Metadata>,
}

pub(super) fn in_use(holder: Option<String>) -> String {
    format!("the volume is in use by {}", holder.as_deref().unwrap_or("another process"))
}

fn busy(holder: Option<String>) -> Error {
    Error::Invalid(format!("{}: unmount it, or wait for that to finish", in_use(holder)))
}

pub(super) fn cannot_open(error: io::Error) -> Error {
    Error::io("cannot open the image", error)
}

impl HostFile {
    pub fn open(path: &Path, access: Access, notices: &mut Vec<String>) -> Result<Self> {
        // Opening a FIFO would wait for ever.
        let metadata = fs::metadata(path).map_err(cannot_open)?;
        let is_device = metadata.file_type().is_block_device();
        if !is_device && !metadata.is_file() {
            let what = if metadata.is_dir() { "a directory" } else { "a special file" };
            return Err(Error::Invalid(format!(
                "this is {what}: name an image file or a block device"
            )));
        }
        let is_exclusive = is_device && access != Access::Peek;
        let open = |write: bool| -> Result<io::Result<fs::File>> {
            let is_busy = |error: &io::Error| error.kind() == io::ErrorKind::ResourceBusy;
            let attempt = || {
                Some(grants::open(path, write, is_exclusive))
                    .filter(|it| !it.as_ref().is_err_and(is_busy))
            };
            access.retry_until_timeout(attempt).ok_or_else(|| {
                let kernel = kernel_users::user_of_device(&metadata);
                busy(kernel.or_else(|| lock_holder::locker(&metadata, &EVERYTHING)))
            })
        };
        // A write-protected block device opens for writing, but refuses even an empty write.
        let probe = |file: fs::File| match is_device {
            true => file.write_at(&[], 0).map(|_| file),
            false => Ok(file),
        };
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
        Ok(Self { file, path: path.to_owned(), access, is_writable, metadata, backing: None })
    }

    pub fn is_device(&self) -> bool {
        !self.metadata.is_file()
    }

    /// Waits until no other program may be halfway through changing a container's tables.
    pub fn wait_for_container(&self) -> Result<()> {
        // A host without locks cannot show an obstacle. `lock` tells the user so.
        let obstacle = || lock::obstacle_to_container(&self.file, self.is_writable).ok().flatten();
        let is_free = || obstacle().is_none().then_some(());
        if self.access == Access::Peek || self.access.retry_until_timeout(is_free).is_some() {
            return Ok(());
        }
        Err(busy(lock_holder::locker(&self.metadata, &obstacle().unwrap_or(EVERYTHING))))
    }

    pub fn lock(&mut self, request: &LockRequest<'_>, notices: &mut Vec<String>) -> Result<()> {
        self.take_lock(request, notices)?;
        let identity = |file: &Metadata| (file.dev(), file.ino());
        let is_same = |named: Metadata| identity(&named) == identity(&self.metadata);
        if request.is_exclusive && !fs::metadata(&self.path).is_ok_and(is_same) {
            return Err(Error::Invalid(
                "the image was replaced or removed meanwhile: try again".into(),
            ));
        }
        let range = if request.is_container { EVERYTHING } else { request.range.clone() };
        // A block device has been ours alone since it was opened.
        if !self.is_device()
            && let Some(kernel) =
                kernel_users::user_of_file(&self.metadata, &range, request.through)
        {
            if request.is_exclusive {
                return Err(busy(Some(kernel)));
            }
            notices.push(may_change(Some(kernel)));
        }
        self.lock_backing_file(range, request.is_exclusive, notices)
    }

    fn take_lock(&self, request: &LockRequest<'_>, notices: &mut Vec<String>) -> Result<()> {
        let mut in_the_way = EVERYTHING;
        let taken = self.access.retry_until_timeout(|| {
            match lock::take(&self.file, &request.range, request.is_exclusive) {
                Ok(Some(bytes)) => {
                    in_the_way = bytes;
                    None
                }
                outcome => Some(outcome),
            }
        });
        let holder = || lock_holder::locker(&self.metadata, &in_the_way);
        match taken {
            None if self.access == Access::Peek => notices.push(may_change(holder())),
            None => return Err(busy(holder())),
            Some(Err(error)) if request.is_exclusive => notices.push(format!(
                "cannot lock the image ({error}): another program could write to it"
            )),
            Some(_) => {}
        }
        Ok(())
    }

    /// A loop device and the file behind it are one image, so the lock is taken there too.
    fn lock_backing_file(
        &mut self,
        range: Range<ByteOffset>,
        is_exclusive: bool,
        notices: &mut Vec<String>,
    ) -> Result<()> {
        let Some(Backing { path, range: shown }) = kernel_users::backing(&self.metadata) else {
            return Ok(());
        };
        let access = match self.access {
            Access::WriteIfPossible if !is_exclusive => Access::Read,
            access => access,
        };
        let backing = match &mut self.backing {
            Some(backing) => backing,
            None => match Self::open(&path, access, &mut Vec::new()) {
                Ok(opened) => self.backing.insert(Box::new(opened)),
                // Nobody else can open a deleted file, and a reader harms nobody.
                Err(_) if !is_exclusive || matches!(path.try_exists(), Ok(false)) => return Ok(()),
                Err(error) => {
                    notices.push(format!(
                        "cannot lock {}, the file behind this loop device ({error}): another \
                         program could write to it",
                        printable_path(&path)
                    ));
                    return Ok(());
                }
            },
        };
        let [start, end] =
            [range.start, range.end].map(|at| shown.start.saturating_add(at).min(shown.end));
        let request = LockRequest {
            range: start..end,
            is_container: false,
            is_exclusive: is_exclusive && backing.is_writable,
            through: Some(&self.metadata),
        };
        backing.lock(&request, notices)?;
        self.file.keep_open(backing.file.clone());
        Ok(())
    }
}

fn may_change(holder: Option<String>) -> String {
    format!("{}, and may change while it is read", in_use(holder))
}
