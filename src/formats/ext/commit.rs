//! Ending a batch of the cache. With a journal, a batch is a transaction.

use super::blocks::Blocks;
use super::disk::descriptor::Pool;
use super::volume::Volume;
use crate::cache::Phase;
use crate::error::Result;

pub fn commit_midway(vol: &mut Volume, blocks: &mut Blocks) -> Result<()> {
    close_batch(vol, blocks)?;
    vol.cache.seal();
    if vol.cache.is_congested() { vol.cache.drain() } else { Ok(()) }
}

/// Adds the superblock's counters to the open batch, which the caller seals next.
pub fn close_batch(vol: &mut Volume, blocks: &mut Blocks) -> Result<()> {
    vol.usage.write(&vol.cache, &vol.geo)?;
    if vol.options.discard {
        let freed = blocks.space.newly_freed().iter().map(|bits| vol.geo.blocks_for(*bits));
        vol.cache.discard(freed.map(|run| vol.geo.offset(run.start)..vol.geo.offset(run.end())));
    }
    blocks.space.stamp(vol.cache.epoch());
    let blocks = vol.groups.free_blocks();
    let inodes = vol.groups.free(Pool::Inodes) as u32;
    let stale = std::mem::take(&mut vol.superblock_is_stale);
    if !stale && (blocks, inodes) == (vol.sb.free_blocks(), vol.sb.free_inodes.get()) {
        return Ok(());
    }
    vol.sb.set_free_blocks(blocks);
    vol.sb.free_inodes.set(inodes);
    vol.store_superblock(Phase::Free)
}
