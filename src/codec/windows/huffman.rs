//! The bit stream and the canonical Huffman codes that XPRESS and LZX share.

use crate::codec::{DecodeError, Decoded};

const MAX_BITS: usize = 16;
/// Codes up to this length are decoded by one look into a table.
const TABLE_BITS: usize = 10;
const MAX_SYMBOLS: usize = 512;

/// Little-endian 16-bit words, each read from its highest bit. Zeros follow the end of the input.
pub struct Bits<'a> {
    input: &'a [u8],
    /// The next byte that is not yet in `window`.
    position: usize,
    window: u32,
    /// The number of unread bits at the top of `window`: from 16 to 32.
    count: u32,
}

impl<'a> Bits<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        let mut bits = Self { input, position: 0, window: 0, count: 32 };
        bits.window = u32::from(bits.raw_word()) << 16 | u32::from(bits.raw_word());
        bits
    }

    /// The next byte after the words that were fetched.
    #[inline]
    pub fn raw_byte(&mut self) -> u8 {
        self.position += 1;
        self.input.get(self.position - 1).copied().unwrap_or(0)
    }

    #[inline]
    pub fn raw_word(&mut self) -> u16 {
        u16::from_le_bytes([self.raw_byte(), self.raw_byte()])
    }

    /// Reads up to 16 bits.
    #[inline]
    pub fn take(&mut self, len: u32) -> usize {
        let value = (self.window >> 16) >> (16 - len);
        self.window <<= len;
        self.count -= len;
        if self.count < 16 {
            self.window |= u32::from(self.raw_word()) << (16 - self.count);
            self.count += 16;
        }
        value as usize
    }

    fn bits_read(&self) -> usize {
        self.position * 8 - self.count as usize
    }

    /// The input after 1 to 16 bits of padding, which end at a word's end.
    pub fn after_padding(&self) -> &'a [u8] {
        self.input.get((self.bits_read() / 16 + 1) * 2..).unwrap_or_default()
    }

    /// Fails if more was read than the input holds.
    pub fn check_end(&self) -> Decoded<()> {
        if self.bits_read() > self.input.len() * 8 { Err(DecodeError::TooShort) } else { Ok(()) }
    }
}

pub struct Code {
    /// For each prefix, the symbol times 16 plus its length, or 0 if the code is longer.
    table: [u16; 1 << TABLE_BITS],
    /// For each length, the first 16-bit pattern that no code of up to this length starts.
    limits: [u32; MAX_BITS + 1],
    /// For each length, the index in `symbols` of its first symbol.
    starts: [u16; MAX_BITS + 2],
    /// The symbols, in the order of their codes.
    symbols: [u16; MAX_SYMBOLS],
}

impl Code {
    /// Takes up to 512 lengths of up to 16 bits. A symbol of length 0 is unused.
    pub fn new(lengths: &[u8]) -> Decoded<Self> {
        let mut code = Self {
            table: [0; 1 << TABLE_BITS],
            limits: [0; MAX_BITS + 1],
            starts: [0; MAX_BITS + 2],
            symbols: [0; MAX_SYMBOLS],
        };
        let mut counts = [0u16; MAX_BITS + 1];
        lengths.iter().for_each(|len| counts[usize::from(*len)] += 1);
        for (len, count) in counts.into_iter().enumerate().skip(1) {
            code.limits[len] = code.limits[len - 1] + (u32::from(count) << (MAX_BITS - len));
            code.starts[len + 1] = code.starts[len] + count;
        }
        if code.limits[MAX_BITS] > 1 << MAX_BITS {
            return Err(DecodeError::Corrupt);
        }
        let mut next = code.starts;
        for (symbol, len) in (0u16..).zip(lengths).filter(|(_, len)| **len != 0) {
            let len = usize::from(*len);
            code.symbols[usize::from(next[len])] = symbol;
            if len <= TABLE_BITS {
                let span = 1 << (TABLE_BITS - len);
                let first = code.limits[len - 1] as usize >> (MAX_BITS - TABLE_BITS);
                let at = first + usize::from(next[len] - code.starts[len]) * span;
                code.table[at..at + span].fill(symbol << 4 | len as u16);
            }
            next[len] += 1;
        }
        Ok(code)
    }

    #[inline]
    pub fn read(&self, bits: &mut Bits<'_>) -> Decoded<usize> {
        let pattern = bits.window >> 16;
        let entry = self.table[pattern as usize >> (MAX_BITS - TABLE_BITS)];
        if entry != 0 {
            bits.take(u32::from(entry & 15));
            return Ok(usize::from(entry >> 4));
        }
        let len = (TABLE_BITS + 1..=MAX_BITS).find(|len| pattern < self.limits[*len]);
        let len = len.ok_or(DecodeError::Corrupt)?;
        let rank = (pattern - self.limits[len - 1]) as usize >> (MAX_BITS - len);
        bits.take(len as u32);
        Ok(self.symbols[usize::from(self.starts[len]) + rank].into())
    }
}
