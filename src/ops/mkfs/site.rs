//! Where a new volume is to go, and what would be lost there.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::device::{ByteOffset, Device, Window};
use crate::error::{Error, Result};
use crate::image::{Access, Contents, Disk, Image, Place, Selector, Settings};
use crate::text::human_size;

pub struct Site<'a> {
    path: &'a Path,
    settings: &'a Settings,
    /// `None` until the file exists.
    pub image: Option<Image>,
    pub start: ByteOffset,
    /// How many bytes there are from `start`.
    pub room: u64,
    /// What is there now, if it is something that we know.
    pub occupant: Option<String>,
    /// The volume is the whole of a regular file, which takes its size.
    pub is_whole_file: bool,
    can_grow: bool,
    is_created: bool,
}

impl<'a> Site<'a> {
    /// Looks and locks, but writes nothing.
    pub fn inspect(path: &'a Path, settings: &'a Settings, size: Option<u64>) -> Result<Self> {
        let selector = settings.selector;
        let start = if let Selector::Offset(start) = selector { start } else { 0 };
        let mut site = Self {
            path,
            settings,
            image: None,
            start,
            room: 0,
            occupant: None,
            is_whole_file: selector == Selector::Only,
            can_grow: true,
            is_created: false,
        };
        let is_missing =
            fs::symlink_metadata(path).is_err_and(|e| e.kind() == io::ErrorKind::NotFound);
        if is_missing && !matches!(selector, Selector::Partition(_)) {
            return Ok(site);
        }
        let mut image = Image::open_to_format(path, settings)?;
        let disk = image.survey();
        // A volume may be added at the end of a file, or beyond it.
        let is_beyond = start > 0 && start >= image.device.size();
        let place = if is_beyond { None } else { Some(disk.place(selector)?) };
        let is_partition = place.as_ref().is_some_and(|place| place.partition.is_some());
        if let Some(guess) = disk.guess_in_table().filter(|_| is_partition) {
            return Err(Error::Invalid(guess));
        }
        site.can_grow = !is_partition && image.device.is_resizable();
        site.is_whole_file &= site.can_grow;
        if let Some(place) = &place {
            site.start = place.start;
            site.room = disk.device(place).size();
            site.occupant = occupant(&disk, place, size.unwrap_or(site.room));
        }
        image.lock(
            site.start,
            if site.is_whole_file { u64::MAX } else { size.unwrap_or(site.room) },
        )?;
        if site.is_whole_file && site.occupant.is_none() && is_other_file(&*image.device, size) {
            site.occupant = Some("data that is not a disk image".into());
        }
        site.image = Some(image);
        Ok(site)
    }

    pub fn check_room(&self, size: u64) -> Result<()> {
        if size <= self.room || self.can_grow {
            return Ok(());
        }
        let (size, room) = (human_size(size), human_size(self.room));
        Err(Error::Invalid(format!(
            "{size} does not fit in {room}: leave out --size to use it all"
        )))
    }

    /// Makes `size` bytes ready, with nothing left that could be taken for an older volume.
    pub fn clear(&mut self, size: u64) -> Result<Arc<dyn Device>> {
        let image = match &self.image {
            Some(image) => image,
            None => {
                File::create_new(self.path).map_err(|e| Error::io("cannot create the image", e))?;
                self.is_created = true;
                let mut image = Image::open(self.path, Access::Write, self.settings)?;
                image.lock(0, u64::MAX)?;
                self.image.insert(image)
            }
        };
        let (file, end) = (&image.device, self.start.saturating_add(size));
        let prepare = || {
            // If the host cannot hold a file so large, this fails before anything is lost.
            if self.can_grow && end > file.size() {
                file.set_size(end)?;
            }
            if self.is_whole_file {
                file.set_size(0).and_then(|()| file.set_size(end))?;
            }
            let device = Window::new(file.clone(), self.start, size);
            let edge = if image.is_device() { size.min(1 << 20) } else { size };
            if !self.is_whole_file {
                device.zero(0, edge).and_then(|()| device.zero(size - edge, edge))?;
            }
            Ok(device)
        };
        let doing = format!("cannot make room for {}", human_size(size));
        Ok(Arc::new(prepare().map_err(|error: io::Error| Error::io(doing, error))?))
    }

    /// Takes away a volume that is not what was asked for, so that nobody uses it by mistake.
    pub fn abandon(mut self, size: u64, was_cleared: bool) {
        if self.is_created {
            let _ = fs::remove_file(self.path);
        } else if was_cleared {
            let _ = self.clear(if self.is_whole_file { self.room } else { size });
        }
    }
}

fn occupant(disk: &Disk, place: &Place, size: u64) -> Option<String> {
    let end = place.start.saturating_add(size);
    if disk.table.is_some() && place.partition.is_none() {
        let overlaps = |other: &&Place| {
            other.start < end && place.start < other.start.saturating_add(other.size)
        };
        if place.start == 0 {
            return Some("a partition table (--partition N formats one partition)".into());
        } else if let Some(other) = disk.places.iter().find(overlaps).and_then(Place::number) {
            return Some(format!("a part of partition {other}"));
        }
    }
    match place.contents {
        Contents::Volume(_) => Some(format!("a volume ({})", disk.summary(place))),
        Contents::Foreign(thing) => Some(thing.what.into()),
        Contents::Unknown => {
            let first =
                disk.volume(Selector::Offset(0)).ok().filter(|first| first.size > place.start);
            first.map(|first| format!("a part of a volume ({})", disk.summary(&first)))
        }
    }
}

/// Whether a file has content, and a size that says it was not meant for this volume.
fn is_other_file(file: &dyn Device, size: Option<u64>) -> bool {
    let mut head = vec![0; file.size().min(1 << 16) as usize];
    let has_content = file.read_at(0, &mut head).is_err() || head.iter().any(|byte| *byte != 0);
    has_content && size.map_or(!file.size().is_multiple_of(512), |size| size != file.size())
}
