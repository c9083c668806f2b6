//! Copies ranges of a failing device, and records each outcome in the map.
//!
//! The passes are those of ddrescue: *copying* in large reads that skip ahead after an error,
//! *trimming* each failed area from both ends, and *scraping* the rest sector by sector.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::card::Card;
use super::map::{RescueMap, Status};
use crate::device::{ByteOffset, Device, is_zero};
use crate::error::{Error, Result};
use crate::host::new_file::NewFile;
use crate::text::printable_path;

const CHUNK: u64 = 256 << 10;
/// The skip after a failed read doubles up to this, until a read succeeds.
const MAX_SKIP: u64 = 64 << 20;
const SAVE_INTERVAL: Duration = Duration::from_secs(5);

/// Is told how many bytes each read covered. Its error ends the work.
pub type Step<'a> = &'a dyn Fn(u64) -> Result<()>;

pub struct Copier {
    pub card: Card,
    pub copy: Arc<dyn Device>,
    /// Safe to print.
    pub copy_name: String,
    pub map: RescueMap,
    pub map_path: PathBuf,
    pub saved_at: Instant,
}

impl Copier {
    fn cannot_write(&self, error: std::io::Error) -> Error {
        Error::io("cannot write the copy", error).about(&self.copy_name)
    }

    /// Replaces the map file, once all that it calls finished is on disk.
    pub fn save(&mut self) -> Result<()> {
        self.copy.barrier().map_err(|error| self.cannot_write(error))?;
        let text = self.map.text();
        let write = || {
            let new = NewFile::create(&self.map_path, 0o666, true)?;
            new.file.set_size(text.len() as u64)?;
            new.file.write_at(0, text.as_bytes())?;
            new.file.barrier()?;
            new.publish()
        };
        write().map_err(|error| {
            Error::io("cannot write the map", error).about(printable_path(&self.map_path))
        })?;
        self.saved_at = Instant::now();
        Ok(())
    }

    /// Copies `range` with one read, or else gives it the status `failed`. Returns whether it was read.
    fn attempt(
        &mut self,
        range: Range<ByteOffset>,
        failed: Status,
        step: Step<'_>,
    ) -> Result<bool> {
        let written = match self.card.read(range.clone())? {
            // A file stays sparse.
            Some(bytes)
                if is_zero(bytes) && matches!(self.copy.has_data(range.clone()), Ok(false)) =>
            {
                Some(Ok(()))
            }
            Some(bytes) => Some(self.copy.write_at(range.start, bytes)),
            None => None,
        };
        let is_read = written.transpose().map_err(|error| self.cannot_write(error))?.is_some();
        self.map.set(range.clone(), if is_read { Status::Finished } else { failed });
        if self.saved_at.elapsed() >= SAVE_INTERVAL {
            self.save()?;
        }
        step(range.end - range.start).map(|()| is_read)
    }

    /// The parts of `areas`, widened to whole sectors, that have this status.
    pub fn pending(&self, areas: &[Range<ByteOffset>], status: Status) -> Vec<Range<ByteOffset>> {
        let sector = self.card.sector_size;
        let widen =
            |it: &Range<ByteOffset>| it.start - it.start % sector..it.end.next_multiple_of(sector);
        areas.iter().flat_map(|area| self.map.find(widen(area), status)).collect()
    }

    /// Tries every untried byte of `areas`. Whatever is skipped after an error is tried last.
    pub fn copy(&mut self, areas: &[Range<ByteOffset>], step: Step<'_>) -> Result<()> {
        for max_skip in [MAX_SKIP, 0] {
            let mut skip = 0;
            let mut at = 0;
            for range in self.pending(areas, Status::NonTried) {
                at = range.start.max(at);
                while at < range.end {
                    let end = range.end.min(at - at % CHUNK + CHUNK);
                    let is_one_sector = end - at <= self.card.sector_size;
                    let failed = if is_one_sector { Status::Bad } else { Status::NonTrimmed };
                    let is_read = self.attempt(at..end, failed, step)?;
                    skip = if is_read { 0 } else { (skip * 2).max(CHUNK).min(max_skip) };
                    at = end + skip;
                }
            }
        }
        Ok(())
    }

    /// Reads each failed area of `areas` from both ends, up to the first bad sector.
    pub fn trim(&mut self, areas: &[Range<ByteOffset>], step: Step<'_>) -> Result<()> {
        for range in self.pending(areas, Status::NonTrimmed) {
            let mut sectors = self.sectors(&range);
            for sector in sectors.by_ref() {
                if !self.attempt(sector, Status::Bad, step)? {
                    break;
                }
            }
            for sector in sectors.rev() {
                if !self.attempt(sector, Status::Bad, step)? {
                    break;
                }
            }
            for middle in self.map.find(range, Status::NonTrimmed) {
                self.map.set(middle, Status::NonScraped);
            }
        }
        Ok(())
    }

    /// Reads `ranges` sector by sector.
    pub fn scrape(&mut self, ranges: &[Range<ByteOffset>], step: Step<'_>) -> Result<()> {
        for range in ranges {
            for sector in self.sectors(range) {
                self.attempt(sector, Status::Bad, step)?;
            }
        }
        Ok(())
    }

    /// The parts of `range` that lie in one sector each.
    fn sectors(
        &self,
        range: &Range<ByteOffset>,
    ) -> impl DoubleEndedIterator<Item = Range<ByteOffset>> + use<> {
        let size = self.card.sector_size;
        let Range { start, end } = *range;
        (start / size..end.div_ceil(size))
            .map(move |it| start.max(it * size)..end.min((it + 1) * size))
    }
}
