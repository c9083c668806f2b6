//! Writes sealed batches. Each batch is a series of sweeps, with a barrier after each.
//!
//! A failed write leaves its batch in memory, and the next drain tries that sweep again. A failed
//! barrier is final, since the host may have dropped writes that we no longer hold, unless the
//! device says that it can be repeated.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;

use super::elevator::Elevator;
use super::{Cache, Phase, Request};
use crate::device::{ByteOffset, retry};
use crate::error::{Errno, Error, Result};

/// The number of a batch. They are sealed and written in this order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u64);

impl Epoch {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A format's write-ahead log.
pub trait Journal: Send {
    /// Turns one batch into sweeps, each to be followed by a barrier.
    fn plan(&mut self, data: Vec<Request>, metadata: Vec<Request>) -> Vec<Vec<Request>>;

    /// The write that tells other drivers that the log is empty.
    fn close(&mut self) -> Request;
}

/// A unit that stays in memory until its batch is on disk.
pub(super) struct Pin {
    pub at: ByteOffset,
    pub is_data: bool,
}

pub(super) struct Batch {
    pub epoch: Epoch,
    pub phases: BTreeMap<Phase, Vec<Request>>,
    pub pins: Vec<Pin>,
    pub copies: usize,
    pub discards: Vec<Range<ByteOffset>>,
}

#[derive(Default)]
pub(super) struct Writer {
    elevator: Elevator,
    journal: Option<Box<dyn Journal>>,
    /// The batch that is being written, and the sweeps that it still needs.
    current: Option<(Batch, VecDeque<Vec<Request>>)>,
    failed_barrier: Option<Errno>,
}

impl Writer {
    fn plan(&mut self, batch: &mut Batch) -> VecDeque<Vec<Request>> {
        let mut phases = std::mem::take(&mut batch.phases);
        match (&mut self.journal, phases.remove(&Phase::Link)) {
            (Some(journal), Some(metadata)) => {
                journal.plan(phases.remove(&Phase::Data).unwrap_or_default(), metadata).into()
            }
            (_, link) => {
                phases.extend(link.map(|requests| (Phase::Link, requests)));
                phases.into_values().collect()
            }
        }
    }
}

impl Cache {
    /// Sends all later metadata through `journal`. Nothing may be dirty.
    pub fn set_journal(&self, journal: Box<dyn Journal>) {
        self.writer.lock().journal = Some(journal);
        self.store.lock().journaled = true;
    }

    /// The number of the open batch.
    pub fn epoch(&self) -> Epoch {
        self.store.lock().epoch
    }

    /// Every batch before this one is on disk.
    pub fn durable(&self) -> Epoch {
        self.store.lock().durable
    }

    /// Closes the open batch, so that all of it reaches the disk before any later change. With a
    /// journal the batch is one transaction, so seal only where the volume is consistent.
    pub fn seal(&self) -> Epoch {
        self.store.lock().seal()
    }

    pub fn dirty_bytes(&self) -> u64 {
        let store = self.store.lock();
        ((store.open_copies + store.sealed_copies) * self.unit_size) as u64
    }

    /// How many units a journal would have to log for the open batch.
    pub fn open_metadata(&self) -> usize {
        self.store.lock().open_metadata
    }

    /// Whether the open batch is large enough to be worth writing in the background.
    pub fn is_batch_full(&self) -> bool {
        let store = self.store.lock();
        store.open_copies >= store.capacity / 4
    }

    /// Whether writers must wait for a drain.
    pub fn is_congested(&self) -> bool {
        const MAX_WAITING_BATCHES: usize = 64;
        let store = self.store.lock();
        store.sealed_copies >= store.capacity / 2 || store.queue.len() >= MAX_WAITING_BATCHES
    }

    pub fn has_sealed(&self) -> bool {
        let store = self.store.lock();
        store.durable != store.epoch
    }

    /// Writes every batch that was sealed before the call.
    pub fn drain(&self) -> Result<()> {
        self.drain_before(self.epoch())
    }

    /// Writes batches until all before `epoch` are on disk.
    pub fn drain_before(&self, epoch: Epoch) -> Result<()> {
        let writer = &mut *self.writer.lock();
        if let Some(errno) = writer.failed_barrier {
            return Err(Error::image_write(errno.into()));
        }
        while self.durable() < epoch {
            let (mut batch, mut sweeps) = match writer.current.take() {
                Some(unfinished) => unfinished,
                None => {
                    let Some(mut batch) = self.store.lock().queue.pop_front() else { break };
                    let sweeps = writer.plan(&mut batch);
                    self.counters.flushes.add(u64::from(!sweeps.is_empty()));
                    (batch, sweeps)
                }
            };
            while let Some(sweep) = sweeps.front() {
                if let Err(error) = self.sweep(writer, sweep) {
                    writer.current = Some((batch, sweeps));
                    return Err(Error::image_write(error));
                }
                sweeps.pop_front();
            }
            self.zero_discarded(writer, &mut batch.discards)?;
            self.counters.evictions.add(self.store.lock().retire(&batch));
        }
        Ok(())
    }

    /// Zeroes `ranges` after the open batch is on disk, and before [`Cache::durable`] reports that.
    /// The batch must free them, and they must not be reused until then.
    pub fn discard(&self, ranges: impl IntoIterator<Item = Range<ByteOffset>>) {
        self.store.lock().discards.extend(ranges);
    }

    /// Ends with a barrier, so that the zeros cannot overwrite later data in the same ranges.
    fn zero_discarded(&self, writer: &mut Writer, ranges: &mut [Range<ByteOffset>]) -> Result<()> {
        if ranges.is_empty() {
            return Ok(());
        }
        ranges.sort_unstable_by_key(|range| range.start);
        for run in ranges.chunk_by(|a, b| a.end == b.start) {
            let len = run.iter().map(|range| range.end - range.start).sum();
            if let Err(error) = self.device.zero(run[0].start, len) {
                log::warn!(
                    "cannot discard freed space: {error}; its old content stays in the image"
                );
                break;
            }
        }
        self.sweep(writer, &[]).map_err(Error::image_write)
    }

    pub fn flush(&self) -> Result<()> {
        self.seal();
        self.drain()
    }

    /// Flushes, then writes `bytes` alone between two barriers. It bypasses any journal, which is
    /// left empty. This is for the flags that say whether a volume is in use.
    pub fn write_through(&self, at: ByteOffset, bytes: &[u8]) -> Result<()> {
        self.flush()?;
        let writer = &mut *self.writer.lock();
        if let Some(request) = writer.journal.as_mut().map(|journal| journal.close()) {
            self.sweep(writer, &[request]).map_err(Error::image_write)?;
        }
        for piece in self.pieces(at, bytes.len())? {
            self.store.lock().forget_clean(piece.unit);
        }
        self.sweep(writer, &[Request { at, bytes: bytes.into() }]).map_err(Error::image_write)
    }

    fn sweep(&self, writer: &mut Writer, requests: &[Request]) -> io::Result<()> {
        writer.elevator.sweep(&*self.device, requests, &self.counters)?;
        self.counters.barriers.add(1);
        self.device.barrier().map_err(|error| {
            if !retry::is_allowed(&error) {
                writer.failed_barrier = Some(Errno::from_io_error(&error).unwrap_or(Errno::IO));
            }
            retry::unmark(error)
        })
    }
}
