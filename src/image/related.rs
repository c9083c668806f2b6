//! What the layers are given: the files that an image names, and answers about volumes.
//!
//! The names of backing files and extents come from the image, so by default they reach only
//! regular files in its own directory.

use std::fs;
use std::os::unix::fs::FileTypeExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::host_file::{EVERYTHING, in_use};
use super::identify::identify;
use super::{Access, Content, Remedy, Settings};
use crate::device::{Device, FileDevice};
use crate::error::{Error, Result};
use crate::fs::Options;
use crate::host::{grants, lock, lock_holder};
use crate::layers::luks::Keyring;
use crate::layers::{Host, Meter, Occupancy, RelatedFiles};
use crate::text::printable_path;

/// The directory of the host that holds an image.
pub(super) struct HostDirectory {
    pub image: PathBuf,
    pub access: Access,
    pub settings: Settings,
}

/// The directory of a file as it was named, and the directory that a symlink to it leads to.
fn folders(file: &Path) -> Vec<PathBuf> {
    let named = std::path::absolute(file).ok().and_then(|file| file.parent()?.canonicalize().ok());
    let real = file.canonicalize().ok().and_then(|file| Some(file.parent()?.to_owned()));
    named.into_iter().chain(real).collect()
}

impl HostDirectory {
    fn find(&self, from: &Path, name: &Path) -> Result<PathBuf> {
        let candidates: Vec<PathBuf> =
            folders(from).iter().map(|folder| folder.join(name)).collect();
        let is_inside =
            |path: &Path| folders(&self.image).iter().any(|folder| path.starts_with(folder));
        let found = candidates.iter().find_map(|path| Some((path, path.canonicalize().ok()?)));
        let is_allowed = match &found {
            Some((_, real)) => is_inside(real) && real.is_file(),
            None => {
                !name.components().any(|part| part == Component::ParentDir)
                    && candidates.iter().any(|path| is_inside(path))
            }
        };
        if !is_allowed && !self.settings.allow_backing {
            return Err(Error::Invalid(format!(
                "it is not a regular file in the image's own folder: if you trust the image, {}",
                self.settings.advice(Remedy::AllowBacking)
            )));
        }
        let missing = || Error::Invalid("it does not exist: put it there".into());
        found.map(|(path, _)| path.clone()).ok_or_else(missing)
    }

    fn open_locked(&self, path: &Path) -> Result<Arc<dyn Device>> {
        let failed = |error| Error::io("cannot open it", error);
        let metadata = fs::metadata(path).map_err(failed)?;
        if !metadata.is_file() && !metadata.file_type().is_block_device() {
            return Err(Error::Invalid("it is neither a file nor a block device".into()));
        }
        let file = grants::open(path, false, false).and_then(FileDevice::new).map_err(failed)?;
        let is_free = || !matches!(lock::take(&file, &EVERYTHING, false), Ok(Some(_)));
        if self.access.retry_until_timeout(|| is_free().then_some(())).is_none()
            && self.access != Access::Peek
        {
            return Err(Error::Invalid(in_use(lock_holder::locker(&metadata, &EVERYTHING))));
        }
        Ok(Arc::new(file))
    }
}

impl RelatedFiles for HostDirectory {
    fn open(&self, from: &Path, name: &Path) -> Result<(PathBuf, Arc<dyn Device>)> {
        let found = self.find(from, name);
        let opened = found.and_then(|path| self.open_locked(&path).map(|file| (path, file)));
        let name = printable_path(name);
        opened.map_err(|error| error.about(format_args!("the image needs the file {name}")))
    }
}

/// Answers a layer's questions while it opens.
pub(super) struct LayerHost<'a> {
    settings: &'a Settings,
    head_only: bool,
}

impl<'a> LayerHost<'a> {
    pub fn new(settings: &'a Settings, head_only: bool) -> Self {
        Self { settings, head_only }
    }
}

impl Host for LayerHost<'_> {
    fn meter(&self) -> Meter {
        let new_progress = self.settings.progress;
        Arc::new(move |total| {
            let progress = new_progress();
            progress.begin("reading through", total);
            Box::new(move |done| progress.advance(done))
        })
    }

    fn occupancy(&self, device: &Arc<dyn Device>) -> Occupancy {
        identify(&**device, self.settings, self.head_only).occupancy()
    }

    fn volume_size(&self, device: &Arc<dyn Device>) -> Option<u64> {
        match identify(&**device, self.settings, true).content {
            Content::Volume(family, _) => {
                let fs = family.open(device.clone(), &self.settings.apply(&Options::default()));
                Some(fs.ok()?.describe().ok()?.size)
            }
            Content::Foreign(found) => found.size,
            _ => None,
        }
    }

    fn stated_sector_size(&self) -> Option<u64> {
        self.settings.sector_size
    }

    fn keyring(&self) -> Keyring {
        self.settings.keyring.clone()
    }

    fn key_advice(&self) -> String {
        self.settings.advice(Remedy::GiveKey)
    }

    fn stated_format(&self) -> Option<&str> {
        self.settings.format.as_deref()
    }
}
