//! [`FileSystem`] for an exFAT volume. Each call goes to the module that does the work.

use std::sync::Arc;

use super::disk::entry::Head;
use super::disk::name::MAX_NAME;
use super::volume::Volume;
use crate::allocator::{Cluster, Run};
use crate::cache::Cache;
use crate::error::{Errno, Result};
use crate::formats::fat_shared::chain::Heap;
use crate::formats::fat_shared::ids::ROOT;
use crate::fs::*;

pub const STORES: Stores = Stores::FINE_TIMES;

static NAMES: NameRules = NameRules {
    format: "exFAT",
    ignores_case: true,
    has_aliases: false,
    trims_dots: true,
    trims_spaces: false,
    must_be: Some(r#"UTF-8, with no control character and none of " * : < > ? \ |"#),
    directory_limit: Some("it has at most 256 MiB, which is 2,796,202 short names"),
};

impl FileSystem for Volume {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            root: ROOT,
            stores: STORES,
            names: &NAMES,
            cluster_size: self.geometry.cluster_size as u32,
            max_file_size: self.max_file_size(),
            atime_step: 2,
        }
    }

    fn health(&self) -> Health {
        self.health.clone()
    }

    fn describe(&self) -> Result<Description> {
        self.description()
    }

    fn usage(&self) -> Result<Usage> {
        let readable = self.pool.bitmap.exists() && !self.is_truncated();
        let free = if readable { self.pool.available()? } else { 0 };
        let (clusters, name_max) = (self.geometry.clusters.len, MAX_NAME as u32);
        Ok(Usage { clusters, free, available: free, name_max, ..Usage::default() })
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        self.attr(&self.look_up(dir, name)?)
    }

    fn getattr(&self, node: NodeId) -> Result<Attr> {
        self.attr(&self.node(node)?)
    }

    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        self.list(dir, from, visit)
    }

    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        self.read_file(file, offset, buf)
    }

    fn dos_attributes(&self, node: NodeId) -> Result<DosAttributes> {
        Ok(DosAttributes::from_bits_truncate(self.node(node)?.head.file.attributes.get() as u8))
    }

    fn writable(&mut self) -> Option<&mut dyn Writable> {
        Some(self)
    }

    fn relocatable(&self) -> Option<&dyn Relocatable> {
        Some(self)
    }
}

impl Writable for Volume {
    fn cache(&self) -> &Arc<Cache> {
        &self.cache
    }

    fn create(&mut self, dir: NodeId, name: Option<&[u8]>, node: &NewNode<'_>) -> Result<Attr> {
        let node = self.make(dir, name.ok_or(Errno::OPNOTSUPP)?, node)?;
        self.attr(&node)
    }

    fn remove(&mut self, dir: NodeId, name: &[u8], what: Removal) -> Result<NodeId> {
        self.unlink(dir, name, what)
    }

    fn rename(&mut self, from: Name<'_>, to: Name<'_>, mode: RenameMode) -> Result<Renamed> {
        self.move_name(from, to, mode)
    }

    fn setattr(&mut self, node: NodeId, change: &SetAttr) -> Result<Attr> {
        self.change_attr(node, change)
    }

    fn write(&mut self, file: NodeId, at: FileOffset, bytes: &[u8], times: Times) -> Result<()> {
        self.write_file(file, at, bytes, times)
    }

    fn fallocate(&mut self, file: NodeId, at: FileOffset, len: u64, mode: Fallocate) -> Result<()> {
        self.allocate(file, at..at.saturating_add(len), mode)
    }

    fn set_dos_attributes(&mut self, node: NodeId, new: DosAttributes) -> Result<()> {
        let mut node = self.node(node)?;
        let mut head = node.head;
        head.set(DosAttributes::all().bits().into(), false);
        head.set(new.bits().into(), true);
        self.store(&mut node, head)
    }

    fn release(&mut self, node: NodeId) -> Result<()> {
        self.pool.unreserve(node);
        self.ids.release(node).map_or(Ok(()), |orphan| self.destroy(&orphan))
    }

    fn has_orphans(&self) -> bool {
        self.ids.has_orphans()
    }

    fn has_pending_frees(&self) -> bool {
        self.pool.has_pending_frees()
    }

    fn needs_commit(&self) -> bool {
        false
    }

    fn prepare_commit(&mut self) -> Result<()> {
        if self.options.discard {
            let (heap, freed) = (&self.geometry, self.pool.newly_freed().iter());
            self.cache.discard(freed.map(|run| heap.offset(run.start)..heap.offset(run.end())));
        }
        self.pool.prepare_commit();
        Ok(())
    }

    fn mark(&mut self, state: State) -> Result<()> {
        self.set_state(state)
    }

    fn relocatable_mut(&mut self) -> Option<&mut dyn Relocatable> {
        Some(self)
    }
}

impl Relocatable for Volume {
    fn layout(&self, node: NodeId) -> Result<Vec<Piece>> {
        let chain = self.clusters_of(&self.node(node)?)?;
        // The root's first cluster is fixed.
        let movable = chain.slice(u64::from(node == ROOT)..chain.len());
        Ok(movable.map(|run| Piece { run, is_index: false }).collect())
    }

    fn is_pinned(&self, node: NodeId) -> Result<bool> {
        self.node(node).map(|node| node.head.has(Head::SYSTEM) && !node.head.is_dir())
    }

    fn data_area(&self) -> Result<DataArea> {
        self.survey()
    }

    fn free_runs(&mut self) -> Result<Vec<Run>> {
        self.pool.listed()
    }

    fn relocate(&mut self, node: NodeId, moves: &[(Run, Cluster)]) -> Result<()> {
        self.move_clusters(node, moves)
    }
}
