//! Random access to compressed data, for xz, zstd and gzip alike.
//!
//! The data is a sequence of *segments*, each of which can be decoded by itself. A segment is decoded
//! to its end before any of it is used, because its checksum comes last. A small segment goes to
//! the cache of decoded blocks as a whole, and is decoded ahead of a sequential reader. A large one
//! is cut into *pieces*, which also go to the [`Store`] if it is expensive to decode again.

mod input;
mod packer;
mod pass;
mod store;

use std::collections::VecDeque;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

pub use input::{Input, MAX_TRAILER, skip_padding, trailer};
pub use packer::{Codec, Packed, Packer, Record};
use parking_lot::Mutex;
use pass::PieceLocation;
use rustc_hash::FxHashMap;
use store::Store;

use super::Meter;
use super::blocks::{Span, Spans, at_most};
use super::support::{damaged, disk_size, is_cut_short, require, unsupported};
use crate::codec::{Block, DecodedCache};
use crate::device::{ByteOffset, is_zero};
use crate::text::human_size;

const PIECE: usize = 512 << 10;
/// The piece number in the cache key of a whole segment.
const WHOLE: u64 = u64::MAX;
/// Decoding ahead starts when this many segments before the reader's are cached.
const SEQUENTIAL_SEGMENTS: usize = 2;
const MAX_SEGMENTS_AHEAD: usize = 32;
/// A segment of up to this size is decoded again whenever it has left the cache.
const CHEAP_SEGMENT: u64 = 8 << 20;
/// A segment of up to this size goes to the store only when it is decoded for a second time.
const CACHEABLE_SEGMENT: u64 = 32 << 20;
pub const MAX_SEGMENTS: usize = 1 << 20;
/// Bounds the lists of stored pieces, which then cover 1 TiB.
const MAX_STORED_PIECES: usize = 2 << 20;

pub type Decoder = Box<dyn Read + Send>;

/// The place from which a segment can be decoded.
pub trait SeekPoint: Send + Sync + 'static {
    /// Yields the segment, and fails at its end if its checksum does. `fetched` is for [`Input`].
    fn decoder(&self, fetched: Arc<AtomicU64>) -> io::Result<Decoder>;

    /// The segment's compressed length.
    fn packed_len(&self) -> u64;

    /// Whether to store its pieces plain, because packing them would take longer than decoding.
    fn prefers_plain_pieces(&self) -> bool {
        false
    }
}

struct Segment<E> {
    start: ByteOffset,
    end: ByteOffset,
    seek_point: Arc<E>,
    /// It is decoded and cached as a whole.
    is_cheap: bool,
}

/// A decoder whose next output is this piece of this segment.
struct Cursor {
    segment: usize,
    piece: usize,
    decoder: Decoder,
}

struct State {
    /// The locations of the pieces of each large segment that was decoded.
    decoded: FxHashMap<usize, Vec<PieceLocation>>,
    listed_pieces: usize,
    store: Store,
    cursor: Option<Cursor>,
    /// The segments whose stated length nothing confirms, in order. A wrong length would shift all
    /// later segments, so each of these is decoded before a later one is used.
    unconfirmed: VecDeque<usize>,
}

impl State {
    fn location(&self, segment: usize, piece: usize) -> Option<PieceLocation> {
        self.decoded.get(&segment).map(|locations| locations[piece])
    }
}

pub struct Stream<E> {
    segments: Vec<Segment<E>>,
    meter: Meter,
    /// The decoded bytes, by segment and piece number. An empty block stands for zeros.
    cache: DecodedCache,
    /// It is held while a large segment is decoded, but not while a small one is.
    state: Mutex<State>,
    /// The last corrupt segment and its error, so that it is not decoded again at every read.
    corrupt: Mutex<Option<(usize, String)>>,
    /// The small segment that was read last.
    last_read: AtomicUsize,
}

const LONGER: &str = "a compressed block is longer than stated";
const SHORTER: &str = "a compressed block is shorter than stated";

/// Decodes a small segment. The result is empty if it is all zeros.
fn decode_whole(seek_point: &impl SeekPoint, len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    // Asking for one more byte makes the decoder reach its checksum.
    pass::fill(&mut seek_point.decoder(Arc::default())?, &mut bytes, len as usize + 1)?;
    require(bytes.len() as u64 <= len, LONGER)?;
    require(bytes.len() as u64 == len, SHORTER)?;
    Ok(if is_zero(&bytes) { Vec::new() } else { bytes })
}

/// Classifies the error of a library's decoder. I/O errors of the file pass unchanged.
pub fn corrupt(error: io::Error) -> io::Error {
    if error.raw_os_error().is_some() || is_cut_short(&error) {
        return error;
    } else if error.to_string().contains("memory") {
        // Neither library has an error kind for this.
        let why = "there is not enough memory for the decompression window: unpack the file first";
        return io::Error::new(io::ErrorKind::OutOfMemory, why);
    }
    damaged(format_args!("compressed data is corrupt, or fails its checksum ({error})"))
}

