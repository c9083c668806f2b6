//! Changes the label and the UUID, in the superblock and its backups.

use std::sync::Arc;

use zerocopy::IntoBytes;

use super::plan::{parse_label, parse_uuid};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::ext::Ext;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::superblock::{LOCATION, STATE_CLEAN, Superblock};
use crate::fs::{Options, Relabel};

const SEED_NOTICE: &str = "the volume now has the feature metadata_csum_seed, which needs Linux 4.4, \
    and which old boot loaders refuse; `tune2fs -O ^metadata_csum_seed` removes it";

/// Returns a notice for the user, if there is one.
pub fn relabel(
    device: Arc<dyn Device>,
    options: &Options,
    change: Relabel<'_>,
) -> Result<Option<&'static str>> {
    let old = Ext::read(device.clone(), options)?.0.vol;
    let label = change.label.map(parse_label).transpose()?;
    let uuid = change.uuid.map(parse_uuid).transpose()?.filter(|uuid| *uuid != old.sb.uuid);
    let mut sb = old.sb.clone();
    let store = |sb: &Superblock| old.cache.write_through(LOCATION, sb.as_bytes());
    let mut notice = None;
    let mut descriptors_change = false;
    if let Some(uuid) = uuid {
        if sb.has(Features::STABLE_INODES) || sb.has(Features::EA_INODE) && old.geo.seed.is_none() {
            return Err(Error::Unsupported(
                "the UUID cannot change: the features stable_inodes and ea_inode rely on it".into(),
            ));
        }
        match old.geo.seed {
            // Every checksum is seeded from the old UUID, so that seed goes in `s_checksum_seed`.
            // The field is in the second sector and the other changes are in the first, so it is
            // written separately.
            Some(seed) if !sb.has(Features::METADATA_CSUM_SEED) => {
                sb.checksum_seed.set(seed.0);
                sb.set_checksum();
                store(&sb)?;
                sb.set_feature(Features::METADATA_CSUM_SEED, true);
                notice = Some(SEED_NOTICE);
            }
            // The descriptors' checksums cover the UUID. The volume is marked unclean until all are
            // rewritten.
            None if sb.has(Features::UNINIT_BG) => {
                let mut unclean = sb.clone();
                unclean.state.set(sb.state.get() & !STATE_CLEAN);
                store(&unclean)?;
                descriptors_change = true;
            }
            _ => {}
        }
        sb.uuid = uuid;
    }
    sb.label = label.unwrap_or(sb.label);
    sb.keep_checksum();
    let geo = Geometry::new(&sb).map_err(|flaw| Error::damage("the superblock", flaw))?;
    let mut new = Ext::assemble(device, sb, geo, options)?.vol;
    for group in geo.each_group().filter(|_| descriptors_change) {
        new.groups.set(group, &old.groups.get(group))?;
    }
    new.write_superblocks().map(|()| notice)
}
