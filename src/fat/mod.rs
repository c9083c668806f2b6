//! FAT12, FAT16 and FAT32.
//!
//! From the bottom: `boot`, `table`, `chain`, `entry` and `folder` read the structures on disk;
//! `volume` holds an open one; `lookup`, `dir`, `rename`, `file` and `relocate` are its calls.

mod boot;
mod calls;
mod chain;
mod check;
mod codepage;
mod dir;
mod entry;
mod file;
mod folder;
mod ids;
mod index;
mod lookup;
mod memo;
mod mkfs;
mod name;
mod pending;
mod pool;
mod relocate;
mod rename;
mod table;
#[cfg(test)]
mod tests;
mod time;
mod volume;

use std::sync::Arc;

pub use check::check;
pub use mkfs::size_for;

use crate::device::Device;
use crate::error::{Error, Result};
use crate::vfs::{FileSystem, Match, Options, Recipe};

/// How sure we are that the device starts with a volume of this format.
pub fn probe(device: &dyn Device) -> Option<Match> {
    boot::Boot::read(device).ok().map(|boot| boot.source)
}

/// Writes nothing.
pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
    Ok(Box::new(volume::Volume::open(device, options)?))
}

/// Fails as `mkfs` would on a device of `size` bytes, without needing one.
pub fn validate(recipe: &Recipe, size: u64) -> Result<()> {
    mkfs::Plan::new(recipe, size).map(drop)
}

/// Makes a volume that fills the device, whatever it held before.
pub fn mkfs(device: Arc<dyn Device>, recipe: &Recipe) -> Result<()> {
    let plan = mkfs::Plan::new(recipe, device.size())?;
    plan.write(&*device, recipe).map_err(|error| Error::io("cannot write the new volume", error))
}
