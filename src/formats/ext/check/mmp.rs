//! Multiple-mount protection: a repair takes part in it, and mends its block.

use std::sync::Arc;

use zerocopy::IntoBytes;

use super::Checker;
use super::findings::Problem;
use crate::allocator::{Cluster, Run};
use crate::device::Device;
use crate::error::Result;
use crate::formats::ext::disk::decode;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::mmp::MmpBlock;
use crate::formats::ext::mmp::Protected;
use crate::formats::ext::open::read_superblock;
use crate::fs::{Options, Severity};

/// The device to repair through. It fails if another machine is using the volume.
pub fn claim(device: Arc<dyn Device>, options: &Options) -> Result<Arc<dyn Device>> {
    let claimed = read_superblock(&*device)
        .and_then(|(sb, geo, _)| Protected::claim(&device, &sb, &geo, options.clock));
    match claimed {
        Ok(Some(protected)) => Ok(protected),
        // Nobody can be using a volume whose protection is damaged.
        Err(error) if !error.is_damage() => Err(error),
        _ => Ok(device),
    }
}

impl Checker<'_> {
    /// Files that claimed the block have their copies by now.
    pub(super) fn mend_mmp_block(&mut self) -> Result<()> {
        let vol = &mut self.fs.vol;
        let Some(block) = vol.sb.mmp_block().map(Cluster) else { return Ok(()) };
        let message = if !vol.geo.all.contains(block) || !vol.groups.is_ownable(Run::new(block, 1))
        {
            vol.sb.set_feature(Features::MMP, false);
            "the block of multiple-mount protection has no usable place; repair turns the feature off"
        } else if !decode::<MmpBlock>(&vol.cache.unit(vol.geo.offset(block))?)
            .is_sound(vol.geo.seed)
        {
            let mut bytes = MmpBlock::clean(vol.geo.seed).as_bytes().to_vec();
            bytes.resize(vol.geo.block_size, 0);
            vol.put_block(block, &bytes)?;
            "the block of multiple-mount protection is damaged; repair writes it anew"
        } else {
            return Ok(());
        };
        self.findings.add(Problem::Mmp, Severity::Unsafe, None, message);
        Ok(())
    }
}
