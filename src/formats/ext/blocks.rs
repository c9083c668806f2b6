//! Taking and freeing blocks, with the reserves.

use super::Ext;
use super::disk::descriptor::Pool;
use super::disk::features::Features;
use super::disk::inode::Inode;
use crate::allocator::{AllocRequest, Cluster, Owner, Run};
use crate::cache::{Phase, Unit};
use crate::error::{Errno, Result};

impl Ext {
    /// Blocks that no file's data gets, so that a write to preallocated space or a punched hole
    /// can grow an extent tree on a full volume.
    pub(super) fn tree_reserve(&self) -> u64 {
        if self.geo.has(Features::EXTENT) { (self.geo.all.len / 100).min(1024) } else { 0 }
    }

    /// Free blocks that the allocator can hand out before the next flush.
    pub(super) fn blocks_at_hand(&mut self) -> u64 {
        self.space.reclaim(self.cache.durable());
        self.groups.free(Pool::Blocks).saturating_sub(self.space.pending_len())
    }

    /// How many more blocks `inode` may have. Written-back data comes with no caller, so the
    /// file's owner decides about the reserve.
    pub(super) fn allowance(&mut self, inode: &Inode) -> u64 {
        let [uid, gid] = [self.sb.reserve_uid, self.sb.reserve_gid].map(|id| u32::from(id.get()));
        let privileged = self.options.use_reserve
            || [0, uid].contains(&inode.uid())
            || gid != 0 && inode.gid() == gid;
        let reserve = if privileged { 0 } else { self.sb.reserved_blocks() };
        self.blocks_at_hand().saturating_sub(reserve.saturating_add(self.tree_reserve()))
    }

    /// Where the blocks of a node go if nothing says otherwise: in the group of its inode.
    pub(super) fn home(&self, inode: &Inode) -> Cluster {
        self.geo.blocks_of(self.geo.place_of(inode.ino).0).start
    }

    /// Takes up to `len` blocks, right after `after` if the file has one there. The caller
    /// passes them to [`Ext::adopt`] or gives them back.
    pub(super) fn take_blocks(
        &mut self,
        inode: &Inode,
        after: Option<Cluster>,
        len: u64,
    ) -> Result<Run> {
        let len = len.min(self.allowance(inode));
        if len == 0 {
            return Err(Errno::NOSPC.into());
        }
        let has = inode.sectors(&self.geo) * 512 / self.geo.bytes(1);
        let wish = match after {
            Some(last) => AllocRequest {
                goal: last + 1,
                len,
                growing: Some((Owner(inode.ino.0.into()), has)),
            },
            None => AllocRequest { goal: self.home(inode), len, growing: None },
        };
        self.space.allocate(wish, &self.groups)
    }

    /// Takes a block for metadata, whatever the reserves.
    pub(super) fn take_block(&mut self, inode: &Inode) -> Result<Cluster> {
        self.space.reclaim(self.cache.durable());
        Ok(self
            .space
            .allocate(AllocRequest { goal: self.home(inode), len: 1, growing: None }, &self.groups)?
            .start)
    }

    pub(super) fn adopt(&mut self, inode: &mut Inode, run: Run) -> Result<()> {
        inode.add_blocks(&self.geo, run.len as i64);
        self.groups.mark_blocks(run, true)
    }

    pub(super) fn free_blocks(&mut self, inode: &mut Inode, run: Run) -> Result<()> {
        self.require_ownable(inode, run)?;
        self.space.free(run, &self.groups).map_err(|error| error.about(inode.ino))?;
        inode.add_blocks(&self.geo, -(run.len as i64));
        self.groups.mark_blocks(run, false)
    }

    pub(super) fn require_ownable(&self, inode: &Inode, run: Run) -> Result<()> {
        match self.groups.is_ownable(run) {
            true => Ok(()),
            false => Err(inode
                .damage(format_args!("it points at block {}, which no file may have", run.start))),
        }
    }

    /// Reads a block of metadata that `inode` points at.
    pub(super) fn block(&self, inode: &Inode, block: Cluster) -> Result<Unit> {
        self.require_ownable(inode, Run::new(block, 1))?;
        self.cache.unit(self.geo.offset(block))
    }

    /// Writes a whole block of metadata that nothing on disk points at, or that a journal protects.
    pub(super) fn put_block(&self, block: Cluster, bytes: &[u8]) -> Result<()> {
        self.cache.write(self.geo.offset(block), bytes, Phase::Prepare)
    }
}
