//! Decompresses an extent.

use super::disk::extent::{Compression, MAX_COMPRESSED_EXTENT};
use crate::codec::{Codec, DecodeError};

/// The size of each length field in an LZO extent.
const LZO_LEN: usize = 4;

/// The result can be shorter than the extent, whose remaining bytes are then zeros.
pub fn decompress(
    compression: Compression,
    input: &[u8],
    sector_size: usize,
) -> Result<Vec<u8>, DecodeError> {
    match compression {
        Compression::Zlib => Codec::Zlib.decode_to_vec(input, MAX_COMPRESSED_EXTENT),
        Compression::Zstd => Codec::Zstd.decode_to_vec(input, MAX_COMPRESSED_EXTENT),
        Compression::Lzo => decompress_lzo(input, sector_size),
    }
}

/// An LZO extent is its total length and then segments, each a length and one compressed sector.
/// Padding keeps a length from crossing a sector boundary.
fn decompress_lzo(input: &[u8], sector_size: usize) -> Result<Vec<u8>, DecodeError> {
    let length_at = |at: usize| {
        let field = input.get(at..).and_then(|rest| rest.first_chunk::<LZO_LEN>());
        field.map(|field| u32::from_le_bytes(*field) as usize).ok_or(DecodeError::Corrupt)
    };
    let used = input.get(..length_at(0)?).ok_or(DecodeError::Corrupt)?;
    let mut out = vec![0; MAX_COMPRESSED_EXTENT];
    let mut filled = 0;
    let mut at = LZO_LEN;
    while at < used.len() {
        let len = length_at(at)?;
        let segment = used.get(at + LZO_LEN..).and_then(|rest| rest.get(..len));
        filled += Codec::Lzo.decode(segment.ok_or(DecodeError::Corrupt)?, &mut out[filled..])?;
        at += LZO_LEN + len;
        if sector_size - at % sector_size < LZO_LEN {
            at = at.next_multiple_of(sector_size);
        }
    }
    out.truncate(filled);
    out.shrink_to_fit();
    Ok(out)
}
