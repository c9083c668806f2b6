//! The free clusters, from `$Bitmap`.

use std::ops::Range;

use super::disk::attribute::{Value, decode_runs};
use super::disk::record::RecordNumber;
use super::stream::damaged;
use super::volume::Volume;
use crate::device::ByteOffset;
use crate::error::Result;

/// The number of bytes of the bitmap that are read at once.
const STEP: u64 = 256 << 10;

impl Volume {
    /// Calls `visit` with each range of free clusters that the image holds, in order.
    fn visit_free(&self, mut visit: impl FnMut(Range<u64>)) -> Result<()> {
        let present = self.cache.device().size() / self.geometry.cluster_size;
        let clusters = self.geometry.clusters.min(present);
        let node = self.node(RecordNumber::BITMAP)?;
        let bitmap = node.require_data()?;
        let len = clusters.div_ceil(8);
        if bitmap.valid < len || bitmap.runs.iter().any(|run| run.at.is_none()) {
            return Err(damaged(node.number, "$Bitmap does not cover the volume"));
        }
        let mut free_since = None;
        let mut buf = vec![0; STEP.min(len) as usize];
        for start in (0..len).step_by(STEP as usize) {
            let part = &mut buf[..STEP.min(len - start) as usize];
            bitmap.read_data(&self.cache, start, part)?;
            for (byte, first) in part.iter().zip((start * 8..).step_by(8)) {
                if *byte == if free_since.is_some() { 0 } else { 0xff } {
                    continue;
                }
                for cluster in first..clusters.min(first + 8) {
                    if byte >> (cluster - first) & 1 == 0 {
                        free_since.get_or_insert(cluster);
                    } else if let Some(since) = free_since.take() {
                        visit(since..cluster);
                    }
                }
            }
        }
        free_since.into_iter().for_each(|since| visit(since..clusters));
        Ok(())
    }

    pub fn count_free_clusters(&self) -> Result<u64> {
        if let Some(count) = self.free_clusters.get() {
            return Ok(*count);
        }
        let mut count = 0;
        self.visit_free(|range| count += range.end - range.start)?;
        Ok(*self.free_clusters.get_or_init(|| count))
    }

    /// The free ranges in bytes, in order, as the bitmap has them.
    pub fn free_space(&self) -> Result<Vec<Range<ByteOffset>>> {
        let cluster_size = self.geometry.cluster_size;
        let mut free = Vec::new();
        self.visit_free(|range| free.push(range.start * cluster_size..range.end * cluster_size))?;
        Ok(free)
    }

    /// As [`Volume::free_space`], but fails if any record in use has a cluster in it.
    pub fn verified_free_space(&self) -> Result<Vec<Range<ByteOffset>>> {
        let free = self.free_space()?;
        let is_partly_free = |start: ByteOffset, len: u64| {
            let next = free.get(free.partition_point(|range| range.end <= start));
            next.is_some_and(|range| range.start < start + len)
        };
        self.scan_records(|number, record| {
            let record = record?;
            for attribute in record.attributes().filter(|_| record.header.is_in_use()) {
                let attribute = attribute.map_err(|what| damaged(number, what))?;
                let Value::NonResident(header, pairs) = attribute.value else { continue };
                let runs = decode_runs(pairs, header.lowest_vcn.get(), &self.geometry);
                let runs = runs.map_err(|what| damaged(number, what))?;
                if runs.iter().any(|run| run.at.is_some_and(|at| is_partly_free(at, run.len))) {
                    return Err(damaged(number, "$Bitmap marks some of its clusters as free"));
                }
            }
            Ok(())
        })?;
        Ok(free)
    }
}
