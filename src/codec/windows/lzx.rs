//! LZX as WIM and WOF have it. It differs from MS-PATCH in that each chunk stands alone, the window
//! is 32 KiB, the block header is shorter, and E8 translation is always on.

use super::copy_match;
use super::huffman::{Bits, Code};
use crate::codec::{DecodeError, Decoded};

const WINDOW: usize = 32 << 10;
const LITERALS: usize = 256;
const POSITION_SLOTS: usize = 30;
const LENGTH_SYMBOLS: usize = 249;
const E8_FILE_SIZE: i32 = 12_000_000;

const VERBATIM: usize = 1;
const ALIGNED: usize = 2;
const UNCOMPRESSED: usize = 3;

struct Decoder<'a> {
    bits: Bits<'a>,
    /// The code lengths of the previous block, from which the next ones are differences.
    main_lengths: [u8; LITERALS + POSITION_SLOTS * 8],
    length_lengths: [u8; LENGTH_SYMBOLS],
    /// The repeated offsets R0, R1 and R2.
    recent: [usize; 3],
}

pub fn decode(input: &[u8], out: &mut [u8]) -> Decoded<()> {
    let mut decoder = Decoder {
        bits: Bits::new(input),
        main_lengths: [0; LITERALS + POSITION_SLOTS * 8],
        length_lengths: [0; LENGTH_SYMBOLS],
        recent: [1; 3],
    };
    let mut at = 0;
    while at < out.len() {
        let block_type = decoder.bits.take(3);
        let len = if decoder.bits.take(1) == 1 { WINDOW } else { decoder.bits.take(16) };
        let through_block = out.get_mut(..at + len).ok_or(DecodeError::TooLong)?;
        match block_type {
            _ if len == 0 => return Err(DecodeError::Corrupt),
            VERBATIM | ALIGNED => decoder.compressed(through_block, at, block_type == ALIGNED)?,
            UNCOMPRESSED => decoder.uncompressed(&mut through_block[at..])?,
            _ => return Err(DecodeError::Corrupt),
        }
        at += len;
    }
    undo_e8_translation(out);
    Ok(())
}

impl Decoder<'_> {
    fn uncompressed(&mut self, block: &mut [u8]) -> Decoded<()> {
        let input = self.bits.after_padding();
        let (offsets, rest) = input.split_first_chunk::<12>().ok_or(DecodeError::TooShort)?;
        for (recent, bytes) in self.recent.iter_mut().zip(offsets.as_chunks().0) {
            *recent = u32::from_le_bytes(*bytes) as usize;
        }
        block.copy_from_slice(rest.get(..block.len()).ok_or(DecodeError::TooShort)?);
        self.bits = Bits::new(rest.get(block.len().next_multiple_of(2)..).unwrap_or_default());
        Ok(())
    }

    /// Fills `out` from `at` to its end.
    fn compressed(&mut self, out: &mut [u8], mut at: usize, is_aligned: bool) -> Decoded<()> {
        let bits = &mut self.bits;
        let aligned = is_aligned.then(|| Code::new(&[(); 8].map(|()| bits.take(3) as u8)));
        let aligned = aligned.transpose()?;
        read_lengths(bits, &mut self.main_lengths[..LITERALS])?;
        read_lengths(bits, &mut self.main_lengths[LITERALS..])?;
        read_lengths(bits, &mut self.length_lengths)?;
        let main = Code::new(&self.main_lengths)?;
        let lengths = Code::new(&self.length_lengths)?;
        while at < out.len() {
            let symbol = main.read(bits)?;
            let Some(header) = symbol.checked_sub(LITERALS) else {
                out[at] = symbol as u8;
                at += 1;
                continue;
            };
            let len = 2 + (header & 7) + if header & 7 == 7 { lengths.read(bits)? } else { 0 };
            let slot = header >> 3;
            if slot < 3 {
                self.recent.swap(0, slot);
            } else {
                let footer_bits = slot as u32 / 2 - 1;
                let footer = match &aligned {
                    Some(code) if footer_bits >= 3 => {
                        (bits.take(footer_bits - 3) << 3) + code.read(bits)?
                    }
                    _ => bits.take(footer_bits),
                };
                let base = (2 + (slot & 1)) << footer_bits;
                self.recent = [base + footer - 2, self.recent[0], self.recent[1]];
            }
            at = copy_match(out, at, self.recent[0], len)?;
        }
        bits.check_end()
    }
}

/// Reads a pretree, and updates `lengths` with it.
fn read_lengths(bits: &mut Bits<'_>, lengths: &mut [u8]) -> Decoded<()> {
    let pretree = Code::new(&[(); 20].map(|()| bits.take(4) as u8))?;
    let mut at = 0;
    while at < lengths.len() {
        let changed = |difference: usize| match difference {
            0..=16 => Ok((lengths[at] + 17 - difference as u8) % 17),
            _ => Err(DecodeError::Corrupt),
        };
        let (count, length) = match pretree.read(bits)? {
            17 => (4 + bits.take(4), 0),
            18 => (20 + bits.take(5), 0),
            19 => (4 + bits.take(1), changed(pretree.read(bits)?)?),
            difference => (1, changed(difference)?),
        };
        let end = lengths.len().min(at + count);
        lengths[at..end].fill(length);
        at = end;
    }
    Ok(())
}

/// Makes the targets of x86 CALL instructions relative again.
fn undo_e8_translation(out: &mut [u8]) {
    let mut at = 0;
    while at + 10 < out.len() {
        if let [0xe8, a, b, c, d, ..] = out[at..] {
            let absolute = i32::from_le_bytes([a, b, c, d]);
            let position = at as i32;
            if (-position..E8_FILE_SIZE).contains(&absolute) {
                let relative = absolute + if absolute >= 0 { -position } else { E8_FILE_SIZE };
                out[at + 1..at + 5].copy_from_slice(&relative.to_le_bytes());
            }
            at += 4;
        }
        at += 1;
    }
}
