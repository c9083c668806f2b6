//! XPRESS with Huffman codes, which MS-XCA calls LZ77+Huffman.

use super::copy_match;
use super::huffman::{Bits, Code};
use crate::codec::{DecodeError, Decoded};

pub fn decode(input: &[u8], out: &mut [u8]) -> Decoded<()> {
    let (table, stream) = input.split_first_chunk::<256>().ok_or(DecodeError::Corrupt)?;
    let lengths = table.map(|pair| [pair & 15, pair >> 4]);
    let code = Code::new(lengths.as_flattened())?;
    let mut bits = Bits::new(stream);
    let mut at = 0;
    while at < out.len() {
        let symbol = code.read(&mut bits)?;
        if let Ok(literal) = u8::try_from(symbol) {
            out[at] = literal;
            at += 1;
            continue;
        }
        let mut len = symbol & 15;
        if len == 15 {
            len = match bits.raw_byte() {
                255 => bits.raw_word().into(),
                more => len + usize::from(more),
            };
        }
        let distance_bits = (symbol >> 4 & 15) as u32;
        let distance = (1 << distance_bits) + bits.take(distance_bits);
        at = copy_match(out, at, distance, len + 3)?;
    }
    bits.check_end()
}
