//! Finds what overwriting a region would destroy, and what lies after it.

use std::io;
use std::ops::{ControlFlow, Range};

use super::identify::claims_region;
use super::region::Role;
use super::{Content, ImageTree, Region};
use crate::device::{ByteOffset, Device, Window, is_zero, write_zeros};
use crate::error::{Error, Result};
use crate::signatures::{self, describe_content};

/// In a file, volumes that no table lists are looked for at every sector of this many bytes.
const FULLY_SEARCHED: u64 = 256 << 20;

/// Further on, they are looked for at this many multiples of the step.
const SEARCHES: usize = 1024;
const SEARCH_STEP: u64 = 1 << 20;

/// How much of a region is overwritten.
#[derive(Clone, Copy)]
pub enum Overwrite {
    /// This many bytes from its start.
    Start(u64),
    /// A whole file, which then gets this size, if one is given.
    WholeFile(Option<u64>),
}

fn cannot_read(error: io::Error) -> Error {
    Error::io("cannot read what would be overwritten", error)
}

fn read(device: &dyn Device, at: ByteOffset, len: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; device.size().saturating_sub(at).min(len) as usize];
    if !bytes.is_empty() {
        device.read_at(at, &mut bytes).map_err(cannot_read)?;
    }
    Ok(bytes)
}

impl ImageTree {
    /// Whether the disk has content, and a size that shows that it was not meant as a disk image,
    /// or not for a volume of `size` bytes.
    pub fn is_other_file(&self, size: Option<u64>) -> Result<bool> {
        let disk = &*self.disk().device;
        let is_odd = size.map_or(!disk.size().is_multiple_of(512), |size| size != disk.size());
        Ok(is_odd && !is_zero(&read(disk, 0, 64 << 10)?))
    }

    /// For a volume chosen by offset: the start and description of the next occupied range on the
    /// disk, which limits the volume's size.
    pub fn next_neighbour(&self, region: &Region) -> Result<Option<(ByteOffset, String)>> {
        let Some(start) = region.offset.filter(|at| *at > 0 && region.role == Role::AtOffset)
        else {
            return Ok(None);
        };
        let listed = self.listed(region).into_iter().map(|(range, what)| (range.start, what));
        let after = start + 1..self.disk().size;
        Ok(listed.chain(self.unlisted(region)?).filter(|(at, _)| after.contains(at)).min())
    }

    /// What the first `size` bytes of the region hold, if it is something that we recognise.
    pub fn occupant(&self, region: &Region, size: u64) -> Result<Option<String>> {
        if self.table().is_some() && region.partition.is_none() && region.offset == Some(0) {
            return Ok(Some("a partition table (--partition N formats one partition)".into()));
        }
        let lost = region.offset.map(|start| start..start.saturating_add(size.max(1)));
        let is_lost = |range: &Range<ByteOffset>| {
            lost.as_ref().is_some_and(|lost| range.start < lost.end && lost.start < range.end)
        };
        if let Some((_, what)) = self.listed(region).into_iter().find(|(range, _)| is_lost(range)) {
            return Ok(Some(format!("a part of {what}")));
        }
        match &region.content {
            Content::Volume(..) => return Ok(Some(format!("a volume ({})", self.summary(region)))),
            Content::Foreign(found) => return Ok(Some(found.signature.what.into())),
            Content::Layer(..) | Content::Closed(_) | Content::Unreadable(_) => {
                return Ok(Some(self.summary(region)));
            }
            Content::Unknown => {}
        }
        let parent = region.parent.filter(|_| region.role != Role::AtOffset);
        if let Some(why) = parent.and_then(|id| self.contest(self.region(id))) {
            return Ok(Some(format!("what may be a part of something else ({why})")));
        }
        if self.lineage(region).skip(1).any(|outer| outer.role == Role::AtOffset) {
            return Ok(Some("a layer that no partition table gives an end".into()));
        }
        let content = describe_content(&*region.device, 0..region.device.size());
        if let Some(what) = content.map_err(cannot_read)? {
            return Ok(Some(what));
        } else if let Some(lost) = lost.filter(|_| region.role == Role::AtOffset)
            && let Some(what) = self.surrounding(&lost)?
        {
            return Ok(Some(format!("a part of {what}")));
        }
        let start = region.offset.unwrap_or(0);
        Ok(self.unlisted(region)?.filter(|(at, _)| at - start < size).map(|(_, what)| what))
    }

    /// The other partitions of the disk, and the table's own sectors.
    fn listed(&self, region: &Region) -> Vec<(Range<ByteOffset>, String)> {
        let Some(table) = self.table() else { return Vec::new() };
        let is_around = |other: &Region| {
            self.lineage(region).any(|it| it.id == other.id)
                || other.is_extended_partition() && region.role != Role::AtOffset
        };
        let others = self.partitions().filter(|other| !is_around(other));
        let partitions = others.filter_map(|other| Some((other.range()?, self.title(other))));
        let own = table.footprint(&*self.disk().device).into_iter();
        partitions.chain(own.map(|range| (range, "the partition table".into()))).collect()
    }

