//! Writes a new file whose clusters are compressed with deflate, which every QEMU reads.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use flate2::Compression;
use flate2::write::DeflateEncoder;
use zerocopy::IntoBytes;
use zerocopy::big_endian::U64;

use super::super::Sink;
use super::super::block_sink::{BlockSink, BlockWriter};
use super::header::{DIRTY, Header};
use super::layout::{EXCLUSIVE, Layout};
use super::refcounts::Refcounts;
use super::resize::{CLUSTER_BITS, l1_entries};
use crate::device::{ByteOffset, Device, SECTOR};

const CLUSTER: u64 = 1 << CLUSTER_BITS;

struct Writer {
    file: Arc<dyn Device>,
    header: Header,
    layout: Layout,
    l1_table: Vec<U64>,
    /// The L2 table that is being filled, and its number.
    l2_table: Option<(u64, Vec<u8>)>,
    /// The free bytes after the last compressed cluster, up to the end of a cluster of the file.
    gap: Range<ByteOffset>,
}

pub fn create(file: Arc<dyn Device>, size: u64) -> io::Result<Box<dyn Sink>> {
    let mut header = Header::new(0, CLUSTER_BITS);
    file.set_size(CLUSTER)?;
    let layout = header.validate(&*file)?;
    header.size.set(size.next_multiple_of(SECTOR as u64));
    let l1_table = vec![U64::ZERO; l1_entries(layout, size)? as usize];
    Ok(BlockSink::boxed(Writer { file, header, layout, l1_table, l2_table: None, gap: 0..0 }))
}

impl Writer {
    /// Writes `bytes` into new clusters at the end of the file, and returns where.
    fn append_clusters(&self, bytes: &[u8]) -> io::Result<ByteOffset> {
        let at = self.file.size();
        self.file.set_size(at + (bytes.len() as u64).next_multiple_of(CLUSTER))?;
        self.file.write_at(at, bytes).map(|()| at)
    }

    /// Writes less than a cluster directly after the last such piece, if it can, and returns where.
    fn append_packed(&mut self, bytes: &[u8]) -> io::Result<Range<ByteOffset>> {
        let len = bytes.len() as u64;
        let end = self.file.size();
        if self.gap.end - self.gap.start < len {
            self.gap = (if self.gap.end == end { self.gap.start } else { end })..end + CLUSTER;
            self.file.set_size(self.gap.end)?;
        }
        let at = self.gap.start;
        self.gap.start += len;
        self.file.write_at(at, bytes).map(|()| at..at + len)
    }

    fn close_table(&mut self) -> io::Result<()> {
        if let Some((number, table)) = self.l2_table.take() {
            self.l1_table[number as usize] = (self.append_clusters(&table)? | EXCLUSIVE).into();
        }
        Ok(())
    }
}

impl BlockWriter for Writer {
    const BLOCK_SIZE: usize = CLUSTER as usize;

    /// A cluster that does not shrink is returned as it is.
    fn encode(block: Vec<u8>) -> io::Result<Vec<u8>> {
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(&block)?;
        let packed = encoder.finish()?;
        Ok(if packed.len() < block.len() { packed } else { block })
    }

    fn store(&mut self, number: u64, encoded: &[u8]) -> io::Result<()> {
        let layout = self.layout;
        let wanted = number / layout.entries_per_table();
        if self.l2_table.as_ref().is_some_and(|(open, _)| *open != wanted) {
            self.close_table()?;
        }
        let entry = match encoded.len() == Self::BLOCK_SIZE {
            true => layout.stored(self.append_clusters(encoded)?),
            false => layout.packed(self.append_packed(encoded)?),
        };
        let (_, table) = self.l2_table.get_or_insert_with(|| (wanted, vec![0; Self::BLOCK_SIZE]));
        let slot = number % layout.entries_per_table() * layout.entry_len();
        layout.encode(entry, &mut table[slot as usize..]);
        Ok(())
    }

    /// The refcounts are made from the tables, as for a dirty file.
    fn finish(mut self) -> io::Result<()> {
        self.close_table()?;
        let l1_offset = self.append_clusters(self.l1_table.as_bytes())?;
        let Self { file, mut header, layout, l1_table, .. } = self;
        header.l1_table.set(l1_offset);
        header.l1_entries.set(l1_table.len() as u32);
        header.incompatible.set(DIRTY);
        Refcounts { file: &*file, layout, header, flush_failed: &false.into() }.rebuild()
    }
}
