//! Reading the headers of volume managers and encrypted volumes.

use std::io;

use crate::device::{ByteOffset, Device};
use crate::error::Error;

/// The `len` bytes at `at`, or `None` if the device ends before them. The caller limits `len`.
pub fn read(device: &dyn Device, at: ByteOffset, len: usize) -> io::Result<Option<Vec<u8>>> {
    if at.saturating_add(len as u64) > device.size() {
        return Ok(None);
    }
    let mut bytes = vec![0; len];
    device.read_at(at, &mut bytes).map(|()| Some(bytes))
}

pub fn cannot_read(error: io::Error) -> Error {
    Error::io("cannot read the image", error)
}

/// Compares two checksums. Under fuzzing they always match, so that the fuzzer reaches the fields.
pub fn checksum_matches<T: PartialEq>(stated: T, found: T) -> bool {
    cfg!(fuzzing) || stated == found
}

/// The field of `N` bytes at `at`. A field past the end reads as zeros.
fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

pub fn le16(bytes: &[u8], at: usize) -> u16 {
    u16::from_le_bytes(field(bytes, at))
}

pub fn le32(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(field(bytes, at))
}

pub fn le64(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(field(bytes, at))
}

pub fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(field(bytes, at))
}

pub fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(field(bytes, at))
}

pub fn be64(bytes: &[u8], at: usize) -> u64 {
    u64::from_be_bytes(field(bytes, at))
}

/// A string that ends at its first NUL, safe to print.
pub fn text(bytes: &[u8]) -> String {
    crate::text::printable(bytes.split(|byte| *byte == 0).next().unwrap_or_default())
}
