//! The entry points of a format. This one is not written yet.

use std::sync::Arc;

use crate::device::Device;
use crate::error::{Error, Result};
use crate::vfs::{FileSystem, Options, Progress, Recipe, Report};

/// How sure we are that the device starts with a volume of this format.
pub fn probe(_device: &dyn Device) -> Option<crate::vfs::Match> {
    None
}

/// Writes nothing, except to replay a journal when `options.writable`.
pub fn open(_device: Arc<dyn Device>, _options: &Options) -> Result<Box<dyn FileSystem>> {
    Err(unwritten())
}

/// Checks the volume, and repairs it if `options.writable`.
pub fn check(
    _device: Arc<dyn Device>,
    _options: &Options,
    _progress: &dyn Progress,
) -> Result<Report> {
    Err(unwritten())
}

/// Fails as `mkfs` would on a device of `size` bytes, without needing one.
pub fn validate(_recipe: &Recipe, _size: u64) -> Result<()> {
    Err(unwritten())
}

/// Makes a volume that fills the device, whatever it held before.
pub fn mkfs(_device: Arc<dyn Device>, _recipe: &Recipe) -> Result<()> {
    Err(unwritten())
}

/// A size in bytes at which the recipe's content fits with some room to spare.
pub fn size_for(_recipe: &Recipe) -> Result<u64> {
    Err(unwritten())
}

fn unwritten() -> Error {
    Error::Unsupported("this format is not written yet".into())
}
