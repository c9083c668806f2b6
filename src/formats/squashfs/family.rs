//! How the registry detects and opens SquashFS images.

use std::sync::Arc;

use zerocopy::transmute;

use super::disk::Superblock;
use super::volume::Volume;
use crate::device::Device;
use crate::error::Result;
use crate::fs::{Family, FileSystem, Format, Match, Options};

impl Format {
    pub const SQUASHFS: Self = Self("squashfs");
}

pub struct SquashfsFamily;

impl Family for SquashfsFamily {
    fn name(&self) -> &'static str {
        "SquashFS"
    }

    fn signature(&self) -> &'static str {
        "squashfs"
    }

    fn repair_advice(&self) -> Option<&'static str> {
        Some("copy or download the image again")
    }

    fn ignored_options(&self) -> &'static [&'static str] {
        &["threads="]
    }

    fn probe(&self, device: &dyn Device) -> Option<Match> {
        let mut bytes = [0u8; size_of::<Superblock>()];
        device.read_at(0, &mut bytes).ok()?;
        let superblock: Superblock = transmute!(bytes);
        superblock.is_version_4().then_some(Match::Primary)
    }

    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
        Ok(Box::new(Volume::open(device, options)?))
    }

    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite] {
        super::setups::SUITES
    }
}
