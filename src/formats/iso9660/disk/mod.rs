//! The structures of ECMA-119 and its extensions.

pub mod descriptor;
pub mod record;
pub mod rock_ridge;
pub mod time;

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, KnownLayout};

/// Descriptors are one sector long, and no directory record crosses the end of one.
pub const SECTOR: u64 = 2048;

/// A number stored in both byte orders. Some discs have the big-endian half wrong.
#[derive(Clone, Copy, FromBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Both<T> {
    little: T,
    big: T,
}

impl Both<U16> {
    pub fn get(self) -> u16 {
        self.little.get()
    }
}

impl Both<U32> {
    pub fn get(self) -> u32 {
        self.little.get()
    }
}

/// Joliet's text, which is UTF-16 with the high byte first, as UTF-8.
pub fn from_joliet(bytes: &[u8]) -> Vec<u8> {
    let units = bytes.as_chunks().0.iter().map(|unit| u16::from_be_bytes(*unit));
    let chars = char::decode_utf16(units.take_while(|unit| *unit != 0));
    chars.map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect::<String>().into_bytes()
}
