//! Changing extent trees. One recursive splice inserts, converts, moves and removes extents. It
//! first makes a plan and takes the blocks that it needs, so ENOSPC comes before any change.

use std::ops::Range;

use rustc_hash::FxHashSet;

use super::editor::MapEditor;
use super::extents::read_node;
use super::read::walk;
use crate::allocator::{Cluster, Run};
use crate::error::{Errno, Result};
use crate::formats::ext::disk::FileBlock;
use crate::formats::ext::disk::extent::{Child, Extent, ExtentNode, capacity, max_len};
use crate::formats::ext::disk::inode::{Flags, Inode, MAP_SIZE};
use crate::formats::ext::inodes;
use crate::formats::ext::volume::{Safety, Volume};

/// Larger trees are not repacked, which bounds the work of a commit.
const MAX_REPACKED_BLOCKS: usize = 32;

#[derive(Default)]
struct Plan {
    /// The file block at which the splice inserts an extent, if it inserts one.
    inserted_at: Option<FileBlock>,
    taken: Vec<Cluster>,
    writes: Vec<(Cluster, ExtentNode)>,
    dropped: Vec<Cluster>,
    removed: Vec<Run>,
    visited: FxHashSet<Cluster>,
    /// Whether the tree may now have more nodes than it needs.
    needs_repacking: bool,
}

/// Appends `extent`, joined to the last one and cut to the longest that the format allows.
fn append(extents: &mut Vec<Extent>, mut extent: Extent) {
    if let Some(last) =
        extents.pop_if(|last| last.leads_to(extent) && last.run.len < max_len(extent))
    {
        extent = Extent { run: Run::between(last.run.start, extent.run.end()), ..last };
    }
    while extent.run.len > 0 {
        let (run, rest) = extent.run.split(max_len(extent));
        extents.push(Extent { run, ..extent });
        extent = Extent { first: extent.first + run.len, run: rest, ..extent };
    }
}

fn splice_leaf(
    old: &[Extent],
    range: &Range<FileBlock>,
    new: Option<Extent>,
    plan: &mut Plan,
) -> ExtentNode {
    let from = old.partition_point(|e| e.end() < range.start);
    let to = old.partition_point(|e| e.first <= range.end);
    let mut extents = old[..from].to_vec();
    let touched = &old[from..to.max(from)];
    let before = touched.iter().filter_map(|extent| extent.clip(FileBlock(0)..range.start));
    let after = touched.iter().filter_map(|extent| extent.clip(range.end..FileBlock::END + 1));
    before.chain(new).chain(after).for_each(|extent| append(&mut extents, extent));
    extents.extend(&old[to.max(from)..]);
    plan.removed.extend(
        touched.iter().filter_map(|extent| extent.clip(range.clone())).map(|extent| extent.run),
    );
    ExtentNode::Leaf(extents)
}

fn is_small_tree(vol: &Volume, inode: &Inode) -> Result<bool> {
    Ok(match read_node(vol, inode, None)? {
        ExtentNode::Inner(1, _) => true,
        ExtentNode::Inner(2, children) if children.len() == 1 => {
            read_node(vol, inode, Some((children[0].block, 1)))?.len() <= MAX_REPACKED_BLOCKS
        }
        _ => false,
    })
}

