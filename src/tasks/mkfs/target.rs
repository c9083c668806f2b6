//! The place of a new volume, and what would be lost there.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use crate::device::{ByteOffset, Device, Window};
use crate::error::{Error, Result};
use crate::host::grants;
use crate::image::{Access, Image, ImageTree, Overwrite, Region, Selector, Settings};
use crate::text::human_size;

pub struct MkfsTarget<'a> {
    path: &'a Path,
    settings: &'a Settings,
    /// `None` until the file exists.
    pub image: Option<Image>,
    /// The tree, and the region of it in whose bytes `start` counts: the disk, or a logical volume.
    base: Option<(ImageTree, Region)>,
    /// The region that is formatted. `None` if the volume starts past the end of the file.
    region: Option<Region>,
    start: ByteOffset,
    /// As `start`, but on a device such as /dev/sda1 it counts from the start of /dev/sda.
    pub start_on_disk: ByteOffset,
    pub sector_size: Option<u64>,
    /// How many bytes there are from `start`.
    pub space: u64,
    /// A description of the present content, if [`MkfsTarget::approve`] has recognised any.
    pub occupant: Option<String>,
    /// The next partition or volume, if that limits a volume at an offset.
    pub neighbour: Option<String>,
    /// The volume is the whole of a regular file, which takes its size.
    pub is_whole_file: bool,
    /// The disk's size before any change.
    disk_size: u64,
    can_grow: bool,
    is_created: bool,
    /// Whether the old content has been erased.
    pub was_cleared: bool,
}

impl<'a> MkfsTarget<'a> {
    fn missing(path: &'a Path, settings: &'a Settings) -> Self {
        let start = if let Selector::Offset(start) = settings.selector { start } else { 0 };
        Self {
            path,
            settings,
            image: None,
            base: None,
            region: None,
            start,
            start_on_disk: start,
            sector_size: settings.sector_size,
            space: 0,
            occupant: None,
            neighbour: None,
            is_whole_file: settings.selector == Selector::Only,
            disk_size: 0,
            can_grow: true,
            is_created: false,
            was_cleared: false,
        }
    }

    /// Locks the space and then examines it. Writes nothing.
    pub fn inspect(path: &'a Path, settings: &'a Settings, size: Option<u64>) -> Result<Self> {
        let mut target = Self::missing(path, settings);
        let is_missing =
            fs::symlink_metadata(path).is_err_and(|e| e.kind() == io::ErrorKind::NotFound);
        if is_missing && matches!(settings.selector, Selector::Only | Selector::Offset(_)) {
            return Ok(target);
        }
        let mut image = Image::open_to_format(path, settings)?;
        match settings.selector {
            Selector::Only => image.lock_everything()?,
            Selector::Offset(start) => {
                let space = || Self::missing(path, settings).examine(image.tree.clone());
                let end =
                    start.saturating_add(size.map_or_else(|| space().map(|it| it.space), Ok)?);
                image.lock_ranges(std::slice::from_ref(&(start..end)))?;
            }
            _ => drop(image.lock_regions(|tree| Ok(vec![tree.find(&settings.selector)?]))?),
        }
        target = target.examine(image.tree.clone())?;
        target.start_on_disk += partition_start(image.file.file()).unwrap_or(0);
        target.image = Some(image);
        Ok(target)
    }

    /// As [`MkfsTarget::inspect`], for a disk that is not a host file.
    pub fn on_device(device: Arc<dyn Device>, settings: &'a Settings) -> Result<Self> {
        let tree = ImageTree::of_device(device, &settings.as_raw(), Access::Write)?;
        Self::missing(Path::new(""), settings).examine(tree)
    }

    fn examine(mut self, mut tree: ImageTree) -> Result<Self> {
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
            self.space = region.device.size();
            if let Some((at, what)) = tree.next_neighbour(&region)? {
                self.space = self.space.min(at - self.start);
                self.neighbour = Some(what);
            }
            if region.offset.is_none() {
                base = region.clone();
            }
            self.region = Some(region);
        }
        let table = tree.table().filter(|_| self.start > 0).map(|table| table.sector_size);
        self.sector_size = self.sector_size.max(table).max(base.sector_size);
        self.start_on_disk = self.start;
        self.disk_size = base.device.size();
        self.base = Some((tree, base));
        Ok(self)
    }

    /// Fails if the space holds something and `force` is not set. Nothing can be written before this.
    pub fn approve(&mut self, size: Option<u64>, force: bool) -> Result<()> {
        let Some((tree, _)) = &self.base else { return Ok(()) };
        if let Some(region) = &self.region {
            let extent = match self.is_whole_file {
                true => Overwrite::WholeFile(size),
                false => Overwrite::Start(size.unwrap_or(self.space)),
            };
            self.occupant = tree.approve_overwrite(region, extent, force)?;
        }
        if self.can_grow {
            tree.grant_growth();
        }
        Ok(())
    }

    pub fn require_space(&self, size: u64) -> Result<()> {
        let available = self.disk_size.saturating_sub(self.start);
        if size <= self.space || self.can_grow || self.neighbour.is_some() && size <= available {
            return Ok(());
        }
        let [size, space] = [size, self.space].map(human_size);
        Err(Error::Invalid(format!(
            "{size} does not fit in {space}: leave out --size to use it all"
        )))
    }

    /// The bytes that a volume of `size` replaces. A whole file loses all that it holds.
    pub fn overwritten(&self, size: u64) -> Range<ByteOffset> {
        self.start..if self.is_whole_file { u64::MAX } else { self.start.saturating_add(size) }
    }

    /// Makes `size` bytes ready, with nothing left that could be mistaken for an older volume.
    pub fn clear(&mut self, size: u64) -> Result<Arc<dyn Device>> {
        let (tree, base) = match &self.base {
            Some(base) => base,
            None => {
                grants::create_new(self.path)
                    .map_err(|e| Error::io("cannot create the image", e))?;
                self.is_created = true;
                let mut image = Image::open(self.path, Access::Write, self.settings)?;
                image.lock_everything()?;
                let tree = self.image.insert(image).tree.clone();
                tree.grant_growth();
                let disk = tree.disk().clone();
                self.base.insert((tree, disk))
            }
        };
        let disk = &base.device;
        let end = self.start.saturating_add(size);
        let mut prepare = || {
            // If the host cannot hold a file so large, this fails before anything is lost.
            if self.can_grow && end > disk.size() {
                disk.set_size(end)?;
            }
            self.was_cleared = true;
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
            if let Some(region) = self.region.as_ref().filter(|_| !self.is_whole_file) {
                tree.erase_signatures(region, size)?;
            }
            Ok(device)
        };
        let doing = format!("cannot make space for {}", human_size(size));
        Ok(Arc::new(prepare().map_err(|error: io::Error| Error::io(doing, error))?))
    }

    /// Removes an unfinished volume, so that nobody uses it by mistake.
    pub fn abandon(mut self, size: u64) -> Result<()> {
        if self.is_created {
            return grants::remove_file(self.path)
                .map_err(|e| Error::io("cannot remove the image", e));
        } else if self.was_cleared {
            self.clear(if self.is_whole_file { self.space } else { size })?;
        }
        match self.base.map(|(_, base)| base.device) {
            Some(disk) if self.can_grow && disk.size() > self.disk_size => {
                disk.set_size(self.disk_size).map_err(Error::image_write)
            }
            _ => Ok(()),
        }
    }
}

/// Zeroes a range, and skips a hole at its start.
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
