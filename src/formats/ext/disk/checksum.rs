//! CRC-32C as ext4 and its journal chain it: with no inversion at either end.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crc(pub u32);

impl Crc {
    pub const START: Self = Self(!0);

    #[must_use]
    pub fn feed(self, bytes: &[u8]) -> Self {
        Self(!crc32c::crc32c_append(!self.0, bytes))
    }

    /// Feeds `bytes` as if the `len` bytes at `hole`, where the checksum goes, were zero.
    #[must_use]
    pub fn feed_around(self, bytes: &[u8], hole: usize, len: usize) -> Self {
        self.feed(&bytes[..hole]).feed(&[0; 4][..len]).feed(&bytes[hole + len..])
    }

    /// Computes four bytes such that feeding them, and then `rest`, gives the checksum `target`.
    pub fn bytes_for_checksum(self, rest: &[u8], target: Self) -> [u8; 4] {
        const POLYNOMIAL: u32 = 0x82f6_3b78;
        let bit_back = |state: u32, _| {
            if state >> 31 == 1 { (state ^ POLYNOMIAL) << 1 | 1 } else { state << 1 }
        };
        let byte_back = |state, byte: &u8| (0..8).fold(state, bit_back) ^ u32::from(*byte);
        let needed = [0; 4].iter().chain(rest).rev().fold(target.0, byte_back);
        (needed ^ self.0).to_le_bytes()
    }
}

/// A quick hash for tables in memory.
pub fn digest(bytes: &[u8]) -> u32 {
    Crc::START.feed(bytes).0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn four_bytes_steer_to_any_checksum() {
        let start = Crc::START.feed(b"before");
        let target = Crc(0x1234_5678);
        assert_eq!(start.feed(&start.bytes_for_checksum(b"after", target)).feed(b"after"), target);
    }
}
