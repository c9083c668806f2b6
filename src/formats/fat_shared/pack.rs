//! Filling a new volume with the content of an old one, each file in one run after the last.

use super::chain::{Chain, Link};
use super::codec::Layout;
use crate::allocator::{Cluster, Run};
use crate::cache::Cache;
use crate::device::{ByteOffset, Device, is_zero};
use crate::error::{Errno, Error, Result};
use crate::fs::{FileOffset, Progress};

/// Bytes copied at a time.
const STEP: u64 = 1 << 20;
/// Free clusters that a volume of the smallest size has.
pub const SPARE_CLUSTERS: u64 = 16;

/// How many clusters a tree takes, at every cluster size.
#[derive(Default)]
pub struct Demand {
    by_power: [u64; 32],
}

impl Demand {
    pub fn add(&mut self, bytes: u64) {
        (0..).zip(&mut self.by_power).for_each(|(power, sum)| *sum += bytes.div_ceil(1 << power));
    }

    pub fn clusters(&self, cluster_size: u64) -> u64 {
        self.by_power[cluster_size.ilog2() as usize]
    }
}

pub struct Packer<'a, H> {
    device: &'a dyn Device,
    heap: H,
    free: Run,
    /// The runs that have been allocated, in order.
    taken: Vec<Run>,
    progress: &'a dyn Progress,
    proceed: &'a dyn Fn() -> Result<()>,
}

impl<'a, H: Layout> Packer<'a, H> {
    /// Zeroes the first `size` bytes of `device`, so that zeros need not be written later.
    pub fn new(
        device: &'a dyn Device,
        size: u64,
        (heap, clusters): (H, Run),
        progress: &'a dyn Progress,
        proceed: &'a dyn Fn() -> Result<()>,
    ) -> Result<Self> {
        device.zero(0, size).and_then(|()| device.barrier()).map_err(Error::image_write)?;
        Ok(Self { device, heap, free: clusters, taken: Vec::new(), progress, proceed })
    }

    /// Allocates the next clusters for `bytes` and returns the first, or cluster 0 for an empty
    /// file.
    pub fn take(&mut self, bytes: u64) -> Result<Cluster> {
        let len = bytes.div_ceil(self.heap.cluster_size());
        if len == 0 {
            return Ok(Cluster(0));
        } else if len > self.free.len {
            return Err(Errno::NOSPC.into());
        }
        let run;
        (run, self.free) = self.free.split(len);
        self.taken.push(run);
        Ok(run.start)
    }

    pub fn free(&self) -> Run {
        self.free
    }

    pub fn write(&self, at: ByteOffset, bytes: &[u8]) -> Result<()> {
        (self.proceed)()?;
        if is_zero(bytes) {
            Ok(())
        } else {
            self.device.write_at(at, bytes).map_err(Error::image_write)
        }
    }

    /// Copies the first `len` bytes of a chain of the old volume to the clusters from `first` on.
    pub fn copy(
        &self,
        (cache, old): (&Cache, &impl Layout),
        chain: &Chain,
        len: u64,
        first: Cluster,
    ) -> Result<()> {
        let mut buf = vec![0; len.min(STEP) as usize];
        for start in (0..len).step_by(STEP as usize) {
            let end = len.min(start + STEP);
            let bytes = FileOffset(start)..FileOffset(end);
            for (at, part) in chain.extents(old, bytes.clone()) {
                cache.read_data(at, &mut buf[bytes.start.indices_of(&part)])?;
            }
            self.write(self.heap.offset(first) + start, &buf[..(end - start) as usize])?;
            self.progress.advance(end - start);
        }
        Ok(())
    }

    /// The table's entries for the clusters that were taken, from the first on.
    pub fn links(&self) -> impl Iterator<Item = Link> {
        self.taken.iter().flat_map(|run| {
            (1..run.len).map(|next| Link::Next(run.start + next)).chain([Link::End])
        })
    }
}
