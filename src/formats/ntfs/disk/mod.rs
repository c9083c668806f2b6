//! The structures on disk. Nothing here does I/O. A parser's error is the text of the damage.

pub mod attribute;
pub mod boot;
pub mod index;
pub mod name;
pub mod record;
pub mod reparse;

use zerocopy::FromBytes;

pub type Parsed<T> = Result<T, &'static str>;

/// The structure at `offset`, if it lies within `bytes`.
pub fn read_at<T: FromBytes>(bytes: &[u8], offset: usize) -> Option<T> {
    T::read_from_prefix(bytes.get(offset..)?).ok().map(|(value, _)| value)
}

/// The `len` bytes at `offset`, if they lie within `bytes`.
pub fn slice_at(bytes: &[u8], offset: usize, len: usize) -> Option<&[u8]> {
    bytes.get(offset..)?.get(..len)
}
