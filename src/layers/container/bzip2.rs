//! bzip2: streams with no index, whose blocks do not start on bytes. Opening unpacks the file once.
//!
//! The format has no specification. It is described in
//! <https://github.com/dsnet/compress/blob/master/doc/bzip2-format.pdf>.

use std::io::{self, BufRead, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ::bzip2::{Decompress, Status};

use super::stream::{Decoder, Input, SeekPoint, Stream, skip_padding, trailer};
use super::support::{damaged, holds};
use super::{Container, Context, InnerDisk};
use crate::device::{ByteOffset, Device};

const MAGIC: &[u8] = b"BZh";
/// The magic numbers of a block and of the end of a stream, one of which follows the header.
const FIRST_MARKERS: [&[u8]; 2] = [b"\x31\x41\x59\x26\x53\x59", b"\x17\x72\x45\x38\x50\x90"];

fn starts_stream(file: &dyn Device, at: ByteOffset) -> bool {
    holds(file, at, MAGIC) && FIRST_MARKERS.iter().any(|marker| holds(file, at + 4, marker))
}

/// All streams of a file.
#[derive(Clone)]
struct Streams {
    file: Arc<dyn Device>,
    /// Where the last stream ends, once a decoder has got there.
    end: Arc<AtomicU64>,
}

struct Unpacker {
    streams: Streams,
    input: Input,
    /// `None` between two streams.
    state: Option<Decompress>,
}

impl Unpacker {
    /// Skips to the next stream. Returns false if there is none.
    fn find_stream(&mut self) -> io::Result<bool> {
        let end = self.input.position();
        let next = skip_padding(&*self.streams.file, end)?;
        if !starts_stream(&*self.streams.file, next) {
            self.streams.end.store(end, Ordering::Relaxed);
            return Ok(false);
        }
        io::copy(&mut (&mut self.input).take(next - end), &mut io::sink()).map(|_| true)
    }
}

impl Read for Unpacker {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while !out.is_empty() && (self.state.is_some() || self.find_stream()?) {
            let state = self.state.get_or_insert_with(|| Decompress::new(false));
            let taken_before = state.total_in();
            let made_before = state.total_out();
            let status = state.decompress(self.input.more()?, out).map_err(damaged)?;
            self.input.consume((state.total_in() - taken_before) as usize);
            let len = (state.total_out() - made_before) as usize;
            match status {
                Status::StreamEnd => self.state = None,
                Status::MemNeeded => return Err(io::ErrorKind::OutOfMemory.into()),
                _ => {}
            }
            if len > 0 {
                return Ok(len);
            }
        }
        Ok(0)
    }
}

impl SeekPoint for Streams {
    fn decoder(&self, fetched: Arc<AtomicU64>) -> io::Result<Decoder> {
        let input = Input::new(self.file.clone(), 0..self.file.size(), fetched);
        Ok(Box::new(Unpacker { streams: self.clone(), input, state: None }))
    }

    fn packed_len(&self) -> u64 {
        self.file.size()
    }
}

pub struct Bzip2;

impl Container for Bzip2 {
    fn name(&self) -> &'static str {
        "bzip2"
    }

    fn what(&self) -> &'static str {
        "a bzip2 file"
    }

    fn examiner(&self) -> &'static str {
        "bzip2 -t"
    }

    fn probe(&self, file: &dyn Device) -> bool {
        starts_stream(file, 0)
    }

    fn open(&self, file: Arc<dyn Device>, context: &mut Context<'_>) -> io::Result<InnerDisk> {
        let streams = Streams { file: file.clone(), end: Arc::default() };
        let mut stream = Stream::new(context.meter());
        stream.push(streams.clone(), None)?;
        let end = streams.end.load(Ordering::Relaxed);
        let details = trailer(&*file, end, &[MAGIC, FIRST_MARKERS[0]])?.into_iter().collect();
        Ok(InnerDisk::read_only(stream, self.what(), details))
    }
}
