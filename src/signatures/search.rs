//! Looking for the start of a volume at every sector of a range.

use std::collections::BTreeSet;
use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::LazyLock;

use super::probe::Probe;
use super::row::{Place, Row};
use super::{FIRST_READ, Found, rows};
use crate::device::{ByteOffset, Device, SECTOR, is_zero};

const STEP: u64 = 1 << 20;

/// Magic numbers are looked for up to this distance from the start of their region.
const REACH: u64 = FIRST_READ;

/// A header of a strong row.
struct Target {
    row: &'static Row,
    /// The header's offset in its region.
    at: u64,
}

/// A magic number of a target.
struct Needle {
    target: usize,
    magic: &'static [u8],
    /// The distance from the start of the region to the sector that holds the magic number.
    sector_offset: u64,
}

/// The needles that lie at one offset within a sector.
struct Column {
    offset: usize,
    /// For each value of a byte, whether some needle begins with it.
    is_first_byte: [bool; 256],
    needles: Vec<Needle>,
}

#[derive(Default)]
struct Index {
    targets: Vec<Target>,
    columns: Vec<Column>,
}

static INDEX: LazyLock<Index> = LazyLock::new(|| {
    let mut index = Index::default();
    for row in rows().filter(|row| row.is_strong) {
        for place in row.places {
            if let Place::Start(at) = *place {
                index.add(Target { row, at });
            }
        }
    }
    index
});

impl Index {
    fn add(&mut self, target: Target) {
        for (offset, magic) in target.row.magics {
            let position = target.at + offset;
            // A single byte would match in every 256th sector.
            if magic.len() < 2 || position >= REACH {
                continue;
            }
            let offset = position as usize % SECTOR;
            let known = self.columns.iter().position(|column| column.offset == offset);
            let column = known.unwrap_or_else(|| {
                self.columns.push(Column { offset, is_first_byte: [false; 256], needles: vec![] });
                self.columns.len() - 1
            });
            let column = &mut self.columns[column];
            column.is_first_byte[usize::from(magic[0])] = true;
            let sector_offset = position - offset as u64;
            column.needles.push(Needle { target: self.targets.len(), magic, sector_offset });
        }
        self.targets.push(target);
    }

    /// Calls `hit` for each needle that a sector holds.
    fn scan(&self, sector: &[u8], mut hit: impl FnMut(&Needle)) {
        for column in &self.columns {
            if column.offset < sector.len()
                && column.is_first_byte[usize::from(sector[column.offset])]
            {
                let rest = &sector[column.offset..];
                column.needles.iter().filter(|it| rest.starts_with(it.magic)).for_each(&mut hit);
            }
        }
    }
}

/// Calls `visit` for each strong signature whose region starts at a multiple of 512 bytes in
/// `range`, in the order of the starts. The header itself may lie past the end of the range.
///
/// Backup superblocks and backup boot sectors are skipped, and so are the signatures that count
/// from the end of a region. An image that is a file in a volume is reported like any other.
/// Holes are not read, and memory does not grow with the range.
pub fn search(
    device: &dyn Device,
    range: Range<ByteOffset>,
    visit: &mut dyn FnMut(ByteOffset, Found) -> ControlFlow<()>,
) -> io::Result<()> {
    search_observed(device, range, &mut |_, _| Ok(()), visit)
}

/// As [`search`]. `on_read` is also given all sectors that are read, in order, and can end the
/// search with an error.
pub fn search_observed(
    device: &dyn Device,
    range: Range<ByteOffset>,
    on_read: &mut dyn FnMut(ByteOffset, &[u8]) -> io::Result<()>,
    visit: &mut dyn FnMut(ByteOffset, Found) -> ControlFlow<()>,
) -> io::Result<()> {
    let sector = SECTOR as u64;
    let end = range.end.saturating_add(REACH).min(device.size());
    let mut at = range.start.checked_next_multiple_of(sector).unwrap_or(end);
    let mut buffer = vec![0; end.saturating_sub(at).min(STEP) as usize];
    // Each candidate is the start of a region and the index of a target.
    let mut candidates: BTreeSet<(ByteOffset, usize)> = BTreeSet::new();
    while at < end && !range.is_empty() {
        let data = device.next_data(at)?.unwrap_or(end..end);
        let first = (data.start - data.start % sector).max(at);
        at = data.end.min(first.saturating_add(STEP)).next_multiple_of(sector).min(end);
        let bytes = &mut buffer[..at.saturating_sub(first) as usize];
        if !bytes.is_empty() {
            device.read_at(first, bytes)?;
            on_read(first, bytes)?;
        }
        for (position, bytes) in (first..).step_by(SECTOR).zip(bytes.chunks(SECTOR)) {
            if is_zero(bytes) {
                continue;
            }
            INDEX.scan(bytes, |needle| {
                let start = position.checked_sub(needle.sector_offset);
                let start = start.filter(|start| range.contains(start));
                candidates.extend(start.map(|start| (start, needle.target)));
            });
        }
        // A later sector can still add a candidate that starts up to `REACH` before it.
        let undecided = if at < end { at.saturating_sub(REACH) } else { ByteOffset::MAX };
        let later = candidates.split_off(&(undecided, 0));
        for (start, target) in std::mem::replace(&mut candidates, later) {
            let Target { row, at } = INDEX.targets[target];
            let probe = Probe::new(device, start..device.size()).searching();
            let found = row.examine(&probe, at);
            probe.finish()?;
            if found.is_some_and(|found| visit(start, found).is_break()) {
                return Ok(());
            }
        }
    }
    Ok(())
}
