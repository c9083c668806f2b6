//! A writable view of a device that is never written.
//!
//! Changed pages stay in memory up to a bound. Beyond it they go to a sparse temporary file, at
//! their own offsets, so that the only index is one bit a page. Zeroed pages take no space: only
//! their ranges are recorded.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::RwLock;
use rustc_hash::FxHashMap;
use rustix::fs::{FallocateFlags, fallocate};

use super::{ByteOffset, Device, check_bounds, total_len, write_zeros};

const PAGE: u64 = 4096;
const PAGES_IN_MEMORY: usize = 4096;

pub struct Overlay {
    base: Arc<dyn Device>,
    changes: RwLock<Changes>,
}

#[derive(Default)]
struct Changes {
    memory: FxHashMap<u64, Box<[u8]>>,
    /// A bitmap of the pages in `spill`, in words of 64.
    spilled: BTreeMap<u64, u64>,
    spill: Option<File>,
    /// Maps the first page of each zeroed range to its end. A page in `memory` or `spill` is newer.
    zeroed: BTreeMap<u64, u64>,
}

impl Changes {
    fn spill_holding(&self, page: u64) -> Option<&File> {
        let word = self.spilled.get(&(page / 64))?;
        self.spill.as_ref().filter(|_| word >> (page % 64) & 1 == 1)
    }

    fn holds(&self, page: u64) -> bool {
        self.memory.contains_key(&page)
            || self.spill_holding(page).is_some()
            || self.is_zeroed(page)
    }

    fn is_zeroed(&self, page: u64) -> bool {
        self.zeroed.range(..=page).next_back().is_some_and(|(_, end)| page < *end)
    }

    fn zero(&mut self, pages: Range<u64>) {
        let count = pages.end - pages.start;
        if count < self.memory.len() as u64 {
            pages.clone().for_each(|page| drop(self.memory.remove(&page)));
        } else {
            self.memory.retain(|page, _| !pages.contains(page));
        }
        if let Some(spill) = &self.spill {
            for (index, word) in self.spilled.range_mut(pages.start / 64..=(pages.end - 1) / 64) {
                let bits = (0..64).filter(|bit| pages.contains(&(index * 64 + bit)));
                *word &= !bits.fold(0, |mask, bit| mask | 1 << bit);
            }
            // Punching only saves space: these pages are no longer read from the file.
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let _ = fallocate(spill, punch, pages.start * PAGE, count * PAGE);
        }
        let Range { mut start, mut end } = pages;
        while let Some((&first, &last)) = self.zeroed.range(..=end).next_back()
            && last >= start
        {
            self.zeroed.remove(&first);
            start = start.min(first);
            end = end.max(last);
        }
        self.zeroed.insert(start, end);
    }

    fn store(&mut self, page: u64, bytes: Box<[u8]>) -> io::Result<()> {
        if self.memory.len() < PAGES_IN_MEMORY {
            self.memory.insert(page, bytes);
            return Ok(());
        }
        let spill = match &self.spill {
            Some(file) => file,
            None => self.spill.insert(crate::host::scratch::unnamed_file(&std::env::temp_dir())?),
        };
        spill.write_all_at(&bytes, page * PAGE)?;
        *self.spilled.entry(page / 64).or_default() |= 1 << (page % 64);
        Ok(())
    }
}

impl Overlay {
    pub fn new(base: Arc<dyn Device>) -> Self {
        Self { base, changes: RwLock::default() }
    }

    fn write_in_page(&self, changes: &mut Changes, at: ByteOffset, bytes: &[u8]) -> io::Result<()> {
        let page = at / PAGE;
        let within = (at % PAGE) as usize;
        if let Some(held) = changes.memory.get_mut(&page) {
            held[within..][..bytes.len()].copy_from_slice(bytes);
            return Ok(());
        }
        if let Some(spill) = changes.spill_holding(page) {
            return spill.write_all_at(bytes, at);
        }
        let mut whole = vec![0; PAGE.min(self.size() - page * PAGE) as usize];
        if bytes.len() < whole.len() && !changes.is_zeroed(page) {
            self.base.read_at(page * PAGE, &mut whole)?;
        }
        whole[within..][..bytes.len()].copy_from_slice(bytes);
        changes.store(page, whole.into())
    }
}

