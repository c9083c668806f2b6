//! Choosing the copy of the superblock that the check relies on.

use std::sync::Arc;

use zerocopy::IntoBytes;

use super::tolerate_damage;
use crate::device::Device;
use crate::error::Result;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::{Group, Ino};
use crate::formats::ext::open::{best_backup, read_primary};
use crate::formats::ext::volume::Safety;
use crate::formats::ext::{Ext, inodes};
use crate::fs::Options;

/// The origin of the superblock in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Primary,
    /// A backup has stale values in the fields that change while a volume is mounted.
    Backup,
    /// The primary superblock, although its checksum is wrong.
    Unverified,
}

/// Whether the superblock leads to a complete volume with valid descriptors and a root directory.
fn is_plausible(fs: &Ext) -> Result<bool> {
    Ok(fs.vol.truncation().is_none()
        && fs.vol.groups.first_fault().is_none()
        && tolerate_damage(inodes::load(&fs.vol, Ino::ROOT))?.is_some_and(|root| root.is_dir()))
}

/// Prefers a backup if it is plausible and the primary superblock is not.
fn open_plausible(device: &Arc<dyn Device>, options: &Options) -> Result<(Ext, Option<String>)> {
    let primary = Ext::read(device.clone(), options);
    let Some((sb, geo, group)) = best_backup(&**device, &read_primary(&**device)?) else {
        return primary;
    };
    let is_primary_wrong = match &primary {
        // No tool turns `sparse_super` off, and without it the backups would overwrite files.
        Ok((fs, _)) => {
            (geo.features - fs.vol.geo.features).contains(Features::SPARSE_SUPER)
                || !is_plausible(fs)?
        }
        Err(error) => error.is_damage(),
    };
    if is_primary_wrong
        && geo.features.require_readable().is_ok()
        && let Some(fs) = tolerate_damage(Ext::assemble(device.clone(), sb, geo, options))?
        && is_plausible(&fs)?
    {
        let flaw = format!("the superblock is invalid, but {group} has a good backup");
        return Ok((fs, Some(flaw)));
    }
    primary
}

/// Returns the volume, the origin of its superblock, and what is wrong with the primary one.
pub fn open(device: &Arc<dyn Device>, options: &Options) -> Result<(Ext, Source, Option<String>)> {
    let (mut fs, flaw) = open_plausible(device, options)?;
    let primary = read_primary(&**device)?;
    let mut source = match &flaw {
        None => Source::Primary,
        Some(_) if primary.as_bytes() == fs.vol.sb.as_bytes() => Source::Unverified,
        Some(_) => Source::Backup,
    };
    // A backup from before the volume grew would lose the files in the new groups.
    if let Ok(geo) = Geometry::new(&primary)
        && geo.groups > fs.vol.geo.groups
        && geo.blocks_per_group == fs.vol.geo.blocks_per_group
        && let Some(grown) = tolerate_damage(Ext::assemble(device.clone(), primary, geo, options))?
        && grown.vol.truncation().is_none()
        && let last = Group(geo.groups - 1)
        && grown.vol.groups.get(last).metadata(&geo, last).is_some()
    {
        fs = grown;
        source = if fs.vol.sb.checksum_is_right() { Source::Primary } else { Source::Unverified };
    }
    fs.vol.geo.features.require_checkable()?;
    fs.vol.safety = Safety::None;
    Ok((fs, source, flaw.filter(|_| source != Source::Primary)))
}
