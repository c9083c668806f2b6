//! Growing and shrinking a volume that is not open.

use std::sync::Arc;

use super::{Options, Progress};
use crate::device::Device;
use crate::error::Result;

/// The caller checks the volume first, and sees to the file and the partition around it. All sizes
/// are in bytes.
pub trait Resizer: Sync {
    /// Only reads.
    fn limits(&self, device: Arc<dyn Device>, options: &Options) -> Result<SizeLimits>;

    /// How the volume would come to fill `size`, which is within the limits. Only reads, and the
    /// device may not be that large yet.
    fn plan(&self, device: Arc<dyn Device>, options: &Options, size: u64) -> Result<ResizePlan>;

    /// Carries that plan out, and returns when it is on disk. The device holds both the old size
    /// and the new one, and what lies past the old end may be anything.
    ///
    /// `proceed` fails if the work is to end: ask it wherever stopping leaves a clean volume.
    fn resize(
        &self,
        device: Arc<dyn Device>,
        options: &Options,
        size: u64,
        progress: &dyn Progress,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<()>;

    /// As [`Resizer::resize`], for a plan that needs a copy. `original` must not be written.
    fn resize_into(
        &self,
        _original: Arc<dyn Device>,
        copy: Arc<dyn Device>,
        options: &Options,
        size: u64,
        progress: &dyn Progress,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        self.resize(copy, options, size, progress, proceed)
    }

    /// Whether [`Resizer::resize_into`] expects the old volume in the copy.
    fn copy_needs_content(&self) -> bool {
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SizeLimits {
    pub current: u64,
    /// The least that holds the present content. Never more than `current`.
    pub least: u64,
    /// The most that the format allows this volume. Never less than `current`.
    pub most: u64,
}

#[derive(Clone, Debug)]
pub struct ResizePlan {
    /// The new size of the volume, which may be a little less than was asked for.
    pub size: u64,
    /// The steps of the resize, one line each, for the user.
    pub steps: Vec<String>,
    /// A warning about anything that the user must do afterwards.
    pub warning: Option<String>,
    /// Why a power cut could lose files, if it could. The caller then hands over a copy of the
    /// image and swaps that in afterwards, or refuses.
    pub needs_copy: Option<String>,
}
