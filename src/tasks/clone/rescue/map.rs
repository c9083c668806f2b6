//! The state of a rescue, in the mapfile format of GNU ddrescue.
//!
//! Specification: <https://www.gnu.org/software/ddrescue/manual/ddrescue_manual.html#Mapfile-structure>.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;

use crate::device::ByteOffset;
use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    NonTried,
    /// A large read failed somewhere in it.
    NonTrimmed,
    /// It lies between two bad sectors, and has not been read sector by sector.
    NonScraped,
    Bad,
    Finished,
}

const SYMBOLS: [(&str, Status); 5] = [
    ("?", Status::NonTried),
    ("*", Status::NonTrimmed),
    ("/", Status::NonScraped),
    ("-", Status::Bad),
    ("+", Status::Finished),
];

pub struct RescueMap {
    size: u64,
    /// The start of each block. A block ends where the next starts, which has another status.
    blocks: BTreeMap<ByteOffset, Status>,
}

/// A number as C writes it: decimal, hexadecimal or octal.
fn number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => u64::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }).ok(),
    }
}

fn parse_block(words: &[&str]) -> Option<(Range<ByteOffset>, Status)> {
    let [start, len, symbol] = words else { return None };
    let (_, status) = SYMBOLS.iter().find(|(known, _)| known == symbol)?;
    let start = number(start)?;
    Some((start..start.checked_add(number(len)?)?, *status))
}

impl RescueMap {
    pub fn new(size: u64) -> Self {
        Self { size, blocks: BTreeMap::from([(0, Status::NonTried)]) }
    }

    /// Reads the map of a disk of `size` bytes.
    pub fn parse(text: &str, size: u64) -> Result<Self> {
        let mut map = Self::new(size);
        let mut has_status_line = false;
        let mut end = 0;
        for (line_number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
            let words: Vec<&str> =
                line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
            let invalid =
                || Error::Invalid(format!("line {line_number} is not valid in a mapfile"));
            match words[..] {
                [] => {}
                [position, status, ..] if !has_status_line => {
                    let is_status = status.len() == 1 && "?*/-FG+".contains(status);
                    number(position).filter(|_| is_status).ok_or_else(invalid)?;
                    has_status_line = true;
                }
                _ => {
                    let block = parse_block(&words).filter(|(range, _)| range.start >= end);
                    let (range, status) = block.filter(|_| has_status_line).ok_or_else(invalid)?;
                    if range.end > size && status != Status::NonTried {
                        return Err(Error::Invalid(format!(
                            "it is the map of a disk larger than the source's {size} bytes"
                        )));
                    }
                    end = range.end;
                    map.set(range, status);
                }
            }
        }
        Ok(map)
    }

    pub fn text(&self) -> String {
        let is_done = self.blocks.values().all(|it| matches!(it, Status::Finished | Status::Bad));
        let mut text = format!(
            "# Mapfile. Created by platterfs clone --rescue, in the format of GNU ddrescue\n\
             # current_pos  current_status  current_pass\n\
             0x00000000     {}               1\n\
             #      pos        size  status\n",
            if is_done { '+' } else { '?' }
        );
        for (range, status) in self.blocks_in(0..self.size) {
            let symbol = SYMBOLS.iter().find(|(_, known)| *known == status).map_or("?", |it| it.0);
            let len = range.end - range.start;
            let _ = writeln!(text, "0x{:08X}  0x{len:08X}  {symbol}", range.start);
        }
        text
    }

    fn status_at(&self, at: ByteOffset) -> Status {
        self.blocks.range(..=at).next_back().map_or(Status::NonTried, |(_, status)| *status)
    }

    pub fn set(&mut self, range: Range<ByteOffset>, status: Status) {
        let Range { start, end } = range.start..range.end.min(self.size);
        if start >= end {
            return;
        }
        let after = self.status_at(end);
        while let Some((&covered, _)) = self.blocks.range(start..=end).next() {
            self.blocks.remove(&covered);
        }
        if start == 0 || self.status_at(start - 1) != status {
            self.blocks.insert(start, status);
        }
        if end < self.size && after != status {
            self.blocks.insert(end, after);
        }
    }

    /// The parts of the blocks that lie in `range`, in order.
    fn blocks_in(
        &self,
        range: Range<ByteOffset>,
    ) -> impl Iterator<Item = (Range<ByteOffset>, Status)> {
        let limit = range.end.min(self.size);
        let mut at = range.start;
        std::iter::from_fn(move || {
            let start = Some(at).filter(|at| *at < limit)?;
            at = self.blocks.range(start + 1..).next().map_or(limit, |(next, _)| limit.min(*next));
            Some((start..at, self.status_at(start)))
        })
    }

    /// The parts of `range` that have this status, in order.
    pub fn find(&self, range: Range<ByteOffset>, wanted: Status) -> Vec<Range<ByteOffset>> {
        self.blocks_in(range).filter(|(_, status)| *status == wanted).map(|(it, _)| it).collect()
    }

    pub fn is_finished(&self, range: Range<ByteOffset>) -> bool {
        self.blocks_in(range).all(|(_, status)| status == Status::Finished)
    }
}
