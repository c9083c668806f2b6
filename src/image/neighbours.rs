//! Protects data after a volume from being overwritten or cut off by a resize.
//!
//! Bytes that are not blank belong to someone, unless they are known to be leftovers: an old
//! backup GPT, the rounding at the end of a partition, the unpartitioned space of a reused device,
//! or the traces of an interrupted resize. Even leftovers are searched for volumes.

use std::fs::File;
use std::io;
use std::ops::{ControlFlow, Range};

use rustix::fs::{XattrFlags, fgetxattr, fremovexattr, fsetxattr};

use super::Image;
use crate::device::{ByteOffset, Device, SECTOR, is_zero};
use crate::error::{Error, Result};
use crate::layers::partition;
use crate::signatures::{self, Kind};

/// An extended attribute of the image file, which holds the range that an unfinished resize was
/// working in.
const UNFINISHED: &str = "user.platterfs.resizing";
/// A formatter may leave this much of a partition unused, with whatever the disk held before.
const ROUNDING: u64 = 1 << 20;
const STEP: u64 = 1 << 20;
/// How far before its first byte of data a volume may start.
const HEADER_REACH: u64 = 128 << 10;
/// On a device, every sector is searched this far, and then the start of so many more mebibytes.
const DEVICE_SEARCH: u64 = 32 << 20;
const DEVICE_SAMPLES: usize = 4096;

/// The parts of the disk that a resize changes.
pub struct ResizeRanges {
    /// The volume as it is now, and the partition table.
    pub own: Vec<Range<ByteOffset>>,
    /// The ranges after the volume that are overwritten, cut off, or moved into or out of its
    /// partition.
    pub affected: Vec<Range<ByteOffset>>,
    /// The end of the partition that the volume does not fill.
    pub slack: Range<ByteOffset>,
    /// The volume is in no partition and does not start the disk, so anything may follow it.
    pub is_at_offset: bool,
}

impl Image {
    /// Grants the ranges of a resize. Without `force`, fails if that would destroy something after
    /// the volume. `proceed` fails if the search is to stop.
    pub fn approve_resize(
        &self,
        ranges: &ResizeRanges,
        force: bool,
        proceed: Proceed<'_>,
    ) -> Result<()> {
        if !force {
            require_none(self, ranges, proceed)?;
        }
        ranges.own.iter().chain(&ranges.affected).for_each(|it| self.tree.guard.grant(it.clone()));
        self.tree.grant_growth();
        Ok(())
    }

    /// Runs `resize`, and records meanwhile that it may leave data in `range`. Where the host cannot
    /// store the record, a second run after an interruption may ask for `--force`.
    pub fn while_resizing(
        &self,
        range: Range<ByteOffset>,
        resize: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let file = self.file.file();
        let earlier = unfinished(file).filter(|earlier| earlier.start == range.start);
        let value = format!("{}-{}", range.start, range.end.max(earlier.map_or(0, |it| it.end)));
        let is_marked = fsetxattr(file, UNFINISHED, value.as_bytes(), XattrFlags::empty()).is_ok();
        if is_marked {
            file.sync_all().map_err(Error::image_write)?;
        }
        resize()?;
        if is_marked {
            fremovexattr(file, UNFINISHED).map_err(|errno| Error::image_write(errno.into()))?;
        }
        Ok(())
    }
}

type Proceed<'a> = &'a dyn Fn() -> Result<()>;

fn require_none(image: &Image, ranges: &ResizeRanges, proceed: Proceed<'_>) -> Result<()> {
    let disk = &*image.device();
    let mut leftovers = Vec::from_iter(unfinished(image.file.file()));
    let is_reused_device = image.is_device() && !ranges.is_at_offset;
    if is_reused_device {
        leftovers.push(0..u64::MAX);
    }
    if ranges.slack.end.saturating_sub(ranges.slack.start) < ROUNDING {
        leftovers.push(ranges.slack.clone());
    }
    for range in ranges.affected.iter().cloned() {
        let found = match first_data(disk, range.clone(), &leftovers, proceed)? {
            Some(at) => {
                let nearby = at.saturating_sub(HEADER_REACH).max(range.start)..at + 1;
                Some(first_signature(disk, nearby, |_| true)?.unwrap_or((at, "unknown data")))
            }
            None => first_volume(disk, range, &leftovers, is_reused_device, proceed)?,
        };
        if let Some((at, what)) = found {
            return Err(Error::Invalid(format!(
                "{what} follows the volume at offset {at}, and would be lost: if it is only left \
                 over from earlier use, add --force"
            )));
        }
    }
    Ok(())
}

