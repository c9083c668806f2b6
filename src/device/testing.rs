//! Devices for tests: one in memory, and one that records or fails what another is asked to do.

use std::collections::BTreeMap;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{ByteOffset, Device, check_bounds, total_len};

const PAGE: usize = 4096;

/// A sparse device in memory. Copies share their pages until one is written.
pub struct Memory {
    size: u64,
    pages: Mutex<BTreeMap<u64, Arc<[u8; PAGE]>>>,
}

/// Splits `len` bytes from `at` into a page number, a range in that page and a range in the request.
fn pieces(at: ByteOffset, len: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (start, here) = (done, at + done as u64);
        let within = here as usize % PAGE;
        let n = (PAGE - within).min(len - done);
        done += n;
        (n > 0).then_some((here / PAGE as u64, within..within + n, start..done))
    })
}

impl Memory {
    pub fn new(size: u64) -> Self {
        Self { size, pages: Mutex::default() }
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        let device = Self::new(bytes.len() as u64);
        device.write_at(0, bytes).unwrap();
        device
    }

    pub fn load(path: &Path) -> Self {
        Self::from_bytes(&std::fs::read(path).unwrap())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.size as usize];
        self.read_at(0, &mut bytes).unwrap();
        bytes
    }

    pub fn copy(&self) -> Self {
        Self { size: self.size, pages: Mutex::new(self.pages.lock().clone()) }
    }
}

impl Device for Memory {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64)?;
        let pages = self.pages.lock();
        for (page, within, part) in pieces(at, buf.len()) {
            match pages.get(&page) {
                Some(bytes) => buf[part].copy_from_slice(&bytes[within]),
                None => buf[part].fill(0),
            }
        }
        Ok(())
    }

    fn write_vectored_at(&self, mut at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        check_bounds(self, at, total_len(parts))?;
        let mut pages = self.pages.lock();
        for bytes in parts.iter() {
            for (page, within, part) in pieces(at, bytes.len()) {
                let new = &bytes[part];
                if pages.contains_key(&page) || new != &[0; PAGE][..new.len()] {
                    let held = pages.entry(page).or_insert_with(|| Arc::new([0; PAGE]));
                    Arc::make_mut(held)[within].copy_from_slice(new);
                }
            }
            at += bytes.len() as u64;
        }
        Ok(())
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    Write(ByteOffset, Vec<u8>),
    Barrier,
}

/// What a [`Recorder`] gets wrong on purpose.
#[derive(Default)]
pub struct Faults {
    /// Writes, numbered from 0 as they are asked for, that fail with EIO.
    pub writes: Range<usize>,
    /// Barriers, numbered likewise, that fail.
    pub barriers: Range<usize>,
    /// Reads that touch these bytes fail.
    pub unreadable: Range<ByteOffset>,
}

#[derive(Default)]
pub struct Record {
    /// What succeeded, in order.
    pub events: Vec<Event>,
    pub faults: Faults,
    pub reads: usize,
    pub writes: usize,
    pub barriers: usize,
}

pub struct Recorder {
    inner: Arc<dyn Device>,
    pub record: Mutex<Record>,
}

impl Recorder {
    pub fn new(inner: Arc<dyn Device>) -> Self {
        Self { inner, record: Mutex::default() }
    }

    pub fn take_events(&self) -> Vec<Event> {
        std::mem::take(&mut self.record.lock().events)
    }
}

fn fail_if(failing: bool) -> io::Result<()> {
    if failing { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
}

impl Device for Recorder {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        let mut record = self.record.lock();
        record.reads += 1;
        let bad = &record.faults.unreadable;
        fail_if(at < bad.end && bad.start < at + buf.len() as u64)?;
        self.inner.read_at(at, buf)
    }

    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        let mut record = self.record.lock();
        record.writes += 1;
        fail_if(record.faults.writes.contains(&(record.writes - 1)))?;
        let bytes = parts.iter().map(|part| &**part).collect::<Vec<_>>().concat();
        self.inner.write_at(at, &bytes)?;
        record.events.push(Event::Write(at, bytes));
        Ok(())
    }

    fn barrier(&self) -> io::Result<()> {
        let mut record = self.record.lock();
        record.barriers += 1;
        fail_if(record.faults.barriers.contains(&(record.barriers - 1)))?;
        record.events.push(Event::Barrier);
        self.inner.barrier()
    }
}
