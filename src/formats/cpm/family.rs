//! How the registry opens CP/M disks. It cannot recognise one.

use std::sync::Arc;

use super::diskdef;
use super::volume::Volume;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::fs::{Family, FileSystem, Format, Match, OptionSpec, Options, Rank};

impl Format {
    pub const CPM: Self = Self("cpm");
}

const DISKDEF: OptionSpec =
    OptionSpec::value("diskdef", "NAME", "The geometry of a CP/M disk, named as in cpmtools")
        .also_flag()
        .selecting_format();

pub struct CpmFamily;

impl Family for CpmFamily {
    fn name(&self) -> &'static str {
        "CP/M"
    }

    fn rank(&self) -> Rank {
        Rank::Low
    }

    fn signature(&self) -> &'static str {
        "cpm"
    }

    fn repair_advice(&self) -> Option<&'static str> {
        Some("copy or download the image again")
    }

    fn probe(&self, _device: &dyn Device) -> Option<Match> {
        None
    }

    fn options(&self) -> &'static [OptionSpec] {
        &[DISKDEF]
    }

    fn host_files(&self, options: &crate::fs::FormatOptions) -> Vec<std::path::PathBuf> {
        options.get(&DISKDEF).into_iter().flat_map(diskdef::files).map(Into::into).collect()
    }

    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
        let name = options.format_options.get(&DISKDEF).ok_or_else(|| {
            Error::Invalid("a CP/M disk does not record its geometry: give --diskdef NAME".into())
        })?;
        let geometry = diskdef::find(name)?;
        Ok(Box::new(Volume::open(device, geometry, options)?))
    }

    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite] {
        super::setups::SUITES
    }
}
