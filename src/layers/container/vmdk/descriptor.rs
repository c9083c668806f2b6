//! The text that lists a VMDK's extents and names its parent.

use std::io;

use super::super::support::{damaged, disk_size, unsupported};
use crate::device::{ByteOffset, SECTOR};
use crate::text::printable;

pub const MAX_LEN: u64 = 1 << 20;

pub enum Storage<'a> {
    Flat { file: &'a [u8], start: ByteOffset },
    Sparse { file: &'a [u8] },
    Zero,
}

pub struct Descriptor<'a>(pub &'a [u8]);

impl<'a> Descriptor<'a> {
    fn lines(&self) -> impl Iterator<Item = &'a [u8]> {
        let text = self.0.split(|byte| *byte == 0).next().unwrap_or_default();
        text.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii)
    }

    /// The value of a line such as `key="value"`.
    pub fn value(&self, key: &str) -> Option<&'a [u8]> {
        self.lines().find_map(|line| {
            let value =
                line.strip_prefix(key.as_bytes())?.trim_ascii().strip_prefix(b"=")?.trim_ascii();
            Some(
                value
                    .strip_prefix(b"\"")
                    .and_then(|rest| rest.strip_suffix(b"\""))
                    .unwrap_or(value),
            )
        })
    }

    /// An id of a disk's content, which a writer changes. All ones stand for none.
    pub fn content_id(&self, key: &str) -> Option<u32> {
        let digits = str::from_utf8(self.value(key)?).ok()?;
        u32::from_str_radix(digits, 16).ok().filter(|id| *id != u32::MAX)
    }

    /// Each with its size in bytes.
    pub fn extents(&self) -> impl Iterator<Item = io::Result<(u64, Storage<'a>)>> {
        let is_extent = |line: &&[u8]| {
            words(line)
                .next()
                .is_some_and(|access| matches!(access, b"RW" | b"RDONLY" | b"NOACCESS"))
        };
        self.lines().filter(is_extent).map(extent)
    }
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// Reads a line such as `RW 4096 FLAT "disk-flat.vmdk" 0`.
fn extent(line: &[u8]) -> io::Result<(u64, Storage<'_>)> {
    let malformed =
        || damaged(format_args!("cannot make sense of the extent `{}`", printable(line)));
    let bytes = |sectors: &[u8]| {
        let sectors = str::from_utf8(sectors).ok().and_then(|text| text.parse().ok());
        disk_size(sectors.ok_or_else(malformed)?, SECTOR as u64)
    };
    let mut parts = line.splitn(3, |byte| *byte == b'"');
    let (head, file, tail) = (parts.next().unwrap_or_default(), parts.next(), parts.next());
    let [_, sectors, kind] = words(head).collect::<Vec<_>>()[..] else { return Err(malformed()) };
    let storage = match (kind, file) {
        (b"ZERO", _) => Storage::Zero,
        (_, None) => return Err(malformed()),
        (b"SPARSE", Some(file)) => Storage::Sparse { file },
        (b"FLAT" | b"VMFS", Some(file)) => {
            let start = words(tail.unwrap_or_default()).next().map_or(Ok(0), bytes)?;
            Storage::Flat { file, start }
        }
        _ => return Err(foreign_extent(&printable(kind))),
    };
    Ok((bytes(sectors)?, storage))
}

pub fn foreign_extent(kind: &str) -> io::Error {
    unsupported(format_args!(
        "VMDK extents of type {kind} are not read: convert with `qemu-img convert`"
    ))
}
