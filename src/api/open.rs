//! How to open a volume.

use std::fmt;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use super::source::SourceDevice;
use super::{MemoryImage, Region, Source, Volume};
use crate::device::Device;
use crate::error::{Errno, Error};
use crate::files::system::{self, Inspect};
use crate::formats;
use crate::fs::{Clock, Options};
use crate::image::{self, Access, Image, ImageTree, Selector, Settings};
use crate::layers::luks::{KeySource, Keyring, Secret};
use crate::text::printable_path;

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
    settings: Settings,
    pub(super) clock: Clock,
    write: bool,
    inspect: Inspect,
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

    /// Whether to open the image as an operating system, as `--inspect` does: its root, with the
    /// volumes of its `/etc/fstab` in place. A volume that is also chosen is taken for the root.
    ///
    /// This is implied if the image has no default volume, and exactly one root. Renames and hard
    /// links between the volumes fail with `CrossesDevices`. The label, UUID and space are the root's.
    pub fn inspect(&mut self, inspect: bool) -> &mut Self {
        self.inspect = inspect.into();
        self
    }

    /// Uses this partition. They are numbered from 1, as Linux does.
    pub fn partition(&mut self, number: u32) -> &mut Self {
        self.settings.selector = Selector::Partition(number);
        self
    }

    /// Uses the volume with this name, as `--volume` takes it: a number, a label, `UUID=`, `LABEL=`,
    /// `PARTUUID=`, `PARTLABEL=`, or the end of a [`Region::path`].
    pub fn volume(&mut self, name: &str) -> &mut Self {
        self.settings.selector = Selector::Name(name.to_owned());
        self
    }

    /// The format of a volume that has the signatures of several, as `--as` takes it. `raw` says
    /// that the image is in no container.
    pub fn format(&mut self, name: &str) -> &mut Self {
        self.settings.format = Some(name.to_owned());
        self
    }

    /// Sets an option that a format declares, by its name as a mount option. A switch has an empty
    /// value.
    pub fn format_option(&mut self, name: &str, value: &str) -> &mut Self {
        self.settings.format_options.set(name, value);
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

    /// The passphrase of a LUKS volume, or the whole content of its key file. The copy that is kept
    /// here is wiped when these options are dropped.
    pub fn passphrase(&mut self, passphrase: impl AsRef<[u8]>) -> &mut Self {
        let passphrase = Secret::new(passphrase.as_ref().to_vec());
        self.settings.keyring = Keyring::new(KeySource::Passphrase(Arc::new(passphrase)));
        self
    }

    /// The geometry of a CP/M disk, as `--diskdef` takes it.
    pub fn diskdef(&mut self, name: &str) -> &mut Self {
        self.format_option("diskdef", name)
    }

    /// Opens an image file or a block device.
    pub fn open(&self, image: impl AsRef<Path>) -> io::Result<Volume> {
        let volume = system::open_files(
            image.as_ref(),
            &self.settings()?,
            self.inspect,
            self.access(),
            &self.options(),
        )?
        .volume;
        Ok(Volume::new(volume.driver, &volume.notices))
    }

    /// Opens an image in memory.
    pub fn open_memory(&self, image: &MemoryImage) -> io::Result<Volume> {
        self.open_device(image.lock()?)
    }

    /// Opens an image whose bytes the caller provides, for reading.
    pub fn open_source(&self, source: impl Source) -> io::Result<Volume> {
        if self.write {
            return Err(Error::from(Errno::ROFS).about("a source cannot be written").into());
        }
        self.open_device(Arc::new(SourceDevice::new(source)?))
    }

    /// Lists the containers, partitions and volumes of an image file or a block device.
    pub fn tree(&self, image: impl AsRef<Path>) -> io::Result<Region> {
        let path = image.as_ref();
        let opened = Image::open(path, Access::Peek, &self.settings()?);
        let mut tree = opened.map_err(|error| error.about(printable_path(path)))?.tree;
        tree.unlock_with_given_key()?;
        Ok(Region::of(&tree, tree.root()))
    }

    /// As [`OpenOptions::tree`], for an image whose bytes the caller provides.
    pub fn tree_of_source(&self, source: impl Source) -> io::Result<Region> {
        let device = Arc::new(SourceDevice::new(source)?);
        let mut tree = ImageTree::of_device(device, &self.settings()?, Access::Peek)?;
        tree.unlock_with_given_key()?;
        Ok(Region::of(&tree, tree.root()))
    }

    pub(super) fn open_device(&self, device: Arc<dyn Device>) -> io::Result<Volume> {
        let (driver, notices) = system::open_device(
            &device,
            &self.settings()?,
            self.inspect,
            self.access(),
            &self.options(),
        )?;
        Ok(Volume::new(driver, &notices))
    }

    /// Replaces a volume's name by its path in the tree, which does not depend on its content.
    pub(super) fn resolve_name(&mut self, path: &Path) -> io::Result<()> {
        if matches!(self.settings.selector, Selector::Name(_)) {
            let mut tree = Image::open(path, Access::Peek, &self.settings()?)?.tree;
            let region = tree.find(&self.settings.selector)?;
            self.settings.selector = tree.selector_of(&region);
        }
        Ok(())
    }

    /// The settings, once they are validated.
    pub(super) fn settings(&self) -> io::Result<Settings> {
        if let Some(size) = self.settings.sector_size {
            crate::parse::sector_size(&size.to_string())
                .map_err(|why| Error::Invalid(format!("sectors of {size} bytes: {why}")))?;
        }
        let specs = formats::option_specs();
        let mut names = self.settings.format_options.names();
        if let Some(name) = names.find(|name| specs.iter().all(|spec| spec.name != *name)) {
            let known: Vec<_> = specs.iter().map(|spec| spec.name).collect();
            let (name, known) = (name.escape_debug(), known.join(", "));
            return Err(
                Error::Invalid(format!("no format has an option `{name}`: use {known}")).into()
            );
        }
        let format = self.settings.format.as_deref().map(image::check_format_name).transpose()?;
        Ok(Settings { format, ..self.settings.clone() })
    }

    pub(super) fn access(&self) -> Access {
        if self.write { Access::Write } else { Access::Read }
    }

    pub(super) fn options(&self) -> Options {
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
