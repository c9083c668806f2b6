//! The block allocator. It allocates and frees blocks, and decides who may use the reserved ones.
//!
//! With `bigalloc` it allocates whole clusters, and rounds every run that it is given out to
//! cluster boundaries.

use super::disk::Ino;
use super::disk::descriptor::Pool;
use super::disk::inode::{Flags, Inode};
use super::volume::Volume;
use crate::allocator::{AllocRequest, Cluster, Owner, Record, Run, Space};
use crate::error::{Errno, Result};

/// The first block that a map of 32-bit pointers cannot reach.
const POINTER_LIMIT: Cluster = Cluster(1 << 32);

pub struct Blocks {
    /// The free space, counted in clusters: see `Geometry::bits_for`.
    pub space: Space,
    /// The user for whom blocks are allocated, if that is known.
    pub user: Option<u32>,
}

/// The default goal for an inode's blocks: the start of its own group.
fn home(vol: &Volume, inode: &Inode) -> Cluster {
    vol.geo.bits_for(vol.geo.blocks_of(vol.geo.place_of(inode.ino).0)).start
}

/// The blocks that the map of `inode` can point at.
pub fn reach(vol: &Volume, inode: &Inode) -> Run {
    let all = vol.geo.all;
    if inode.has(Flags::EXTENTS) || vol.geo.blocks_per_bit > 1 {
        all
    } else {
        Run::between(all.start, all.end().min(POINTER_LIMIT))
    }
}

impl Blocks {
    pub fn new(vol: &Volume) -> Self {
        let geo = &vol.geo;
        let size = vol.geo.blocks_per_bit;
        let all = Run::new(geo.all.start, geo.all.len / size);
        Self { space: Space::new(vol.options.policy, all, geo.blocks_per_group / size), user: None }
    }

    /// Free blocks that the allocator can hand out before the next flush.
    pub fn at_hand(&mut self, vol: &Volume) -> u64 {
        self.space.reclaim(vol.cache.durable());
        vol.groups.free_blocks().saturating_sub(self.space.pending_len() * vol.geo.blocks_per_bit)
    }

    /// How many more blocks `inode` may allocate. The user decides whether the reserved blocks
    /// count. If the user is not known, the file's owner does.
    pub fn allowance(&mut self, vol: &Volume, inode: &Inode) -> u64 {
        let [uid, gid] = [vol.sb.reserve_uid, vol.sb.reserve_gid].map(|id| u32::from(id.get()));
        let privileged = vol.options.use_reserve
            || [0, uid].contains(&self.user.unwrap_or(inode.uid()))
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
        let size = vol.geo.blocks_per_bit;
        let len = len.div_ceil(size).min(self.allowance(vol, inode) / size);
        if len == 0 {
            return Err(Errno::NOSPC.into());
        }
        let has = inode.sectors(&vol.geo) / (vol.geo.bytes(size) / 512);
        let request = match after {
            Some(last) => AllocRequest {
                goal: Cluster(last.0 / size + 1),
                len,
                growing: Some((Owner(inode.ino.0.into()), has)),
            },
            None => AllocRequest { goal: home(vol, inode), len, growing: None },
        };
        self.allocate(vol, inode, request)
    }

    fn allocate(&mut self, vol: &Volume, inode: &Inode, mut request: AllocRequest) -> Result<Run> {
        let reach = reach(vol, inode);
        if reach == vol.geo.all {
            return Ok(vol.geo.blocks_for(self.space.allocate(request, &vol.groups)?));
        }
        request.goal = reach.start + request.goal.0.saturating_sub(reach.start.0) % reach.len;
        let run = self.space.allocate(request, &vol.groups)?;
        let (usable, beyond) = run.split(reach.end().0.saturating_sub(run.start.0));
        if beyond.len > 0 {
            self.space.give_back(beyond);
        }
        if usable.len > 0 { Ok(usable) } else { self.first_within(vol, reach, request.len) }
    }

    /// Searches the bitmaps for free blocks within `reach`. This is the fallback when the allocator
    /// offers only blocks beyond it.
    fn first_within(&mut self, vol: &Volume, reach: Run, len: u64) -> Result<Run> {
        let groups =
            vol.geo.each_group().filter(|group| vol.groups.get(*group).free(Pool::Blocks) > 0);
        for zone in groups.map_while(|group| vol.geo.blocks_of(group).overlap(reach)) {
            for free in vol.groups.free_runs(zone)?.iter().filter_map(|run| run.overlap(reach)) {
                // Some of these blocks may be free in memory but not yet on disk, so single blocks
                // are tried too.
                let singles = free.clusters().map(|block| Run::new(block, 1));
                for run in std::iter::once(free.split(len).0).chain(singles) {
                    match self.space.claim(run, &vol.groups) {
                        Err(error) if error.is(Errno::NOSPC) => {}
                        claimed => return claimed.map(|()| run),
                    }
                }
            }
        }
        Err(Errno::NOSPC.into())
    }

    /// Takes one block for metadata, from the reserved blocks if necessary.
    pub fn take_one(&mut self, vol: &Volume, inode: &Inode) -> Result<Cluster> {
        self.space.reclaim(vol.cache.durable());
        let request = AllocRequest { goal: home(vol, inode), len: 1, growing: None };
        Ok(self.allocate(vol, inode, request)?.start)
    }

    /// Ends the window of a file that has stopped growing.
    pub fn close_window(&mut self, ino: Ino) {
        self.space.close_window(Owner(ino.0.into()));
    }

    /// Returns blocks that were taken but never passed to [`Blocks::adopt`].
    pub fn give_back(&mut self, vol: &Volume, run: Run) {
        self.space.give_back(vol.geo.bits_for(run));
    }

    pub fn adopt(&mut self, vol: &mut Volume, inode: &mut Inode, run: Run) -> Result<()> {
        let run = vol.geo.whole_clusters(run);
        inode.add_blocks(&vol.geo, run.len as i64);
        vol.groups.mark_blocks(run, true)
    }

    pub fn free(&mut self, vol: &mut Volume, inode: &mut Inode, run: Run) -> Result<()> {
        vol.require_ownable(inode, run)?;
        let run = vol.geo.whole_clusters(run);
        self.space
            .free(vol.geo.bits_for(run), &vol.groups)
            .map_err(|error| error.about(inode.ino))?;
        inode.add_blocks(&vol.geo, -(run.len as i64));
        vol.groups.mark_blocks(run, false)
    }
}
