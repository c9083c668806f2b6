//! The traits of [`crate::fs`] for FAT and exFAT. Each call goes to the module that does the work.

use std::sync::Arc;

use super::chain::{Link, Links};
use super::codec::*;
use super::ids::ROOT;
use super::name::MAX_NAME;
use super::node::Attributes;
use super::volume::Volume;
use crate::allocator::{Cluster, Run};
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::fs::*;

impl<F: Variant> FileSystem for Volume<F>
where
    Self: Codec<F>,
{
    fn capabilities(&self) -> Capabilities {
        self.format_capabilities()
    }

    fn health(&self) -> Health {
        self.health.clone()
    }

    fn describe(&self) -> Result<Description> {
        self.description()
    }

    fn usage(&self) -> Result<Usage> {
        let free = if self.can_count_free() { self.pool.available()? } else { 0 };
        let clusters = self.geometry.clusters().len;
        Ok(Usage { clusters, free, available: free, name_max: MAX_NAME as u32, ..Usage::default() })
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
        Ok(DosAttributes::from_bits_truncate(self.node(node)?.entry.attributes().bits()))
    }

    fn writable(&mut self) -> Option<&mut dyn Writable> {
        Some(self)
    }

    fn undelete(&self) -> Option<&dyn Undelete> {
        Some(self)
    }

    fn relocatable(&self) -> Option<&dyn Relocatable> {
        Some(self)
    }
}

impl<F: Variant> Writable for Volume<F>
where
    Self: Codec<F>,
{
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
        let mut entry = node.entry;
        entry.set(Attributes::from_bits_retain(DosAttributes::all().bits()), false);
        entry.set(Attributes::from_bits_retain(new.bits()), true);
        self.store(&mut node, entry)
    }

    fn release(&mut self, node: NodeId) -> Result<()> {
        self.pool.unreserve(node);
        match self.ids.release(node) {
            Some(orphan) if orphan.is_dir() => self.free_directory(&orphan),
            Some(orphan) => self.free_all(self.allocation(&orphan)),
            None => Ok(()),
        }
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
        self.complete_batch()
    }

    fn mark(&mut self, state: State) -> Result<()> {
        self.set_state(state)
    }

    fn relocatable_mut(&mut self) -> Option<&mut dyn Relocatable> {
        Some(self)
    }
}

impl<F: Variant> Relocatable for Volume<F>
where
    Self: Codec<F>,
{
    fn layout(&self, node: NodeId) -> Result<Vec<Piece>> {
        let chain = self.clusters_of(&self.node(node)?)?;
        // The root's first cluster is fixed.
        let movable = chain.slice(u64::from(node == ROOT)..chain.len());
        Ok(movable.map(|run| Piece { run, is_index: false }).collect())
    }

    fn is_pinned(&self, node: NodeId) -> Result<bool> {
        Ok(self.node(node)?.entry.is_system_file())
    }

    fn data_area(&self) -> Result<DataArea> {
        Ok(DataArea {
            all: self.geometry.clusters(),
            fixed: self.fixed_clusters()?,
            index_floats: false,
        })
    }

    fn first_cluster(&self) -> (Cluster, ByteOffset) {
        (self.geometry.clusters().start, self.geometry.heap_start())
    }

    fn bad_clusters(&self) -> Result<Vec<Run>> {
        let mut sweeper = self.table.sweeper();
        let mut bad = Vec::new();
        for cluster in self.fixed_clusters()?.into_iter().flat_map(Run::clusters) {
            // The root's first cluster is fixed too, and is never marked.
            if sweeper.link(cluster)? == Link::Bad {
                Run::new(cluster, 1).append_to(&mut bad);
            }
        }
        Ok(bad)
    }

    fn free_runs(&mut self) -> Result<Vec<Run>> {
        self.pool.listed()
    }

    fn relocate(&mut self, node: NodeId, moves: &[(Run, Cluster)]) -> Result<()> {
        self.move_clusters(node, moves)
    }
}
