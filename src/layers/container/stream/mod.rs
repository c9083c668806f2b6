//! Random access to compressed data, for xz, zstd and gzip alike.
//!
//! The data is a sequence of *segments*, each of which can be decoded by itself. A segment is decoded
//! to its end before any of it is used, because its checksum comes last. Its *pieces* go to an LRU
//! cache. If a segment is expensive to decode again, its pieces also go to the [`Store`].

mod input;
mod packer;
mod store;

use std::collections::VecDeque;
use std::io::{self, Read};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub use input::{Input, MAX_TRAILER, skip_padding, trailer};
use lru::LruCache;
pub use packer::{Codec, Packed, Packer, Record};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use store::{SpillRef, Store};

use super::Meter;
use super::blocks::{Span, Spans, at_most};
use super::support::{damaged, disk_size, is_cut_short, require, unsupported};
use crate::device::{ByteOffset, is_zero};
use crate::text::human_size;

const PIECE: usize = 512 << 10;
const CACHED_PIECES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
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
}

/// The place where a piece can be found after its segment was decoded.
#[derive(Clone, Copy)]
enum PieceLocation {
    Zeros,
    Stored(SpillRef),
    Nowhere,
}

struct Segment<E> {
    start: ByteOffset,
    end: ByteOffset,
    seek_point: E,
}

/// A decoder whose next output is this piece of this segment.
struct Cursor {
    segment: usize,
    piece: usize,
    decoder: Decoder,
}

struct State {
    /// The decoded pieces, by segment and piece number. An empty piece stands for zeros.
    cache: LruCache<(usize, usize), Vec<u8>>,
    /// The locations of the pieces of each large segment that was decoded.
    decoded: FxHashMap<usize, Vec<PieceLocation>>,
    listed_pieces: usize,
    store: Store,
    cursor: Option<Cursor>,
    /// The last corrupt segment and its error, so that it is not decoded again at every read.
    corrupt: Option<(usize, String)>,
    /// The segments whose stated length nothing confirms, in order. A wrong length would shift all
    /// later segments, so each of these is decoded before a later one is used.
    unconfirmed: VecDeque<usize>,
}

pub struct Stream<E> {
    segments: Vec<Segment<E>>,
    meter: Meter,
    state: Mutex<State>,
}

