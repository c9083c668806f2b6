//! Reading extent trees.

use super::extent_node::{self, View};
use super::{Mapping, Walk};
use crate::allocator::Cluster;
use crate::cache::Unit;
use crate::error::Result;
use crate::formats::ext::Ext;
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::inode::Inode;

const BAD_CHECKSUM: &str = "the checksum of a node of its extent tree is wrong";

pub(super) fn view<'a>(inode: &Inode, bytes: &'a [u8], depth: Option<u16>) -> Result<View<'a>> {
    View::parse(bytes, depth).map_err(|flaw| inode.damage(flaw))
}

impl Ext {
    pub(super) fn tree_block(&self, inode: &Inode, block: Cluster, depth: u16) -> Result<Unit> {
        let bytes = self.block(inode, block)?;
        view(inode, &bytes, Some(depth))?;
        match extent_node::checksum_is_right(&bytes, inode.seed(&self.geo)) {
            true => Ok(bytes),
            false => Err(inode.damage(BAD_CHECKSUM)),
        }
    }

    pub(super) fn map_extent(&self, inode: &Inode, at: FileBlock) -> Result<Mapping> {
        let mut below: Option<Unit> = None;
        let mut hole_end = FileBlock(u64::MAX);
        loop {
            let node = view(inode, below.as_deref().unwrap_or(&inode.map), None)?;
            let count = node.count_to(at);
            hole_end = node
                .first_of(count)
                .filter(|next| *next > at)
                .map_or(hole_end, |next| next.min(hole_end));
            match count.checked_sub(1) {
                Some(i) if node.depth > 0 => {
                    below = Some(self.tree_block(inode, node.child(i).block, node.depth - 1)?)
                }
                Some(i) if at < node.extent(i).end() => return Ok(Mapping::Mapped(node.extent(i))),
                _ => return Ok(Mapping::Hole(hole_end)),
            }
        }
    }

    pub(super) fn walk_extents(&self, inode: &Inode, walk: &mut Walk) -> Result<()> {
        match View::parse(&inode.map, None) {
            Ok(root) => self.walk_node(inode, root, walk)?,
            Err(flaw) => walk.note(flaw),
        }
        if walk.flaw.is_some() && walk.extents.is_empty() {
            // The header may be all that is wrong. The first entry tells how deep the tree is.
            let child = View::parse(&extent_node::with_root_header(inode.map, 1), None)
                .ok()
                .map(|root| root.child(0).block);
            let below = child.and_then(|block| self.block(inode, block).ok());
            let depth = below
                .and_then(|bytes| Some(View::parse(&bytes, None).ok()?.depth + 1))
                .unwrap_or(0);
            *walk = Walk { flaw: walk.flaw, ..Walk::default() };
            if let Ok(root) = View::parse(&extent_node::with_root_header(inode.map, depth), None) {
                self.walk_node(inode, root, walk)?;
            }
        }
        // The tree's blocks may lie anywhere, so they count as coming after the data.
        walk.index.iter_mut().for_each(|(_, before)| *before = walk.data_blocks);
        Ok(())
    }

    fn walk_node(&self, inode: &Inode, node: View<'_>, walk: &mut Walk) -> Result<()> {
        for i in 0..node.len() {
            if node.depth == 0 {
                match node.extent(i) {
                    extent if extent.end() > FileBlock::END + 1 => {
                        walk.note("it has blocks past the largest size")
                    }
                    extent => walk.add_data(self, extent),
                }
                continue;
            }
            let child = node.child(i);
            if !walk.may_enter(self, child.block) {
                continue;
            }
            let bytes = self.block(inode, child.block)?;
            match View::parse(&bytes, Some(node.depth - 1)) {
                Ok(below) => {
                    if !extent_node::checksum_is_right(&bytes, inode.seed(&self.geo)) {
                        walk.note(BAD_CHECKSUM);
                    }
                    let overlaps = walk.extents.last().is_some_and(|last| last.end() > child.first);
                    if overlaps || below.first_of(0).is_some_and(|first| first != child.first) {
                        walk.note("its extent tree leads to the wrong nodes");
                    }
                    walk.index.push((child.block, 0));
                    self.walk_node(inode, below, walk)?;
                }
                Err(flaw) => walk.note(flaw),
            }
        }
        Ok(())
    }
}
