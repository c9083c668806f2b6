//! A copy of an image file, which replaces the image once it is complete.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::ioctl_ficlone;

use crate::device::{ByteOffset, Device, is_zero};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::host::new_file::NewFile;
use crate::host::permissions;
use crate::image::Image;

const STEP: usize = 1 << 20;

/// The copy is removed if it is dropped before [`Replacement::swap_in`].
pub struct Replacement {
    copy: NewFile,
}

/// Fails if a copy cannot replace the image. `why` is the reason for needing a copy.
pub fn require_replaceable(image: &Image, why: &str) -> Result<()> {
    let metadata = image.file.file().metadata();
    let links = metadata.map_err(|error| Error::io("cannot examine the image", error))?.nlink();
    let (obstacle, remedy) = match () {
        () if image.is_device() => ("a device", "copy it to a file, resize that and write it back"),
        () if links > 1 => ("a file with other hard links", "resize a copy of it"),
        () => return Ok(()),
    };
    Err(Error::Unsupported(format!(
        "this is safe only on a copy ({why}), which cannot replace {obstacle}: {remedy}"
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
        let copy = NewFile::named_replacement(&original).map_err(failed)?;
        let notices = permissions::inherit(image.file.file(), copy.file.file()).map_err(failed)?;
        let owner = |file: &File| file.metadata().map(|found| found.uid()).map_err(failed);
        if owner(copy.file.file())? != owner(image.file.file())? {
            return Err(Error::Invalid(
                "the image must be replaced by a copy, which cannot be given to the image's \
                 owner: run the command as that user, or resize a copy of your own"
                    .into(),
            ));
        }
        notices.iter().for_each(|notice| job.notice(&format!("{}: {notice}", image.name())));
        if ioctl_ficlone(copy.file.file(), image.file.file()).is_err() {
            let is_raw = image.tree.containers.is_empty();
            let size = image.file.size();
            let skipped = skipped.filter(|_| is_raw).unwrap_or(0..0);
            job.progress.begin("copying", size);
            copy.file.file().set_len(size).map_err(failed)?;
            for range in [0..skipped.start, skipped.end..size] {
                copy_range(&*image.file, copy.file.file(), range, job)?;
            }
        }
        Ok(Self { copy })
    }

    pub fn path(&self) -> &Path {
        self.copy.temporary.as_deref().expect("the copy was created with a name")
    }

    pub fn swap_in(self) -> Result<()> {
        let swap = || self.copy.file.file().sync_all().and_then(|()| self.copy.publish());
        swap().map_err(|error| Error::io("cannot replace the image with the copy", error))
    }
}

/// Holes and zeros become holes.
fn copy_range(from: &dyn Device, to: &File, range: Range<ByteOffset>, job: &Job<'_>) -> Result<()> {
    let cannot_read = |error| Error::io("cannot read the image", error);
    let mut at = range.start;
    let mut buf = vec![0; STEP];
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
