//! Reading the disk, and finding the ranges that have data.

use std::io::{self, Read};
use std::ops::Range;

use super::super::blocks::Span;
use super::super::support::{
    backing_has_data, damaged, inflate, read_backing, read_exact, read_table, require,
};
use super::Qcow2;
use super::header::Compression;
use super::layout::{Entry, Source};
use super::map::Lookup;
use crate::device::{ByteOffset, Device};

impl Qcow2 {
    pub(super) fn read(&self, mut at: ByteOffset, mut buf: &mut [u8]) -> io::Result<()> {
        let _reading = self.readers.read();
        while !buf.is_empty() {
            let bytes = self.within_slice(at..at + buf.len() as u64);
            let part;
            (part, buf) = buf.split_at_mut((bytes.end - at) as usize);
            self.read_slice_of_disk(&bytes, part)?;
            at = bytes.end;
        }
        Ok(())
    }

    /// Reads within one slice. Another volume's writer may replace and free a cluster that it
    /// shares with us. So a read from a cluster that can be freed is repeated if its entry changed.
    fn read_slice_of_disk(&self, bytes: &Range<ByteOffset>, buf: &mut [u8]) -> io::Result<()> {
        let can_be_freed = |entry: &Entry| {
            entry.is_compressed() || entry.is_exclusive() && self.layout.in_place(*entry).is_none()
        };
        let mut entries = self.entries(bytes, Lookup::Cached)?;
        loop {
            let outcome = self.with_growth(|| self.read_mapped(bytes, &entries, buf));
            if self.shared.is_none() || !entries.iter().any(can_be_freed) {
                return outcome;
            }
            let before = std::mem::replace(&mut entries, self.entries(bytes, Lookup::Fresh)?);
            if before == entries {
                return outcome;
            }
        }
    }

    /// The sources of `bytes`, each with its range of the disk. Neighbours are joined.
    pub(super) fn sources(
        &self,
        bytes: &Range<ByteOffset>,
        entries: &[Entry],
    ) -> io::Result<Vec<(Source, Range<ByteOffset>)>> {
        let first = self.layout.cluster_of(bytes.start);
        let mut at = bytes.start;
        let mut sources: Vec<(Source, Range<ByteOffset>)> = Vec::new();
        while at < bytes.end {
            let entry = entries[(self.layout.cluster_of(at).0 - first.0) as usize];
            let (source, len) = self.layout.source(entry, at % self.layout.cluster_size())?;
            let end = bytes.end.min(at + len);
            match (sources.last_mut(), source) {
                (Some((Source::Stored(start), range)), Source::Stored(next))
                    if *start + (at - range.start) == next =>
                {
                    range.end = end;
                }
                (Some((Source::Zero, range)), Source::Zero)
                | (Some((Source::Backing, range)), Source::Backing) => {
                    range.end = end;
                }
                (_, source) => sources.push((source, at..end)),
            }
            at = end;
        }
        Ok(sources)
    }

    fn read_mapped(
        &self,
        bytes: &Range<ByteOffset>,
        entries: &[Entry],
        buf: &mut [u8],
    ) -> io::Result<()> {
        for (source, range) in self.sources(bytes, entries)? {
            let part =
                &mut buf[(range.start - bytes.start) as usize..(range.end - bytes.start) as usize];
            match source {
                Source::Zero => part.fill(0),
                Source::Backing => read_backing(self.backing.as_deref(), range.start, part)?,
                Source::Stored(at) => read_exact(&*self.file, at, part)?,
                Source::Compressed(packed) if part.len() as u64 == self.layout.cluster_size() => {
                    self.unpack(&packed, part)?;
                }
                Source::Compressed(packed) => {
                    let unpack = || {
                        let mut cluster = vec![0; self.layout.cluster_size() as usize];
                        self.unpack(&packed, &mut cluster).map(|()| cluster)
                    };
                    let mut unpacked = self.unpacked.lock();
                    let cluster = unpacked.try_get_or_insert(packed.start, unpack)?;
                    part.copy_from_slice(
                        &cluster[(range.start % self.layout.cluster_size()) as usize..]
                            [..part.len()],
                    );
                }
            }
        }
        Ok(())
    }

    fn unpack(&self, packed: &Range<ByteOffset>, cluster: &mut [u8]) -> io::Result<()> {
        let len = packed.end.min(self.file.size()).saturating_sub(packed.start).max(1);
        let packed: Vec<u8> = read_table(&*self.file, packed.start, len)?;
        match self.compression {
            Compression::Deflate => require(
                inflate(&packed, false, cluster)? == cluster.len(),
                "a compressed cluster is too short",
            ),
            Compression::Zstd => zstd::Decoder::with_buffer(&packed[..])?
                .read_exact(cluster)
                .map_err(|_| damaged("a compressed cluster is corrupt")),
        }
    }

    pub(super) fn has_data_in(
        &self,
        source: &Source,
        range: &Range<ByteOffset>,
    ) -> io::Result<bool> {
        match source {
            Source::Backing => {
                backing_has_data(self.backing.as_deref(), range.start, range.end - range.start)
            }
            other => Ok(*other != Source::Zero),
        }
    }

    /// The part of `bytes` that its first L2 table would map, if there is none. Skipping it in
    /// one step makes the scan of a huge, empty disk quick.
    fn unmapped(&self, bytes: &Range<ByteOffset>) -> io::Result<Option<Range<ByteOffset>>> {
        let table_span = self.layout.entries_per_table() << self.layout.bits;
        if !bytes.start.is_multiple_of(table_span) || self.within_slice(bytes.clone()) == *bytes {
            return Ok(None);
        }
        let part = bytes.start..bytes.end.min(bytes.start + table_span);
        let clusters = self.layout.cluster_of(part.start)..=self.layout.cluster_of(part.end - 1);
        let is_pending = self.map.lock().pending.range(clusters.clone()).next().is_some();
        let table = self.with_growth(|| self.l2_table(*clusters.start()))?;
        Ok((!is_pending && table.is_none()).then_some(part))
    }

    /// Whether the range has data. Each byte is looked up once in each file of the backing chain.
    pub(super) fn has_data_within(&self, mut rest: Range<ByteOffset>) -> io::Result<bool> {
        while !rest.is_empty() {
            let sources = if let Some(part) = self.unmapped(&rest)? {
                vec![(Source::Backing, part)]
            } else {
                let bytes = self.within_slice(rest.clone());
                self.sources(&bytes, &self.entries(&bytes, Lookup::Cached)?)?
            };
            for (source, range) in sources {
                if self.has_data_in(&source, &range)? {
                    return Ok(true);
                }
                rest.start = range.end;
            }
        }
        Ok(false)
    }

    pub(super) fn span(&self, at: ByteOffset) -> io::Result<Span> {
        let size = self.size();
        if let Some(part) = self.unmapped(&(at..size))?
            && !self.has_data_in(&Source::Backing, &part)?
        {
            return Ok(Span { end: part.end, has_data: false });
        }
        let bytes = self.within_slice(at..size);
        let mut sources = self.sources(&bytes, &self.entries(&bytes, Lookup::Cached)?)?.into_iter();
        let mut span = Span { end: at, has_data: false };
        if let Some((source, range)) = sources.next() {
            span = Span { end: range.end, has_data: self.has_data_in(&source, &range)? };
        }
        for (source, range) in sources {
            if self.has_data_in(&source, &range)? != span.has_data {
                break;
            }
            span.end = range.end;
        }
        Ok(span)
    }
}