pub fn require_segment_count(count: usize) -> io::Result<()> {
    if count > MAX_SEGMENTS {
        return Err(unsupported(format_args!(
            "the file has over {MAX_SEGMENTS} compressed blocks: unpack it first"
        )));
    }
    Ok(())
}

impl<E: SeekPoint> Stream<E> {
    pub fn new(meter: Meter) -> Self {
        let state = State {
            decoded: FxHashMap::default(),
            listed_pieces: 0,
            store: Store::default(),
            cursor: None,
            unconfirmed: VecDeque::new(),
        };
        Self {
            segments: Vec::new(),
            meter,
            cache: DecodedCache::without_budget(),
            state: Mutex::new(state),
            corrupt: Mutex::default(),
            last_read: AtomicUsize::new(0),
        }
    }

    pub fn segments(&self) -> usize {
        self.segments.len()
    }

    /// Adds a segment at the end. One whose length is unknown is decoded now.
    pub fn push(&mut self, seek_point: E, len: Option<u64>) -> io::Result<()> {
        require_segment_count(self.segments.len() + 1)?;
        let is_cheap = len.is_some_and(|len| len <= CHEAP_SEGMENT);
        let len = match len {
            Some(len) => disk_size(len, 1)?,
            None => {
                self.decode(&mut self.state.lock(), self.segments.len(), &seek_point, None, 0)?.0
            }
        };
        let start = self.size();
        let end = disk_size(start + len, 1)?;
        self.segments.push(Segment { start, end, seek_point: Arc::new(seek_point), is_cheap });
        Ok(())
    }

    /// As `push`, for a length that no checksum or second record covers.
    pub fn push_unconfirmed(&mut self, seek_point: E, len: u64) -> io::Result<()> {
        self.state.get_mut().unconfirmed.push_back(self.segments.len());
        self.push(seek_point, Some(len))
    }

    /// Verifies the length of every segment before `index`, so that its position is certain.
    fn confirm_position(&self, state: &mut State, index: usize) -> io::Result<()> {
        while let Some(&earlier) = state.unconfirmed.front().filter(|earlier| **earlier < index) {
            if self.segments[earlier].is_cheap {
                self.whole(earlier)?;
            } else if !state.decoded.contains_key(&earlier) {
                self.piece(state, earlier, 0)?;
            }
            state.unconfirmed.pop_front();
        }
        Ok(())
    }

    /// Runs `decode`, unless the segment is known to be corrupt.
    fn unless_corrupt<T>(
        &self,
        index: usize,
        decode: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        if let Some((_, how)) = self.corrupt.lock().as_ref().filter(|(known, _)| *known == index) {
            return Err(damaged(how));
        }
        decode().inspect_err(|error| {
            if error.kind() == io::ErrorKind::InvalidData {
                *self.corrupt.lock() = Some((index, error.to_string()));
            }
        })
    }

    /// A small segment.
    fn whole(&self, index: usize) -> io::Result<Block> {
        let Segment { start, end, seek_point, .. } = &self.segments[index];
        let decode = || self.unless_corrupt(index, || decode_whole(&**seek_point, end - start));
        self.cache.get((index as u64, WHOLE), decode)
    }

    /// Has the small segments after `index` decoded, if the reader has come through those before it.
    fn decode_ahead(&self, index: usize) {
        let is_cached = |earlier: usize| self.cache.peek((earlier as u64, WHOLE)).is_some();
        if self.last_read.swap(index, Ordering::Relaxed) == index
            || index < SEQUENTIAL_SEGMENTS
            || !(index - SEQUENTIAL_SEGMENTS..index).all(is_cached)
        {
            return;
        }
        let goal = self.segments[index].end + self.cache.window() as u64;
        let later = self.segments[index + 1..].iter().take(MAX_SEGMENTS_AHEAD);
        let near = later.take_while(|segment| segment.is_cheap && segment.end <= goal);
        for (number, segment) in (index as u64 + 1..).zip(near) {
            let seek_point = segment.seek_point.clone();
            let len = segment.end - segment.start;
            let decode = move || decode_whole(&*seek_point, len).ok();
            self.cache.decode_ahead((number, WHOLE), len as usize, decode);
        }
    }

