//! Where a new volume is to go, and what would be lost there.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use crate::device::{ByteOffset, Device, Window};
use crate::error::{Error, Result};
use crate::image::{Access, Image, ImageTree, Region, Selector, Settings};
use crate::text::human_size;

pub struct Site<'a> {
    path: &'a Path,
    settings: &'a Settings,
    /// `None` until the file exists.
    pub image: Option<Image>,
    /// The tree, and the region of it in whose bytes `start` counts: the disk, or a logical volume.
    base: Option<(ImageTree, Region)>,
    pub start: ByteOffset,
    /// As `start`, but from the start of the disk that a partition's device belongs to.
    pub start_on_disk: ByteOffset,
    pub sector_size: Option<u64>,
    /// How many bytes there are from `start`.
    pub room: u64,
    /// What is there now, if it is something that we know.
    pub occupant: Option<String>,
    /// What ends the room before the disk ends, outside a partition.
    pub neighbour: Option<String>,
    /// The volume is the whole of a regular file, which takes its size.
    pub is_whole_file: bool,
    /// As it was found.
    disk_size: u64,
    can_grow: bool,
    is_created: bool,
}

impl<'a> Site<'a> {
    fn missing(path: &'a Path, settings: &'a Settings) -> Self {
        let start = if let Selector::Offset(start) = settings.selector { start } else { 0 };
        Self {
            path,
            settings,
            image: None,
            base: None,
            start,
            start_on_disk: start,
            sector_size: settings.sector_size,
            room: 0,
            occupant: None,
            neighbour: None,
            is_whole_file: settings.selector == Selector::Only,
            disk_size: 0,
            can_grow: true,
            is_created: false,
        }
    }

    /// Locks the space and then examines it. Writes nothing.
    pub fn inspect(path: &'a Path, settings: &'a Settings, size: Option<u64>) -> Result<Self> {
        let mut site = Self::missing(path, settings);
        let is_missing =
            fs::symlink_metadata(path).is_err_and(|e| e.kind() == io::ErrorKind::NotFound);
        if is_missing && matches!(settings.selector, Selector::Only | Selector::Offset(_)) {
            return Ok(site);
        }
        let mut image = Image::open_to_format(path, settings)?;
        match settings.selector {
            Selector::Only => image.lock_everything()?,
            Selector::Offset(start) => {
                let space = || Self::missing(path, settings).examine(image.tree.clone(), size);
                let end = start.saturating_add(size.map_or_else(|| space().map(|it| it.room), Ok)?);
                image.lock_ranges(&[start..end])?;
            }
            _ => drop(image.lock_regions(|tree| Ok(vec![tree.find(&settings.selector)?]))?),
        }
        site = site.examine(image.tree.clone(), size)?;
        site.start_on_disk += partition_start(image.file.file()).unwrap_or(0);
        site.image = Some(image);
        Ok(site)
    }

    /// As [`Site::inspect`], for a disk that is no file of the host.
    pub fn on_device(
        device: Arc<dyn Device>,
        settings: &'a Settings,
        size: Option<u64>,
    ) -> Result<Self> {
        let tree = ImageTree::of_device(device, &settings.as_raw(), Access::Write)?;
        Self::missing(Path::new(""), settings).examine(tree, size)
    }

