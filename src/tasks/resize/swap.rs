//! A copy of an image file that takes its place when it is whole.

use std::fs::{File, Permissions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, fgetxattr, flistxattr, fsetxattr, ioctl_ficlone};
use tempfile::NamedTempFile;

use crate::device::{ByteOffset, Device, is_zero};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::host::scratch;
use crate::image::Image;

/// The most that Linux lets an attribute, or the list of them, hold.
const XATTR_MAX: usize = 64 << 10;
const STEP: usize = 1 << 20;

/// It is removed if it is dropped before [`Replacement::swap_in`].
pub struct Replacement {
    copy: NamedTempFile,
    original: PathBuf,
}

/// `why` says why a copy is needed.
pub fn require_replaceable(image: &Image, why: &str) -> Result<()> {
    let links = image.file.file().metadata().map_or(1, |found| found.nlink());
    let (obstacle, remedy) = match () {
        () if image.is_device() => ("a device", "copy it to a file, resize that and write it back"),
        () if links > 1 => ("a file with other hard links", "resize a copy of it"),
        () => return Ok(()),
    };
    Err(Error::Unsupported(format!(
        "this is safe only on a copy ({why}), which cannot take the place of {obstacle}: {remedy}"
    )))
}

impl Replacement {
    /// The bytes of the disk in `skipped` need not be copied.
    pub fn copy(
        path: &Path,
        image: &Image,
        skipped: Option<Range<ByteOffset>>,
        job: &Job<'_>,
    ) -> Result<Self> {
        let failed = |error| Error::io("cannot make a copy beside the image", error);
        let original = path.canonicalize().map_err(failed)?;
        let mut names = tempfile::Builder::new();
        let copy = names
            .prefix(".platterfs-resize-")
            .tempfile_in(scratch::folder_of(&original))
            .map_err(failed)?;
        copy_attributes(image.file.file(), copy.as_file())
            .map_err(|error| Error::io("cannot give a copy the image's owner and mode", error))?;
        if ioctl_ficlone(copy.as_file(), image.file.file()).is_err() {
            let is_raw = image.containers.is_empty();
            let (size, skipped) = (image.file.size(), skipped.filter(|_| is_raw).unwrap_or(0..0));
            job.progress.begin("copying", size);
            copy.as_file().set_len(size).map_err(failed)?;
            for range in [0..skipped.start, skipped.end..size] {
                copy_range(&*image.file, copy.as_file(), range, job)?;
            }
        }
        Ok(Self { copy, original })
    }

    pub fn path(&self) -> &Path {
        self.copy.path()
    }

    pub fn swap_in(self) -> Result<()> {
        let swap = || {
            self.copy.as_file().sync_all()?;
            self.copy.persist(&self.original)?;
            File::open(scratch::folder_of(&self.original))?.sync_all()
        };
        swap().map_err(|error| Error::io("cannot put the copy in the image's place", error))
    }
}

/// Holes and zeros become holes.
fn copy_range(from: &dyn Device, to: &File, range: Range<ByteOffset>, job: &Job<'_>) -> Result<()> {
    let cannot_read = |error| Error::io("cannot read the image", error);
    let (mut at, mut buf) = (range.start, vec![0; STEP]);
    while let Some(data) =
        from.next_data(at).map_err(cannot_read)?.filter(|data| data.start < range.end)
    {
        job.proceed()?;
        let part = &mut buf[..(data.end.min(range.end) - data.start).min(STEP as u64) as usize];
        from.read_at(data.start, part).map_err(cannot_read)?;
        if !is_zero(part) {
            let written = to.write_all_at(part, data.start);
            written.map_err(|error| Error::io("cannot write a copy beside the image", error))?;
        }
        let end = data.start + part.len() as u64;
        job.progress.advance(end - at);
        at = end;
    }
    Ok(())
}

fn copy_attributes(from: &File, to: &File) -> io::Result<()> {
    let found = from.metadata()?;
    fchown(to, Some(found.uid()), None)?;
    // An owner cannot hand a file to a group that it is not in.
    let keeps_group = fchown(to, None, Some(found.gid())).is_ok();
    let (mut names, mut value) = (vec![0; XATTR_MAX], vec![0; XATTR_MAX]);
    let listed = flistxattr(from, &mut names).unwrap_or(0);
    // Some attributes are the host's own to set, and those it gives the copy itself.
    for name in names[..listed].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        if let Ok(len) = fgetxattr(from, name, &mut value) {
            let _ = fsetxattr(to, name, &value[..len], XattrFlags::empty());
        }
    }
    // Another group gets no more than everyone had.
    let mode = found.mode();
    let denied = if keeps_group { 0 } else { (!mode & 0o007) << 3 };
    to.set_permissions(Permissions::from_mode(mode & !denied))
}
