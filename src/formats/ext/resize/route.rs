//! The sizes that a volume passes through on its way to another. No I/O.
//!
//! One step is not always enough. The inode tables of dropped groups are free only after the step
//! that drops them, and a full volume has room to clear for its descriptors only once it has grown.

use super::shape::Shape;
use crate::allocator::{Run, runs};

/// Each step of a shrink frees less than the last, so more would gain next to nothing.
const MOST_STEPS: usize = 8;
/// The free inodes that a shrink leaves.
const SPARE_INODES: u64 = 16;

/// What a volume must go on holding.
#[derive(Default)]
pub struct Load {
    /// Blocks that are neither free nor fixed metadata.
    pub blocks: u64,
    /// Blocks for the maps and directories that may grow as things move.
    pub spare_blocks: u64,
    pub inodes: u64,
    /// The highest number of an inode that must keep it.
    pub last_pinned_inode: u32,
    /// Blocks that cannot move, in order.
    pub pinned: Vec<Run>,
}

impl Load {
    /// One step, if the load fits through it.
    fn step(&self, from: &Shape, blocks: u64, final_blocks: u64) -> Option<Shape> {
        let next = from.resized(blocks, final_blocks, &self.pinned)?;
        let vacate = from.to_vacate(&next);
        let inodes = next.geo.inodes();
        let spare =
            if blocks < from.blocks() { self.spare_blocks } else { runs::total(&vacate) / 16 };
        let fits = u64::from(inodes) >= self.inodes
            && inodes >= self.last_pinned_inode
            && from.room_during(&next) >= self.blocks + spare
            && vacate.iter().all(|run| !runs::touches(&self.pinned, *run));
        // A shrink leaves root enough to create a few small files, as a system does at its first boot.
        let stays_writable = blocks >= from.blocks()
            || next.space_under_linux() >= self.blocks + self.spare_blocks
                && (inodes == from.geo.inodes() || u64::from(inodes) >= self.inodes + SPARE_INODES);
        (fits && stays_writable).then_some(next)
    }

    /// As [`Load::step`], without a last group that would be too short.
    fn step_near(&self, from: &Shape, blocks: u64, final_blocks: u64) -> Option<Shape> {
        let rounded = from.whole_groups(blocks);
        self.step(from, blocks, final_blocks).or_else(|| match rounded {
            _ if rounded <= from.blocks() && blocks >= from.blocks() => {
                from.resized(blocks, final_blocks, &self.pinned).is_none().then(|| from.clone())
            }
            _ => self.step(from, rounded, final_blocks),
        })
    }

    /// The smallest shape that one step reaches, if it is smaller.
    fn smallest_step(&self, from: &Shape) -> Option<Shape> {
        let (mut too_few, mut best) = (self.blocks, None::<Shape>);
        loop {
            let enough = best.as_ref().unwrap_or(from).blocks();
            if too_few + 1 >= enough {
                return best;
            }
            let middle = too_few.midpoint(enough);
            match self.step_near(from, middle, middle) {
                Some(shape) => best = Some(shape),
                None => too_few = middle,
            }
        }
    }

    fn descent(&self, from: &Shape) -> impl Iterator<Item = Shape> {
        let next = |shape: &Shape| self.smallest_step(shape);
        std::iter::successors(next(from), next).take(MOST_STEPS)
    }

    pub fn least_blocks(&self, from: &Shape) -> u64 {
        self.descent(from).last().as_ref().unwrap_or(from).blocks()
    }

    /// The shapes after `from`, the last of which has `blocks` or a little fewer.
    pub fn route(&self, from: &Shape, blocks: u64) -> Option<Vec<Shape>> {
        let (mut route, mut descent) = (Vec::<Shape>::new(), self.descent(from));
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
