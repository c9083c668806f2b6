//! Opening a second copy of an image.
//!
//! Nothing records that two files are copies of each other. They are compared at every opening,
//! and neither is ever brought up to date but by the user.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::host_file::EVERYTHING;
use super::{Access, Image, Region, Remedy};
use crate::device::{ByteOffset, Device, Mirror, Side};
use crate::error::{Error, Result};
use crate::text::printable;

/// Bytes compared at a time.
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
    let why = match first_difference(&*short, &*long).map_err(cannot_compare)? {
        None if short.size() == long.size() => return Ok(()),
        _ if is_cut_short(pair[0]) && !is_cut_short(pair[1]) => {
            let name = pair[0].name();
            format!("{name} is cut short: {}", remedy(pair[1], &name))
        }
        difference => {
            pair.sort_by_key(|it| it.file.file().metadata().and_then(|it| it.modified()).ok());
            let ([older, newer], at) = (pair, difference.unwrap_or(short.size()));
            format!(
                "they differ from byte {at}, and {} was written last. If it is the one to keep, {}. \
                 Otherwise {}",
                newer.name(),
                remedy(newer, &older.name()),
                remedy(older, &newer.name())
            )
        }
    };
    Err(Error::Invalid(format!("the image and its mirror are not the same: {why}")))
}

/// Whether the image has no volume, or ends before one does.
fn is_cut_short(image: &Image) -> bool {
    let tree = &image.tree;
    let size = image.device().size();
    let fits =
        |region: &&Region| tree.describe(region).is_ok_and(|it| it.size <= region.device.size());
    let volumes = tree.volumes();
    let is_whole = tree.partitions().filter_map(Region::range).all(|range| range.end <= size);
    volumes.is_empty() || !is_whole || !volumes.iter().all(fits)
}

/// Within the size of `short`. What is a hole in both is not read.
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
