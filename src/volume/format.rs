//! The formats behind one set of entry points, on any device.

use std::sync::Arc;

use crate::device::Device;
use crate::error::{Error, Result};
use crate::vfs::{FileSystem, Match, Options, Progress, Recipe, Report};
use crate::{ext, fat};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Fat,
    Ext,
}

/// The format that the device starts with. In a tie ext wins: making it may leave an old boot
/// sector in place, whereas making FAT overwrites the superblock.
pub fn probe(device: &dyn Device) -> Option<(Family, Match)> {
    let fat = fat::probe(device).map(|found| (Family::Fat, found));
    let ext = ext::probe(device).map(|found| (Family::Ext, found));
    fat.into_iter().chain(ext).max_by_key(|(_, found)| *found)
}

fn family(device: &dyn Device) -> Result<Family> {
    let found = probe(device).map(|(family, _)| family);
    found.ok_or_else(|| Error::Unsupported("this is not a FAT or ext volume".into()))
}

/// Writes nothing, except to replay a journal when `options.writable`.
pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
    match family(&*device)? {
        Family::Fat => fat::open(device, options),
        Family::Ext => ext::open(device, options),
    }
}

/// Checks the volume, and repairs it if `options.writable`.
pub fn check(
    device: Arc<dyn Device>,
    options: &Options,
    progress: &dyn Progress,
) -> Result<Report> {
    match family(&*device)? {
        Family::Fat => fat::check(device, options, progress),
        Family::Ext => ext::check(device, options, progress),
    }
}

/// Fails as [`mkfs`] would on a device of `size` bytes.
pub fn validate(recipe: &Recipe, size: u64) -> Result<()> {
    if recipe.format.is_fat() { fat::validate(recipe, size) } else { ext::validate(recipe, size) }
}

/// Makes a volume that fills the device.
pub fn mkfs(device: Arc<dyn Device>, recipe: &Recipe) -> Result<()> {
    if recipe.format.is_fat() { fat::mkfs(device, recipe) } else { ext::mkfs(device, recipe) }
}

/// A size in bytes at which the recipe's content fits.
pub fn size_for(recipe: &Recipe) -> Result<u64> {
    if recipe.format.is_fat() { fat::size_for(recipe) } else { ext::size_for(recipe) }
}
