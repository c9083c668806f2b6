//! How to make a volume.

use std::io;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::time::SystemTime;

use super::{MemoryImage, OpenOptions, Volume};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::formats;
use crate::fs::{MkfsType, Silent};
use crate::tasks::mkfs::{Request, Spec, build, on_device};

/// What volume to make, and where in the image. It does what `platterfs mkfs` does.
#[derive(Clone, Debug)]
pub struct MkfsOptions {
    format: String,
    size: Option<u64>,
    label: String,
    cluster_size: Option<u64>,
    force: bool,
    opening: OpenOptions,
}

impl MkfsOptions {
    /// `format` is what `mkfs --type` takes, such as `fat32` or `ext4`.
    pub fn new(format: &str) -> Self {
        let mut opening = OpenOptions::new();
        opening.write(true);
        let (format, label) = (format.to_owned(), String::new());
        Self { format, size: None, label, cluster_size: None, force: false, opening }
    }

    /// In bytes. A new file needs it; otherwise the volume fills its image or partition.
    pub fn size(&mut self, bytes: u64) -> &mut Self {
        self.size = Some(bytes);
        self
    }

    /// The volume's name.
    pub fn label(&mut self, label: &str) -> &mut Self {
        self.label = label.to_owned();
        self
    }

    /// The size of a cluster or block. By default it suits the volume.
    pub fn cluster_size(&mut self, bytes: u64) -> &mut Self {
        self.cluster_size = Some(bytes);
        self
    }

    /// Whether to overwrite a volume, or other content that can be recognised.
    pub fn force(&mut self, force: bool) -> &mut Self {
        self.force = force;
        self
    }

    /// As [`OpenOptions::partition`]. The partition must exist.
    pub fn partition(&mut self, number: u32) -> &mut Self {
        self.opening.partition(number);
        self
    }

    /// As [`OpenOptions::offset`].
    pub fn offset(&mut self, bytes: u64) -> &mut Self {
        self.opening.offset(bytes);
        self
    }

    /// As [`OpenOptions::fixed_time`]. The serial number or UUID then depends only on these options.
    pub fn fixed_time(&mut self, time: SystemTime) -> &mut Self {
        self.opening.fixed_time(time);
        self
    }

    /// Makes the volume in a file, which need not exist, or on a block device, and opens it for
    /// writing.
    pub fn create(&self, image: impl AsRef<Path>) -> io::Result<Volume> {
        self.make(image.as_ref(), build)?;
        self.opening.open(image)
    }

    /// Makes the volume in memory, and opens it for writing.
    pub fn create_in_memory(&self, image: &MemoryImage) -> io::Result<Volume> {
        let device = image.lock()?;
        self.make(Path::new("the image"), |request, job| on_device(device.clone(), request, job))?;
        self.opening.open_device(device)
    }

    fn make<T>(
        &self,
        image: &Path,
        make: impl FnOnce(&Request<'_>, &Job<'_>) -> Result<T>,
    ) -> Result<T> {
        let (label, cluster_size) = (self.label.clone(), self.cluster_size);
        let request = Request {
            image,
            settings: &self.opening.settings,
            spec: &Spec { label, cluster_size, ..Spec::new(self.kind()?.formats) },
            size: self.size,
            from: None,
            force: self.force,
            clock: self.opening.clock,
        };
        let (stop, warn) = (AtomicBool::new(false), |notice: &str| log::warn!("{notice}"));
        make(&request, &Job::new(&Silent, &stop, &warn))
    }

    fn kind(&self) -> Result<&'static MkfsType> {
        formats::mkfs_type(&self.format).ok_or_else(|| {
            let known: Vec<_> = formats::mkfs_types().map(|kind| kind.name).collect();
            let (format, known) = (self.format.escape_debug(), known.join(", "));
            Error::Invalid(format!("`{format}` is not a format that can be made: use {known}"))
        })
    }
}
