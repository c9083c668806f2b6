//! The write-back LRU cache between a format and its device.
//!
//! Changes collect in the *open batch*, each tagged with a [`Phase`]. [`Cache::seal`] closes the
//! batch without I/O, and [`Cache::drain`] writes sealed batches in order, phase by phase. Only
//! clean units are ever evicted, so nothing reaches the disk out of order.
//!
//! Rules for callers:
//! - Make the writes of an operation in an order that would be safe if each went to disk at once.
//!   Without a journal the cache may seal between any two of them.
//! - Reads may run in parallel with each other and with `drain`, but not with a write or `seal`.
//!
//! Locks: `writer` (held for the I/O of a drain), then `store` (never held for I/O).

mod data;
mod elevator;
mod flush;
mod phase;
mod stats;
mod store;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

pub use elevator::Request;
pub use flush::{Epoch, Journal};
pub use phase::{Phase, Stager};
pub use stats::{Counter, Counters};

use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};
use flush::Writer;
use store::Store;

/// The bytes of one cache unit: a cluster, or a part of a large one.
pub type Unit = Arc<[u8]>;

/// The largest block of ext.
const MAX_UNIT: usize = 64 << 10;
const MAX_READ_AHEAD: usize = 256 << 10;

pub struct Cache {
    device: Arc<dyn Device>,
    unit_size: usize,
    /// The number of bytes by which the first unit is shorter than the others.
    skew: u64,
    store: Mutex<Store>,
    writer: Mutex<Writer>,
    counters: Counters,
}

/// The part of a request that falls in one unit.
struct Piece {
    /// Where the unit starts.
    unit: ByteOffset,
    in_unit: Range<usize>,
    in_request: Range<usize>,
}

/// The action of a write when a later phase of the open batch already changed the same bytes.
#[derive(Clone, Copy)]
enum OnConflict {
    Seal,
    Postpone,
    Ignore,
}

fn read_error(at: ByteOffset, error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::UnexpectedEof {
        Error::damage(
            format_args!("byte {at}"),
            "the image is truncated: it ends before the end of its volume",
        )
    } else {
        Error::io(format_args!("cannot read byte {at} of the volume"), error)
    }
}

impl Cache {
    /// Units are `unit_size` bytes, a power of two up to 64 KiB, and one of them starts at
    /// `aligned_at`. `capacity` is in bytes.
    pub fn new(
        device: Arc<dyn Device>,
        unit_size: usize,
        aligned_at: ByteOffset,
        capacity: u64,
    ) -> Self {
        Self {
            device,
            unit_size,
            skew: aligned_at.wrapping_neg() % unit_size as u64,
            store: Mutex::new(Store::new(capacity, unit_size)),
            writer: Mutex::default(),
            counters: Counters::default(),
        }
    }

