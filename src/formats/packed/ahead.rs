//! Decodes ahead of the readers, within a file and on into the next files.
//!
//! A *plan* lays the files that one reader will probably read end to end. Its window doubles with
//! each read that it foresaw, so a reader of one small file, or of random places, wastes nothing.
//! Errors are ignored here: the read that needs the bytes meets them again.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::{Inode, Mapper, Source, Unit};
use crate::fs::NodeId;

/// The number of readers that are followed at once.
const PLANS: usize = 4;
/// The length that each file adds to a plan besides its size. It bounds the number of files.
const FILE_COST: u64 = 2048;
/// A read this far from the planned range still belongs to the plan. The kernel sends several
/// requests at once, and they arrive in any order.
const SLACK: u64 = 2 << 20;

struct Plan<I> {
    /// The files from the reader's on, each with the position of its start in the plan.
    files: VecDeque<(NodeId, u64)>,
    /// The last of `files`, unless the plan has ended.
    current: Option<I>,
    /// The position up to which decoding has been started.
    planned: u64,
    /// The position of the reader's last read.
    reader: u64,
    window: u64,
    last_unit: Option<Unit>,
}

impl<I: Inode> Plan<I> {
    /// The index of the file and the position of the read, if the plan foresaw it.
    fn locate(&self, file: NodeId, offset: u64) -> Option<(usize, u64)> {
        let index = self.files.iter().position(|(id, _)| *id == file)?;
        let position = self.files[index].1.saturating_add(offset);
        let near = self.reader.saturating_sub(SLACK)..=self.planned.saturating_add(SLACK);
        near.contains(&position).then_some((index, position))
    }

    fn extend<M: Mapper<Inode = I>>(&mut self, mapper: &M, goal: u64) -> Option<()> {
        while self.planned < goal {
            let file = self.current.take()?;
            let start = self.files.back()?.1;
            let size = file.attr().size;
            let mut at = self.planned.saturating_sub(start);
            if at < size {
                let listed = mapper.extents(&file, at, &mut |extent| {
                    if let Source::Encoded(unit, _) = extent.source
                        && !unit.is_cheap()
                        && self.last_unit.replace(unit) != Some(unit)
                    {
                        mapper.storage().decode_ahead(unit);
                    }
                    at = extent.range.end;
                    Ok(start.saturating_add(at) < goal)
                });
                listed.ok()?;
            }
            if at < size {
                self.planned = start.checked_add(at)?;
                self.current = Some(file);
                break;
            }
            self.planned = start.checked_add(size + FILE_COST)?;
            let next = mapper.next_file(&file)?;
            self.files.push_back((next.attr().id, self.planned));
            self.current = Some(next);
        }
        Some(())
    }
}

pub struct ReadAhead<I> {
    /// The most recently used plan is first.
    plans: Mutex<VecDeque<Plan<I>>>,
}

impl<I: Inode + Clone> ReadAhead<I> {
    pub fn new() -> Self {
        Self { plans: Mutex::default() }
    }

    /// Call it before each read.
    pub fn announce<M: Mapper<Inode = I>>(&self, mapper: &M, file: &I, offset: u64, len: usize) {
        let Some(mut plans) = self.plans.try_lock() else { return };
        let id = file.attr().id;
        let len = file.attr().size.saturating_sub(offset).min(len as u64);
        let limit = mapper.storage().cache.window() as u64;
        let foreseen =
            plans.iter().enumerate().find_map(|(at, plan)| Some((at, plan.locate(id, offset)?)));
        let mut plan = match foreseen.and_then(|(at, found)| Some((plans.remove(at)?, found))) {
            Some((mut plan, (index, position))) => {
                plan.files.drain(..index);
                plan.reader = position;
                plan.window = (plan.window * 2 + len).min(limit);
                plan
            }
            None => Plan {
                files: [(id, 0)].into(),
                current: Some(file.clone()),
                planned: offset,
                reader: offset,
                window: plans.front().map_or(0, |last| last.window / 4),
                last_unit: None,
            },
        };
        plan.extend(mapper, plan.reader.saturating_add(len.min(limit) + plan.window));
        plans.truncate(PLANS - 1);
        plans.push_front(plan);
    }
}
