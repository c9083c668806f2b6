//! How the registry recognises, opens, checks and makes exFAT volumes.

use std::sync::Arc;

use super::disk::boot::Boot;
use super::volume::{STORES, Volume};
use super::{check, mkfs, relabel, resize};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::fs::{
    Erase, Family, FileSystem, Format, Maker, Match, MkfsType, Options, Progress, Rank, Recipe,
    Relabel, Report, Resizer, Stores, Trimmer,
};

impl Format {
    pub const EXFAT: Self = Self("exfat");
}

static TYPES: &[MkfsType] = &[MkfsType::only(&Format::EXFAT)];

pub struct ExfatFamily;

impl Family for ExfatFamily {
    fn name(&self) -> &'static str {
        "exFAT"
    }

    fn signature(&self) -> &'static str {
        "exfat"
    }

    fn rank(&self) -> Rank {
        Rank::Ordinary
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn has_check(&self) -> bool {
        true
    }

    fn probe(&self, device: &dyn Device) -> Option<Match> {
        Boot::probe(device)
    }

    fn open(&self, device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
        Ok(Box::new(Volume::open(device, options)?))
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
        Some(&resize::ExfatResizer)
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

impl Maker for ExfatFamily {
    fn types(&self) -> &'static [MkfsType] {
        TYPES
    }

    fn stores(&self) -> Stores {
        STORES
    }

    fn partition_type(&self, _format: Format) -> u8 {
        0x07
    }

    fn relabel(
        &self,
        device: Arc<dyn Device>,
        options: &Options,
        change: Relabel<'_>,
    ) -> Result<Option<&'static str>> {
        relabel::relabel(Volume::open(device, options)?, change).map(|()| None)
    }

    fn size_for(&self, recipe: &Recipe) -> Result<u64> {
        mkfs::size_for(recipe)
    }

    fn validate(&self, recipe: &Recipe, size: u64) -> Result<()> {
        mkfs::Plan::new(recipe, size).map(drop)
    }

    fn mkfs(&self, device: Arc<dyn Device>, recipe: &Recipe) -> Result<()> {
        let written = mkfs::Plan::new(recipe, device.size())?.write(&*device, recipe);
        written.map_err(|error| Error::io("cannot write the new volume", error))
    }
}

impl Trimmer for ExfatFamily {
    fn trim(&self, device: Arc<dyn Device>, options: &Options, erase: Erase<'_>) -> Result<()> {
        Volume::open(device, options)?.trim(erase)
    }
}
