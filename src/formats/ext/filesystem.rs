//! The [`FileSystem`] trait, in terms of the other modules.

use std::sync::Arc;

use super::disk::descriptor::Pool;
use super::disk::features::Features;
use super::disk::inode::Flags;
use super::disk::{Ino, leaf};
use super::{Ext, commit, file, map, orphans};
use crate::allocator::{Cluster, Owner, Run};
use crate::cache::{Cache, Phase};
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::fs::*;

static NAMES: NameRules = NameRules::posix("ext");
/// With `casefold`, some directories ignore case.
static FOLDING_NAMES: NameRules = NameRules { ignores_case: true, ..NameRules::posix("ext") };

fn uuid_text(uuid: &[u8; 16]) -> String {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    match *uuid == [0; 16] {
        true => String::new(),
        false => [0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex(&uuid[part])).join("-"),
    }
}

impl FileSystem for Ext {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            root: Ino::ROOT.into(),
            stores: Stores::all(),
            names: if self.vol.geo.has(Features::CASEFOLD) { &FOLDING_NAMES } else { &NAMES },
            cluster_size: self.vol.geo.block_size as u32,
            max_file_size: map::max_file_size(&self.vol, self.vol.geo.has(Features::EXTENT)),
            atime_step: (self.vol.geo.inode_size == 128).into(),
        }
    }

    fn health(&self) -> Health {
        self.vol.health.clone()
    }

    fn describe(&self) -> Result<Description> {
        let geo = &self.vol.geo;
        Ok(Description {
            format: geo.features.format(),
            label: self.vol.sb.label.iter().copied().take_while(|byte| *byte != 0).collect(),
            serial: uuid_text(&geo.uuid),
            size: geo.offset(geo.all.end()),
            geometry: vec![
                ("groups", geo.groups.into()),
                ("blocks_per_group", geo.blocks_per_group),
                ("inodes_per_group", geo.inodes_per_group.into()),
                ("inode_size", geo.inode_size as u64),
                ("reserved_blocks", self.vol.sb.reserved_blocks()),
            ],
            features: Features::of(&self.vol.sb).names(),
        })
    }

    fn usage(&self) -> Result<Usage> {
        let clusters = self
            .vol
            .geo
            .all
            .len
            .saturating_sub(self.vol.groups.fixed().iter().map(|run| run.len).sum());
        let free = self.vol.groups.free_blocks().min(clusters);
        let nodes = self.vol.geo.inodes().into();
        Ok(Usage {
            clusters,
            free,
            available: free.saturating_sub(
                self.vol.sb.reserved_blocks().saturating_add(self.vol.tree_reserve()),
            ),
            nodes,
            free_nodes: self.vol.groups.free(Pool::Inodes).min(nodes),
            name_max: leaf::MAX_NAME as u32,
        })
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        let dir = self.directory(dir)?;
        let ino = self.dirs.find_name(&self.vol, &dir, name)?.ok_or(Errno::NOENT)?.ino;
        if [dir.ino, Ino::ROOT].contains(&ino) && !matches!(name, b"." | b"..") {
            return Err(dir.damage("it contains itself or the root"));
        }
        Ok(self.node(ino)?.attr(&self.vol.geo))
    }

    fn getattr(&self, node: NodeId) -> Result<Attr> {
        Ok(self.node_by_id(node)?.attr(&self.vol.geo))
    }

    fn find_by_id(&self, node: NodeId) -> Result<Attr> {
        Ok(self.node_if_in_use(node)?.attr(&self.vol.geo))
    }

    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        self.dirs.list(&self.vol, &self.directory(dir)?, from, visit)
    }

    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        file::read_content(&self.vol, &self.regular_file(file)?, offset, buf)
    }

    fn seek(&self, file: NodeId, offset: FileOffset, target: Seek) -> Result<FileOffset> {
        file::seek_content(&self.vol, &self.regular_file(file)?, offset, target)
    }

    fn read_link(&self, link: NodeId) -> Result<Vec<u8>> {
        file::read_symlink(&self.vol, &self.readable(link)?)
    }

    fn project(&self, node: NodeId) -> Result<u32> {
        let inode = self.node_by_id(node)?;
        Ok(if self.vol.geo.has(Features::PROJECT) { inode.project() } else { 0 })
    }

    fn get_xattr(&self, node: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        self.read_xattr(node, name)
    }

    fn list_xattrs(&self, node: NodeId) -> Result<Vec<Vec<u8>>> {
        self.xattr_names(node)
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

impl Writable for Ext {
    fn cache(&self) -> &Arc<Cache> {
        &self.vol.cache
    }

    fn create(&mut self, dir: NodeId, name: Option<&[u8]>, node: &NewNode<'_>) -> Result<Attr> {
        self.create_node(dir, name, node)
    }

    fn link(&mut self, node: NodeId, dir: NodeId, name: &[u8]) -> Result<Attr> {
        self.link_node(node, dir, name)
    }

    fn remove(&mut self, dir: NodeId, name: &[u8], what: Removal) -> Result<NodeId> {
        self.remove_node(dir, name, what)
    }

    fn rename(&mut self, from: Name<'_>, to: Name<'_>, mode: RenameMode) -> Result<Renamed> {
        self.rename_node(from, to, mode)
    }

    fn act_for(&mut self, uid: Option<u32>) {
        self.blocks.user = uid;
    }

    fn setattr(&mut self, node: NodeId, change: &SetAttr) -> Result<Attr> {
        self.set_attributes(node, change)
    }

    fn write(
        &mut self,
        file: NodeId,
        offset: FileOffset,
        bytes: &[u8],
        times: Times,
    ) -> Result<()> {
        self.write_file(file, offset, bytes, times)
    }

    fn fallocate(
        &mut self,
        file: NodeId,
        offset: FileOffset,
        len: u64,
        mode: Fallocate,
    ) -> Result<()> {
        self.fallocate_file(file, offset, len, mode)
    }

    fn change_xattr(&mut self, node: NodeId, name: &[u8], change: XattrChange<'_>) -> Result<()> {
        self.edit_xattr(node, name, change)
    }

    fn release(&mut self, node: NodeId) -> Result<()> {
        self.blocks.space.close_window(Owner(node.0));
        match u32::try_from(node.0).map(Ino).is_ok_and(|ino| self.orphans.contains(&ino)) {
            true => self.destroy(&mut self.node_by_id(node)?),
            false => Ok(()),
        }
    }

    fn has_orphans(&self) -> bool {
        !self.orphans.is_empty()
    }

    fn has_pending_frees(&self) -> bool {
        self.blocks.space.has_pending_frees() || self.inodes.has_pending_frees()
    }

    fn needs_commit(&self) -> bool {
        self.vol.is_transaction_full() || self.dirs.needs_commit()
    }

    fn prepare_commit(&mut self) -> Result<()> {
        self.map_editor().repack_trees()?;
        self.inodes.end_batch();
        self.dirs.end_batch();
        commit::close_batch(&mut self.vol, &mut self.blocks)
    }

    /// Only the primary superblock gets the label. e2fsck does not compare it with the backups.
    fn set_label(&mut self, label: &[u8]) -> Result<()> {
        let mut field = [0; 16];
        field.get_mut(..label.len()).ok_or(Errno::INVAL)?.copy_from_slice(label);
        self.vol.sb.label = field;
        self.vol.store_superblock(Phase::Prepare)
    }

    fn mark(&mut self, state: State) -> Result<()> {
        self.vol.mark_state(state)
    }

    fn close(&mut self) -> Result<()> {
        self.mmp.as_ref().map_or(Ok(()), |mmp| mmp.release())
    }

    fn recover(&mut self) -> Result<()> {
        if orphans::has_old_orphans(&self.vol) { self.clear_old_orphans() } else { Ok(()) }
    }

    fn relocatable_mut(&mut self) -> Option<&mut dyn Relocatable> {
        Some(self)
    }
}

impl Relocatable for Ext {
    fn layout(&self, node: NodeId) -> Result<Vec<Piece>> {
        self.pieces(&self.node_by_id(node)?)
    }

    fn is_pinned(&self, node: NodeId) -> Result<bool> {
        Ok(self.node_by_id(node)?.has(Flags::IMMUTABLE))
    }

    fn data_area(&self) -> Result<DataArea> {
        self.immovable()
    }

    fn first_cluster(&self) -> (Cluster, ByteOffset) {
        let first = self.vol.geo.all.start;
        (first, self.vol.geo.offset(first))
    }

    fn bad_clusters(&self) -> Result<Vec<Run>> {
        self.listed_bad_blocks()
    }

    fn free_runs(&mut self) -> Result<Vec<Run>> {
        self.blocks.space.reclaim(self.vol.cache.durable());
        let clusters = self.blocks.space.listed(&self.vol.groups)?;
        Ok(clusters.into_iter().map(|run| self.vol.geo.blocks_for(run)).collect())
    }

    fn relocate(&mut self, node: NodeId, moves: &[(Run, Cluster)]) -> Result<()> {
        self.move_blocks(node, moves)
    }
}
