//! A directory block: a chain of variable-length records.
//!
//! <https://docs.kernel.org/filesystems/ext4/dynamic.html#directory-entries>

use std::mem::offset_of;
use std::ops::Range;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::checksum::Crc;
use super::{Flaw, Ino, decode, put};
use crate::cache::Unit;
use crate::device::SECTOR;
use crate::fs::Kind;

/// The fixed part of `struct ext4_dir_entry_2`. The name follows.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Header {
    /// `inode`
    pub ino: U32,
    /// `rec_len`
    len: U16,
    pub name_len: u8,
    /// `file_type`
    pub code: u8,
}

/// `struct ext4_dir_entry_tail`: a false record at the end of the block that holds its checksum.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Tail {
    /// `det_reserved_zero1`, `det_rec_len`, `det_reserved_zero2`, `det_reserved_ft`
    mark: Header,
    /// `det_checksum`
    checksum: U32,
}

pub const HEADER: usize = size_of::<Header>();
const TAIL: usize = size_of::<Tail>();
const TAIL_MARK: Header =
    Header { ino: U32::ZERO, len: U16::new(TAIL as u16), name_len: 0, code: 0xde };
pub const MAX_NAME: usize = 255;

const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::CharDevice,
    Kind::BlockDevice,
    Kind::Fifo,
    Kind::Socket,
    Kind::Symlink,
];

/// A node's kind as a record stores it. Zero is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TypeCode(pub u8);

impl TypeCode {
    pub fn of(kind: Kind) -> Self {
        Self(KINDS.iter().position(|known| *known == kind).map_or(0, |at| at as u8 + 1))
    }

    pub fn kind(self) -> Option<Kind> {
        KINDS.get(usize::from(self.0).checked_sub(1)?).copied()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub ino: Ino,
    pub code: TypeCode,
    pub name: &'a [u8],
}

impl Entry<'_> {
    pub fn size(&self) -> usize {
        record_size(self.name.len())
    }

    pub fn is_dot(&self) -> bool {
        matches!(self.name, b"." | b"..")
    }

    pub fn has_legal_name(&self) -> bool {
        !self.name.is_empty() && !self.name.iter().any(|byte| matches!(byte, 0 | b'/'))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub at: usize,
    pub len: usize,
    pub entry: Entry<'a>,
}

impl Record<'_> {
    pub fn is_live(&self) -> bool {
        self.entry.ino != Ino::NONE
    }
}

pub fn record_size(name_len: usize) -> usize {
    (HEADER + name_len).next_multiple_of(4)
}

/// How many bytes of a block hold records.
pub fn capacity(block_size: usize, checksummed: bool) -> usize {
    block_size - if checksummed { TAIL } else { 0 }
}

pub fn has_tail(block: &[u8]) -> bool {
    block[block.len() - TAIL..].starts_with(TAIL_MARK.as_bytes())
}

pub fn checksum_is_right(block: &[u8], seed: Crc) -> bool {
    let (records, tail) = block.split_at(block.len() - TAIL);
    seed.feed(records).0 == decode::<Tail>(tail).checksum.get()
}

pub fn set_checksum(block: &mut [u8], seed: Crc) {
    let end = block.len() - TAIL;
    let tail = Tail { mark: TAIL_MARK, checksum: seed.feed(&block[..end]).0.into() };
    put(block, end, tail.as_bytes());
}

/// The record at `at` of `area`, which is a block without its tail.
pub fn record_at(area: &[u8], at: usize) -> Result<Record<'_>, Flaw> {
    let header: Header = decode(
        area.get(at..at + HEADER).ok_or("a directory entry runs past the end of the block")?,
    );
    let len = match header.len.get() {
        // A whole block of 64 KiB does not fit the field.
        0 | 0xffff if area.len() == 1 << 16 => 1 << 16,
        len => usize::from(len),
    };
    let name_len = usize::from(header.name_len);
    if !len.is_multiple_of(4) || len < record_size(name_len.max(1)) || at + len > area.len() {
        return Err("a directory entry has an invalid rec_len");
    }
    let entry = Entry {
        ino: Ino(header.ino.get()),
        code: TypeCode(header.code),
        name: &area[at + HEADER..][..name_len],
    };
    Ok(Record { at, len, entry })
}

