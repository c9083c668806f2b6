//! How the registry recognises and opens NTFS volumes.

use std::sync::Arc;

use super::disk::boot::Geometry;
use super::volume::Volume;
use crate::device::Device;
use crate::error::Result;
use crate::fs::{Family, FileSystem, Format, Match, Options};

impl Format {
    pub const NTFS: Self = Self("ntfs");
}

pub struct NtfsFamily;

impl Family for NtfsFamily {
    fn name(&self) -> &'static str {
        "NTFS"
    }

    fn signature(&self) -> &'static str {
        "ntfs"
    }

    fn repair_advice(&self) -> Option<&'static str> {
        Some("run `chkdsk /f` on Windows")
    }

    fn ignored_options(&self) -> &'static [&'static str] {
        &["windows_names", "big_writes", "compression", "nocompression", "prealloc", "locale="]
    }

    fn probe(&self, device: &dyn Device) -> Option<Match> {
        Geometry::find(device).map(|(_, found)| found)
    }

    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
        Ok(Box::new(Volume::open(device, options)?))
    }

    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite] {
        super::setups::SUITES
    }
}
