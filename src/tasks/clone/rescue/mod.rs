//! Copies a failing device into a raw image, the most valuable bytes first.
//!
//! The order is: the partition table and the volumes' metadata, then all that is in use, and last
//! the free space. The copy is written in place, and a map beside it says which of its bytes are good.

mod card;
mod copier;
mod map;
mod rescued;
mod volumes;

use std::ffi::OsString;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use card::Card;
use copier::Copier;
use map::{RescueMap, Status};
use rescued::Rescued;
pub use volumes::{Loss, Lost};

use super::destination::{approve_device, open_locked, refuse_source};
use super::{Request, is_dash};
use crate::device::{ByteOffset, Device, is_zero};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::image::{Image, Overwrite, Selector, Settings};
use crate::layers::container::RAW;
use crate::text::printable_path;

const MAX_MAP_LEN: u64 = 256 << 20;

pub struct Summary {
    pub size: u64,
    /// The ranges that could not be read, in order.
    pub bad: Vec<Range<ByteOffset>>,
    /// How many of their bytes lie in free space, or in clusters that are marked bad.
    pub bad_in_unused: u64,
    pub losses: Vec<Loss>,
}

/// The map of a rescue into `dest`: beside a file, and in the working directory for a device.
pub fn map_path(dest: &Path) -> PathBuf {
    let is_device = fs::metadata(dest).is_ok_and(|found| found.file_type().is_block_device());
    let base = dest.file_name().filter(|_| is_device).unwrap_or(dest.as_os_str());
    let mut name = OsString::from(base);
    name.push(".map");
    name.into()
}

/// Starts a rescue, or continues the one that the map describes. The map is saved however it ends.
pub fn rescue(request: &Request<'_>, job: &Job<'_>) -> Result<Summary> {
    refuse_options(request)?;
    let map_path = map_path(request.dest);
    let is_resumed = map_path.symlink_metadata().is_ok();
    let target = request.target()?;
    if !is_resumed || !request.dest.is_file() && request.dest.exists() {
        target.refuse_early()?;
    }
    let source = open_source(request).map_err(|it| it.about(printable_path(request.source)))?;
    source.named_notices().iter().for_each(|notice| job.notice(notice));
    let size = source.file.size();
    let about_map = |error: Error| {
        let name = printable_path(&map_path);
        Error::Invalid(format!("{name}: {error}: to start again, remove this file"))
    };
    let map = match is_resumed {
        true => read_map(&map_path, request.dest, size).map_err(about_map)?,
        false => {
            let destination = target.open(&source, request.source)?;
            destination.notices.iter().for_each(|notice| job.notice(notice));
            destination.start(size)?.finish().map_err(|error| destination.failed(error))?;
            destination.publish().map(|()| RescueMap::new(size))?
        }
    };
    let copy_name = printable_path(request.dest);
    let about_copy = |error: Error| error.about(&copy_name);
    refuse_source(request.dest, &[request.source]).map_err(about_copy)?;
    let dest = open_locked(request.dest, request.settings).map_err(about_copy)?;
    let mut card = Card::new(source.file.clone());
    require_same_disk(&mut card, &*dest.device(), &map)?.map_err(about_map)?;
    let copy = approve(&dest, size).map_err(about_copy)?;
    let mut copier = Copier { card, copy, copy_name, map, map_path, saved_at: Instant::now() };
    copier.save()?;
    let disk = Rescued::new(copier);
    let copied = copy_all(&disk, request.settings, job);
    let saved = disk.copier.lock().save();
    saved.and(copied)?;
    let bad = disk.copier.lock().map.find(0..size, Status::Bad);
    let mut losses = Vec::new();
    let bad_in_unused = match bad.is_empty() {
        true => 0,
        false => volumes::find_losses(&disk, request.settings, &bad, job, &mut losses)?,
    };
    Ok(Summary { size, bad, bad_in_unused, losses })
}

fn refuse_options(request: &Request<'_>) -> Result<()> {
    let problem = if is_dash(request.source) || is_dash(request.dest) {
        "--rescue reads and writes out of order, so it cannot use a pipe: name a device or a file"
    } else if request.target()?.output.name != RAW.name {
        "--rescue writes only raw images: name one such as card.img, and convert it afterwards"
    } else if request.settings.selector != Selector::Only {
        "--rescue copies all of its source: to copy one partition, name its device, such as /dev/sdb1"
    } else {
        return Ok(());
    };
    Err(Error::Invalid(problem.into()))
}