    /// Decodes a large segment, or one of unknown length. Returns its length and its piece `wanted`.
    fn decode(
        &self,
        state: &mut State,
        index: usize,
        seek_point: &E,
        len: Option<u64>,
        wanted: usize,
    ) -> io::Result<(u64, Vec<u8>)> {
        let is_cacheable = len.is_some_and(|len| len <= CACHEABLE_SEGMENT);
        let stores = !is_cacheable || state.decoded.contains_key(&index);
        let fetched = Arc::new(AtomicU64::new(0));
        let advance = stores.then(|| (self.meter)(seek_point.packed_len()));
        state.cursor = None;
        let decoder = seek_point.decoder(fetched.clone())?;
        let listed_pieces = state.listed_pieces;
        let mut total = 0;
        let mut fresh = Vec::new();
        let mut found = Vec::new();
        let visit = |piece_len: usize, data: Option<&[u8]>| {
            let number = (total / PIECE as u64) as usize;
            total += piece_len as u64;
            require(len.is_none_or(|len| total <= len), LONGER)?;
            if listed_pieces + number >= MAX_STORED_PIECES {
                let limit = human_size((MAX_STORED_PIECES * PIECE) as u64);
                return Err(unsupported(format_args!(
                    "over {limit} is compressed in large blocks: unpack it first"
                )));
            }
            match data {
                Some(data) if number == wanted => found = data.to_vec(),
                Some(data) if is_cacheable => fresh.push((number, data.to_vec())),
                _ => {}
            }
            advance.as_ref().inspect(|advance| advance(fetched.swap(0, Ordering::Relaxed)));
            Ok(())
        };
        let store = stores.then_some(&mut state.store);
        let locations = pass::run(decoder, store, seek_point.prefers_plain_pieces(), visit)?;
        require(len.is_none_or(|len| total == len), SHORTER)?;
        for (number, piece) in fresh {
            self.cache.put((index as u64, number as u64), piece);
        }
        state.listed_pieces += locations.len();
        state.listed_pieces -= state.decoded.insert(index, locations).map_or(0, |old| old.len());
        Ok((total, found))
    }

    /// Decodes up to a piece that did not fit in the store, reusing the last decoder if possible.
    fn decode_up_to(&self, state: &mut State, segment: usize, piece: usize) -> io::Result<Vec<u8>> {
        let mut cursor =
            match state.cursor.take().filter(|at| at.segment == segment && at.piece <= piece) {
                Some(cursor) => cursor,
                None => Cursor {
                    segment,
                    piece: 0,
                    decoder: self.segments[segment].seek_point.decoder(Arc::default())?,
                },
            };
        let mut bytes = Vec::new();
        loop {
            pass::fill(&mut cursor.decoder, &mut bytes, PIECE)?;
            cursor.piece += 1;
            if cursor.piece > piece {
                state.cursor = Some(cursor);
                return Ok(bytes);
            }
        }
    }

    /// A piece of a large segment.
    fn piece(&self, state: &mut State, index: usize, piece: usize) -> io::Result<Block> {
        let Segment { start, end, seek_point, .. } = &self.segments[index];
        self.cache.get((index as u64, piece as u64), || match state.location(index, piece) {
            Some(PieceLocation::Zeros) => Ok(Vec::new()),
            Some(PieceLocation::Stored(spill_ref)) => state.store.fetch(spill_ref),
            Some(PieceLocation::Nowhere) if end - start > CACHEABLE_SEGMENT => {
                self.decode_up_to(state, index, piece)
            }
            _ => self.unless_corrupt(index, || {
                Ok(self.decode(state, index, seek_point, Some(end - start), piece)?.1)
            }),
        })
    }

    /// The segment and piece that hold `at`, the offset in that piece, and the piece's end.
    fn locate(&self, at: ByteOffset) -> (usize, usize, usize, ByteOffset) {
        let index = self.segments.partition_point(|segment| segment.end <= at);
        let Segment { start, end, .. } = self.segments[index];
        let piece = (at - start) as usize / PIECE;
        let within = (at - start) as usize % PIECE;
        (index, piece, within, end.min(at + (PIECE - within) as u64))
    }
}

impl<E: SeekPoint> Spans for Stream<E> {
    fn size(&self) -> u64 {
        self.segments.last().map_or(0, |segment| segment.end)
    }

    fn span(&self, at: ByteOffset) -> io::Result<Span> {
        let (index, piece, _, end) = self.locate(at);
        let state = self.state.lock();
        let is_placed = state.unconfirmed.front().is_none_or(|earlier| *earlier >= index);
        let location = state.location(index, piece).filter(|_| is_placed);
        Ok(Span { end, has_data: !matches!(location, Some(PieceLocation::Zeros)) })
    }

    fn read_some(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<usize> {
        let (index, piece, within, end) = self.locate(at);
        let buf = at_most(buf, end - at);
        let mut state = self.state.lock();
        self.confirm_position(&mut state, index)?;
        let (block, skip) = if self.segments[index].is_cheap {
            drop(state);
            self.decode_ahead(index);
            (self.whole(index)?, piece * PIECE + within)
        } else if let Some(PieceLocation::Stored(spill_ref)) = state.location(index, piece)
            && let Some((file, start)) = state.store.plain_location(spill_ref)
        {
            drop(state);
            return file.read_exact_at(buf, start + within as u64).map(|()| buf.len());
        } else {
            (self.piece(&mut state, index, piece)?, within)
        };
        match block.get(skip..skip + buf.len()) {
            Some(part) => buf.copy_from_slice(part),
            None if block.is_empty() => buf.fill(0),
            None => return Err(damaged("the file changed while it was read")),
        }
        Ok(buf.len())
    }
}
