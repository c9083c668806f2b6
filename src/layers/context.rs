//! What a layer may ask of the world around it while it opens.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::luks::Keyring;
use crate::device::{Device, FileDevice};
use crate::error::Result;

/// Starts to show the progress of reading so many bytes. The result is told of each advance.
pub type Meter = Arc<dyn Fn(u64) -> Box<dyn Fn(u64)> + Send + Sync>;

/// The directory, or the archive, in which a container finds the files that it names.
pub trait RelatedFiles: Send + Sync {
    /// Opens for reading the file that the one at `from` calls `name`, if that is allowed. Also
    /// returns its path.
    fn open(&self, from: &Path, name: &Path) -> Result<(PathBuf, Arc<dyn Device>)>;

    /// Whether the paths are the host's, as opposed to names in an archive.
    fn is_host(&self) -> bool {
        true
    }
}

/// What a device starts with, as far as a layer needs to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occupancy {
    Unknown,
    /// A volume, encrypted data or the like, of a format that we do not open.
    Foreign,
    /// A volume of which only a backup superblock or boot sector is left.
    BackupOnly,
    Volume,
    /// An optical disc, whose first sectors are free for a partition table.
    Disc,
}

/// The services of whoever opens the image. Layers do not know file systems, so they ask here.
pub trait Host {
    fn meter(&self) -> Meter {
        Arc::new(|_| Box::new(|_| ()))
    }

    fn occupancy(&self, _device: &Arc<dyn Device>) -> Occupancy {
        Occupancy::Unknown
    }

    /// The size of the volume that starts the device, if there is one that opens.
    fn volume_size(&self, _device: &Arc<dyn Device>) -> Option<u64> {
        None
    }

    /// The sector size that the user has stated.
    fn stated_sector_size(&self) -> Option<u64> {
        None
    }

    fn keyring(&self) -> Keyring {
        Keyring::default()
    }

    /// The way to supply a passphrase, in the caller's words.
    fn key_advice(&self) -> String {
        String::new()
    }

    /// The format that the user has named with `--as`.
    fn stated_format(&self) -> Option<&str> {
        None
    }
}

/// What a layer is told as it opens.
#[derive(Clone)]
pub struct Context<'a> {
    pub host: &'a dyn Host,
    /// Where the container finds other files, and its own path there. `None` if it may name none.
    pub origin: Option<(&'a dyn RelatedFiles, &'a Path)>,
    /// The layers beneath can be written, and the user wants to write.
    pub writable: bool,
    /// The layer lies directly in a file, and not in another layer.
    pub is_outermost: bool,
    /// The layer's own file, if other processes may write it meanwhile.
    pub shared: Option<Arc<FileDevice>>,
    /// The sector size that a block device or an outer layer reports.
    pub sector_size: Option<u64>,
    pub(super) backing: super::container::BackingChain,
}

impl<'a> Context<'a> {
    pub fn new(host: &'a dyn Host) -> Self {
        Self {
            host,
            origin: None,
            writable: false,
            is_outermost: true,
            shared: None,
            sector_size: None,
            backing: Default::default(),
        }
    }

    pub fn meter(&self) -> Meter {
        self.host.meter()
    }
}
