//! The block allocator: taking and freeing blocks, and who may use the reserves.

use super::disk::descriptor::Pool;
use super::disk::inode::Inode;
use super::volume::Volume;
use crate::allocator::{AllocRequest, Cluster, Owner, Run, Space};
use crate::error::{Errno, Result};

pub struct Blocks {
    pub space: Space,
}

/// Where the blocks of a node go if nothing says otherwise: in the group of its inode.
pub fn home(vol: &Volume, inode: &Inode) -> Cluster {
    vol.geo.blocks_of(vol.geo.place_of(inode.ino).0).start
}

impl Blocks {
    pub fn new(vol: &Volume) -> Self {
        Self { space: Space::new(vol.options.policy, vol.geo.all, vol.geo.blocks_per_group) }
    }

    /// Free blocks that the allocator can hand out before the next flush.
    pub fn at_hand(&mut self, vol: &Volume) -> u64 {
        self.space.reclaim(vol.cache.durable());
        vol.groups.free(Pool::Blocks).saturating_sub(self.space.pending_len())
    }

    /// How many more blocks `inode` may have. Written-back data comes with no caller, so the
    /// file's owner decides about the reserve.
    pub fn allowance(&mut self, vol: &Volume, inode: &Inode) -> u64 {
        let [uid, gid] = [vol.sb.reserve_uid, vol.sb.reserve_gid].map(|id| u32::from(id.get()));
        let privileged = vol.options.use_reserve
            || [0, uid].contains(&inode.uid())
            || gid != 0 && inode.gid() == gid;
        let reserve = if privileged { 0 } else { vol.sb.reserved_blocks() };
        self.at_hand(vol).saturating_sub(reserve.saturating_add(vol.tree_reserve()))
    }

    /// Takes up to `len` blocks, right after `after` if the file has one there. The caller
    /// passes them to [`Blocks::adopt`] or gives them back.
    pub fn take(
        &mut self,
        vol: &Volume,
        inode: &Inode,
        after: Option<Cluster>,
        len: u64,
    ) -> Result<Run> {
        let len = len.min(self.allowance(vol, inode));
        if len == 0 {
            return Err(Errno::NOSPC.into());
        }
        let has = inode.sectors(&vol.geo) * 512 / vol.geo.bytes(1);
        let request = match after {
            Some(last) => AllocRequest {
                goal: last + 1,
                len,
                growing: Some((Owner(inode.ino.0.into()), has)),
            },
            None => AllocRequest { goal: home(vol, inode), len, growing: None },
        };
        self.space.allocate(request, &vol.groups)
    }

    /// Takes a block for metadata, whatever the reserves.
    pub fn take_one(&mut self, vol: &Volume, inode: &Inode) -> Result<Cluster> {
        self.space.reclaim(vol.cache.durable());
        Ok(self
            .space
            .allocate(AllocRequest { goal: home(vol, inode), len: 1, growing: None }, &vol.groups)?
            .start)
    }

    pub fn adopt(&mut self, vol: &mut Volume, inode: &mut Inode, run: Run) -> Result<()> {
        inode.add_blocks(&vol.geo, run.len as i64);
        vol.groups.mark_blocks(run, true)
    }

    pub fn free(&mut self, vol: &mut Volume, inode: &mut Inode, run: Run) -> Result<()> {
        vol.require_ownable(inode, run)?;
        self.space.free(run, &vol.groups).map_err(|error| error.about(inode.ino))?;
        inode.add_blocks(&vol.geo, -(run.len as i64));
        vol.groups.mark_blocks(run, false)
    }
}
