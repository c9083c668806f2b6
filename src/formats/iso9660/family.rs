//! How the registry recognises and opens ISO 9660 discs.

use std::sync::Arc;

use super::session::Session;
use super::volume::Volume;
use crate::device::Device;
use crate::error::Result;
use crate::fs::{Family, FileSystem, Format, Match, OptionSpec, Options, Rank};

impl Format {
    pub const ISO9660: Self = Self("iso9660");
}

pub const NO_ROCK: OptionSpec = OptionSpec::switch("norock", "Ignore a disc's Rock Ridge names");
pub const NO_JOLIET: OptionSpec = OptionSpec::switch("nojoliet", "Ignore a disc's Joliet names");

pub struct IsoFamily;

impl Family for IsoFamily {
    fn name(&self) -> &'static str {
        "ISO 9660"
    }

    fn rank(&self) -> Rank {
        Rank::Low
    }

    fn signature(&self) -> &'static str {
        "iso9660"
    }

    fn repair_advice(&self) -> Option<&'static str> {
        Some("copy or download the image again")
    }

    fn allows_partition_table(&self) -> bool {
        true
    }

    fn options(&self) -> &'static [OptionSpec] {
        &[NO_ROCK, NO_JOLIET]
    }

    fn probe(&self, device: &dyn Device) -> Option<Match> {
        Session::at(device, 0).ok()?.map(|_| Match::Primary)
    }

    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
        Ok(Box::new(Volume::open(device, options)?))
    }

    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite] {
        super::setups::SUITES
    }
}
