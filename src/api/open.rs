//! How to open a volume.

use std::fmt;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use super::{MemoryImage, Volume};
use crate::device::Device;
use crate::fs::{Clock, Options};
use crate::image::{self, Access, Selector, Settings};

/// Which volume of an image to open, and how.
///
/// ```no_run
/// let boot = platterfs::OpenOptions::new().partition(1).write(true).open("raspios.img")?;
/// boot.write("ssh", "")?;
/// boot.close()?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct OpenOptions {
    pub(super) settings: Settings,
    pub(super) clock: Clock,
    write: bool,
}

impl OpenOptions {
    /// The only volume of the image, for reading.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether the volume can be changed. Opening fails if it cannot be written safely.
    pub fn write(&mut self, write: bool) -> &mut Self {
        self.write = write;
        self
    }

    /// Uses this partition. They are numbered from 1, as Linux does.
    pub fn partition(&mut self, number: u32) -> &mut Self {
        self.settings.selector = Selector::Partition(number);
        self
    }

    /// Uses the volume that starts this many bytes into the image.
    pub fn offset(&mut self, bytes: u64) -> &mut Self {
        self.settings.selector = Selector::Offset(bytes);
        self
    }

    /// Stamps every change with this time, and takes times that have no zone as UTC, so that the
    /// same calls give the same bytes.
    pub fn fixed_time(&mut self, time: SystemTime) -> &mut Self {
        self.clock = Clock::Fixed(time.into());
        self
    }

    /// The size of the disk's sectors, for a partition table that can be read in two ways.
    pub fn sector_size(&mut self, bytes: u64) -> &mut Self {
        self.settings.sector_size = Some(bytes);
        self
    }

    /// The code page of FAT's short names. The default is 437.
    pub fn codepage(&mut self, number: u16) -> &mut Self {
        self.settings.codepage = Some(number);
        self
    }

    /// Whether to follow backing files and extents that lie outside the image's own folder.
    pub fn allow_backing(&mut self, allow: bool) -> &mut Self {
        self.settings.allow_backing = allow;
        self
    }

    /// The geometry of a CP/M disk, as `--diskdef` takes it.
    pub fn diskdef(&mut self, name: &str) -> &mut Self {
        self.settings.format_options.set("diskdef", name);
        self
    }

    /// Opens an image file or a block device.
    pub fn open(&self, image: impl AsRef<Path>) -> io::Result<Volume> {
        self.check()?;
        let volume = image::open(image.as_ref(), &self.settings, self.access(), &self.options())?;
        Ok(Volume::new(volume.driver, &volume.notices))
    }

    /// Opens an image in memory.
    pub fn open_memory(&self, image: &MemoryImage) -> io::Result<Volume> {
        self.open_device(image.lock()?)
    }

    pub(super) fn open_device(&self, device: Arc<dyn Device>) -> io::Result<Volume> {
        self.check()?;
        let (driver, notices) =
            image::open_device(device, &self.settings, self.access(), &self.options())?;
        Ok(Volume::new(Arc::new(driver), &notices))
    }

    fn check(&self) -> io::Result<()> {
        let Some(size) = self.settings.sector_size else { return Ok(()) };
        crate::parse::sector_size(&size.to_string()).map(drop).map_err(|why| {
            io::Error::new(io::ErrorKind::InvalidInput, format!("sectors of {size} bytes: {why}"))
        })
    }

    fn access(&self) -> Access {
        if self.write { Access::Write } else { Access::Read }
    }

    fn options(&self) -> Options {
        let Self { clock, write: writable, .. } = *self;
        let mut options = Options { writable, clock, use_reserve: true, ..Options::default() };
        if matches!(clock, Clock::Fixed(_)) {
            options.fallbacks.time_offset = Some(0);
        }
        options
    }
}

impl fmt::Debug for OpenOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("OpenOptions");
        fields.field("volume", &self.settings.selector).field("write", &self.write);
        fields.finish_non_exhaustive()
    }
}