/// The records of `area`. The iterator ends after the first malformed one.
pub fn records(area: &[u8]) -> impl Iterator<Item = Result<Record<'_>, Flaw>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let record = (at < area.len()).then(|| record_at(area, at))?;
        at = record.map_or(area.len(), |record| at + record.len);
        Some(record)
    })
}

fn set_len(block: &mut [u8], at: usize, len: usize) {
    put(block, at + offset_of!(Header, len), &(len.min(0xffff) as u16).to_le_bytes());
}

/// Changes what the record at `at` points to, and returns the bytes that this touched.
pub fn retarget(block: &mut [u8], at: usize, ino: Ino, code: TypeCode) -> Range<usize> {
    put(block, at, &ino.0.to_le_bytes());
    block[at + offset_of!(Header, code)] = code.0;
    at..at + HEADER
}

pub fn write_record(block: &mut [u8], at: usize, len: usize, entry: Entry<'_>) {
    block[at..at + entry.size()].fill(0);
    retarget(block, at, entry.ino, entry.code);
    set_len(block, at, len);
    block[at + offset_of!(Header, name_len)] = entry.name.len() as u8;
    put(block, at + HEADER, entry.name);
}

/// A block that holds `entries`, which must fit.
pub fn pack(block_size: usize, seed: Option<Crc>, entries: &[Entry<'_>]) -> Vec<u8> {
    let (mut block, end) = (vec![0; block_size], capacity(block_size, seed.is_some()));
    set_len(&mut block, 0, end);
    let mut at = 0;
    for (i, entry) in entries.iter().enumerate() {
        write_record(
            &mut block,
            at,
            if i + 1 == entries.len() { end - at } else { entry.size() },
            *entry,
        );
        at += entry.size();
    }
    seed.inspect(|seed| set_checksum(&mut block, *seed));
    block
}

/// Unused bytes: the padding of a record in use, and all deleted records after it.
#[derive(Clone, Debug)]
pub struct Gap {
    /// The live record, unless the gap starts the block.
    owner: Option<usize>,
    pub bytes: Range<usize>,
}

pub fn gaps(area: &[u8]) -> Result<Vec<Gap>, Flaw> {
    let mut gaps = Vec::new();
    let mut open = Gap { owner: None, bytes: 0..0 };
    for record in records(area) {
        let record = record?;
        if record.is_live() {
            let start = record.at + record.entry.size();
            let closed =
                std::mem::replace(&mut open, Gap { owner: Some(record.at), bytes: start..start });
            gaps.extend(Some(closed).filter(|gap| !gap.bytes.is_empty()));
        }
        open.bytes.end = record.at + record.len;
    }
    gaps.push(open);
    Ok(gaps)
}

/// Puts `entry` in `gap`. Returns the bytes touched, which include every dead record absorbed.
pub fn insert(block: &mut [u8], gap: &Gap, entry: Entry<'_>) -> Range<usize> {
    write_record(block, gap.bytes.start, gap.bytes.len(), entry);
    gap.owner.inspect(|owner| set_len(block, *owner, gap.bytes.start - owner));
    gap.owner.unwrap_or(0)..gap.bytes.end
}

/// Deletes the record in the range `record`, and merges its bytes into the record at `previous`, if
/// given.
pub fn remove(block: &mut [u8], record: Range<usize>, previous: Option<usize>) -> Range<usize> {
    put(block, record.start, &[0; 4]);
    previous.inspect(|previous| set_len(block, *previous, record.end - previous));
    previous.unwrap_or(record.start)..record.start + 4
}

/// Zeroes everything except the records in use and the lengths of the deleted ones. No record
/// moves, so a torn write leaves the same entries.
pub fn erase_deleted(area: &mut [u8]) -> Result<(), Flaw> {
    let mut at = 0;
    while at < area.len() {
        let record = record_at(area, at)?;
        let kept = if record.is_live() { HEADER + record.entry.name.len() } else { HEADER - 2 };
        let end = at + record.len;
        area[at + kept..end].fill(0);
        at = end;
    }
    Ok(())
}

/// Two intermediate versions between `old` and `new`, such that any torn write leaves a valid
/// chain. The first skips the removed records. The second writes the new records into what is now
/// padding. After that only lengths and inode numbers change, and none of them crosses a sector
/// boundary.
pub fn stage(old: &[u8], new: &[u8]) -> Option<[Unit; 2]> {
    let end = capacity(new.len(), has_tail(new) && has_tail(old));
    let live =
        |block| records(block).filter(|record| !record.is_ok_and(|record| !record.is_live()));
    let after: Vec<_> = live(&new[..end]).collect::<Result<_, _>>().ok()?;
    let mut kept = Vec::new();
    let mut removed = false;
    for record in live(&old[..end]) {
        let record = record.ok()?;
        let twin = after.binary_search_by_key(&record.at, |other| other.at);
        match twin.is_ok_and(|i| after[i].entry.name == record.entry.name) {
            true => kept.push(record.at),
            false => removed = true,
        }
    }
    let changed_sectors =
        old.chunks(SECTOR).zip(new.chunks(SECTOR)).filter(|(a, b)| a != b).count();
    if !removed && changed_sectors <= 1 {
        return None;
    }
    let mut first = old.to_vec();
    let mut second = new.to_vec();
    if kept.first() != Some(&0) {
        put(&mut first, 0, &[0; 4]);
        kept.insert(0, 0);
    }
    for (at, next) in kept.iter().zip(kept.iter().skip(1).chain([&end])) {
        set_len(&mut first, *at, next - at);
        put(&mut second, *at, &first[*at..at + HEADER]);
    }
    Some([first.into(), second.into()])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(block: &[u8]) -> Vec<(Ino, Vec<u8>)> {
        let all = records(block).map(Result::unwrap);
        all.filter(Record::is_live)
            .map(|record| (record.entry.ino, record.entry.name.to_vec()))
            .collect()
    }

    #[test]
    fn every_tear_of_a_staged_block_keeps_the_names_that_stay() {
        let mut rng = fastrand::Rng::with_seed(7);
        let mut new = pack(2048, None, &[]);
        for round in 0..400 {
            let old = new.clone();
            for step in 0..rng.u32(1..8) {
                let name = vec![rng.u8(b'a'..=b'z'); rng.usize(1..200)];
                let entry =
                    Entry { ino: Ino(round * 8 + step + 1), code: TypeCode(1), name: &name };
                if let Some(gap) =
                    gaps(&new).unwrap().iter().find(|gap| gap.bytes.len() >= entry.size())
                {
                    insert(&mut new, gap, entry);
                } else {
                    let all: Vec<_> = records(&new)
                        .flatten()
                        .map(|record| record.at..record.at + record.len)
                        .collect();
                    let victim = rng.usize(..all.len());
                    remove(
                        &mut new,
                        all[victim].clone(),
                        victim.checked_sub(1).map(|i| all[i].start),
                    );
                }
            }
            let steps = stage(&old, &new).into_iter().flatten().map(|unit| unit.to_vec());
            let images: Vec<_> =
                [old.clone()].into_iter().chain(steps).chain([new.clone()]).collect();
            let before = names(&old);
            let after = names(&new);
            for (pair, mask) in
                images.windows(2).flat_map(|pair| (0..16).map(move |mask| (pair, mask)))
            {
                let torn: Vec<_> = (0..2048).map(|i| pair[mask >> (i / SECTOR) & 1][i]).collect();
                let seen = names(&torn);
                assert!(
                    before
                        .iter()
                        .filter(|name| after.contains(name))
                        .all(|name| seen.contains(name))
                );
                assert!(seen.iter().all(|name| before.contains(name) || after.contains(name)));
            }
        }
    }
}
