//! The registry of formats. Nothing outside this folder names one.

mod btrfs;
mod census;
mod cpm;
mod erofs;
mod exfat;
mod ext;
mod fat;
mod fat_shared;
mod iso9660;
mod memo;
mod ntfs;
mod packed;
mod squashfs;
mod udf;
mod xfs;

use std::sync::Arc;

#[cfg(any(test, fuzzing))]
pub use census::{Census, Fault};

use crate::device::Device;
use crate::error::{Error, Result};
use crate::fs::{Family, FileSystem, Format, Maker, Match, MkfsType, OptionSpec, Options, Recipe};

/// In a tie the later one wins. Making ext may leave an old boot sector in place, whereas making
/// FAT overwrites the superblock.
pub static FAMILIES: &[&dyn Family] = &[
    &cpm::CpmFamily,
    &ntfs::NtfsFamily,
    &btrfs::BtrfsFamily,
    &squashfs::SquashfsFamily,
    &erofs::ErofsFamily,
    &udf::UdfFamily,
    &iso9660::IsoFamily,
    &fat::FatFamily,
    &exfat::ExfatFamily,
    &ext::ExtFamily,
    &xfs::XfsFamily,
];

/// The family that the device starts with.
pub fn probe(device: &dyn Device) -> Option<(&'static dyn Family, Match)> {
    let found = FAMILIES.iter().filter_map(|family| Some((*family, family.probe(device)?)));
    let found = found.max_by_key(|(_, found)| *found);
    if let Some((_, Match::Primary)) = found {
        return found;
    }
    let distant = FAMILIES.iter().rfind(|family| family.has_distant_backup(device));
    distant.map(|family| (*family, Match::Backup)).or(found)
}

/// As [`probe`], unless the options name a family.
pub fn identify(device: &dyn Device, options: &Options) -> Option<(&'static dyn Family, Match)> {
    let named = FAMILIES.iter().find(|family| family.is_named_by(options));
    named.map(|family| (*family, Match::Primary)).or_else(|| probe(device))
}

pub fn family(device: &dyn Device, options: &Options) -> Result<&'static dyn Family> {
    let found = identify(device, options).map(|(family, _)| family);
    found.ok_or_else(|| Error::Unsupported("there is no known file system".into()))
}

/// Writes nothing, except to replay a journal when `options.writable`.
pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Box<dyn FileSystem>> {
    family(&*device, options)?.open(device, options)
}

/// Checks the volume, and repairs it if `options.writable`.
#[cfg(any(test, fuzzing))]
pub fn check(
    device: Arc<dyn Device>,
    options: &Options,
    progress: &dyn crate::fs::Progress,
) -> Result<crate::fs::Report> {
    family(&*device, options)?.check(device, options, progress)
}

/// The options that the formats declare. An option that several formats share comes once.
pub fn option_specs() -> Vec<&'static OptionSpec> {
    let mut specs: Vec<&OptionSpec> = Vec::new();
    for spec in FAMILIES.iter().flat_map(|family| family.options()) {
        if specs.iter().all(|known| known.name != spec.name) {
            specs.push(spec);
        }
    }
    specs
}

fn makers() -> impl Iterator<Item = &'static dyn Maker> {
    FAMILIES.iter().filter_map(|family| family.maker())
}

/// All that `mkfs --type` takes.
pub fn mkfs_types() -> impl Iterator<Item = &'static MkfsType> {
    makers().flat_map(|maker| maker.types())
}

/// The type with this name or alias, in any case.
pub fn mkfs_type(name: &str) -> Option<&'static MkfsType> {
    let is_named = |known: &&str| known.eq_ignore_ascii_case(name);
    mkfs_types().find(|kind| is_named(&kind.name) || kind.aliases.iter().any(is_named))
}

pub fn maker(format: Format) -> Result<&'static dyn Maker> {
    let mut makers = makers();
    let found =
        makers.find(|maker| maker.types().iter().any(|kind| kind.formats.contains(&format)));
    found.ok_or_else(|| Error::Unsupported(format!("{format} volumes cannot be made")))
}

/// The byte that an MBR usually has for a partition of a format that can be made.
pub fn partition_type(format: Format) -> u8 {
    maker(format).map_or(0, |maker| maker.partition_type(format))
}

/// Fails as [`mkfs`] would on a device of `size` bytes.
pub fn validate(recipe: &Recipe, size: u64) -> Result<()> {
    maker(recipe.format)?.validate(recipe, size)
}

/// Makes a volume that fills the device.
pub fn mkfs(device: Arc<dyn Device>, recipe: &Recipe) -> Result<()> {
    maker(recipe.format)?.mkfs(device, recipe)
}

/// A size in bytes at which the recipe's content fits.
pub fn size_for(recipe: &Recipe) -> Result<u64> {
    maker(recipe.format)?.size_for(recipe)
}
