//! Listing deleted files and copying them out. Nothing here writes to the image.
//!
//! The format finds the files. `prospects` judges them, `paths` names them, and `destination`
//! writes the copies.

mod destination;
mod paths;
mod prospects;

pub use destination::{Destination, refuse_same_volume};
pub use prospects::Prospects;

use crate::cache::Cache;
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::fs::{DeletedFile, FileSystem, OldContent, Remains, Search, Timestamp};
use crate::text::printable;

const CHUNK: u64 = 1 << 20;

/// A deleted file or directory.
pub struct Item<'a> {
    /// The old path, starting with `/`. No component is empty, `.` or `..`.
    pub path: Vec<u8>,
    pub modified: Option<Timestamp>,
    /// `None` for a directory.
    pub file: Option<(DeletedFile<'a>, Prospects)>,
}

pub struct Findings<'a> {
    cache: &'a Cache,
    /// Sorted by path. Of two files with one path, the one with the better prospects is first.
    pub items: Vec<Item<'a>>,
}

/// Searches the volume. A part that cannot be searched counts as a failure of the job.
pub fn find<'a>(fs: &'a dyn FileSystem, job: &Job<'_>) -> Result<Findings<'a>> {
    let Some(volume) = fs.undelete() else {
        return Err(Error::Unsupported(format!(
            "undelete works on FAT, exFAT, NTFS and ext, and this volume is {}; try `photorec`",
            fs.capabilities().names.format
        )));
    };
    let skipped = |error: Error| {
        let text = format!("a part of the volume was not searched: {error}");
        job.fail(Error::Invalid(text)).ok();
    };
    let search = Search { progress: job.progress, proceed: &|| job.proceed(), skipped: &skipped };
    let mut remains = Remains::default();
    if let Err(error) = volume.find_deleted(&mut remains, &search) {
        job.fail(error)?;
    }
    let cache = volume.volume_cache();
    let judged = prospects::judge(&remains, cache, job)?;
    let mut items = Vec::new();
    for (file, prospects) in std::mem::take(&mut remains.files).into_iter().zip(judged) {
        let path = paths::path_of(&remains, &file.name);
        items.push(Item { path, modified: file.modified, file: Some((file, prospects)) });
    }
    // A directory whose name is lost is shown only as a part of its files' paths.
    for directory in remains.directories.values() {
        if directory.is_deleted && directory.modified.is_some() && directory.name.parent.is_some() {
            let path = paths::path_of(&remains, &directory.name);
            items.push(Item { path, modified: directory.modified, file: None });
        }
    }
    let rank = |item: &Item<'_>| {
        (
            item.file.as_ref().map(|(_, prospects)| prospects.rank()),
            std::cmp::Reverse(item.modified),
        )
    };
    items.sort_by(|a, b| a.path.cmp(&b.path).then_with(|| rank(a).cmp(&rank(b))));
    // A name that was deleted twice, or a directory that was copied, leaves the same file twice.
    items.dedup_by(|next, kept| {
        next.path == kept.path
            && match (&next.file, &kept.file) {
                (Some((next, _)), Some((kept, _))) => prospects::is_same_file(next, kept),
                (next, kept) => next.is_none() && kept.is_none(),
            }
    });
    Ok(Findings { cache, items })
}

impl Findings<'_> {
    /// Gives `write` the parts of a file that are not holes, with their positions.
    pub fn read(
        &self,
        file: &DeletedFile<'_>,
        mut write: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut buf = Vec::new();
        let mut copy = |offset: u64, len: u64, read: &dyn Fn(u64, &mut [u8]) -> Result<()>| {
            (0..len).step_by(CHUNK as usize).try_for_each(|done| {
                buf.resize(CHUNK.min(len - done) as usize, 0);
                read(done, &mut buf)?;
                write(offset + done, &buf)
            })
        };
        match &file.content {
            OldContent::Plain => file.extents.iter().try_for_each(|extent| {
                copy(extent.offset, extent.len, &|done, buf| {
                    self.cache.read_data(extent.at + done, buf)
                })
            }),
            OldContent::Encoded(ranges, decode) => ranges.iter().try_for_each(|range| {
                copy(range.start, range.end - range.start, &|done, buf| {
                    decode(range.start + done, buf)
                })
            }),
            OldContent::Inline(bytes) => write(0, bytes),
            OldContent::Lost(why) => Err(Error::Unsupported((*why).into())),
        }
    }

    /// Copies out all that has any data left. Returns each item's path below the destination.
    pub fn save(&self, destination: &Destination, job: &Job<'_>) -> Result<Vec<Option<Vec<u8>>>> {
        let files = self.items.iter().filter_map(|item| item.file.as_ref());
        let extents = files.filter(|(_, it)| it.has_data()).flat_map(|(file, _)| &file.extents);
        job.progress.begin("copying", extents.fold(0, |sum, it| it.len.saturating_add(sum)));
        let mut saved = Vec::new();
        for item in &self.items {
            job.proceed()?;
            let outcome = match &item.file {
                None => destination.make_directory(&item.path).map(Some),
                Some((_, prospects)) if !prospects.has_data() => Ok(None),
                Some((file, prospects)) => self.save_file(item, file, *prospects, destination, job),
            };
            saved.push(match outcome {
                Ok(path) => path,
                Err(error) if error.is(Errno::INTR) => return Err(error),
                Err(error) => job.fail(error.about(printable(&item.path))).map(|()| None)?,
            });
        }
        destination.sync()?;
        Ok(saved)
    }

    fn save_file(
        &self,
        item: &Item<'_>,
        file: &DeletedFile<'_>,
        prospects: Prospects,
        destination: &Destination,
        job: &Job<'_>,
    ) -> Result<Option<Vec<u8>>> {
        let is_overwritten = matches!(prospects, Prospects::PartlyOverwritten);
        let suffix = if is_overwritten { ".overwritten" } else { "" };
        let copy = destination.create_file(&item.path, suffix, file.permissions)?;
        let copied = self.read(file, |offset, bytes| {
            job.proceed()?;
            job.progress.advance(bytes.len() as u64);
            copy.write_at(offset, bytes)
        });
        match copied {
            // Compressed data that was overwritten cannot be decoded.
            Err(error) if error.is_damage() && is_overwritten => Ok(None),
            copied => copied.and_then(|()| copy.finish(file.size, item.modified)).map(Some),
        }
    }
}