    /// The first volume after the region's own that no table lists, and its offset on the disk.
    fn unlisted(&self, region: &Region) -> Result<Option<(ByteOffset, String)>> {
        let start = region.offset.unwrap_or(0);
        let own = region.is_volume().then(|| self.describe(region).ok()).flatten();
        let first = start + own.map_or(1, |volume| volume.size);
        // On a reused card, unpartitioned space is full of the files of its earlier volumes.
        let is_file = self.disk().device.is_resizable();
        let (searched, count) = if is_file { (FULLY_SEARCHED, SEARCHES) } else { (1, 16) };
        let near = first..first.saturating_add(searched);
        let steps = (near.end.next_multiple_of(SEARCH_STEP)..start + region.device.size())
            .step_by(SEARCH_STEP as usize);
        for range in std::iter::once(near).chain(steps.take(count).map(|at| at..at + 1)) {
            let mut volume = None;
            let range = range.start - start..range.end - start;
            signatures::search(&*region.device, range, &mut |at, found| {
                volume = claims_region(&found).then_some((start + at, found.signature.what));
                if volume.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            })
            .map_err(cannot_read)?;
            if let Some((at, what)) = volume {
                return Ok(Some((at, format!("the volume at offset {at} ({what})"))));
            }
        }
        Ok(None)
    }

    /// A description of any content that starts at byte 0 of the disk and reaches into `lost`, the
    /// range that would be overwritten.
    fn surrounding(&self, lost: &Range<ByteOffset>) -> Result<Option<String>> {
        let disk = self.disk();
        let first = self.under_table(disk).unwrap_or(disk);
        if first.is_volume() {
            let reaches = self.extent(first) > lost.start;
            return Ok(reaches.then(|| format!("a volume ({})", self.summary(first))));
        }
        // The length of anything else may be unknown. Blank space after a boot loader is free to use.
        let bytes = read(&*disk.device, lost.start, (lost.end - lost.start).min(16 << 20))?;
        let is_blank = bytes.is_empty() || bytes[1..] == bytes[..bytes.len() - 1];
        match &disk.content {
            _ if self.table().is_some() => Ok(None),
            Content::Layer(..) | Content::Closed(_) => Ok(Some(self.summary(disk))),
            _ if is_blank => Ok(None),
            _ => describe_content(&*disk.device, 0..disk.size).map_err(cannot_read),
        }
    }

    /// Grants `extent` of the region for writing, and returns what it holds. Without `force`, any
    /// such content is an error. The caller holds the lock.
    pub fn approve_overwrite(
        &self,
        region: &Region,
        extent: Overwrite,
        force: bool,
    ) -> Result<Option<String>> {
        let (occupant, size) = match extent {
            Overwrite::Start(size) => (self.occupant(region, size)?, size),
            Overwrite::WholeFile(new_size) => {
                let other =
                    self.is_other_file(new_size)?.then(|| "data that is not a disk image".into());
                (self.occupant(region, region.size)?.or(other), u64::MAX)
            }
        };
        if let Some(what) = occupant.as_ref().filter(|_| !force) {
            return Err(Error::Invalid(format!("it already holds {what}: --force overwrites it")));
        }
        match region.offset {
            // On the disk itself, the range may reach past the region's present end.
            Some(start) if region.partition.is_none() => {
                self.guard.grant(start..start.saturating_add(size))
            }
            _ => region.to_disk(0..size).into_iter().for_each(|range| self.guard.grant(range)),
        }
        Ok(occupant)
    }

    /// Grants the bytes past the end of the disk, which belong to nobody.
    pub fn grant_growth(&self) {
        self.guard.grant(self.disk().device.size()..u64::MAX);
    }

    /// Erases the signatures that would contest a new volume of `size` bytes in a region whose
    /// overwriting has been approved. Some lie at the region's end, even past the volume.
    pub fn erase_signatures(&self, region: &Region, size: u64) -> io::Result<()> {
        // The space after a volume at an offset is not its own.
        let own = if region.role == Role::AtOffset { size } else { region.size };
        let device = Window::new(region.device.clone(), 0, own);
        for found in signatures::identify(&device)? {
            if found.magic.end <= size || claims_region(&found) {
                region
                    .to_disk(found.magic.clone())
                    .into_iter()
                    .for_each(|range| self.guard.grant(range));
                write_zeros(&device, found.magic.start, found.magic.end - found.magic.start)?;
            }
        }
        Ok(())
    }
}