/// Decodes the next piece, which is shorter at the end of a segment.
fn next_piece(decoder: &mut Decoder, expected: u64) -> io::Result<Vec<u8>> {
    let mut piece = Vec::with_capacity(expected.min(PIECE as u64) as usize);
    decoder.take(PIECE as u64).read_to_end(&mut piece)?;
    Ok(piece)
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
            cache: LruCache::new(CACHED_PIECES),
            decoded: FxHashMap::default(),
            listed_pieces: 0,
            store: Store::default(),
            cursor: None,
            corrupt: None,
            unconfirmed: VecDeque::new(),
        };
        Self { segments: Vec::new(), meter, state: Mutex::new(state) }
    }

    pub fn segments(&self) -> usize {
        self.segments.len()
    }

    /// Adds a segment at the end. One whose length is unknown is decoded now.
    pub fn push(&mut self, seek_point: E, len: Option<u64>) -> io::Result<()> {
        require_segment_count(self.segments.len() + 1)?;
        let len = match len {
            Some(len) => disk_size(len, 1)?,
            None => {
                self.decode(&mut self.state.lock(), self.segments.len(), &seek_point, None, 0)?.0
            }
        };
        let start = self.size();
        self.segments.push(Segment { start, end: disk_size(start + len, 1)?, seek_point });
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
            if !state.cache.contains(&(earlier, 0)) && !state.decoded.contains_key(&earlier) {
                let piece = self.load(state, earlier, 0)?;
                state.cache.put((earlier, 0), piece);
            }
            state.unconfirmed.pop_front();
        }
        Ok(())
    }

    /// Decodes a whole segment. Returns its length and its piece `wanted`.
    fn decode(
        &self,
        state: &mut State,
        index: usize,
        seek_point: &E,
        len: Option<u64>,
        wanted: usize,
    ) -> io::Result<(u64, Vec<u8>)> {
        let is_cheap = len.is_some_and(|len| len <= CHEAP_SEGMENT);
        let is_cacheable = len.is_some_and(|len| len <= CACHEABLE_SEGMENT);
        let stores = !is_cheap && (!is_cacheable || state.decoded.contains_key(&index));
        let fetched = Arc::new(AtomicU64::new(0));
        let advance = stores.then(|| (self.meter)(seek_point.packed_len()));
        state.cursor = None;
        let mut decoder = seek_point.decoder(fetched.clone())?;
        let mut total = 0;
        let mut locations = Vec::new();
        let mut fresh = Vec::new();
        let mut found = Vec::new();
        loop {
            let expected = len.map_or(u64::MAX, |len| len.saturating_sub(total));
            let mut piece = next_piece(&mut decoder, expected).map_err(corrupt)?;
            if piece.is_empty() {
                break;
            }
            total += piece.len() as u64;
            require(
                len.is_none_or(|len| total <= len),
                "a compressed block is longer than stated",
            )?;
            if state.listed_pieces + locations.len() >= MAX_STORED_PIECES {
                let limit = human_size((MAX_STORED_PIECES * PIECE) as u64);
                return Err(unsupported(format_args!(
                    "over {limit} is compressed in large blocks: unpack it first"
                )));
            }
            let number = locations.len();
            locations.push(if is_zero(&piece) {
                piece = Vec::new();
                PieceLocation::Zeros
            } else {
                stores
                    .then(|| state.store.keep(&piece))
                    .flatten()
                    .map_or(PieceLocation::Nowhere, PieceLocation::Stored)
            });
            if number == wanted {
                found = piece;
            } else if is_cheap
                || is_cacheable && matches!(locations[number], PieceLocation::Nowhere)
            {
                // Evict now, so that memory never exceeds the cache's size.
                if state.cache.len() + fresh.len() >= CACHED_PIECES.get() {
                    state.cache.pop_lru();
                }
                fresh.push((number, piece));
            }
            advance.as_ref().inspect(|advance| advance(fetched.swap(0, Ordering::Relaxed)));
        }
        require(len.is_none_or(|len| total == len), "a compressed block is shorter than stated")?;
        for (number, piece) in fresh {
            state.cache.put((index, number), piece);
        }
        if !is_cheap {
            state.listed_pieces += locations.len();
            state.listed_pieces -=
                state.decoded.insert(index, locations).map_or(0, |old| old.len());
        }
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
        loop {
            let bytes = next_piece(&mut cursor.decoder, u64::MAX).map_err(corrupt)?;
            cursor.piece += 1;
            if cursor.piece > piece {
                state.cursor = Some(cursor);
                return Ok(bytes);
            }
        }
    }

    fn load(&self, state: &mut State, index: usize, piece: usize) -> io::Result<Vec<u8>> {
        let Segment { start, end, seek_point } = &self.segments[index];
        match (state.decoded.get(&index).map(|locations| locations[piece]), &state.corrupt) {
            (Some(PieceLocation::Zeros), _) => Ok(Vec::new()),
            (Some(PieceLocation::Stored(spill_ref)), _) => state.store.fetch(spill_ref),
            (Some(PieceLocation::Nowhere), _) if end - start > CACHEABLE_SEGMENT => {
                self.decode_up_to(state, index, piece)
            }
            (_, Some((corrupt, how))) if *corrupt == index => Err(damaged(how)),
            _ => match self.decode(state, index, seek_point, Some(end - start), piece) {
                Ok((_, piece)) => Ok(piece),
                Err(error) => {
                    if error.kind() == io::ErrorKind::InvalidData {
                        state.corrupt = Some((index, error.to_string()));
                    }
                    Err(error)
                }
            },
        }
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
        let locations =
            state.decoded.get(&index).filter(|_| is_placed).map(|locations| locations[piece]);
        Ok(Span { end, has_data: !matches!(locations, Some(PieceLocation::Zeros)) })
    }

    fn read_some(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<usize> {
        let (index, piece, within, end) = self.locate(at);
        let buf = at_most(buf, end - at);
        let mut state = self.state.lock();
        self.confirm_position(&mut state, index)?;
        if !state.cache.contains(&(index, piece)) {
            let bytes = self.load(&mut state, index, piece)?;
            state.cache.put((index, piece), bytes);
        }
        match state.cache.get(&(index, piece)).filter(|bytes| !bytes.is_empty()) {
            Some(bytes) => {
                let part = bytes.get(within..within + buf.len());
                buf.copy_from_slice(
                    part.ok_or_else(|| damaged("the file changed while it was read"))?,
                );
            }
            None => buf.fill(0),
        }
        Ok(buf.len())
    }
}
