//! How the registry detects and opens UDF volumes.

use std::sync::Arc;

use super::descriptors::find_anchor;
use super::volume::Volume;
use crate::device::Device;
use crate::error::Result;
use crate::fs::{Family, FileSystem, Format, Match, Options};

impl Format {
    pub const UDF: Self = Self("udf");
}

pub struct UdfFamily;

impl Family for UdfFamily {
    fn name(&self) -> &'static str {
        "UDF"
    }

    fn signature(&self) -> &'static str {
        "udf"
    }

    fn repair_advice(&self) -> Option<&'static str> {
        Some("copy or download the image again, or run Windows's `chkdsk` on it")
    }

    fn allows_partition_table(&self) -> bool {
        true
    }

    fn ignored_options(&self) -> &'static [&'static str] {
        &["adinicb", "longad", "noadinicb", "nostrict", "shortad", "unhide"]
    }

    fn probe(&self, device: &dyn Device) -> Option<Match> {
        find_anchor(device).ok()?.map(|_| Match::Primary)
    }

    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
        Ok(Box::new(Volume::open(device, options)?))
    }

    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite] {
        super::setups::SUITES
    }
}
