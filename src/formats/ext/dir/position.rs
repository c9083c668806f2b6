//! The position of a name in a directory listing.

use crate::formats::ext::disk::checksum::digest;
use crate::formats::ext::disk::hash::{Hasher, NameHash};

/// The 31 bits of a name's hash, followed by 32 bits of a second hash to separate collisions.
/// Positions 0 and 1 are `.` and `..`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u64);

impl Position {
    pub const FIRST_NAME: Self = Self(2);

    pub fn of(hasher: &Hasher, name: &[u8]) -> Self {
        let key = hasher.key(name);
        Self(u64::from(hasher.hash_key(&key).0) << 31 | u64::from(digest(&key)))
            .max(Self::FIRST_NAME)
    }

    pub fn hash(self) -> NameHash {
        NameHash((self.0 >> 31) as u32 & !1)
    }
}
