//! Checking and repairing.

use std::sync::Arc;

use crate::device::Device;
use crate::error::{Error, Result};
use crate::vfs::{Options, Progress, Report};

pub fn check(
    _device: Arc<dyn Device>,
    _options: &Options,
    _progress: &dyn Progress,
) -> Result<Report> {
    Err(Error::Unsupported("the ext check is not written yet".into()))
}
