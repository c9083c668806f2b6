//! Collects the headers of volumes, their backups, and backup GPTs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::ops::{ControlFlow, Range};

use super::{ScannedVolume, State};
use crate::device::{ByteOffset, Device, SECTOR};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::image::{ImageTree, usual_offsets};
use crate::layers::partition::{self, Table};
use crate::signatures::{self, Found, Kind};

const MIB: u64 = 1 << 20;
/// The limits that keep memory constant. Past half of the first, headers inside other volumes are
/// skipped, since a volume can hold any number of images.
const MAX_HEADERS: usize = 2048;
const MAX_TABLES: usize = 16;
const MAX_UNREADABLE_RANGES: usize = 1024;
/// A read error costs this much of the search.
const ERROR_STEP: u64 = 128 << 10;

pub(super) struct Headers<'a> {
    tree: &'a ImageTree,
    /// By the volume's offset, type and UUID.
    found: BTreeMap<(ByteOffset, &'static str, String), ScannedVolume>,
    skipped: u64,
    pub backup_tables: Vec<Table>,
    pub unreadable: Vec<Range<ByteOffset>>,
}

impl<'a> Headers<'a> {
    pub fn new(tree: &'a ImageTree) -> Self {
        Self {
            tree,
            found: BTreeMap::new(),
            skipped: 0,
            backup_tables: Vec::new(),
            unreadable: Vec::new(),
        }
    }

    pub fn volumes(&self) -> Vec<ScannedVolume> {
        self.found.values().cloned().collect()
    }

    /// Returns where the volume ends, if it is new and its size is known.
    fn add(
        &mut self,
        offset: ByteOffset,
        found: Found,
        is_from_backup: bool,
    ) -> Option<ByteOffset> {
        let Found { signature, size, label, uuid, magic } = found;
        if !matches!(signature.kind, Kind::FileSystem | Kind::Member | Kind::Encrypted | Kind::Swap)
        {
            return None;
        }
        let key = (offset, signature.name, uuid.clone());
        if self.found.get(&key).is_some_and(|known| is_from_backup || !known.is_from_backup) {
            return None;
        }
        let surrounds = |outer: &ScannedVolume| (outer.offset..outer.end()).contains(&offset);
        let count = self.found.len();
        if count >= MAX_HEADERS || count >= MAX_HEADERS / 2 && self.found.values().any(surrounds) {
            self.skipped += 1;
            return None;
        }
        let volume = ScannedVolume {
            offset,
            header: magic.start,
            size,
            signature,
            format: signature.name.into(),
            label,
            uuid,
            is_from_backup,
            opens: false,
            state: State::Current,
        };
        self.found.insert(key, volume);
        offset.checked_add(size?)
    }

    /// Tries the usual starts of a first partition, those that the table lists, and the space after
    /// each volume that is found.
    pub fn search_usual_offsets(&mut self, job: &Job<'_>) -> Result<()> {
        let tree = self.tree;
        let listed = tree.partitions().filter_map(|partition| partition.offset).chain([0]);
        let mut ranges: Vec<_> = usual_offsets().chain(listed.map(|at| at..at + 1)).collect();
        while let Some(range) = ranges.pop() {
            job.proceed()?;
            // The search of every sector reports read errors.
            let _ = signatures::search(&*tree.disk().device, range, &mut |at, found| {
                if let Some(end) = self.add(at, found, false).filter(|end| *end < tree.disk().size)
                {
                    let aligned = end.next_multiple_of(MIB);
                    ranges.push(end..aligned + MIB + 1);
                    ranges.extend((2..=16).map(|it| aligned + it * MIB).map(|at| at..at + 1));
                }
                ControlFlow::Continue(())
            });
        }
        Ok(())
    }

    fn add_backups(&mut self, disk: &dyn Device, at: ByteOffset, sector: &[u8]) -> io::Result<()> {
        if let Some((offset, found)) = signatures::volume_of_backup(disk, at, sector)? {
            self.add(offset, found, true);
        } else if self.backup_tables.len() < MAX_TABLES {
            self.backup_tables.extend(partition::backup_gpt_at(disk, at, sector));
        }
        Ok(())
    }

    pub fn search_every_sector(&mut self, job: &Job<'_>) -> Result<()> {
        let disk = &*self.tree.disk().device;
        job.progress.begin("scanning", disk.size());
        let mut done = 0;
        // After a read error the search goes on in small steps, until it is past the failed read.
        let mut careful_until = 0;
        while done < disk.size() {
            let is_careful = done < careful_until;
            let end = if is_careful { disk.size().min(done + ERROR_STEP) } else { disk.size() };
            let start = done;
            let searched = self.search(disk, start..end, &mut done, job);
            job.proceed()?;
            if searched.is_err() {
                // The read may have followed a hole.
                let next = disk.next_data(done).ok().flatten().map_or(done, |data| data.start);
                done = if is_careful { done } else { next };
                careful_until = next + 2 * MIB;
            }
            if searched.is_ok() || is_careful {
                job.progress.advance(end - done);
                done = end;
            } else {
                // The search had not yet judged the volumes that start just before this point.
                done = start.max(done.saturating_sub(ERROR_STEP));
            }
            if let (Err(error), true) = (&searched, is_careful) {
                self.note_unreadable(start..end, error)?;
            }
        }
        if self.skipped > 0 {
            job.notice(&format!(
                "{} more headers are not listed, because the limit of {MAX_HEADERS} was near",
                self.skipped
            ));
        }
        Ok(())
    }

    /// Moves `done` along as it reads.
    fn search(
        &mut self,
        disk: &dyn Device,
        range: Range<ByteOffset>,
        done: &mut ByteOffset,
        job: &Job<'_>,
    ) -> io::Result<()> {
        let end = range.end;
        let headers = RefCell::new(self);
        let mut on_read = |first: ByteOffset, bytes: &[u8]| {
            for (at, sector) in (first..end).step_by(SECTOR).zip(bytes.chunks(SECTOR)) {
                headers.borrow_mut().add_backups(disk, at, sector)?;
            }
            let reached = end.min(first + bytes.len() as u64);
            job.progress.advance(reached.saturating_sub(*done));
            *done = reached.max(*done);
            job.proceed().map_err(io::Error::from)
        };
        signatures::search_observed(disk, range, &mut on_read, &mut |at, found| {
            headers.borrow_mut().add(at, found, false);
            ControlFlow::Continue(())
        })
    }

    fn note_unreadable(&mut self, range: Range<ByteOffset>, error: &io::Error) -> Result<()> {
        match self.unreadable.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.unreadable.push(range),
        }
        if self.unreadable.len() <= MAX_UNREADABLE_RANGES {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "more than {MAX_UNREADABLE_RANGES} places are unreadable ({error}): copy the disk with \
             `platterfs clone --rescue`, and scan the copy"
        )))
    }
}
