//! How to make a volume.

use std::io;
use std::path::{Path, PathBuf};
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
    owner: Option<(u32, u32)>,
    uuid: Option<String>,
    inodes: Option<u64>,
    features: Option<String>,
    from: Option<PathBuf>,
    force: bool,
    opening: OpenOptions,
}

impl MkfsOptions {
    /// `format` is what `mkfs --type` takes, such as `fat32` or `ext4`.
    pub fn new(format: &str) -> Self {
        let mut opening = OpenOptions::new();
        opening.write(true);
        Self {
            format: format.to_owned(),
            size: None,
            label: String::new(),
            cluster_size: None,
            owner: None,
            uuid: None,
            inodes: None,
            features: None,
            from: None,
            force: false,
            opening,
        }
    }

    /// The size in bytes. A new file needs it, or a tree to fit. Otherwise the volume fills its image or partition.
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

    /// Fills the volume from a directory or a tar archive, as `mkfs --from` does.
    pub fn from(&mut self, tree: impl AsRef<Path>) -> &mut Self {
        // The command line takes `-` for standard input, and a library must not.
        let tree = tree.as_ref();
        self.from =
            Some(if tree == Path::new("-") { Path::new(".").join(tree) } else { tree.into() });
        self
    }

    /// The owner of the root directory and of all that is copied.
    pub fn owner(&mut self, uid: u32, gid: u32) -> &mut Self {
        self.owner = Some((uid, gid));
        self
    }

    /// The UUID or serial number, as `blkid` prints it. By default the volume gets a new one.
    pub fn uuid(&mut self, uuid: &str) -> &mut Self {
        self.uuid = Some(uuid.to_owned());
        self
    }

    /// The least number of files and directories that the volume must be able to hold.
    pub fn inodes(&mut self, count: u64) -> &mut Self {
        self.inodes = Some(count);
        self
    }

    /// Features to turn on, or with `^` off, such as `^metadata_csum,^64bit`.
    pub fn features(&mut self, list: &str) -> &mut Self {
        self.features = Some(list.to_owned());
        self
    }

    /// As [`OpenOptions::volume`]. The partition or logical volume must exist.
    pub fn volume(&mut self, name: &str) -> &mut Self {
        self.opening.volume(name);
        self
    }

    /// As [`OpenOptions::sector_size`].
    pub fn sector_size(&mut self, bytes: u64) -> &mut Self {
        self.opening.sector_size(bytes);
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
        // The name that chose the region may be the label of the volume that is overwritten.
        let mut opening = self.opening.clone();
        opening.resolve_name(image.as_ref())?;
        self.make(image.as_ref(), build)?;
        opening.open(image)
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
    ) -> io::Result<T> {
        let spec = Spec {
            formats: self.kind()?.formats,
            label: self.label.clone(),
            cluster_size: self.cluster_size,
            owner: self.owner,
            uuid: self.uuid.clone(),
            inodes: self.inodes,
            features: self.features.clone(),
        };
        let request = Request {
            image,
            settings: &self.opening.settings()?,
            spec: &spec,
            size: self.size,
            from: self.from.as_deref(),
            force: self.force,
            clock: self.opening.clock,
        };
        let stop = AtomicBool::new(false);
        let warn = |notice: &str| log::warn!("{notice}");
        Ok(make(&request, &Job::new(&Silent, &stop, &warn))?)
    }

    fn kind(&self) -> Result<&'static MkfsType> {
        formats::mkfs_type(&self.format).ok_or_else(|| {
            let known: Vec<_> = formats::mkfs_types().map(|kind| kind.name).collect();
            let (format, known) = (self.format.escape_debug(), known.join(", "));
            Error::Invalid(format!("`{format}` is not a format that can be made: use {known}"))
        })
    }
}
