//! How the registry opens CP/M disks. It cannot recognise one.

use std::sync::Arc;

use super::diskdef;
use super::volume::Volume;
use crate::device::Device;
use crate::error::Result;
use crate::fs::{Family, FileSystem, Format, Match, Options, Rank};

impl Format {
    pub const CPM: Self = Self("cpm");
}

pub struct CpmFamily;

impl Family for CpmFamily {
    fn name(&self) -> &'static str {
        "CP/M"
    }

    fn rank(&self) -> Rank {
        Rank::ReadOnly
    }

    fn probe(&self, _device: &dyn Device) -> Option<Match> {
        None
    }

    fn is_named_by(&self, options: &Options) -> bool {
        options.fallbacks.diskdef.is_some()
    }

    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
        let geometry = diskdef::find(options.fallbacks.diskdef.as_deref().unwrap_or_default())?;
        Ok(Box::new(Volume::open(device, geometry, options)?))
    }

    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite] {
        super::setups::SUITES
    }
}