impl Device for Overlay {
    fn size(&self) -> u64 {
        self.base.size()
    }

    fn read_at(&self, mut at: ByteOffset, mut buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64)?;
        let changes = self.changes.read();
        while !buf.is_empty() {
            let page = at / PAGE;
            let mut len = (PAGE - at % PAGE) as usize;
            while len < buf.len()
                && !changes.holds(page)
                && !changes.holds((at + len as u64) / PAGE)
            {
                len += PAGE as usize;
            }
            let (part, rest) = buf.split_at_mut(len.min(buf.len()));
            if let Some(held) = changes.memory.get(&page) {
                part.copy_from_slice(&held[(at % PAGE) as usize..][..part.len()]);
            } else if let Some(spill) = changes.spill_holding(page) {
                spill.read_exact_at(part, at)?;
            } else if changes.is_zeroed(page) {
                part.fill(0);
            } else {
                self.base.read_at(at, part)?;
            }
            at += part.len() as u64;
            buf = rest;
        }
        Ok(())
    }

    fn write_vectored_at(&self, mut at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        check_bounds(self, at, total_len(parts))?;
        let mut changes = self.changes.write();
        for mut bytes in parts.iter().map(|part| &**part) {
            while !bytes.is_empty() {
                let (now, rest) = bytes.split_at(bytes.len().min((PAGE - at % PAGE) as usize));
                self.write_in_page(&mut changes, at, now)?;
                at += now.len() as u64;
                bytes = rest;
            }
        }
        Ok(())
    }

    fn zero(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        check_bounds(self, at, len)?;
        let end = at + len;
        let pages = at.div_ceil(PAGE)..end / PAGE;
        if pages.is_empty() {
            return write_zeros(self, at, len);
        }
        self.changes.write().zero(pages.clone());
        write_zeros(self, at, pages.start * PAGE - at)?;
        write_zeros(self, pages.end * PAGE, end % PAGE)
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::testing::Memory;

    #[test]
    fn reads_back_across_the_spill_and_leaves_the_base_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        let original = vec![7; (40 << 20) + 100];
        let base = Arc::new(Memory::from_bytes(&original));
        let overlay = Overlay::new(base.clone());
        let mut model = original.clone();
        for _ in 0..600 {
            let at = rng.usize(..model.len());
            let bytes = vec![rng.u8(..); rng.usize(..200_000).min(model.len() - at)];
            overlay.write_at(at as u64, &bytes).unwrap();
            model[at..][..bytes.len()].copy_from_slice(&bytes);
            let at = rng.usize(..model.len());
            let len = rng.usize(..30_000).min(model.len() - at);
            overlay.zero(at as u64, len as u64).unwrap();
            model[at..][..len].fill(0);
        }
        let mut seen = vec![0; model.len() - 5];
        overlay.read_at(5, &mut seen).unwrap();
        assert!(seen == model[5..]);
        assert!(base.to_bytes() == original);
        let changes = overlay.changes.read();
        assert!(changes.memory.len() <= PAGES_IN_MEMORY && changes.spill.is_some());
    }

    #[test]
    fn zeroing_takes_no_space() {
        let overlay = Overlay::new(Arc::new(Memory::new(1 << 30)));
        overlay.write_at(1 << 20, b"old").unwrap();
        overlay.zero(0, 1 << 29).and_then(|()| overlay.zero(1 << 29, 1 << 29)).unwrap();
        let changes = overlay.changes.read();
        assert!(changes.memory.is_empty() && changes.spill.is_none());
        assert_eq!(changes.zeroed.len(), 1);
    }
}
