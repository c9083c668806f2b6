//! Decompression with stated limits, and the one cache of decoded blocks.
//!
//! A [`Codec`] decodes a slice into a buffer of the caller's, which is the limit on its output. The
//! decoder's own memory is at most [`MEMORY_LIMIT`], whatever the input claims. A [`DecodedCache`]
//! keeps the results, and decodes ahead on all cores. Nothing here knows a format.

mod cache;
mod lz4;
mod lzma;
mod windows;

use std::cell::RefCell;

pub use cache::{Block, DecodedCache};
use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::{DecompressorOxide, decompress, inflate_flags};
pub use windows::WindowsCodec;
use zstd::zstd_safe::{self, DCtx, DParameter, InBuffer, OutBuffer};

/// The most memory that one decoder may ask for. It touches no more of it than its output's length.
pub const MEMORY_LIMIT: u64 = 128 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    /// RFC 1951, with no header.
    Deflate,
    /// RFC 1950: deflate with a header and an Adler-32 checksum.
    Zlib,
    /// One frame of RFC 8878.
    Zstd,
    /// One block of LZ4, with no frame.
    Lz4,
    /// LZO1X.
    Lzo,
    /// LZMA with the 13-byte header of a `.lzma` file.
    Lzma,
    /// LZMA whose first byte holds its properties, inverted. It has no length and no end marker.
    MicroLzma,
    /// One xz stream, with any filters and check.
    Xz,
}

/// The reason why data cannot be decoded. Its text completes `Error::damage(place, ...)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("its compressed data is corrupt, or fails its checksum")]
    Corrupt,
    #[error("its compressed data unpacks to more bytes than it should")]
    TooLong,
    #[error("its compressed data unpacks to fewer bytes than it should")]
    TooShort,
    #[error("its compressed data needs over {} MiB of memory to unpack", MEMORY_LIMIT >> 20)]
    TooMuchMemory,
}

type Decoded<T> = Result<T, DecodeError>;

/// How much of a stream the caller wants.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Extent {
    /// The stream must end within the buffer.
    Whole,
    /// Decoding stops when the buffer is full.
    Prefix,
}

impl Codec {
    /// Decodes a whole stream, which must fit in `out`, and returns its length. Padding after the
    /// stream is ignored, except with LZ4 and LZO, whose input must be exact.
    pub fn decode(self, input: &[u8], out: &mut [u8]) -> Decoded<usize> {
        self.run(input, out, Extent::Whole)
    }

    /// As [`Codec::decode`], into a new buffer of at most `limit` bytes.
    pub fn decode_to_vec(self, input: &[u8], limit: usize) -> Decoded<Vec<u8>> {
        let mut out = vec![0; limit];
        let len = self.decode(input, &mut out)?;
        out.truncate(len);
        out.shrink_to_fit();
        Ok(out)
    }

    /// Fills all of `out` from the start of a stream that may be longer, in which case its checksum
    /// is not reached. LZO cannot stop early.
    pub fn decode_prefix(self, input: &[u8], out: &mut [u8]) -> Decoded<()> {
        let len = self.run(input, out, Extent::Prefix)?;
        if len == out.len() { Ok(()) } else { Err(DecodeError::TooShort) }
    }

    fn run(self, input: &[u8], out: &mut [u8], extent: Extent) -> Decoded<usize> {
        match self {
            Self::Deflate => inflate(input, out, extent, 0),
            Self::Zlib => inflate(input, out, extent, inflate_flags::TINFL_FLAG_PARSE_ZLIB_HEADER),
            Self::Zstd => ZSTD.with_borrow_mut(|context| unzstd(context, input, out, extent)),
            Self::Lz4 => lz4::decode(input, out, extent),
            Self::Lzo => lzokay::decompress::decompress(input, out).map_err(|error| match error {
                lzokay::Error::OutputOverrun => DecodeError::TooLong,
                _ => DecodeError::Corrupt,
            }),
            Self::Lzma => lzma::decode_alone(input, out, extent),
            Self::MicroLzma => lzma::decode_micro(input, out),
            Self::Xz => lzma::decode_xz(input, out, extent),
        }
    }
}

fn inflate(input: &[u8], out: &mut [u8], extent: Extent, flags: u32) -> Decoded<usize> {
    let flags = flags | inflate_flags::TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF;
    let (status, _, len) = decompress(&mut DecompressorOxide::new(), input, out, 0, flags);
    match status {
        TINFLStatus::Done => Ok(len),
        TINFLStatus::HasMoreOutput if extent == Extent::Whole => Err(DecodeError::TooLong),
        TINFLStatus::HasMoreOutput | TINFLStatus::FailedCannotMakeProgress
            if extent == Extent::Prefix && len == out.len() =>
        {
            Ok(len)
        }
        _ => Err(DecodeError::Corrupt),
    }
}

thread_local! {
    /// A zstd context is expensive to make, so each thread keeps one.
    static ZSTD: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

fn unzstd(context: &mut DCtx<'_>, input: &[u8], out: &mut [u8], extent: Extent) -> Decoded<usize> {
    // Decoding a frame in one call uses `out` as the window, and so allocates nothing.
    let whole = zstd_safe::find_frame_compressed_size(input)
        .and_then(|len| context.decompress(out, &input[..len]));
    if extent == Extent::Whole || whole.is_ok() {
        return whole.map_err(|_| DecodeError::Corrupt);
    }
    // Streaming allocates a window, which must not stay with the thread.
    let mut context = DCtx::try_create().ok_or(DecodeError::TooMuchMemory)?;
    let window_limit = DParameter::WindowLogMax(MEMORY_LIMIT.ilog2() - 1);
    context.set_parameter(window_limit).map_err(|_| DecodeError::TooMuchMemory)?;
    let wanted = out.len();
    let mut source = InBuffer::around(input);
    let mut sink = OutBuffer::around(out);
    loop {
        let before = (source.pos(), sink.pos());
        let rest = context.decompress_stream(&mut sink, &mut source);
        let has_ended = rest.map_err(|_| DecodeError::Corrupt)? == 0;
        if has_ended || sink.pos() == wanted || (source.pos(), sink.pos()) == before {
            return Ok(sink.pos());
        }
    }
}
