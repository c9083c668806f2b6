//! Opening a second copy of an image.
//!
//! Nothing records that two files are copies of each other. They are compared at every opening,
//! and only the user ever brings one up to date.

use std::fs::Metadata;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use super::host_file::EVERYTHING;
use super::{Access, Image, Region, Remedy};
use crate::device::{ByteOffset, Device, Mirror, Side, is_zero};
use crate::error::{Error, Result};
use crate::fs::Format;
use crate::text::printable;

/// The number of bytes compared at a time.
const STEP: u64 = 1 << 20;

/// Locks all of `image` and of the copy that its settings name, and sends its I/O to both.
pub fn attach(image: &mut Image) -> Result<()> {
    let Some(path) = image.settings().mirror.clone() else { return Ok(()) };
    image.lock_everything()?;
    let copy = open_copy(image, &path)?;
    require_equal(image, &copy)?;
    image.notices.extend(copy.named_notices());
    let mirror = Mirror::new([side(image, &copy)?, side(&copy, image)?]);
    // The guard in front of the mirror takes over from those of the two copies.
    image.tree.guard.grant(EVERYTHING);
    copy.tree.guard.grant(EVERYTHING);
    image.tree.replace_disk(Arc::new(mirror));
    Ok(())
}

fn remedy(newer: &Image, stale: &str) -> String {
    newer.settings().advice(Remedy::Copy { from: &newer.name(), to: stale })
}

fn cannot_compare(error: io::Error) -> Error {
    Error::io("cannot compare the copies", error)
}

fn open_copy(image: &Image, path: &Path) -> Result<Image> {
    let name = printable(path.as_os_str().as_bytes());
    let own = image.file.file().metadata().map_err(cannot_compare)?;
    match path.metadata() {
        Ok(other) if (other.dev(), other.ino()) == (own.dev(), own.ino()) => {
            return Err(Error::Invalid(format!("the mirror {name} is the image itself")));
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let remedy = remedy(image, &name);
            return Err(Error::Invalid(format!("the mirror {name} does not exist: {remedy}")));
        }
        _ => {}
    }
    let access = if image.is_writable { Access::Write } else { Access::Read };
    let opened = Image::open(path, access, image.settings())
        .and_then(|mut copy| copy.lock_everything().map(|()| copy));
    opened.map_err(|error| error.about(format_args!("the mirror {name}")))
}

fn require_equal(image: &Image, copy: &Image) -> Result<()> {
    let mut pair = [image, copy];
    pair.sort_by_key(|it| it.device().size());
    let [short, long] = pair.map(Image::device);
    let difference = first_difference(&*short, &*long).map_err(cannot_compare)?;
    if difference.is_none() && short.size() == long.size() {
        return Ok(());
    }
    let why = explain(pair, difference)?;
    Err(Error::Invalid(format!("the image and its mirror are not the same: {why}")))
}

/// Says how two images differ. Copying one over the other destroys it, so that is advised without
/// a condition only if nothing would be lost, and not at all for two unrelated disks.
fn explain([short, long]: [&Image; 2], difference: Option<ByteOffset>) -> Result<String> {
    let short_name = short.name();
    let restore = remedy(long, &short_name);
    let Some(at) = difference else { return Ok(format!("{short_name} is cut short: {restore}")) };
    for [blank, other] in [[short, long], [long, short]] {
        if is_blank(&*blank.device()).map_err(cannot_compare)? {
            return Ok(format!("{} is blank: {}", blank.name(), remedy(other, &blank.name())));
        }
    }
    if short.device().size() < long.device().size() && is_cut_short(short) && !is_cut_short(long) {
        return Ok(format!("{short_name} is cut short. If it is a copy of the other, {restore}"));
    }
    if volume_ids(short) != volume_ids(long) {
        return Ok("they hold different volumes: check both paths with `platterfs info`".into());
    }
    let ([older, newer], verdict) = match [short, long].map(modified) {
        [Some(first), Some(second)] if first != second => {
            (if first < second { [short, long] } else { [long, short] }, None)
        }
        _ => ([short, long], Some("it is unknown which is newer")),
    };
    let newer_name = newer.name();
    let verdict = verdict.map_or_else(|| format!("{newer_name} was written last"), String::from);
    Ok(format!(
        "they differ from byte {at}, and {verdict}. To keep {newer_name}, {}. Otherwise {}",
        remedy(newer, &older.name()),
        remedy(older, &newer_name)
    ))
}

/// The time of the last write to an image file. The time of a device node says nothing about it.
fn modified(image: &Image) -> Option<SystemTime> {
    image.file.file().metadata().ok().filter(Metadata::is_file)?.modified().ok()
}

/// The format and the serial number of each volume. `None` for one that cannot be opened.
fn volume_ids(image: &Image) -> Vec<Option<(Format, String)>> {
    let id = |region| image.tree.describe(region).ok().map(|it| (it.format, it.serial));
    image.tree.volumes().into_iter().map(id).collect()
}

/// Whether a partition or a volume ends past the end of the image, or a volume cannot be opened.
fn is_cut_short(image: &Image) -> bool {
    let tree = &image.tree;
    let size = image.device().size();
    let fits =
        |region: &&Region| tree.describe(region).is_ok_and(|it| it.size <= region.device.size());
    let is_whole = tree.partitions().filter_map(Region::range).all(|range| range.end <= size);
    !is_whole || !tree.volumes().iter().all(fits)
}

fn is_blank(device: &dyn Device) -> io::Result<bool> {
    let mut buf = vec![0; STEP as usize];
    let mut at = 0;
    while let Some(data) = device.next_data(at)? {
        let part = &mut buf[..(data.end - data.start).min(STEP) as usize];
        device.read_at(data.start, part)?;
        if !is_zero(part) {
            return Ok(false);
        }
        at = data.start + part.len() as u64;
    }
    Ok(true)
}

/// The first byte that differs, within the size of `short`. Holes in both are not read.
fn first_difference(short: &dyn Device, long: &dyn Device) -> io::Result<Option<ByteOffset>> {
    let (mut ours, mut theirs, mut at) = (vec![0; STEP as usize], vec![0; STEP as usize], 0);
    loop {
        let data = [short.next_data(at)?, long.next_data(at)?].into_iter().flatten();
        let next = data.min_by_key(|data| data.start).filter(|data| data.start < short.size());
        let Some(data) = next else { return Ok(None) };
        at = data.end.min(short.size());
        for start in (data.start..at).step_by(STEP as usize) {
            let len = (at - start).min(STEP) as usize;
            short.read_at(start, &mut ours[..len])?;
            long.read_at(start, &mut theirs[..len])?;
            if ours[..len] != theirs[..len] {
                let same = ours.iter().zip(&theirs).take_while(|(a, b)| a == b).count();
                return Ok(Some(start + same as u64));
            }
        }
    }
}

fn side(image: &Image, other: &Image) -> Result<Side> {
    let file = image.file.clone();
    // A container's file grows, but none shrinks while it is open.
    let longest = AtomicU64::new(file.file().metadata().map_err(cannot_compare)?.len());
    let check = move || {
        let (before, now) = (longest.load(Ordering::Acquire), file.file().metadata()?);
        longest.fetch_max(now.len(), Ordering::AcqRel);
        match () {
            () if now.len() < before => Err(io::Error::other("it was cut short")),
            () if now.is_file() && now.nlink() == 0 => Err(io::Error::other("it was deleted")),
            () => Ok(()),
        }
    };
    let (name, device) = (image.name(), image.device());
    Ok(Side { remedy: remedy(other, &name), name, device, check: Box::new(check) })
}
