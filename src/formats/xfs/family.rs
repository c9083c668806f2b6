//! How the registry detects and opens XFS volumes.

use std::sync::Arc;

use super::disk::superblock::Superblock;
use super::volume::Volume;
use crate::device::{Device, SECTOR};
use crate::error::Result;
use crate::fs::{Family, FileSystem, Format, Match, Options};

impl Format {
    pub const XFS: Self = Self("xfs");
}

pub struct XfsFamily;

impl Family for XfsFamily {
    fn name(&self) -> &'static str {
        "XFS"
    }

    fn signature(&self) -> &'static str {
        "xfs"
    }

    fn repair_advice(&self) -> Option<&'static str> {
        Some("mount it with Linux once, or run `xfs_repair` on its file in `platterfs mount --raw`")
    }

    #[rustfmt::skip]
    fn ignored_options(&self) -> &'static [&'static str] {
        &[
            "allocsize=", "attr2", "filestreams", "gqnoenforce", "gquota", "grpquota", "ikeep",
            "inode32", "inode64", "largeio", "logbsize=", "logbufs=", "noalign", "noattr2",
            "noikeep", "nolargeio", "noquota", "nouuid", "pqnoenforce", "pquota", "prjquota",
            "qnoenforce", "quota", "sunit=", "swalloc", "swidth=", "uqnoenforce", "uquota",
            "usrquota", "wsync",
        ]
    }

    fn probe(&self, device: &dyn Device) -> Option<Match> {
        let mut sector = [0; SECTOR];
        device.read_at(0, &mut sector).ok()?;
        Superblock::detect(&sector).map(|_| Match::Primary)
    }

    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
        Ok(Box::new(Volume::open(device, options)?))
    }

    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite] {
        super::setups::SUITES
    }
}