fn cannot_read(error: io::Error) -> Error {
    Error::io("cannot read the space after the volume", error)
}

/// Where something starts, and the words for it.
type Neighbour = (ByteOffset, &'static str);

fn first_signature(
    disk: &dyn Device,
    range: Range<ByteOffset>,
    counts: fn(Kind) -> bool,
) -> Result<Option<Neighbour>> {
    let mut first = None;
    signatures::search(disk, range, &mut |at, found| {
        first = counts(found.signature.kind).then_some((at, found.signature.what));
        if first.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })
    .map_err(cannot_read)?;
    Ok(first)
}

/// The first volume in those parts of `range` that are `leftovers`.
fn first_volume(
    disk: &dyn Device,
    range: Range<ByteOffset>,
    leftovers: &[Range<ByteOffset>],
    is_device: bool,
    proceed: Proceed<'_>,
) -> Result<Option<Neighbour>> {
    // Archives, documents and containers among leftovers are the files of an earlier volume.
    let is_volume = |kind| !matches!(kind, Kind::Archive | Kind::Document | Kind::Container);
    let mut parts: Vec<_> =
        leftovers.iter().map(|it| it.start.max(range.start)..it.end.min(range.end)).collect();
    // Reading a whole device could take hours, so only the likely starts are tried.
    if is_device {
        let near_end = range.end.min(range.start.saturating_add(DEVICE_SEARCH));
        let aligned = (near_end.next_multiple_of(STEP)..range.end).step_by(STEP as usize);
        let samples = aligned.take(DEVICE_SAMPLES).map(|at| at..at + 1);
        parts = std::iter::once(range.start..near_end).chain(samples).collect();
    }
    for part in parts.into_iter().filter(|part| !part.is_empty()) {
        proceed()?;
        if let Some(found) = first_signature(disk, part, is_volume)? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// The first sector of `range` that is not blank, and is neither a backup GPT nor in `leftovers`.
fn first_data(
    disk: &dyn Device,
    range: Range<ByteOffset>,
    leftovers: &[Range<ByteOffset>],
    proceed: Proceed<'_>,
) -> Result<Option<ByteOffset>> {
    // Erased flash memory reads as 0xff.
    let is_blank = |sector: &[u8]| is_zero(sector) || sector.iter().all(|byte| *byte == 0xff);
    let mut buffer = vec![0; STEP as usize];
    let mut at = range.start;
    while at < range.end
        && let Some(data) = disk.next_data(at).map_err(cannot_read)?
        && data.start < range.end
    {
        proceed()?;
        let leftover_end =
            |at| leftovers.iter().find(|range| range.contains(&at)).map(|range| range.end);
        if let Some(end) = leftover_end(data.start) {
            at = end;
            continue;
        }
        let bytes = &mut buffer[..(data.end.min(range.end) - data.start).min(STEP) as usize];
        disk.read_at(data.start, bytes).map_err(cannot_read)?;
        at = data.start + bytes.len() as u64;
        if let Some(index) = bytes.chunks(SECTOR).position(|sector| !is_blank(sector)) {
            let found = data.start + (index * SECTOR) as u64;
            match leftover_end(found).or_else(|| partition::end_of_backup_gpt(disk, found)) {
                Some(end) => at = end,
                None => return Ok(Some(found)),
            }
        }
    }
    Ok(None)
}

fn unfinished(file: &File) -> Option<Range<ByteOffset>> {
    let mut value = [0; 64];
    let len = fgetxattr(file, UNFINISHED, &mut value).ok()?;
    let (start, end) = str::from_utf8(&value[..len]).ok()?.split_once('-')?;
    Some(start.parse().ok()?..end.parse().ok()?)
}
