//! The sizes that a volume passes through on its way to another. No I/O.
//!
//! One step is not always enough. The inode tables of dropped groups become free only after the
//! step that drops them. A full volume must grow a little before it has space to move files out of
//! the way of new descriptor blocks.

use super::layout::Layout;
use crate::allocator::{Run, runs};

/// The most steps of a shrink. Each frees less than the one before, so more would gain almost
/// nothing.
const MOST_STEPS: usize = 8;
/// The free inodes that a shrink leaves.
const SPARE_INODES: u64 = 16;

/// The blocks and inodes that a volume must still hold after a resize.
#[derive(Default)]
pub struct Contents {
    /// Blocks that are neither free nor fixed metadata.
    pub blocks: u64,
    /// Blocks for the maps and directories that may grow as things move.
    pub spare_blocks: u64,
    pub inodes: u64,
    /// The highest number among the inodes that cannot be renumbered.
    pub last_pinned_inode: u32,
    /// Blocks that cannot move, in order.
    pub pinned: Vec<Run>,
}

impl Contents {
    /// The next layout, with `blocks` blocks, if the used blocks and inodes fit during the change.
    fn step(&self, from: &Layout, blocks: u64, final_blocks: u64) -> Option<Layout> {
        let next = from.resized(blocks, final_blocks, &self.pinned)?;
        let vacate = from.to_vacate(&next);
        let inodes = next.geo.inodes();
        let spare =
            if blocks < from.blocks() { self.spare_blocks } else { runs::total(&vacate) / 16 };
        let fits = u64::from(inodes) >= self.inodes
            && inodes >= self.last_pinned_inode
            && from.space_during(&next) >= self.blocks + spare
            && vacate.iter().all(|run| !runs::touches(&self.pinned, *run));
        // A shrink leaves root enough to create a few small files, as a system does at its first boot.
        let stays_writable = blocks >= from.blocks()
            || next.space_under_linux() >= self.blocks + self.spare_blocks
                && (inodes == from.geo.inodes() || u64::from(inodes) >= self.inodes + SPARE_INODES);
        (fits && stays_writable).then_some(next)
    }

    /// As [`Contents::step`], but leaves out a last group that would be too short.
    fn step_near(&self, from: &Layout, blocks: u64, final_blocks: u64) -> Option<Layout> {
        let rounded = from.whole_groups(blocks);
        self.step(from, blocks, final_blocks).or_else(|| match rounded {
            _ if rounded <= from.blocks() && blocks >= from.blocks() => {
                from.resized(blocks, final_blocks, &self.pinned).is_none().then(|| from.clone())
            }
            _ => self.step(from, rounded, final_blocks),
        })
    }

    /// The smallest layout that one step can reach, if it is smaller than `from`.
    fn smallest_step(&self, from: &Layout) -> Option<Layout> {
        let mut too_few = self.blocks;
        let mut best = None::<Layout>;
        loop {
            let enough = best.as_ref().unwrap_or(from).blocks();
            if too_few + 1 >= enough {
                return best;
            }
            let middle = too_few.midpoint(enough);
            match self.step_near(from, middle, middle) {
                Some(layout) => best = Some(layout),
                None => too_few = middle,
            }
        }
    }

    fn descent(&self, from: &Layout) -> impl Iterator<Item = Layout> {
        let next = |layout: &Layout| self.smallest_step(layout);
        std::iter::successors(next(from), next).take(MOST_STEPS)
    }

    pub fn least_blocks(&self, from: &Layout) -> u64 {
        self.descent(from).last().as_ref().unwrap_or(from).blocks()
    }

    /// The layouts to pass through after `from`. The last has `blocks` blocks or slightly fewer.
    pub fn route(&self, from: &Layout, blocks: u64) -> Option<Vec<Layout>> {
        let mut route = Vec::<Layout>::new();
        let mut descent = self.descent(from);
        loop {
            let here = route.last().unwrap_or(from);
            if let Some(end) = self.step_near(here, blocks, blocks) {
                route.extend((end.blocks() != here.blocks()).then_some(end));
                return Some(route);
            }
            let described = here.blocks_described();
            route.push(match blocks < here.blocks() {
                true => descent.next()?,
                false if here.blocks() < described && described < blocks => {
                    self.step(here, described, blocks)?
                }
                false => return None,
            });
        }
    }
}