fn open_source(request: &Request<'_>) -> Result<Image> {
    let image = Image::lock_unread(request.source, request.settings)?;
    if image.file.size() == 0 {
        return Err(Error::Invalid("it is empty: there is nothing to copy".into()));
    }
    Ok(image)
}

fn read_map(path: &Path, dest: &Path, size: u64) -> Result<RescueMap> {
    if !fs::metadata(path).is_ok_and(|found| found.is_file() && found.len() <= MAX_MAP_LEN) {
        return Err(Error::Invalid("it is not a mapfile".into()));
    } else if !dest.exists() {
        let dest = printable_path(dest);
        return Err(Error::Invalid(format!("it is the map of {dest}, which does not exist")));
    }
    let bytes = fs::read(path).map_err(|error| Error::io("cannot read it", error))?;
    if bytes.trim_ascii().is_empty() {
        return Err(Error::Invalid("it is empty".into()));
    }
    RescueMap::parse(&String::from_utf8_lossy(&bytes), size)
}

/// Compares some rescued sectors with the source, so that two cards are never mixed in one copy.
/// The inner error says that the map does not fit.
fn require_same_disk(card: &mut Card, copy: &dyn Device, map: &RescueMap) -> Result<Result<()>> {
    const SAMPLE: u64 = 4096;
    const SAMPLES: usize = 16;
    /// The most of the copy that is searched for samples which are not blank.
    const SEARCHED: usize = 1 << 14;
    let finished = map.find(0..card.size(), Status::Finished);
    if finished.last().is_some_and(|last| last.end > copy.size()) {
        return Ok(Err(Error::Invalid("it lists more data than the copy holds".into())));
    }
    let samples = finished.iter().flat_map(|range| {
        range.clone().step_by(SAMPLE as usize).map(|at| at..range.end.min(at + SAMPLE))
    });
    let mut compared = 0;
    for (index, sample) in samples.take(SEARCHED).enumerate() {
        let mut kept = vec![0; (sample.end - sample.start) as usize];
        copy.read_at(sample.start, &mut kept)
            .map_err(|it| Error::io("cannot read the copy", it))?;
        if index >= SAMPLES && is_zero(&kept) {
            continue;
        }
        if card.read(sample.clone())?.is_some_and(|found| found != kept) {
            return Ok(Err(Error::Invalid(format!(
                "it is the map of another disk, or the copy was changed, as source and copy differ \
                 near byte {}",
                sample.start
            ))));
        }
        compared += 1;
        if compared == 2 * SAMPLES {
            break;
        }
    }
    Ok(Ok(()))
}

/// Grants the copy for writing. A file that ddrescue has left short gets the disk's size.
fn approve(dest: &Image, size: u64) -> Result<Arc<dyn Device>> {
    if dest.is_device() {
        return approve_device(dest, size);
    }
    dest.tree.approve_overwrite(dest.tree.disk(), Overwrite::Start(size), true)?;
    let copy = dest.device();
    if copy.size() < size {
        copy.set_size(size).map_err(|error| Error::io("cannot write the copy", error))?;
    }
    Ok(copy)
}

fn copy_all(disk: &Arc<Rescued>, settings: &Settings, job: &Job<'_>) -> Result<()> {
    let size = disk.size();
    let bad_earlier = disk.copier.lock().map.find(0..size, Status::Bad);
    let free = volumes::read_metadata(disk, settings, job)?;
    let starts = [0].into_iter().chain(free.iter().map(|range| range.end));
    let ends = free.iter().map(|range| range.start).chain([size]);
    let used: Vec<Range<ByteOffset>> = starts.zip(ends).map(|(start, end)| start..end).collect();
    let mut copier = disk.copier.lock();
    let begin = |what: &str, ranges: &[Range<ByteOffset>]| {
        job.progress.begin(what, ranges.iter().map(|range| range.end - range.start).sum());
    };
    let step = |len: u64| {
        job.progress.advance(len);
        job.proceed()
    };
    let everything = 0..size;
    for (what, areas) in [("data", &used[..]), ("free space", std::slice::from_ref(&everything))] {
        begin(&format!("copying {what}"), &copier.pending(areas, Status::NonTried));
        copier.copy(areas, &step)?;
        begin("trimming failed areas", &copier.pending(areas, Status::NonTrimmed));
        copier.trim(areas, &step)?;
        let middles = copier.pending(areas, Status::NonScraped);
        begin("scraping failed areas", &middles);
        copier.scrape(&middles, &step)?;
    }
    begin("trying bad sectors again", &bad_earlier);
    copier.scrape(&bad_earlier, &step)
}
