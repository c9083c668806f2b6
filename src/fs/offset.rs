//! Positions in a file, as a type apart from positions on the disk.

use std::fmt;
use std::ops::{Add, AddAssign, Range, Sub};

/// A position in a file, in bytes. Sizes and distances are `u64`, and a file of `size` bytes ends
/// at `FileOffset(size)`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileOffset(pub u64);

impl FileOffset {
    pub const START: Self = Self(0);

    pub fn checked_add(self, len: u64) -> Option<Self> {
        self.0.checked_add(len).map(Self)
    }

    pub fn checked_add_signed(self, step: i64) -> Option<Self> {
        self.0.checked_add_signed(step).map(Self)
    }

    pub fn saturating_add(self, len: u64) -> Self {
        Self(self.0.saturating_add(len))
    }

    /// How far this lies past `other`, or 0 if it does not.
    pub fn saturating_sub(self, other: Self) -> u64 {
        self.0.saturating_sub(other.0)
    }

    pub fn next_multiple_of(self, unit: u64) -> Self {
        Self(self.0.next_multiple_of(unit))
    }

    /// The number of the block that holds this byte.
    pub fn block(self, block_size: u64) -> u64 {
        self.0 / block_size
    }

    /// How far this byte lies into its block.
    pub fn within_block(self, block_size: u64) -> u64 {
        self.0 % block_size
    }

    /// The `len` bytes from here on.
    pub fn span(self, len: u64) -> Range<Self> {
        self..self + len
    }

    /// Where `part` of the file lies in a buffer that starts here.
    pub fn indices_of(self, part: &Range<Self>) -> Range<usize> {
        (part.start - self) as usize..(part.end - self) as usize
    }
}

impl Add<u64> for FileOffset {
    type Output = Self;

    fn add(self, len: u64) -> Self {
        Self(self.0 + len)
    }
}

impl AddAssign<u64> for FileOffset {
    fn add_assign(&mut self, len: u64) {
        self.0 += len;
    }
}

impl Sub for FileOffset {
    type Output = u64;

    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

/// The bare number, so that a range reads as `0..512`.
impl fmt::Debug for FileOffset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

impl fmt::Display for FileOffset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}
