//! The index of a compressed file whose extents are not aligned to blocks (`EXTENTS`).
//!
//! Records of 4 or 8 bytes each describe one logical cluster. Those of 4 bytes have no position:
//! their data is consecutive, from an address that precedes them. Longer records state their offset
//! in the file.

use zerocopy::transmute;

use super::cluster_index::ClusterIndex;
use super::compressed::Cluster;
use super::disk::{Advise, ExtentRecord, MapHeader};
use super::inode::damage;
use super::metadata::Space;
use crate::error::Result;
use crate::formats::packed::{Extent, Source, Visit};

/// The bits of `plen` that hold the stored length. Zero stands for a hole.
const PLEN_LENGTH: u32 = (2 << 20) - 1;
/// The bits of `plen` from this one on hold the algorithm plus one, or zero for plain data.
const PLEN_FORMAT_SHIFT: u32 = 28;

#[derive(Clone, Copy)]
struct Records {
    at: u64,
    record_len: u64,
    count: u64,
}

impl Records {
    fn have_offsets(&self) -> bool {
        self.record_len > 8
    }
}

impl ClusterIndex<'_> {
    /// The fields that a record does not store are zero, except `lstart`.
    fn record(&mut self, records: Records, number: u64) -> Result<ExtentRecord> {
        let mut bytes = [0u8; size_of::<ExtentRecord>()];
        let len = bytes.len().min(records.record_len as usize);
        self.metadata.read(records.at + number * records.record_len, &mut bytes[..len])?;
        let mut record: ExtentRecord = transmute!(bytes);
        if !records.have_offsets() {
            record.lstart.set(number << self.lcluster_bits);
        }
        Ok(record)
    }

    /// The number of the record at which a walk to `offset` starts.
    fn first_record(&mut self, records: Records, offset: u64) -> Result<u64> {
        if records.record_len == 4 {
            return Ok(0);
        }
        let mut candidates = 0..records.count;
        while !candidates.is_empty() {
            let number = candidates.start.midpoint(candidates.end);
            if self.record(records, number)?.lstart.get() <= offset {
                candidates.start = number + 1;
            } else {
                candidates.end = number;
            }
        }
        Ok(candidates.start.saturating_sub(1))
    }

    pub fn record_extents(
        &mut self,
        header: &MapHeader,
        from: u64,
        visit: Visit<'_>,
    ) -> Result<()> {
        let Self { volume, file, advise, .. } = *self;
        let size = file.attr.size;
        let record_len = 4 << (advise.bits() >> 1 & 3);
        let count = size.div_ceil(1 << self.lcluster_bits);
        let mut records =
            Records { at: self.start.next_multiple_of(record_len), record_len, count };
        let mut next_position = None;
        if records.have_offsets() {
            let high_bits = u16::from_le_bytes([header.h_algorithmtype, header.h_clusterbits]);
            records.count = u64::from(high_bits) << 32 | u64::from(header.h_fragmentoff.get());
        } else if record_len == 4 {
            next_position = Some(u64::from_le_bytes(self.metadata.get(records.at)?));
            records.at += 8;
        }
        let data_start =
            if records.count == 0 { size } else { self.record(records, 0)?.lstart.get() };
        if from < data_start
            && !visit(Extent { range: 0..data_start.min(size), source: Source::Hole })?
        {
            return Ok(());
        }
        for number in self.first_record(records, from)?..records.count {
            let record = self.record(records, number)?;
            let is_last = number + 1 == records.count;
            let end = if is_last { size } else { self.record(records, number + 1)?.lstart.get() };
            let range = record.lstart.get()..end;
            if range.is_empty() || end > size {
                return Err(damage(file.attr.id, "its extents are out of order"));
            }
            let plen = record.plen.get();
            if is_last && advise.contains(Advise::FRAGMENT_PCLUSTER) {
                let offset = record.pstart.get() << 32 | u64::from(plen);
                return volume.offer_fragment(file, range.start, offset, from, visit);
            }
            let stored_len = u64::from(plen & PLEN_LENGTH);
            let at = next_position.unwrap_or(record.pstart.get());
            next_position = next_position.map(|at| at.saturating_add(stored_len));
            let wants_more = if end <= from {
                true
            } else if stored_len == 0 {
                visit(Extent { range, source: Source::Hole })?
            } else {
                let algorithm = ((plen >> PLEN_FORMAT_SHIFT) as u8).checked_sub(1);
                let cluster = Cluster { range, space: Space::Image, at, stored_len, algorithm };
                volume.offer_cluster(file, advise, cluster, from, visit)?
            };
            if !wants_more {
                break;
            }
        }
        Ok(())
    }
}
