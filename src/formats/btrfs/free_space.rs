//! Finds the bytes of this device that hold nothing.
//!
//! The extent tree is the source, because the free space tree and its older cache are optional
//! and can be stale. Its total must agree with the superblock's before any range is reported.

use std::ops::Range;

use super::disk::Logical;
use super::disk::key::{Key, item_type, objectid};
use super::disk::superblock::{SUPERBLOCK_OFFSETS, SUPERBLOCK_SIZE};
use super::tree::Tree;
use super::volume::Volume;
use crate::device::ByteOffset;
use crate::error::{Error, Result};

/// Btrfs leaves the start of each device to boot loaders.
const RESERVED_HEAD: u64 = 1 << 20;

impl Volume {
    pub fn visit_free_ranges(&self, visit: &mut dyn FnMut(Range<ByteOffset>)) -> Result<()> {
        if self.superblock.has_unknown_compat_ro() {
            return Err(Error::Invalid("it has an unknown compat_ro feature".into()));
        }
        let mut used = self.allocated_on_device()?;
        used.push(0..RESERVED_HEAD);
        used.extend(SUPERBLOCK_OFFSETS.map(|at| at..at + SUPERBLOCK_SIZE as u64));
        used.sort_unstable_by_key(|range| range.start);
        let size = self.superblock.dev_item.total_bytes.get().min(self.store.device.size());
        let mut position = 0;
        for range in used.into_iter().chain(std::iter::once(size..size)) {
            if position < range.start.min(size) {
                visit(position..range.start.min(size));
            }
            position = position.max(range.end);
        }
        Ok(())
    }

    /// Every copy that this device has of every allocated extent.
    fn allocated_on_device(&self) -> Result<Vec<Range<ByteOffset>>> {
        let runs = self.allocated_runs()?;
        let mut on_device = Vec::new();
        let mut mapped = 0;
        for chunk in self.store.chunks.iter() {
            let first = runs.partition_point(|run| run.end <= chunk.range.start);
            for run in runs[first..].iter().take_while(|run| run.start < chunk.range.end) {
                let start = run.start.max(chunk.range.start);
                let len = run.end.min(chunk.range.end).0 - start.0;
                mapped += len;
                on_device.extend(chunk.offsets_of(start).map(|at| at..at + len));
            }
        }
        let bytes_used = self.superblock.bytes_used.get();
        let listed: u64 = runs.iter().map(|run| run.end.0 - run.start.0).sum();
        if listed != bytes_used || mapped != bytes_used {
            let what = format!(
                "it lists {listed} bytes, {mapped} of them in chunks, but the superblock's \
                 bytes_used is {bytes_used}"
            );
            return Err(Error::damage("the extent tree", what));
        }
        Ok(on_device)
    }

    /// The allocated logical ranges, in order, and joined where they touch.
    fn allocated_runs(&self) -> Result<Vec<Range<Logical>>> {
        let mut runs: Vec<Range<Logical>> = Vec::new();
        let tree = Tree::new(&self.store, self.store.top_node(objectid::EXTENT_TREE)?);
        tree.for_each(Key::ALL, |key, _| {
            let start = Logical(key.objectid);
            let end = match key.item_type {
                item_type::EXTENT_ITEM => start.plus(key.offset),
                item_type::METADATA_ITEM => start.plus(self.store.node_size as u64),
                _ => return Ok(()),
            };
            match runs.last_mut() {
                Some(last) if last.end > start => return Err(key.damage("two extents overlap")),
                Some(last) if last.end == start => last.end = end,
                _ => runs.push(start..end),
            }
            Ok(())
        })?;
        Ok(runs)
    }
}
