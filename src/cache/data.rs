//! File data. The kernel caches it already, so reads and long aligned writes bypass this cache.
//! Short writes stay in it, where the elevator can merge them with their neighbours.

use std::io;
use std::ops::Range;

use super::{Cache, MAX_UNIT, Phase, Piece, read_error};
use crate::device::ByteOffset;
use crate::error::{Error, Result};

/// Runs of at least this many bytes are written directly.
const DIRECT: usize = 64 << 10;

static ZEROS: [u8; MAX_UNIT] = [0; MAX_UNIT];

impl Cache {
    pub fn read_data(&self, at: ByteOffset, buf: &mut [u8]) -> Result<()> {
        let mut absent = Vec::new();
        let mut store = self.store.lock();
        for piece in self.pieces(at, buf.len())? {
            match store.get(piece.unit) {
                Some(unit) => {
                    buf[piece.in_request].copy_from_slice(&unit[piece.in_unit]);
                    self.counters.hits.add(1);
                }
                None => join(&mut absent, piece.in_request),
            }
        }
        drop(store);
        for range in absent {
            let from = at + range.start as u64;
            self.counters.direct_bytes_read.add(range.len() as u64);
            self.device.read_at(from, &mut buf[range]).map_err(|error| read_error(from, error))?;
        }
        Ok(())
    }

    /// Writes file data. It may reach the disk at once, so the clusters must be the file's own
    /// or free on disk.
    pub fn write_data(&self, at: ByteOffset, bytes: &[u8]) -> Result<()> {
        self.route(
            at,
            bytes.len(),
            |from, range| self.device.write_at(from, &bytes[range]),
            |from, range| self.write(from, &bytes[range], Phase::Data),
        )
    }

    /// Makes the open batch end with a barrier, for a write that bypasses this cache altogether.
    pub fn note_direct_write(&self) {
        self.store.lock().wrote_directly = true;
    }

    /// Writes zeros, under the rules of [`Cache::write_data`].
    pub fn zero_data(&self, at: ByteOffset, len: u64) -> Result<()> {
        /// The size of one step, which bounds how long the lock is held.
        const STEP: u64 = 64 << 20;
        (0..len).step_by(STEP as usize).try_for_each(|done| {
            self.route(
                at + done,
                (len - done).min(STEP) as usize,
                |from, range| self.device.zero(from, range.len() as u64),
                |from, range| {
                    self.pieces(from, range.len())?.try_for_each(
                        |Piece { unit, in_unit, .. }| {
                            self.write(unit + in_unit.start as u64, &ZEROS[in_unit], Phase::Data)
                        },
                    )
                },
            )
        })
    }

    /// Fills newly allocated clusters: `bytes` at `at`, and zeros in the rest of `clusters`.
    /// Nothing is read from the device.
    pub fn write_fresh(
        &self,
        clusters: Range<ByteOffset>,
        at: ByteOffset,
        bytes: &[u8],
    ) -> Result<()> {
        let end = at + bytes.len() as u64;
        if at > clusters.start {
            self.zero_data(clusters.start, self.span(at - 1).end - clusters.start)?;
        }
        if end < clusters.end {
            let from = self.span(end).start;
            self.zero_data(from, clusters.end - from)?;
        }
        self.write_data(at, bytes)
    }

    /// Copies file data between two ranges that do not overlap.
    pub fn copy_data(&self, from: ByteOffset, to: ByteOffset, len: u64) -> Result<()> {
        const STEP: u64 = 1 << 20;
        let mut buf = vec![0; len.min(STEP) as usize];
        (0..len).step_by(STEP as usize).try_for_each(|done| {
            let part = &mut buf[..(len - done).min(STEP) as usize];
            self.read_data(from + done, part)?;
            self.write_data(to + done, part)
        })
    }

    /// Passes long runs of whole units to `direct`, and the rest to `cached`. A dirty unit goes to
    /// `cached` too, or its older content would later overwrite the newer.
    fn route(
        &self,
        at: ByteOffset,
        len: usize,
        direct: impl Fn(ByteOffset, Range<usize>) -> io::Result<()>,
        cached: impl Fn(ByteOffset, Range<usize>) -> Result<()>,
    ) -> Result<()> {
        let mut runs = Vec::new();
        if len >= DIRECT {
            let mut store = self.store.lock();
            for piece in self.pieces(at, len)? {
                if piece.in_unit.len() == self.unit_size && !store.is_pinned(piece.unit) {
                    store.forget_clean(piece.unit);
                    join(&mut runs, piece.in_request);
                }
            }
            runs.retain(|run| run.len() >= DIRECT);
        }
        let mut done = 0;
        for run in runs {
            cached(at + done as u64, done..run.start)?;
            self.note_direct_write();
            self.counters.direct_bytes_written.add(run.len() as u64);
            done = run.end;
            direct(at + run.start as u64, run).map_err(Error::image_write)?;
        }
        cached(at + done as u64, done..len)
    }
}

/// Appends `next`, as part of the last range if they touch.
fn join(ranges: &mut Vec<Range<usize>>, next: Range<usize>) {
    match ranges.last_mut() {
        Some(last) if last.end == next.start => last.end = next.end,
        _ => ranges.push(next),
    }
}
