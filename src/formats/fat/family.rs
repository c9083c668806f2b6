//! How the registry recognises, opens, checks and makes FAT volumes.

use std::sync::Arc;

use super::disk::boot::Boot;
use super::volume::Volume;
use super::{check, mkfs, resize};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::fs::{
    Erase, Family, FileSystem, Format, Maker, Match, MkfsType, Options, Progress, Rank, Recipe,
    Relabel, Report, Resizer, Stores, Trimmer,
};

impl Format {
    pub const FAT12: Self = Self("fat12");
    pub const FAT16: Self = Self("fat16");
    pub const FAT32: Self = Self("fat32");
}

static TYPES: &[MkfsType] = &[
    MkfsType::only(&Format::FAT12),
    MkfsType::only(&Format::FAT16),
    MkfsType::only(&Format::FAT32),
    MkfsType {
        name: "vfat",
        aliases: &["fat"],
        formats: &[Format::FAT32, Format::FAT16, Format::FAT12],
    },
];

pub struct FatFamily;

impl Family for FatFamily {
    fn name(&self) -> &'static str {
        "FAT"
    }

    fn rank(&self) -> Rank {
        Rank::Preferred
    }

    fn signature(&self) -> &'static str {
        "vfat"
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn has_check(&self) -> bool {
        true
    }

    fn probe(&self, device: &dyn Device) -> Option<Match> {
        Boot::read(device).ok().map(|boot| boot.source)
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

    fn trimmer(&self) -> Option<&dyn Trimmer> {
        Some(self)
    }

    fn resizer(&self) -> Option<&dyn Resizer> {
        Some(&resize::FatResizer)
    }

    fn maker(&self) -> Option<&dyn Maker> {
        Some(self)
    }

    #[cfg(any(test, fuzzing))]
    fn test_suites(&self) -> &'static [crate::simulation::Suite] {
        super::setups::SUITES
    }
}

impl Maker for FatFamily {
    fn types(&self) -> &'static [MkfsType] {
        TYPES
    }

    fn stores(&self) -> Stores {
        Stores::empty()
    }

    fn partition_type(&self, format: Format) -> u8 {
        match format {
            Format::FAT12 => 0x01,
            Format::FAT16 => 0x0e,
            _ => 0x0c,
        }
    }

    fn relabel(
        &self,
        device: Arc<dyn Device>,
        options: &Options,
        change: Relabel<'_>,
    ) -> Result<Option<&'static str>> {
        mkfs::relabel(Volume::open(device, options)?, change).map(|()| None)
    }

    fn size_for(&self, recipe: &Recipe) -> Result<u64> {
        mkfs::size_for(recipe)
    }

    fn validate(&self, recipe: &Recipe, size: u64) -> Result<()> {
        mkfs::Plan::new(recipe, size).map(drop)
    }

    fn mkfs(&self, device: Arc<dyn Device>, recipe: &Recipe) -> Result<()> {
        let plan = mkfs::Plan::new(recipe, device.size())?;
        plan.write(&*device, recipe)
            .map_err(|error| Error::io("cannot write the new volume", error))
    }
}

impl Trimmer for FatFamily {
    fn trim(&self, device: Arc<dyn Device>, options: &Options, erase: Erase<'_>) -> Result<()> {
        let volume = Volume::open(device, options)?;
        volume.erase_unused(volume.geometry.size, erase)
    }
}
