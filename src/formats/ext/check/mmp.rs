//! Multiple-mount protection (MMP): a repair follows the protocol, and repairs the MMP block.

use std::sync::Arc;

use zerocopy::IntoBytes;

use super::findings::{Findings, Problem};
use crate::allocator::{Cluster, Run};
use crate::device::Device;
use crate::error::Result;
use crate::formats::ext::disk::decode;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::mmp::MmpBlock;
use crate::formats::ext::mmp::Protected;
use crate::formats::ext::open::read_superblock;
use crate::formats::ext::volume::Volume;
use crate::fs::Options;

/// Returns the device to repair through. Fails if another machine is using the volume.
pub fn claim(device: Arc<dyn Device>, options: &Options) -> Result<Arc<dyn Device>> {
    let claimed = read_superblock(&*device)
        .and_then(|(sb, geo, _)| Protected::claim(&device, &sb, &geo, options.clock));
    match claimed {
        Ok(Some(protected)) => Ok(protected),
        Err(error) if !error.is_damage() => Err(error),
        // No machine can have mounted a volume whose MMP block is damaged.
        _ => Ok(device),
    }
}

/// Call this after files that also claimed the MMP block have been given copies of it.
pub fn repair(vol: &mut Volume, findings: &mut Findings) -> Result<()> {
    let Some(block) = vol.sb.mmp_block().map(Cluster) else { return Ok(()) };
    if !vol.geo.all.contains(block) || !vol.groups.is_ownable(Run::new(block, 1)) {
        vol.sb.set_feature(Features::MMP, false);
        let message = "s_mmp_block is not a valid block number; repair clears the feature mmp";
        findings.add_unsafe(Problem::Mmp, None, message);
    } else if !decode::<MmpBlock>(&vol.cache.unit(vol.geo.offset(block))?).is_sound(vol.geo.seed) {
        let mut bytes = MmpBlock::clean(vol.geo.seed).as_bytes().to_vec();
        bytes.resize(vol.geo.block_size, 0);
        vol.put_block(block, &bytes)?;
        let message = "the MMP block has a wrong magic number or checksum; repair rewrites it";
        findings.add_unsafe(Problem::Mmp, None, message);
    }
    Ok(())
}