impl MapEditor<'_> {
    /// Replaces whatever is mapped in `range` by `new`, and returns the runs that were there.
    pub fn edit_extents(
        &mut self,
        inode: &mut Inode,
        range: Range<FileBlock>,
        new: Option<Extent>,
    ) -> Result<Vec<Run>> {
        let root = read_node(self.vol, inode, None)?;
        let plan = Plan { inserted_at: new.map(|extent| extent.first), ..Plan::default() };
        self.apply_plan(inode, plan, |fs, inode, plan| fs.splice(inode, &root, &range, new, plan))
    }

    fn splice(
        &mut self,
        inode: &Inode,
        node: &ExtentNode,
        range: &Range<FileBlock>,
        mut new: Option<Extent>,
        plan: &mut Plan,
    ) -> Result<ExtentNode> {
        let (depth, old) = match node {
            ExtentNode::Leaf(extents) => return Ok(splice_leaf(extents, range, new, plan)),
            ExtentNode::Inner(depth, children) => (*depth, children),
        };
        let from = old.partition_point(|child| child.first <= range.start).saturating_sub(1);
        let to = old.partition_point(|child| child.first < range.end).max(from + 1);
        let mut children = old[..from].to_vec();
        for child in &old[from..to] {
            if !plan.visited.insert(child.block) {
                return Err(inode.damage("its block map has a loop"));
            }
            let before = read_node(self.vol, inode, Some((child.block, depth - 1)))?;
            let after = self.splice(inode, &before, range, new.take(), plan)?;
            plan.needs_repacking |= after.len() < before.len();
            match after == before {
                true => children.push(*child),
                false => children.extend(self.place(inode, &after, Some(child.block), plan)?),
            }
        }
        children.extend(&old[to..]);
        Ok(ExtentNode::Inner(depth, children))
    }

    /// Assigns blocks to a tree node that was stored in `old`: none if it is empty, and several if
    /// it must be split.
    fn place(
        &mut self,
        inode: &Inode,
        node: &ExtentNode,
        mut old: Option<Cluster>,
        plan: &mut Plan,
    ) -> Result<Vec<Child>> {
        let most = capacity(self.vol.geo.block_size);
        // An append fills each node completely. Any other split leaves space in both halves.
        let appending =
            node.len() <= most || plan.inserted_at.is_none_or(|at| at >= node.first_of(most));
        // Any split may leave more nodes than are needed, if the neighbouring nodes have space.
        plan.needs_repacking |= node.len() > most;
        let mut children = Vec::new();
        for part in node.chunks(if appending {
            most
        } else {
            node.len().div_ceil(node.len().div_ceil(most))
        }) {
            // Without a journal, a node that the disk may point at is not safe to overwrite.
            let reusable = |block: &mut Cluster| {
                self.vol.safety != Safety::Phases
                    || self
                        .vol
                        .cache
                        .is_unsealed(self.vol.geo.offset(*block), self.vol.geo.block_size)
            };
            let block = match old.take_if(reusable) {
                Some(block) => block,
                None => match self.blocks.take_one(self.vol, inode) {
                    Ok(block) => {
                        plan.taken.push(block);
                        block
                    }
                    Err(error)
                        if error.is(Errno::NOSPC) && !self.blocks.space.has_pending_frees() =>
                    {
                        old.take().ok_or(error)?
                    }
                    Err(error) => return Err(error),
                },
            };
            children.push(Child { first: part.first_of(0), block });
            plan.writes.push((block, part));
        }
        plan.dropped.extend(old);
        Ok(children)
    }

    /// Runs `make_root`, adds levels until the root fits in the inode, and only then applies the
    /// plan.
    fn apply_plan(
        &mut self,
        inode: &mut Inode,
        mut plan: Plan,
        make_root: impl FnOnce(&mut Self, &Inode, &mut Plan) -> Result<ExtentNode>,
    ) -> Result<Vec<Run>> {
        let root = make_root(self, inode, &mut plan).and_then(|mut root| {
            while root.len() > capacity(MAP_SIZE) {
                root =
                    ExtentNode::Inner(root.depth() + 1, self.place(inode, &root, None, &mut plan)?);
            }
            Ok(if root.len() == 0 { ExtentNode::Leaf(Vec::new()) } else { root })
        });
        let root = root.inspect_err(|_| {
            plan.taken.iter().for_each(|block| self.blocks.give_back(self.vol, Run::new(*block, 1)))
        })?;
        plan.taken
            .into_iter()
            .try_for_each(|block| self.blocks.adopt(self.vol, inode, Run::new(block, 1)))?;
        let mut bytes = vec![0; if plan.writes.is_empty() { 0 } else { self.vol.geo.block_size }];
        for (block, node) in plan.writes {
            node.encode(&mut bytes, inode.seed(&self.vol.geo));
            self.vol.put_block(block, &bytes)?;
        }
        root.encode(&mut inode.map, None);
        if root.depth() > 0 && (plan.needs_repacking || !plan.dropped.is_empty()) {
            self.maps.trees_to_repack.insert(inode.ino);
        }
        plan.dropped
            .into_iter()
            .try_for_each(|block| self.blocks.free(self.vol, inode, Run::new(block, 1)))?;
        Ok(plan.removed)
    }

    pub fn build_extent_tree(&mut self, inode: &mut Inode, extents: &[Extent]) -> Result<()> {
        let mut leaf = Vec::new();
        extents.iter().for_each(|extent| append(&mut leaf, *extent));
        self.apply_plan(inode, Plan::default(), |_, _, _| Ok(ExtentNode::Leaf(leaf))).map(drop)
    }

    /// Rebuilds small trees that have grown sparse, which e2fsck would emit_entry to optimise.
    pub fn repack_trees(&mut self) -> Result<()> {
        while let Some(ino) = self.maps.trees_to_repack.pop_first() {
            let mut inode = inodes::load(self.vol, ino)?;
            if self.vol.is_transaction_full()
                || !inode.has(Flags::EXTENTS)
                || !is_small_tree(self.vol, &inode)?
            {
                continue;
            }
            let walk = walk(self.vol, &inode)?;
            let mut leaf = Vec::new();
            walk.extents.iter().for_each(|extent| append(&mut leaf, *extent));
            let mut entries = leaf.len();
            let mut needed = 0;
            while entries > capacity(MAP_SIZE) {
                entries = entries.div_ceil(capacity(self.vol.geo.block_size));
                needed += entries;
            }
            if needed < walk.index.len()
                && needed as u64 * self.vol.geo.blocks_per_bit <= self.blocks.at_hand(self.vol)
            {
                let plan = Plan {
                    dropped: walk.index.iter().map(|(block, _)| *block).collect(),
                    ..Plan::default()
                };
                self.apply_plan(&mut inode, plan, |_, _, _| Ok(ExtentNode::Leaf(leaf)))?;
                self.maps.trees_to_repack.remove(&ino);
                inodes::store(self.vol, &mut inode)?;
            }
        }
        Ok(())
    }

    /// Changes the pointer to the node in `from`, and returns whether there was one.
    pub fn repoint_extent_node(
        &mut self,
        inode: &mut Inode,
        from: Cluster,
        to: Cluster,
    ) -> Result<bool> {
        let root = read_node(self.vol, inode, None)?;
        let mut found = false;
        self.apply_plan(inode, Plan::default(), |fs, inode, plan| {
            let changed = fs.repoint(inode, &root, (from, to), plan)?;
            found = changed.is_some();
            Ok(changed.unwrap_or(root))
        })?;
        Ok(found)
    }

    fn repoint(
        &mut self,
        inode: &Inode,
        node: &ExtentNode,
        (from, to): (Cluster, Cluster),
        plan: &mut Plan,
    ) -> Result<Option<ExtentNode>> {
        let ExtentNode::Inner(depth, children) = node else { return Ok(None) };
        for (i, child) in children.iter().enumerate() {
            let replacement = if child.block == from {
                vec![Child { block: to, ..*child }]
            } else if *depth > 1
                && let below = read_node(self.vol, inode, Some((child.block, depth - 1)))?
                && let Some(changed) = self.repoint(inode, &below, (from, to), plan)?
            {
                self.place(inode, &changed, Some(child.block), plan)?
            } else {
                continue;
            };
            return Ok(Some(ExtentNode::Inner(
                *depth,
                [&children[..i], &replacement, &children[i + 1..]].concat(),
            )));
        }
        Ok(None)
    }
}
