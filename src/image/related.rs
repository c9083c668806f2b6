//! Opens the files that an image names: backing files and extents.
//!
//! The names come from the image, so by default they reach only regular files in its own folder.

use std::fs::{self, File};
use std::os::unix::fs::FileTypeExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::host::{Access, EVERYTHING, in_use, patiently};
use super::{Contents, Disk, Place, Remedy, Settings};
use crate::device::{Device, FileDevice, SECTOR, Window};
use crate::error::{Error, Result};
use crate::fs::{Match, Rank};
use crate::host::{lock, lock_holder};
use crate::layers::container::{self, Host, Meter};
use crate::text::printable_path;

pub struct Surroundings<'a> {
    pub image: &'a Path,
    pub access: Access,
    pub settings: &'a Settings,
}

/// The folder of a file as it was named, and that of the file which a symlink leads to.
fn folders(file: &Path) -> Vec<PathBuf> {
    let named = std::path::absolute(file).ok().and_then(|file| file.parent()?.canonicalize().ok());
    let real = file.canonicalize().ok().and_then(|file| Some(file.parent()?.to_owned()));
    named.into_iter().chain(real).collect()
}

impl Surroundings<'_> {
    fn find(&self, from: &Path, name: &Path) -> Result<PathBuf> {
        let candidates: Vec<PathBuf> =
            folders(from).iter().map(|folder| folder.join(name)).collect();
        let is_inside =
            |path: &Path| folders(self.image).iter().any(|folder| path.starts_with(folder));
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
                "it is no plain file in the image's own folder: if you trust the image, {}",
                (self.settings.advise)(Remedy::AllowBacking)
            )));
        }
        let missing = || Error::Invalid("it does not exist: put it there".into());
        found.map(|(path, _)| path.clone()).ok_or_else(missing)
    }

    fn open(&self, path: &Path) -> Result<Arc<dyn Device>> {
        let failed = |error| Error::io("cannot open it", error);
        let metadata = fs::metadata(path).map_err(failed)?;
        if !metadata.is_file() && !metadata.file_type().is_block_device() {
            return Err(Error::Invalid("it is neither a file nor a block device".into()));
        }
        let file = File::open(path).and_then(FileDevice::new).map_err(failed)?;
        let is_free = || !matches!(lock::take(&file, &EVERYTHING, false), Ok(Some(_)));
        if patiently(self.access, || is_free().then_some(())).is_none()
            && self.access != Access::Peek
        {
            return Err(Error::Invalid(in_use(lock_holder::locker(&metadata, &EVERYTHING))));
        }
        Ok(Arc::new(file))
    }
}

impl Host for Surroundings<'_> {
    fn open_related(&self, from: &Path, name: &Path) -> Result<(PathBuf, Arc<dyn Device>)> {
        let opened =
            self.find(from, name).and_then(|path| self.open(&path).map(|file| (path, file)));
        let name = printable_path(name);
        opened.map_err(|error| error.about(format_args!("the image needs the file {name}")))
    }

    fn meter(&self) -> Meter {
        let new_progress = self.settings.progress;
        Arc::new(move |total| {
            let progress = new_progress();
            progress.begin("reading through", total);
            Box::new(move |done| progress.advance(done))
        })
    }

    /// Partitioning tools keep a disk's first bytes, so a card to which a download was once copied
    /// still starts with its magic number. A backup GPT or a disc's descriptor proves nothing, as a
    /// container may store one at its usual place.
    fn is_plain_disk(&self, device: &Arc<dyn Device>) -> bool {
        if container::probe(&Window::new(device.clone(), 0, SECTOR as u64)).is_none() {
            return false;
        }
        let disk = Disk::survey(device.clone(), self.settings, None);
        let is_proof = |place: &Place| {
            place.contents == Contents::Volume(Match::Primary)
                && place.rank != Rank::LastChoice
                && disk.describe(place).is_ok()
        };
        disk.table.as_ref().is_none_or(|table| !table.from_backup)
            && disk.volumes().into_iter().any(is_proof)
    }
}
