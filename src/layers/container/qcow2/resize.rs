//! Changing the size of the disk, and making a new file.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::super::support::{MAX_TABLE_BYTES, read_table, unsupported};
use super::super::{DeviceSink, Sink, open_alone};
use super::header::{DIRTY, Header};
use super::layout::Layout;
use super::refcounts::Refcounts;
use super::write::Clearing;
use super::{Qcow2, Writer};
use crate::device::{Device, SECTOR};

/// QEMU's default, 64 KiB.
pub const CLUSTER_BITS: u32 = 16;

pub fn l1_entries(layout: Layout, size: u64) -> io::Result<u32> {
    let entries = Some(layout.l1_entries(size)).filter(|entries| entries * 8 <= MAX_TABLE_BYTES);
    entries.map(|entries| entries as u32).ok_or_else(|| io::Error::from_raw_os_error(libc::EFBIG))
}

pub fn create(file: Arc<dyn Device>, size: u64) -> io::Result<Box<dyn Sink>> {
    let mut header = Header::new(0, CLUSTER_BITS);
    header.incompatible.set(DIRTY);
    file.set_size(1 << CLUSTER_BITS)?;
    let layout = header.validate(&*file)?;
    Refcounts { file: &*file, layout, header, flush_failed: &false.into() }.rebuild()?;
    let disk = open_alone(file, None, None)?.device;
    disk.set_size(size).map(|()| DeviceSink::blank(disk))
}

impl Qcow2 {
    /// Resizes the disk. The size is rounded up to whole sectors, because QEMU ignores a partial one.
    pub(super) fn resize(&self, writer: &mut Writer, size: u64) -> io::Result<()> {
        if self.has_snapshots {
            return Err(unsupported(
                "a qcow2 file with snapshots cannot change its size: delete them with `qemu-img snapshot -d`",
            ));
        }
        let entries = l1_entries(self.layout, size)?;
        let old = self.size();
        let size = size.next_multiple_of(SECTOR as u64);
        self.clear(writer, size.min(old)..old, Clearing::Discard)?;
        self.commit(writer)?;
        let old_entries = Header::read(&*self.file)?.l1_entries.get();
        self.with_refcounts(|counts| {
            if entries > counts.header.l1_entries.get() {
                self.grow_l1_table(writer, counts, entries)?;
            }
            counts.header.size.set(size);
            counts.header.write(&*self.file)?;
            self.file.barrier()?;
            self.release_unused(writer, counts)
        })?;
        self.size.store(size, Ordering::Relaxed);
        // The backing file may be longer, and the last cluster may hold what was once cut off.
        let stale = old
            .next_multiple_of(self.layout.cluster_size())
            .max(self.backing.as_ref().map_or(0, |disk| disk.size()));
        // Another program may also have left clusters beyond the end, in the tables that it had.
        let mapped = (u64::from(old_entries) * self.layout.entries_per_table()) << self.layout.bits;
        self.clear(writer, old.min(size)..size.min(stale.max(mapped)), Clearing::Zero)
    }

    /// Writes a larger copy, and points the header in `counts` at it.
    fn grow_l1_table(
        &self,
        writer: &mut Writer,
        counts: &mut Refcounts<'_>,
        entries: u32,
    ) -> io::Result<()> {
        let old = counts.header.l1_table.get();
        let old_len = u64::from(counts.header.l1_entries.get()) * 8;
        let clusters = (u64::from(entries) * 8).div_ceil(self.layout.cluster_size());
        let mut table: Vec<u8> = read_table(&*self.file, old, old_len)?;
        table.resize((clusters << self.layout.bits) as usize, 0);
        let new = counts.allocate(&mut writer.search.clone(), clusters, clusters)?.clusters;
        let at = new.start << self.layout.bits;
        self.file
            .write_at(at, &table)
            .and_then(|()| self.file.barrier())
            .inspect_err(|_| writer.unused.push(new))?;
        counts.header.l1_table.set(at);
        counts.header.l1_entries.set(entries);
        // Until the header is on disk, the old table is the one in use.
        writer.has_failed = true;
        counts.header.write(&*self.file)?;
        self.file.barrier()?;
        writer.has_failed = false;
        writer.unused.push(self.layout.clusters(&(old..old + old_len)));
        Ok(())
    }
}
