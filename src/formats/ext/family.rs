//! How the registry recognises, opens, checks and makes ext volumes.

use std::sync::Arc;

use super::{check, mkfs, open, trim};
use crate::device::Device;
use crate::error::Result;
use crate::fs::{
    Erase, Family, FileSystem, Format, Maker, Match, MkfsType, Options, Progress, Rank, Recipe,
    Relabel, Report, Resizer, Stores, Trimmer,
};

impl Format {
    pub const EXT2: Self = Self("ext2");
    pub const EXT3: Self = Self("ext3");
    pub const EXT4: Self = Self("ext4");
}

static TYPES: &[MkfsType] =
    &[MkfsType::only(&Format::EXT2), MkfsType::only(&Format::EXT3), MkfsType::only(&Format::EXT4)];

pub struct ExtFamily;

impl Family for ExtFamily {
    fn name(&self) -> &'static str {
        "ext"
    }

    fn rank(&self) -> Rank {
        Rank::Preferred
    }

    fn signature(&self) -> &'static str {
        "ext"
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn has_check(&self) -> bool {
        true
    }

    fn probe(&self, device: &dyn Device) -> Option<Match> {
        open::probe(device)
    }

    fn has_distant_backup(&self, device: &dyn Device) -> bool {
        open::has_backup(device)
    }

    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
        Ok(Box::new(open::open(device, options)?))
    }

    fn check(
        &self,
        device: Arc<dyn Device>,
        options: &Options,
        progress: &dyn Progress,
    ) -> Result<Report> {
        check::check(device, options, progress)
    }

    fn resizer(&self) -> Option<&dyn Resizer> {
        Some(self)
    }

    fn trimmer(&self) -> Option<&dyn Trimmer> {
        Some(self)
    }

    fn maker(&self) -> Option<&dyn Maker> {
        Some(self)
    }

    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite] {
        super::setups::SUITES
    }
}

impl Maker for ExtFamily {
    fn types(&self) -> &'static [MkfsType] {
        TYPES
    }

    fn stores(&self) -> Stores {
        Stores::all()
    }

    fn relabel(
        &self,
        device: Arc<dyn Device>,
        options: &Options,
        change: Relabel<'_>,
    ) -> Result<Option<&'static str>> {
        mkfs::relabel(device, options, change)
    }

    fn size_for(&self, recipe: &Recipe) -> Result<u64> {
        mkfs::size_for(recipe)
    }

    fn validate(&self, recipe: &Recipe, size: u64) -> Result<()> {
        mkfs::validate(recipe, size)
    }

    fn mkfs(&self, device: Arc<dyn Device>, recipe: &Recipe) -> Result<()> {
        mkfs::mkfs(device, recipe)
    }
}

impl Trimmer for ExtFamily {
    fn trim(&self, device: Arc<dyn Device>, options: &Options, erase: Erase<'_>) -> Result<()> {
        trim::trim(device, options, erase)
    }
}
