//! The four checksum algorithms.

use sha2::Digest;

/// The space for a checksum at the start of a superblock or a tree node.
const FIELD_SIZE: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    Crc32c,
    Xxhash64,
    Sha256,
    Blake2b,
}

impl Checksum {
    pub fn from_csum_type(csum_type: u16) -> Option<Self> {
        let all = [Self::Crc32c, Self::Xxhash64, Self::Sha256, Self::Blake2b];
        all.get(usize::from(csum_type)).copied()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Crc32c => "crc32c",
            Self::Xxhash64 => "xxhash64",
            Self::Sha256 => "sha256",
            Self::Blake2b => "blake2b",
        }
    }

    /// The length of one checksum, in bytes.
    pub fn size(self) -> usize {
        match self {
            Self::Crc32c => 4,
            Self::Xxhash64 => 8,
            Self::Sha256 | Self::Blake2b => 32,
        }
    }

    pub fn matches(self, bytes: &[u8], stored: &[u8]) -> bool {
        match self {
            Self::Crc32c => crc32c::crc32c(bytes).to_le_bytes() == *stored,
            Self::Xxhash64 => xxhash_rust::xxh64::xxh64(bytes, 0).to_le_bytes() == *stored,
            Self::Sha256 => sha2::Sha256::digest(bytes)[..] == *stored,
            Self::Blake2b => blake2::Blake2b256::digest(bytes)[..] == *stored,
        }
    }

    /// Whether a superblock or a tree node starts with the checksum of its other bytes.
    ///
    /// The fuzzer and the seeded damage test skip this, or their damage would never reach a parser.
    pub fn covers_block(self, block: &[u8]) -> bool {
        cfg!(any(test, fuzzing)) || self.matches(&block[FIELD_SIZE..], &block[..self.size()])
    }
}
