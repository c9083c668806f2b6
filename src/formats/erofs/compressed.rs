//! The extents of a compressed file. Each is stored in a physical cluster (pcluster).
//!
//! The last extent may instead follow the index, or be a fragment: a range of the packed file.

use std::ops::Range;

use super::cluster_index::{ClusterIndex, HEAD1, Head, PLAIN};
use super::disk::{ALGORITHMS, Advise, MapHeader};
use super::inode::{Inode, damage};
use super::metadata::Space;
use super::volume::Volume;
use crate::error::{Error, Result};
use crate::formats::packed::{Extent, Framing, Source, Unit, Visit};

/// The format's limits on a physical cluster, as stored and as decoded.
const MAX_STORED: u64 = 1 << 20;
const MAX_DECODED: u64 = 12 << 20;
/// The flag in `h_clusterbits` for a file that is one fragment. The rest of the header is its offset.
const WHOLE_FRAGMENT: u8 = 0x80;

/// A physical cluster, and the range of the file that it holds.
pub struct Cluster {
    pub range: Range<u64>,
    pub space: Space,
    pub at: u64,
    pub stored_len: u64,
    /// `None` if it is not compressed.
    pub algorithm: Option<u8>,
}

impl Volume {
    /// Passes a physical cluster's content to `visit` as extents. Returns false if `visit` asked to
    /// stop.
    pub fn offer_cluster(
        &self,
        file: &Inode,
        advise: Advise,
        cluster: Cluster,
        from: u64,
        visit: Visit<'_>,
    ) -> Result<bool> {
        let Cluster { range, space, at, stored_len, algorithm } = cluster;
        let len = range.end - range.start;
        let capacity = if algorithm.is_some() { MAX_DECODED } else { stored_len };
        if !(1..=MAX_STORED).contains(&stored_len) || len > capacity {
            return Err(damage(file.attr.id, "a physical cluster has an impossible length"));
        }
        let Some(algorithm) = algorithm else {
            let is_aligned = (at | stored_len).is_multiple_of(self.block_size);
            if !is_aligned || !advise.contains(Advise::INTERLACED_PCLUSTER) {
                return self.offer_from(space, at, range, from, visit);
            }
            // The bytes up to the file's next block boundary lie at the end of the cluster.
            let first_len = self.block_size - range.start % self.block_size;
            let first_at = at.saturating_add(stored_len - first_len);
            let boundary = range.end.min(range.start + first_len);
            return Ok(self.offer_from(space, first_at, range.start..boundary, from, visit)?
                && self.offer_from(space, at, boundary..range.end, from, visit)?);
        };
        let Some((_, codec)) = ALGORITHMS.get(usize::from(algorithm)) else {
            return Err(Error::Unsupported(format!(
                "EROFS compression algorithm {algorithm} is unknown: mount the image with `erofsfuse`"
            )));
        };
        let unit = Unit {
            at,
            stored_len: stored_len as u32,
            len: len as u32,
            codec: *codec,
            framing: Framing::PaddedPrefix,
        };
        let source = match space {
            Space::Image => Source::Encoded(unit, 0),
            _ => {
                let stored = self.metadata(space).bytes(at, stored_len as u16)?;
                Source::Decoded(unit.decode_stored(&stored)?.into(), 0)
            }
        };
        visit(Extent { range, source })
    }

    pub fn offer_fragment(
        &self,
        file: &Inode,
        start: u64,
        packed_offset: u64,
        from: u64,
        visit: Visit<'_>,
    ) -> Result<()> {
        if self.superblock.packed_nid == file.attr.id.0 {
            return Err(damage(file.attr.id, "the packed file has a fragment in itself"));
        }
        self.offer_from(Space::Packed, packed_offset, start..file.attr.size, from, visit).map(drop)
    }

    pub fn compressed_extents(
        &self,
        file: &Inode,
        is_compact: bool,
        from: u64,
        visit: Visit<'_>,
    ) -> Result<()> {
        let mut metadata = self.metadata(file.space);
        let header_at = file.end.next_multiple_of(8);
        let header: MapHeader = metadata.get(header_at)?;
        if header.h_clusterbits & WHOLE_FRAGMENT != 0 {
            let offset = u64::from_le_bytes(metadata.get(header_at)?) & (u64::MAX >> 1);
            return self.offer_fragment(file, 0, offset, from, visit);
        }
        let start = header_at + size_of::<MapHeader>() as u64;
        let advise = Advise::from_bits_retain(header.h_advise.get());
        let lcluster_bits = self.block_size.ilog2() + u32::from(header.h_clusterbits & 15);
        let mut index =
            ClusterIndex { volume: self, file, metadata, start, advise, lcluster_bits, is_compact };
        if !is_compact && advise.contains(Advise::COMPACTED_2B_OR_EXTENTS) {
            return index.record_extents(&header, from, visit);
        }
        index.cluster_extents(&header, from, visit)
    }
}

impl ClusterIndex<'_> {
    fn cluster_extents(&mut self, header: &MapHeader, from: u64, visit: Visit<'_>) -> Result<()> {
        let Self { volume, file, advise, .. } = *self;
        let size = file.attr.size;
        let algorithm = |head: Head| match head.entry_type {
            PLAIN => None,
            HEAD1 => Some(header.h_algorithmtype & 15),
            _ => Some(header.h_algorithmtype >> 4),
        };
        let has_tail = advise.intersects(Advise::INLINE_PCLUSTER | Advise::FRAGMENT_PCLUSTER);
        let tail = has_tail.then(|| self.head_of(size - 1)).transpose()?;
        let body_end = tail.map_or(size, |tail| if tail.lcluster == 0 { 0 } else { tail.start });
        let mut current = (from < body_end).then(|| self.head_of(from)).transpose()?;
        while let Some(head) = current {
            // An extent that reaches this limit is refused for its length.
            let limit = body_end.min(head.start + MAX_DECODED + 1);
            let (blocks, next) = self.after(head, limit)?;
            let cluster = Cluster {
                range: head.start..next.map_or(limit, |next| next.start),
                space: Space::Image,
                at: volume.byte_of(head.block),
                stored_len: volume.byte_of(blocks),
                algorithm: algorithm(head),
            };
            if !volume.offer_cluster(file, advise, cluster, from, visit)? {
                return Ok(());
            }
            current = next;
        }
        let Some(tail) = tail else { return Ok(()) };
        if advise.contains(Advise::FRAGMENT_PCLUSTER) {
            let high_bits = if self.is_compact { 0 } else { tail.block };
            let offset = high_bits << 32 | u64::from(header.h_fragmentoff.get());
            return volume.offer_fragment(file, body_end, offset, from, visit);
        }
        let cluster = Cluster {
            range: body_end..size,
            space: file.space,
            at: self.end(),
            stored_len: (header.h_fragmentoff.get() >> 16).into(),
            algorithm: algorithm(tail),
        };
        volume.offer_cluster(file, advise, cluster, from, visit).map(drop)
    }
}
