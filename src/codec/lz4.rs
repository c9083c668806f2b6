//! LZ4 blocks: <https://github.com/lz4/lz4/blob/dev/doc/lz4_Block_format.md>.
//!
//! The library decodes only whole blocks. For a prefix, the block is first cut to a shorter one.

use lz4_flex::block::{DecompressError, decompress_into};

use super::{DecodeError, Decoded, Extent};

const MIN_MATCH: usize = 4;
/// A length field of a token with this value continues in further bytes.
const CONTINUED: usize = 15;

pub fn decode(input: &[u8], out: &mut [u8], extent: Extent) -> Decoded<usize> {
    match (decompress_into(input, out), extent) {
        (Ok(len), _) => Ok(len),
        (Err(DecompressError::OutputTooSmall { .. }), Extent::Whole) => Err(DecodeError::TooLong),
        (Err(_), Extent::Whole) => Err(DecodeError::Corrupt),
        (Err(_), Extent::Prefix) => {
            let block = shorten(input, out.len()).ok_or(DecodeError::Corrupt)?;
            let mut longer = vec![0; out.len() + MIN_MATCH];
            let len = decode(&block, &mut longer, Extent::Whole)?.min(out.len());
            out[..len].copy_from_slice(&longer[..len]);
            Ok(len)
        }
    }
}

fn take_length(field: u8, rest: &mut &[u8]) -> Option<usize> {
    let mut len = usize::from(field);
    let mut continues = len == CONTINUED;
    while continues {
        let byte = *rest.split_off_first()?;
        len += usize::from(byte);
        continues = byte == u8::MAX;
    }
    Some(len)
}

/// Appends the bytes that continue a token's length field.
fn put_length(block: &mut Vec<u8>, len: usize) {
    if let Some(more) = len.checked_sub(CONTINUED) {
        block.resize(block.len() + more / 255, u8::MAX);
        block.push((more % 255) as u8);
    }
}

/// A block that yields the first `wanted` bytes of `input`, and fewer than [`MIN_MATCH`] more.
fn shorten(input: &[u8], mut wanted: usize) -> Option<Vec<u8>> {
    let mut rest = input;
    loop {
        let earlier = &input[..input.len() - rest.len()];
        let token = *rest.split_off_first()?;
        let literal_len = take_length(token >> 4, &mut rest)?.min(wanted);
        let literals = rest.split_off(..literal_len)?;
        wanted -= literal_len;
        let mut last_match = None;
        if wanted > 0 {
            let offset = rest.split_off(..2)?;
            let match_len = take_length(token & 15, &mut rest)? + MIN_MATCH;
            if match_len < wanted {
                wanted -= match_len;
                continue;
            }
            last_match = Some((offset, wanted.saturating_sub(MIN_MATCH)));
        }
        let match_field = last_match.map_or(0, |(_, len)| len.min(CONTINUED));
        let mut block = earlier.to_vec();
        block.push((literal_len.min(CONTINUED) << 4 | match_field) as u8);
        put_length(&mut block, literal_len);
        block.extend_from_slice(literals);
        if let Some((offset, len)) = last_match {
            block.extend_from_slice(offset);
            put_length(&mut block, len);
            // A block ends with a sequence of literals, which is empty here.
            block.push(0);
        }
        return Some(block);
    }
}
