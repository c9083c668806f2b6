//! Compresses a disk in independent blocks, several at a time.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use super::super::output::{Sink, append};
use super::MAX_SEGMENTS;
use crate::device::Device;

const BLOCK: u64 = 4 << 20;
/// The memory limit for all blocks in flight and their compressors.
const MEMORY: u64 = 200 << 20;

/// A block as an index lists it.
#[derive(Clone, Copy)]
pub struct Record {
    /// The compressed length, without padding.
    pub packed_len: u64,
    pub len: u64,
}

pub type Packed = (Vec<u8>, Record);

pub struct Codec {
    pub pack: fn(&[u8]) -> io::Result<Packed>,
    /// Makes the index that follows the last block.
    pub ending: fn(&[Record]) -> Vec<u8>,
    /// The memory that one call of `pack` needs, besides its input and output.
    pub memory: u64,
}

enum Job {
    Running(JoinHandle<io::Result<Packed>>),
    /// This many blocks of zeros.
    Zeros(u64),
}

pub struct Packer {
    file: Arc<dyn Device>,
    codec: &'static Codec,
    block_size: usize,
    threads: usize,
    block: Vec<u8>,
    jobs: VecDeque<Job>,
    packed_zeros: Option<Packed>,
    records: Vec<Record>,
}

impl Packer {
    pub fn new(file: Arc<dyn Device>, size: u64, codec: &'static Codec) -> Self {
        let block_size = BLOCK.max(size.div_ceil(MAX_SEGMENTS as u64).next_power_of_two());
        // One extra thread keeps all cores busy while we wait for the oldest block.
        let wanted = thread::available_parallelism().map_or(1, usize::from) + 1;
        let threads = wanted.min((MEMORY / (codec.memory + 2 * block_size)) as usize).max(1);
        Self {
            file,
            codec,
            block_size: block_size as usize,
            threads,
            block: Vec::new(),
            jobs: VecDeque::new(),
            packed_zeros: None,
            records: Vec::new(),
        }
    }

    fn write_oldest(&mut self) -> io::Result<()> {
        match self.jobs.pop_front() {
            Some(Job::Running(thread)) => {
                let (bytes, record) =
                    thread.join().map_err(|_| io::Error::other("a compressor failed"))??;
                self.records.push(record);
                append(&*self.file, &bytes)
            }
            Some(Job::Zeros(count)) => {
                let pack = || (self.codec.pack)(&vec![0; self.block_size]);
                let packed = self.packed_zeros.take().map_or_else(pack, Ok)?;
                let (bytes, record) = self.packed_zeros.insert(packed);
                self.records.extend((0..count).map(|_| *record));
                (0..count).try_for_each(|_| append(&*self.file, bytes))
            }
            None => Ok(()),
        }
    }

    fn start_block(&mut self) -> io::Result<()> {
        while self.jobs.iter().filter(|job| matches!(job, Job::Running(_))).count() >= self.threads
        {
            self.write_oldest()?;
        }
        let block = std::mem::take(&mut self.block);
        let pack = self.codec.pack;
        self.jobs.push_back(Job::Running(thread::Builder::new().spawn(move || pack(&block))?));
        Ok(())
    }

    fn free_space(&mut self) -> usize {
        self.block.reserve_exact(self.block_size - self.block.len());
        self.block_size - self.block.len()
    }

    fn start_block_if_full(&mut self) -> io::Result<()> {
        if self.block.len() == self.block_size { self.start_block() } else { Ok(()) }
    }
}

impl Sink for Packer {
    fn data(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(self.free_space()));
            self.block.extend_from_slice(part);
            self.start_block_if_full()?;
        }
        Ok(())
    }

    fn zeros(&mut self, mut len: u64) -> io::Result<()> {
        while len > 0 {
            let whole = len / self.block_size as u64;
            if self.block.is_empty() && whole > 0 {
                match self.jobs.back_mut() {
                    Some(Job::Zeros(count)) => *count += whole,
                    _ => self.jobs.push_back(Job::Zeros(whole)),
                }
                len %= self.block_size as u64;
            } else {
                let part = len.min(self.free_space() as u64);
                self.block.resize(self.block.len() + part as usize, 0);
                self.start_block_if_full()?;
                len -= part;
            }
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        if !self.block.is_empty() {
            self.start_block()?;
        }
        while !self.jobs.is_empty() {
            self.write_oldest()?;
        }
        append(&*self.file, &(self.codec.ending)(&self.records))?;
        self.file.barrier()
    }
}
