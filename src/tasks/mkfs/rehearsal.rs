//! Makes a volume once without keeping its data, so that every refusal comes before an old volume
//! is overwritten. The rehearsal also measures how much space the host must have.

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::{FallocateFlags, fallocate, fstatvfs};

use super::make;
use crate::device::{ByteOffset, Device, FileDevice, is_zero, total_len};
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::files::copy::{Fill, Source};
use crate::fs::Recipe;
use crate::host::scratch;
use crate::text::human_size;

const PAGE: u64 = 4096;
/// The pages that one word of [`Stage::written`] covers.
const PAGES_PER_WORD: u64 = 64;

/// A temporary file that stores no zeros, and records which pages were written. The rehearsal
/// writes zeros in place of the files' data, so only metadata takes space.
struct Stage {
    file: FileDevice,
    /// A bit for each page that was written.
    written: Mutex<FxHashMap<u64, u64>>,
}

/// Makes the volume in a temporary file. `image` is where the real one will go.
pub fn rehearse(
    image: &Path,
    recipe: &Recipe,
    size: u64,
    source: Option<&Source>,
    job: &Job<'_>,
) -> Result<Written> {
    let attempt = |directory: &Path| {
        let file = scratch::file_in(directory)?;
        let file = file.set_len(size).and_then(|()| FileDevice::new(file));
        let file = file.map_err(|error| Error::io("cannot resize a temporary file", error))?;
        let stage = Arc::new(Stage { file, written: Mutex::default() });
        make(stage.clone(), recipe, source, Fill::Space, job)?;
        let pages = std::mem::take(&mut *stage.written.lock());
        Ok::<_, Error>(Written(pages))
    };
    let mut obstacle = String::new();
    for directory in scratch::folders(image) {
        match attempt(&directory) {
            Err(error) if matches!(error.cause(), Error::Io { .. }) => obstacle = error.to_string(),
            outcome => return outcome,
        }
    }
    Err(Error::Invalid(format!(
        "nothing was overwritten, because the new volume could not be rehearsed ({obstacle}): \
         set TMPDIR to a directory with more space"
    )))
}

/// The pages that the real run will write.
pub struct Written(FxHashMap<u64, u64>);

impl Written {
    /// Fails unless the host has space for the new volume, which takes `range` of the disk in
    /// `file`. The old volume's space counts as free, except in a container, whose snapshots may
    /// still need it.
    pub fn require_host_space(
        &self,
        path: &Path,
        file: &FileDevice,
        range: Range<ByteOffset>,
        is_raw: bool,
    ) -> Result<()> {
        let failed = |error| Error::io("cannot measure the host's free space", error);
        let (needed, released) = if is_raw {
            let pages: u64 = self.0.values().map(|word| u64::from(word.count_ones())).sum();
            (pages * PAGE, allocated(file, range).map_err(failed)?)
        } else {
            // A container allocates whole clusters.
            (self.0.len() as u64 * PAGES_PER_WORD * PAGE, 0)
        };
        if needed <= released {
            return Ok(());
        }
        // The margin is for the host's own metadata, and for a journal that fills differently.
        let missing = needed - released + needed / 128 + (128 << 10);
        if has_space(path, file.file(), missing).map_err(failed)? {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "nothing was overwritten, because the host's disk has no space for the new volume: \
             make sure that {} is free there",
            human_size(missing)
        )))
    }
}

/// A lower bound on the host space that `range` of `file` takes.
fn allocated(file: &FileDevice, range: Range<ByteOffset>) -> io::Result<u64> {
    let mut data = 0;
    let mut at = range.start;
    while let Some(next) = file.next_data(at)?.filter(|next| next.start < range.end) {
        at = next.end.min(range.end);
        data += at - next.start;
    }
    // Preallocated space is not listed as data, and compressed data takes less than its length.
    let total = file.file().metadata()?.blocks() * 512;
    let outside = range.start.saturating_add(file.size().saturating_sub(range.end));
    Ok(data.min(total).max(total.saturating_sub(outside)))
}

/// Allocates the space in a temporary file if it can, because only that sees a quota.
fn has_space(path: &Path, image: &File, bytes: u64) -> io::Result<bool> {
    let beside =
        path.canonicalize().and_then(|path| scratch::unnamed_file(scratch::folder_of(&path)));
    if let Ok(probe) = beside
        && probe.metadata()?.dev() == image.metadata()?.dev()
    {
        match fallocate(&probe, FallocateFlags::KEEP_SIZE, 0, bytes) {
            Ok(()) => return Ok(true),
            Err(Errno::NOSPC | Errno::DQUOT) => return Ok(false),
            Err(_) => {}
        }
    }
    let host = fstatvfs(image)?;
    // Some file systems report no size at all.
    Ok(host.f_blocks == 0 || host.f_bavail.saturating_mul(host.f_frsize) >= bytes)
}

impl Device for Stage {
    fn size(&self) -> u64 {
        self.file.size()
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        self.file.read_at(at, buf)
    }

    fn write_vectored_at(&self, mut at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        let mut written = self.written.lock();
        for page in at / PAGE..(at + total_len(parts)).div_ceil(PAGE) {
            *written.entry(page / PAGES_PER_WORD).or_default() |= 1 << (page % PAGES_PER_WORD);
        }
        for part in parts.iter() {
            let end = at + part.len() as u64;
            if !is_zero(part) {
                self.file.write_at(at, part)?;
            } else if self.file.has_data(at..end)? {
                self.file.zero(at, end - at)?;
            }
            at = end;
        }
        Ok(())
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }

    fn zero(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        self.file.zero(at, len)
    }
}