    pub fn device(&self) -> &Arc<dyn Device> {
        &self.device
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The byte range of the unit that holds `at`. It may reach past the end of the device.
    fn span(&self, at: ByteOffset) -> Range<ByteOffset> {
        let mask = self.unit_size as u64 - 1;
        let skewed = at.saturating_add(self.skew) & !mask;
        skewed.saturating_sub(self.skew)..skewed.saturating_add(mask + 1) - self.skew
    }

    fn unit_len(&self, unit: ByteOffset) -> usize {
        self.span(unit).end.min(self.device.size()).saturating_sub(unit) as usize
    }

    fn pieces(&self, at: ByteOffset, len: usize) -> Result<impl Iterator<Item = Piece>> {
        if at.checked_add(len as u64).is_none_or(|end| end > self.device.size()) {
            return Err(read_error(at, io::ErrorKind::UnexpectedEof.into()));
        }
        let mut done = 0;
        Ok(std::iter::from_fn(move || {
            let start = done;
            let here = at + done as u64;
            let span = self.span(here);
            let n = ((span.end - here) as usize).min(len - done);
            let within = (here - span.start) as usize;
            done += n;
            (n > 0).then_some(Piece {
                unit: span.start,
                in_unit: within..within + n,
                in_request: start..done,
            })
        }))
    }

    /// The whole unit that starts at `at`, without a copy. Drop it before changing that unit.
    pub fn unit(&self, at: ByteOffset) -> Result<Unit> {
        let span = self.span(at);
        if span.start != at || span.end > self.device.size() {
            return Err(read_error(at, io::ErrorKind::UnexpectedEof.into()));
        }
        self.fetch(at)
    }

    /// Reads metadata, and caches it.
    pub fn read(&self, at: ByteOffset, buf: &mut [u8]) -> Result<()> {
        for piece in self.pieces(at, buf.len())? {
            buf[piece.in_request].copy_from_slice(&self.fetch(piece.unit)?[piece.in_unit]);
        }
        Ok(())
    }

    fn fetch(&self, unit: ByteOffset) -> Result<Unit> {
        let mut store = self.store.lock();
        if let Some(found) = store.get(unit) {
            self.counters.hits.add(1);
            return Ok(found.clone());
        }
        self.counters.misses.add(1);
        // Read-ahead stops at the first unit that we hold, for which the device may be stale.
        let mut end = unit + self.unit_len(unit) as u64;
        for _ in 1..store.read_ahead(unit, MAX_READ_AHEAD / self.unit_size) {
            if end >= self.device.size() || store.holds(end) {
                break;
            }
            end += self.unit_len(end) as u64;
        }
        store.expect_miss_at(end);
        drop(store);

        let mut bytes = vec![0; (end - unit) as usize];
        if self.device.read_at(unit, &mut bytes).is_err() {
            // The error may be in the read-ahead part, so read the wanted unit alone.
            bytes.truncate(self.unit_len(unit));
            self.device.read_at(unit, &mut bytes).map_err(|error| read_error(unit, error))?;
        }
        let (wanted, ahead) = bytes.split_at(self.unit_len(unit));
        let mut store = self.store.lock();
        for piece in self.pieces(unit + wanted.len() as u64, ahead.len())? {
            store.keep_clean(piece.unit, ahead[piece.in_request].into());
            self.counters.read_ahead.add(1);
        }
        let wanted = Unit::from(wanted);
        store.keep_clean(unit, wanted.clone());
        self.counters.evictions.add(store.evict());
        Ok(wanted)
    }

    /// Writes `bytes` in `phase`. If a later phase of the open batch changed any of them, that
    /// change must not reach the disk early, so the batch is sealed first.
    pub fn write(&self, at: ByteOffset, bytes: &[u8], phase: Phase) -> Result<()> {
        self.copy_in(at, bytes, phase, OnConflict::Seal)
    }

    /// Writes `bytes` in `phase`, or in a later phase that has already changed some of them. This
    /// suits a change that may wait, such as a new size in an entry that is itself new.
    pub fn amend(&self, at: ByteOffset, bytes: &[u8], phase: Phase) -> Result<()> {
        self.copy_in(at, bytes, phase, OnConflict::Postpone)
    }

    /// Runs `change` on `len` bytes within one unit, once for `phase` and once for each later phase
    /// that has an image of the unit. This suits changes that share bytes but commute, such as bits.
    pub fn update(
        &self,
        at: ByteOffset,
        len: usize,
        phase: Phase,
        mut change: impl FnMut(&mut [u8]),
    ) -> Result<()> {
        debug_assert!(at + len as u64 <= self.span(at).end, "an update stays within one unit");
        for piece in self.pieces(at, len)? {
            self.change(&piece, phase, OnConflict::Ignore, false, &mut change)?;
        }
        Ok(())
    }

    /// Sets the [`Stager`] of the dirty unit at `at`, which makes a torn write of it harmless.
    pub fn stage(&self, at: ByteOffset, stager: Stager) {
        let mut store = self.store.lock();
        if let (false, Some(dirty)) = (store.journaled, store.open.get_mut(&at)) {
            dirty.stager = Some(stager);
        }
    }

    /// Whether the open batch changed any of `len` bytes at `at`. Their new content is then neither
    /// on disk nor in a sealed batch.
    pub fn is_unsealed(&self, at: ByteOffset, len: usize) -> bool {
        let store = self.store.lock();
        self.pieces(at, len).is_ok_and(|mut pieces| {
            pieces.any(|p| {
                store.open.get(&p.unit).is_some_and(|d| d.last_change(p.in_unit).is_some())
            })
        })
    }

    fn copy_in(&self, at: ByteOffset, bytes: &[u8], phase: Phase, rule: OnConflict) -> Result<()> {
        for piece in self.pieces(at, bytes.len())? {
            let part = &bytes[piece.in_request.clone()];
            // A whole unit in the first phase needs no old content: there is no earlier image.
            let overwrites_all = phase <= Phase::Prepare && part.len() == self.unit_len(piece.unit);
            if !(overwrites_all && self.store.lock().insert_new(piece.unit, part, phase)) {
                self.change(&piece, phase, rule, overwrites_all, |target| {
                    target.copy_from_slice(part)
                })?;
            }
        }
        self.counters.evictions.add(self.store.lock().evict());
        Ok(())
    }

    fn change(
        &self,
        piece: &Piece,
        phase: Phase,
        rule: OnConflict,
        overwrites_all: bool,
        mut change: impl FnMut(&mut [u8]),
    ) -> Result<()> {
        let mut store = self.store.lock();
        let mut phase = store.step_of(phase);
        let later = match (rule, store.open.get(&piece.unit)) {
            (OnConflict::Ignore, _) | (_, None) => None,
            (_, Some(dirty)) => {
                dirty.last_change(piece.in_unit.clone()).filter(|last| *last > phase)
            }
        };
        match (later, rule) {
            (Some(_), OnConflict::Seal) if !store.journaled => _ = store.seal(),
            (Some(last), _) => phase = last,
            (None, _) => {}
        }
        if !store.open.contains_key(&piece.unit) {
            drop(store);
            let content = self.fetch(piece.unit)?;
            store = self.store.lock();
            store.make_dirty(piece.unit, content, phase, overwrites_all);
        }
        store.apply(piece.unit, phase, |image| change(&mut image[piece.in_unit.clone()]));
        Ok(())
    }
}
