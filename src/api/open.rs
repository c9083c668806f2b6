//! How to open a volume.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use super::{MemoryImage, Volume};
use crate::driver::Driver;
use crate::formats;
use crate::fs::{Clock, Options};
use crate::image::{self, Access, Disk, Selector};

/// Which volume of an image to open, and how.
///
/// ```no_run
/// let boot = platterfs::OpenOptions::new().partition(1).write(true).open("raspios.img")?;
/// boot.write("ssh", "")?;
/// boot.close()?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct OpenOptions {
    pub(super) selector: Selector,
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
        self.selector = Selector::Partition(number);
        self
    }

    /// Uses the volume that starts this many bytes into the image.
    pub fn offset(&mut self, bytes: u64) -> &mut Self {
        self.selector = Selector::Offset(bytes);
        self
    }

    /// Stamps every change with this time, and takes times that have no zone as UTC, so that the
    /// same calls give the same bytes.
    pub fn fixed_time(&mut self, time: SystemTime) -> &mut Self {
        self.clock = Clock::Fixed(time.into());
        self
    }

    /// Opens an image file or a block device.
    pub fn open(&self, image: impl AsRef<Path>) -> io::Result<Volume> {
        let volume =
            image::open(image.as_ref(), &self.selector.into(), self.access(), &self.options())?;
        volume.notices.iter().for_each(|notice| log::warn!("{notice}"));
        Ok(Volume::new(volume.driver, volume.place.start))
    }

    /// Opens an image in memory.
    pub fn open_memory(&self, image: &MemoryImage) -> io::Result<Volume> {
        let disk = Disk::survey(image.lock()?, &self.selector.into(), None);
        let place = disk.volume(self.selector)?;
        let options = self.options();
        let driver = Driver::new(formats::open(disk.device(&place), &options)?, &options)?;
        Ok(Volume::new(Arc::new(driver), place.start))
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
