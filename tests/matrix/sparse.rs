//! Sparse files in memory, so that a large image costs only what its data costs.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};

const SECTOR: usize = 512;
const POISON: u8 = 0xa5;

/// The bytes that a tool wrote, or the content of a file.
#[derive(Default)]
pub struct Sparse {
    pub size: u64,
    data: Vec<(u64, Vec<u8>)>,
    /// The ranges that a tool filled with zeros. Unlike holes, they erase what was there before.
    zeros: Vec<Range<u64>>,
}

/// Makes a file in which [`Sparse::written_to`] can tell every sector that a tool writes.
pub fn make_poisoned(path: &Path, size: u64) {
    let file = File::create(path).unwrap();
    let chunk = vec![POISON; 1 << 20];
    (0..size).step_by(chunk.len()).for_each(|at| file.write_all_at(&chunk, at).unwrap());
}

impl Sparse {
    pub fn blank(size: u64) -> Self {
        Self { size, ..Self::default() }
    }

    pub fn from_bytes(bytes: Vec<u8>) -> Self {
        Self { size: bytes.len() as u64, data: vec![(0, bytes)], zeros: Vec::new() }
    }

    /// The data extents of a file.
    pub fn load(path: &Path) -> Self {
        let file = File::open(path).unwrap();
        let mut sparse = Self::blank(file.metadata().unwrap().len());
        let mut end = 0;
        while let Ok(start) = seek(&file, SeekFrom::Data(end)) {
            end = seek(&file, SeekFrom::Hole(start)).unwrap();
            let mut bytes = vec![0; (end - start) as usize];
            file.read_exact_at(&mut bytes, start).unwrap();
            sparse.data.push((start, bytes));
        }
        sparse
    }

    /// The sectors of a file that hold no poison.
    pub fn written_to(path: &Path) -> Self {
        let bytes = std::fs::read(path).unwrap();
        let mut sparse = Self::blank(bytes.len() as u64);
        for (at, sector) in (0..).step_by(SECTOR).zip(bytes.chunks(SECTOR)) {
            if sector == [0; SECTOR] {
                match sparse.zeros.last_mut() {
                    Some(last) if last.end == at => last.end += SECTOR as u64,
                    _ => sparse.zeros.push(at..at + SECTOR as u64),
                }
            } else if sector != [POISON; SECTOR] {
                match sparse.data.last_mut() {
                    Some((start, last)) if *start + last.len() as u64 == at => {
                        last.extend_from_slice(sector);
                    }
                    _ => sparse.data.push((at, sector.to_vec())),
                }
            }
        }
        sparse
    }

    /// Writes into an existing file at `start`, and keeps the file's bytes wherever this has none.
    pub fn lay_over(&self, path: &Path, start: u64) {
        let file = File::options().write(true).open(path).unwrap();
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        for zeros in &self.zeros {
            fallocate(&file, punch, start + zeros.start, zeros.end - zeros.start).unwrap();
        }
        for (at, bytes) in &self.data {
            file.write_all_at(bytes, start + at).unwrap();
        }
    }

    pub fn save(&self, path: &Path) {
        File::create(path).unwrap().set_len(self.size).unwrap();
        self.lay_over(path, 0);
    }

    fn extents(&self, within: &Range<u64>) -> impl Iterator<Item = (u64, &[u8])> {
        self.data.iter().filter_map(|(at, bytes)| {
            let start = within.start.max(*at);
            let end = within.end.min(at + bytes.len() as u64);
            (start < end).then(|| (start, &bytes[(start - at) as usize..(end - at) as usize]))
        })
    }

    fn read(&self, start: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        for (at, part) in self.extents(&(start..start + len as u64)) {
            bytes[(at - start) as usize..][..part.len()].copy_from_slice(part);
        }
        bytes
    }

    /// An offset in `range` at which `later` has another byte than this, or has been cut off.
    pub fn difference(&self, later: &Self, range: &Range<u64>) -> Option<u64> {
        if later.size < range.end {
            return Some(later.size.max(range.start));
        }
        [(self, later), (later, self)].into_iter().find_map(|(one, other)| {
            one.extents(range).find_map(|(at, bytes)| {
                let others = Some(other.read(at, bytes.len())).filter(|others| others != bytes)?;
                bytes.iter().zip(others).position(|(a, b)| *a != b).map(|index| at + index as u64)
            })
        })
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.size == other.size && self.difference(other, &(0..self.size)).is_none()
    }
}
