//! gzip: members with no index. Opening inflates them once, and saves the decoder's state at
//! regular checkpoints.
//!
//! Specification: <https://www.rfc-editor.org/rfc/rfc1952>.

use std::io::{self, BufRead, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::inflate_flags::TINFL_FLAG_HAS_MORE_INPUT;
use miniz_oxide::inflate::core::{DecompressorOxide, decompress_with_limit};

use super::stream::{Decoder, Input, SeekPoint, Stream, skip_padding, trailer};
use super::support::{damaged, holds, require};
use super::{Container, Context, InnerDisk};
use crate::device::{ByteOffset, Device};

const MAGIC: &[u8] = b"\x1f\x8b\x08";
const HAS_HEADER_CHECKSUM: u8 = 2;
const HAS_EXTRA: u8 = 4;
const HAS_NAME: u8 = 8;
const HAS_COMMENT: u8 = 16;
/// The longest distance of a deflate back-reference.
const WINDOW: usize = 32 << 10;
const FIRST_SPACING: u64 = 1 << 20;
/// At this many checkpoints, every second one is dropped and the spacing doubles.
const MAX_CHECKPOINTS: usize = 768;

/// The decoder's whole state, apart from its position in the file.
#[derive(Clone)]
struct State {
    inflater: Box<DecompressorOxide>,
    /// A ring buffer, in which the next byte goes at `head`.
    window: Vec<u8>,
    head: usize,
    is_in_member: bool,
    checksum: crc32fast::Hasher,
    member_len: u32,
}

struct Inflater {
    file: Arc<dyn Device>,
    input: Input,
    fetched: Arc<AtomicU64>,
    state: State,
}

impl Inflater {
    fn new(file: Arc<dyn Device>, at: ByteOffset, state: State, fetched: Arc<AtomicU64>) -> Self {
        let input = Input::new(file.clone(), at..file.size(), fetched.clone());
        Self { file, input, fetched, state }
    }

    /// Reads the header of the next member. Returns false if there is none.
    fn begin_member(&mut self) -> io::Result<bool> {
        let at = skip_padding(&*self.file, self.input.position())?;
        if !holds(&*self.file, at, &MAGIC[..2]) {
            return Ok(false);
        } else if at != self.input.position() {
            self.input = Input::new(self.file.clone(), at..self.file.size(), self.fetched.clone());
        }
        let [_, _, method, flags, ..] = self.input.array::<10>()?;
        require(method == MAGIC[2] && flags < 32, "the header of a member is corrupt")?;
        if flags & HAS_EXTRA != 0 {
            for _ in 0..u16::from_le_bytes(self.input.array()?) {
                self.input.array::<1>()?;
            }
        }
        for text in [HAS_NAME, HAS_COMMENT] {
            while flags & text != 0 && self.input.array()? != [0] {}
        }
        if flags & HAS_HEADER_CHECKSUM != 0 {
            self.input.array::<2>()?;
        }
        self.state.inflater.init();
        self.state.is_in_member = true;
        Ok(true)
    }

    fn end_member(&mut self) -> io::Result<()> {
        let state = &mut self.state;
        let found =
            [std::mem::take(&mut state.checksum).finalize(), std::mem::take(&mut state.member_len)];
        let stated = [self.input.array()?, self.input.array()?].map(u32::from_le_bytes);
        state.is_in_member = false;
        require(found == stated, "its data fails its checksum")
    }
}

impl Read for Inflater {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while !out.is_empty() && (self.state.is_in_member || self.begin_member()?) {
            let State { inflater, window, head, checksum, member_len, .. } = &mut self.state;
            let (status, taken, len) = decompress_with_limit(
                inflater,
                self.input.more()?,
                window,
                *head,
                out.len(),
                TINFL_FLAG_HAS_MORE_INPUT,
            );
            self.input.consume(taken);
            out[..len].copy_from_slice(&window[*head..][..len]);
            checksum.update(&out[..len]);
            (*head, *member_len) = ((*head + len) % WINDOW, member_len.wrapping_add(len as u32));
            match status {
                TINFLStatus::Done => self.end_member()?,
                TINFLStatus::NeedsMoreInput | TINFLStatus::HasMoreOutput => {}
                _ => return Err(damaged("compressed data is corrupt")),
            }
            if len > 0 {
                return Ok(len);
            }
        }
        Ok(0)
    }
}

struct Checkpoint {
    file: Arc<dyn Device>,
    at: ByteOffset,
    state: State,
    /// The unpacked length up to the next checkpoint.
    len: u64,
    packed_len: u64,
}

impl SeekPoint for Checkpoint {
    fn decoder(&self, fetched: Arc<AtomicU64>) -> io::Result<Decoder> {
        Ok(Box::new(
            Inflater::new(self.file.clone(), self.at, self.state.clone(), fetched).take(self.len),
        ))
    }

    fn packed_len(&self) -> u64 {
        self.packed_len
    }
}

fn join_pairs(checkpoints: Vec<Checkpoint>) -> Vec<Checkpoint> {
    let mut rest = checkpoints.into_iter();
    let pair = || {
        let first = rest.next()?;
        let second = rest.next()?;
        Some(Checkpoint {
            len: first.len + second.len,
            packed_len: first.packed_len + second.packed_len,
            ..first
        })
    };
    std::iter::from_fn(pair).collect()
}

pub struct Gzip;

impl Container for Gzip {
    fn name(&self) -> &'static str {
        "gzip"
    }

    fn what(&self) -> &'static str {
        "a gzip file"
    }

    fn examiner(&self) -> &'static str {
        "gzip -t"
    }

    fn probe(&self, file: &dyn Device) -> bool {
        holds(file, 0, MAGIC)
    }

    fn open(&self, file: Arc<dyn Device>, context: &mut Context<'_>) -> io::Result<InnerDisk> {
        let state = State {
            inflater: Box::default(),
            window: vec![0; WINDOW],
            head: 0,
            is_in_member: false,
            checksum: crc32fast::Hasher::new(),
            member_len: 0,
        };
        let mut inflater = Inflater::new(file.clone(), 0, state, Arc::default());
        let advance = context.meter()(file.size());
        let (mut checkpoints, mut spacing, mut buf) = (Vec::new(), FIRST_SPACING, vec![0; WINDOW]);
        loop {
            let at = inflater.input.position();
            let state = inflater.state.clone();
            let mut stretch = (&mut inflater).take(spacing);
            while stretch.read(&mut buf)? > 0 {}
            let len = spacing - stretch.limit();
            let packed_len = inflater.input.position() - at;
            checkpoints.push(Checkpoint { file: file.clone(), at, state, len, packed_len });
            advance(inflater.fetched.swap(0, Ordering::Relaxed));
            if len < spacing {
                break;
            } else if checkpoints.len() == MAX_CHECKPOINTS {
                (checkpoints, spacing) = (join_pairs(checkpoints), spacing * 2);
            }
        }
        let details = trailer(&*file, inflater.input.position(), &[MAGIC])?.into_iter().collect();
        let mut stream = Stream::new(context.meter());
        for checkpoint in checkpoints {
            let len = checkpoint.len;
            stream.push(checkpoint, Some(len))?;
        }
        Ok(InnerDisk::read_only(stream, self.what(), details))
    }
}
