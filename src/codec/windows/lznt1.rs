//! LZNT1: a sequence of chunks, each of which stands for 4 KiB.

use super::copy_match;
use crate::codec::{DecodeError, Decoded};

const CHUNK: usize = 4096;
const IS_COMPRESSED: u16 = 0x8000;

pub fn decode(mut input: &[u8], out: &mut [u8]) -> Decoded<()> {
    for chunk in out.chunks_mut(CHUNK) {
        let header = input.first_chunk().map_or(0, |bytes| u16::from_le_bytes(*bytes));
        if header == 0 {
            chunk.fill(0);
            continue;
        }
        let stored_len = usize::from(header & 0xfff) + 1;
        let (stored, rest) = input[2..].split_at_checked(stored_len).ok_or(DecodeError::Corrupt)?;
        input = rest;
        let len = if header & IS_COMPRESSED == 0 {
            chunk.get_mut(..stored_len).ok_or(DecodeError::TooLong)?.copy_from_slice(stored);
            stored_len
        } else {
            decode_chunk(stored, chunk)?
        };
        chunk[len..].fill(0);
    }
    Ok(())
}

/// Each flag byte says which of the next eight items are matches.
fn decode_chunk(mut input: &[u8], out: &mut [u8]) -> Decoded<usize> {
    let mut at = 0;
    while let [flags, rest @ ..] = input {
        input = rest;
        for item in 0..8 {
            match input {
                [] => break,
                _ if at == out.len() => return Ok(at),
                [literal, rest @ ..] if flags >> item & 1 == 0 => {
                    out[at] = *literal;
                    at += 1;
                    input = rest;
                }
                [low, high, rest @ ..] => {
                    // The distance takes as many bits as the position in the chunk needs.
                    let length_bits = 16 - at.next_power_of_two().ilog2().max(4);
                    let word = usize::from(u16::from_le_bytes([*low, *high]));
                    let len = (word & ((1 << length_bits) - 1)) + 3;
                    at = copy_match(out, at, (word >> length_bits) + 1, len)?;
                    input = rest;
                }
                [_] => return Err(DecodeError::Corrupt),
            }
        }
    }
    Ok(at)
}
