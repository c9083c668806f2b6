//! Reading extent trees.

use super::walk::{Mapping, Walk};
use crate::allocator::{Cluster, Run};
use crate::cache::Unit;
use crate::error::Result;
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::extent::{self, Extent, ExtentNode, View};
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::volume::Volume;

/// The deepest tree that the kernel reads, though none needs to be that deep.
const MAX_SALVAGED_DEPTH: u16 = 32;
const BAD_CHECKSUM: &str = "the checksum of a node of its extent tree is wrong";

pub fn view<'a>(inode: &Inode, bytes: &'a [u8], depth: Option<u16>) -> Result<View<'a>> {
    View::parse(bytes, depth).map_err(|flaw| inode.damage(flaw))
}

pub fn tree_block(vol: &Volume, inode: &Inode, block: Cluster, depth: u16) -> Result<Unit> {
    let bytes = vol.block(inode, block)?;
    view(inode, &bytes, Some(depth))?;
    match extent::checksum_is_right(&bytes, inode.seed(&vol.geo)) {
        true => Ok(bytes),
        false => Err(inode.damage(BAD_CHECKSUM)),
    }
}

pub fn map_extent(vol: &Volume, inode: &Inode, at: FileBlock) -> Result<Mapping> {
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
                below = Some(tree_block(vol, inode, node.child(i).block, node.depth - 1)?)
            }
            Some(i) if at < node.extent(i).end() => return Ok(Mapping::Mapped(node.extent(i))),
            _ => return Ok(Mapping::Hole(hole_end)),
        }
    }
}

pub fn walk_extents(vol: &Volume, inode: &Inode, walk: &mut Walk) -> Result<()> {
    match View::parse(&inode.map, None) {
        Ok(root) => walk_node(vol, inode, root, walk)?,
        Err(flaw) => walk.note(flaw),
    }
    if walk.flaw.is_some() && walk.extents.is_empty() {
        let strays = std::mem::take(&mut walk.strays);
        // Perhaps only the header is damaged. The node that the first entry points to gives the
        // tree's depth.
        let child = View::parse(&extent::with_root_header(inode.map, 1), None)
            .ok()
            .map(|root| root.child(0).block);
        let child = child.filter(|block| vol.groups.is_ownable(Run::new(*block, 1)));
        let below = child.map(|block| vol.block(inode, block)).transpose()?;
        let depth_below = |bytes: Unit| {
            (0..MAX_SALVAGED_DEPTH).find(|depth| View::parse(&bytes, Some(*depth)).is_ok())
        };
        let depth = below.and_then(depth_below).map_or(0, |depth| depth + 1);
        *walk = Walk { flaw: walk.flaw, ..Walk::default() };
        if let Ok(root) = View::parse(&extent::with_root_header(inode.map, depth), Some(depth)) {
            walk_node(vol, inode, root, walk)?;
        }
        // With a guessed header, extents that overlap metadata are more likely misread entries.
        walk.strays = if walk.extents.is_empty() { strays } else { Vec::new() };
    }
    // The tree's blocks may lie anywhere, so they count as coming after the data.
    walk.index.iter_mut().for_each(|(_, before)| *before = walk.data_blocks);
    Ok(())
}

/// Adds extent `i` of a leaf. An extent that is out of order is placed right after the previous one
/// if it fits there, so that one wrong `ee_block` loses neither its data nor the later extents.
fn add_in_order(vol: &Volume, inode: &Inode, leaf: View<'_>, i: usize, walk: &mut Walk) {
    let mut extent = leaf.extent(i);
    let next = leaf.first_of(i + 1);
    let start = walk.extents.last().map_or(FileBlock(0), |last| last.end());
    let end = vol.geo.end_block(inode.size()).min(FileBlock::END);
    let after_next = leaf.first_of(i + 2).map_or(end, |later| later.min(end));
    // If the next extent starts inside this one and does not fit after it, `ee_len` is too large.
    if let Some(next) = next.filter(|next| (extent.first + 1..extent.end()).contains(next))
        && let following = leaf.extent(i + 1)
        && extent.end() + if following.unwritten { 0 } else { following.run.len } > after_next
    {
        walk.note("its extents overlap or are out of order");
        extent.run.len = next - extent.first;
    }
    let is_too_late = next.is_some_and(|next| (start..extent.first).contains(&next))
        && extent.first >= after_next;
    if extent.end() > FileBlock::END {
        walk.note("it has blocks past the maximum file size");
    } else if extent.first >= start && !is_too_late {
        return walk.add_data(vol, extent);
    }
    walk.note("its extents overlap or are out of order");
    let moved = Extent { first: start, ..extent };
    if moved.end() <= next.unwrap_or(end).min(end) {
        walk.add_data(vol, moved);
    }
}

fn walk_node(vol: &Volume, inode: &Inode, node: View<'_>, walk: &mut Walk) -> Result<()> {
    for i in 0..node.len() {
        if node.depth == 0 {
            add_in_order(vol, inode, node, i, walk);
            continue;
        }
        let child = node.child(i);
        let is_own = walk.may_enter(vol, child.block);
        // A tree node that overlaps the volume's metadata is still read, although a repair must
        // move it.
        let is_readable =
            is_own || vol.geo.all.contains(child.block) && walk.seen.insert(child.block);
        if !is_readable {
            continue;
        }
        let bytes = vol.cache.unit(vol.geo.offset(child.block))?;
        match View::parse(&bytes, Some(node.depth - 1)) {
            Ok(below) => {
                if !extent::checksum_is_right(&bytes, inode.seed(&vol.geo)) {
                    walk.note(BAD_CHECKSUM);
                }
                let overlaps = walk.extents.last().is_some_and(|last| last.end() > child.first);
                if overlaps || below.first_of(0).is_some_and(|first| first != child.first) {
                    walk.note("an index entry of its extent tree does not match the node that it points to");
                }
                walk.index.extend(is_own.then_some((child.block, 0)));
                walk_node(vol, inode, below, walk)?;
            }
            Err(flaw) => walk.note(flaw),
        }
    }
    Ok(())
}

pub fn read_node(vol: &Volume, inode: &Inode, place: Option<(Cluster, u16)>) -> Result<ExtentNode> {
    let block = place.map(|(block, depth)| tree_block(vol, inode, block, depth)).transpose()?;
    view(inode, block.as_deref().unwrap_or(&inode.map), None)?
        .decode()
        .map_err(|flaw| inode.damage(flaw))
}
