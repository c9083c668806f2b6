//! Writing a virtual disk that stores blocks of one size, and leaves out those of zeros.
//!
//! Blocks are encoded in batches on several threads, and reach the format's writer in order.

use std::collections::VecDeque;
use std::io;
use std::thread::{self, JoinHandle};

use super::Sink;
use crate::device::{ByteOffset, is_zero};

/// The bytes that one thread encodes at a time.
const BATCH: usize = 2 << 20;
const MAX_THREADS: usize = 16;

/// The format's part of the work.
pub trait BlockWriter: 'static {
    const BLOCK_SIZE: usize;

    /// Turns a block into the bytes that are stored. It runs on any thread.
    fn encode(block: Vec<u8>) -> io::Result<Vec<u8>>;

    /// Stores an encoded block. The numbers rise from call to call.
    fn store(&mut self, number: u64, encoded: &[u8]) -> io::Result<()>;

    /// Writes the tables, and returns once the file is on disk.
    fn finish(self) -> io::Result<()>;
}

/// Blocks with their numbers.
type Batch = Vec<(u64, Vec<u8>)>;

pub struct BlockSink<W> {
    writer: W,
    at: ByteOffset,
    /// The block that holds `at`, up to its last data. It is empty if it has none yet.
    block: Vec<u8>,
    batch: Batch,
    running: VecDeque<JoinHandle<io::Result<Batch>>>,
    threads: usize,
}

impl<W: BlockWriter> BlockSink<W> {
    pub fn boxed(writer: W) -> Box<dyn Sink> {
        let threads = (thread::available_parallelism().map_or(1, usize::from) + 1).min(MAX_THREADS);
        let running = VecDeque::new();
        Box::new(Self { writer, at: 0, block: Vec::new(), batch: Vec::new(), running, threads })
    }

    fn advance(&mut self, len: u64) -> io::Result<()> {
        let number = self.at / W::BLOCK_SIZE as u64;
        self.at += len;
        if self.at / W::BLOCK_SIZE as u64 == number {
            return Ok(());
        }
        let mut block = std::mem::take(&mut self.block);
        if !is_zero(&block) {
            block.resize(W::BLOCK_SIZE, 0);
            self.batch.push((number, block));
        }
        if self.batch.len() * W::BLOCK_SIZE >= BATCH { self.start_batch() } else { Ok(()) }
    }

    fn start_batch(&mut self) -> io::Result<()> {
        self.store_until(self.threads - 1)?;
        let batch = std::mem::take(&mut self.batch);
        let encode = move || -> io::Result<Batch> {
            batch.into_iter().map(|(number, block)| Ok((number, W::encode(block)?))).collect()
        };
        self.running.push_back(thread::Builder::new().spawn(encode)?);
        Ok(())
    }

    /// Stores the oldest batches, until no more than `left` are being encoded.
    fn store_until(&mut self, left: usize) -> io::Result<()> {
        while self.running.len() > left
            && let Some(oldest) = self.running.pop_front()
        {
            let batch = oldest.join().map_err(|_| io::Error::other("a compressor failed"))??;
            batch.iter().try_for_each(|(number, encoded)| self.writer.store(*number, encoded))?;
        }
        Ok(())
    }
}

impl<W: BlockWriter> Sink for BlockSink<W> {
    fn data(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let within = (self.at % W::BLOCK_SIZE as u64) as usize;
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(W::BLOCK_SIZE - within));
            self.block.reserve_exact(W::BLOCK_SIZE - self.block.len());
            self.block.resize(within, 0);
            self.block.extend_from_slice(part);
            self.advance(part.len() as u64)?;
        }
        Ok(())
    }

    fn zeros(&mut self, len: u64) -> io::Result<()> {
        self.advance(len)
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        // The last block may be incomplete.
        self.advance(W::BLOCK_SIZE as u64)?;
        self.start_batch()?;
        self.store_until(0)?;
        self.writer.finish()
    }
}
