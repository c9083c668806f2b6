//! How the registry detects and opens EROFS images.

use std::sync::Arc;

use super::disk::{MAGIC, SUPERBLOCK_AT};
use super::volume::Volume;
use crate::device::Device;
use crate::error::Result;
use crate::fs::{Family, FileSystem, Format, Match, Options};

impl Format {
    pub const EROFS: Self = Self("erofs");
}

pub struct ErofsFamily;

impl Family for ErofsFamily {
    fn name(&self) -> &'static str {
        "EROFS"
    }

    fn signature(&self) -> &'static str {
        "erofs"
    }

    fn repair_advice(&self) -> Option<&'static str> {
        Some("copy or download the image again")
    }

    fn ignored_options(&self) -> &'static [&'static str] {
        &["cache_strategy="]
    }

    fn probe(&self, device: &dyn Device) -> Option<Match> {
        let mut magic = [0; 4];
        device.read_at(SUPERBLOCK_AT, &mut magic).ok()?;
        (magic == MAGIC.to_le_bytes()).then_some(Match::Primary)
    }

    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
        Ok(Box::new(Volume::open(device, options)?))
    }

    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite] {
        super::setups::SUITES
    }
}
