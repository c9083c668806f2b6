//! LZMA in its three wrappings: `.lzma`, MicroLZMA and xz.
//!
//! Specifications: <https://tukaani.org/xz/format.html>.

use liblzma::stream::{Action, Error, Status, Stream};

use super::{DecodeError, Decoded, Extent, MEMORY_LIMIT};

const UNKNOWN_LENGTH: [u8; 8] = [0xff; 8];

fn classify(error: Error) -> DecodeError {
    match error {
        Error::Mem | Error::MemLimit => DecodeError::TooMuchMemory,
        _ => DecodeError::Corrupt,
    }
}

fn run(mut stream: Stream, input: &[u8], out: &mut [u8], extent: Extent) -> Decoded<usize> {
    let start = stream.total_in();
    loop {
        let taken = stream.total_in();
        let filled = stream.total_out() as usize;
        let rest = &input[(taken - start) as usize..];
        let status = stream.process(rest, &mut out[filled..], Action::Run);
        let len = stream.total_out() as usize;
        let is_full = len == out.len();
        // The decoder looks one symbol ahead, so an error after the prefix does not count.
        if is_full && extent == Extent::Prefix || status.map_err(classify)? == Status::StreamEnd {
            return Ok(len);
        } else if stream.total_in() == taken && len == filled {
            return Err(if is_full { DecodeError::TooLong } else { DecodeError::Corrupt });
        }
    }
}

/// A decoder that has been given a `.lzma` header and then `first`. No match reaches further back
/// than the output is long, so `out` sets the dictionary's size.
fn begin(properties: u8, length: &[u8], first: &[u8], out: &mut [u8]) -> Decoded<Stream> {
    let dictionary = u32::try_from(out.len()).map_err(|_| DecodeError::TooMuchMemory)?;
    let header = [&[properties][..], &dictionary.to_le_bytes(), length, first].concat();
    let mut stream = Stream::new_lzma_decoder(MEMORY_LIMIT).map_err(classify)?;
    // The library reads nothing unless it has space for output. A header yields none.
    stream.process(&header, out, Action::Run).map_err(classify)?;
    Ok(stream)
}

pub fn decode_alone(input: &[u8], out: &mut [u8], extent: Extent) -> Decoded<usize> {
    let (header, data) = input.split_first_chunk::<13>().ok_or(DecodeError::Corrupt)?;
    run(begin(header[0], &header[5..], &[], out)?, data, out, extent)
}

/// The first byte of a range coder's data is always zero, so MicroLZMA keeps its properties there.
pub fn decode_micro(input: &[u8], out: &mut [u8]) -> Decoded<usize> {
    let (inverted, data) = input.split_first().ok_or(DecodeError::Corrupt)?;
    run(begin(!inverted, &UNKNOWN_LENGTH, &[0], out)?, data, out, Extent::Prefix)
}

pub fn decode_xz(input: &[u8], out: &mut [u8], extent: Extent) -> Decoded<usize> {
    run(Stream::new_stream_decoder(MEMORY_LIMIT, 0).map_err(classify)?, input, out, extent)
}