    fn examine(mut self, mut tree: ImageTree, size: Option<u64>) -> Result<Self> {
        let mut base = tree.disk().clone();
        // A volume may be added at the end of a file, or beyond it.
        let is_beyond = self.start > 0 && self.start >= base.size;
        let region = if is_beyond { None } else { Some(tree.find(&self.settings.selector)?) };
        let is_listed =
            region.as_ref().is_some_and(|it| !it.path.is_empty() || it.offset.is_none());
        self.can_grow = !is_listed && base.device.is_resizable();
        self.is_whole_file &= self.can_grow;
        if let Some(region) = region {
            let guess = tree.guess_in_table(&region).filter(|_| is_listed);
            if let Some(why) = guess.or(region.read_only.clone()) {
                return Err(Error::Invalid(why));
            }
            self.start = region.offset.unwrap_or(0);
            self.room = region.device.size();
            if let Some((at, what)) = tree.next_neighbour(&region)? {
                self.room = self.room.min(at - self.start);
                self.neighbour = Some(what);
            }
            // A whole file takes the size of the volume, so all that it holds is lost.
            let lost = size.filter(|_| !self.is_whole_file).unwrap_or(self.room);
            self.occupant = tree.occupant(&region, lost)?;
            if self.is_whole_file && self.occupant.is_none() && tree.is_other_file(size)? {
                self.occupant = Some("data that is not a disk image".into());
            }
            if region.offset.is_none() {
                base = region;
            }
        }
        let table = tree.table().filter(|_| self.start > 0).map(|table| table.sector_size);
        self.sector_size = self.sector_size.max(table).max(base.sector_size);
        self.start_on_disk = self.start;
        self.disk_size = base.device.size();
        self.base = Some((tree, base));
        Ok(self)
    }

    pub fn check_room(&self, size: u64) -> Result<()> {
        let available = self.disk_size.saturating_sub(self.start);
        if size <= self.room || self.can_grow || self.neighbour.is_some() && size <= available {
            return Ok(());
        }
        let (size, room) = (human_size(size), human_size(self.room));
        Err(Error::Invalid(format!(
            "{size} does not fit in {room}: leave out --size to use it all"
        )))
    }

    /// Makes `size` bytes ready, with nothing left that could be taken for an older volume.
    pub fn clear(&mut self, size: u64) -> Result<Arc<dyn Device>> {
        let (tree, base) = match &self.base {
            Some(base) => base,
            None => {
                File::create_new(self.path).map_err(|e| Error::io("cannot create the image", e))?;
                self.is_created = true;
                let mut image = Image::open(self.path, Access::Write, self.settings)?;
                image.lock_everything()?;
                let tree = self.image.insert(image).tree.clone();
                let disk = tree.disk().clone();
                self.base.insert((tree, disk))
            }
        };
        let disk = &base.device;
        let end = self.start.saturating_add(size);
        tree.grant_overwrite(base, self.start..if self.is_whole_file { u64::MAX } else { end });
        // A failed run cuts off again what it has added.
        tree.grant_overwrite(base, self.disk_size..end.max(self.disk_size));
        let prepare = || {
            // If the host cannot hold a file so large, this fails before anything is lost.
            if self.can_grow && end > disk.size() {
                disk.set_size(end)?;
            }
            if self.is_whole_file && end < disk.size() {
                disk.set_size(end)?;
            }
            let device = Window::new(disk.clone(), self.start, size);
            if self.image.as_ref().is_some_and(Image::is_device) {
                let edge = size.min(1 << 20);
                device.zero(0, edge).and_then(|()| device.zero(size - edge, edge))?;
            } else {
                zero_data(&**disk, self.start..end)?;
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
            if let Some(disk) =
                self.base.map(|(_, base)| base.device).filter(|disk| disk.size() > self.disk_size)
            {
                let _ = disk.set_size(self.disk_size);
            }
        }
    }
}

/// Zeroes a range, and passes over what is known to be zeros already.
fn zero_data(disk: &dyn Device, range: Range<ByteOffset>) -> io::Result<()> {
    match disk.next_data(range.start)? {
        Some(data) if data.start < range.end => disk.zero(data.start, range.end - data.start),
        _ => Ok(()),
    }
}

/// Where a partition's own block device starts on its disk.
fn partition_start(file: &File) -> Option<ByteOffset> {
    const SYSFS_SECTOR: u64 = 512;
    let device = file.metadata().ok().filter(|found| found.file_type().is_block_device())?.rdev();
    let path = format!("/sys/dev/block/{}:{}/start", libc::major(device), libc::minor(device));
    fs::read_to_string(path).ok()?.trim().parse::<u64>().ok()?.checked_mul(SYSFS_SECTOR)
}
