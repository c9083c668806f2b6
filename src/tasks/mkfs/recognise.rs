//! Tells content that somebody would miss from zeros, erased flash and noise.

use std::ops::Range;

use infer::MatcherType;

use crate::device::{ByteOffset, Device};

const HEAD: u64 = 64 << 10;

/// Signatures that `infer` lacks, with their offsets.
const MORE: &[(usize, &[u8], &str)] = &[
    (0, b"SQLite format 3\0", "an SQLite database"),
    (0, b"\x37\x7f\x06\x82", "an SQLite log"),
    (4, b"Standard Jet DB", "an Access database"),
    (4, b"Standard ACE DB", "an Access database"),
    (8, b"DUCK", "a DuckDB database"),
    (12, b"\x62\x31\x05\x00", "a Berkeley database"),
    (12, b"\x61\x15\x06\x00", "a Berkeley database"),
    (16, b"\xde\xc0\xef\xbe", "an LMDB database"),
    (16, b"\xed\xda\x0c\xed", "a Bolt database"),
    (0, b"\xcf\x9a\x57\x13", "a GDBM database"),
    (0, b"\x03\xd9\xa2\x9a", "a KeePass database"),
    (0, b"PGDMP", "a PostgreSQL dump"),
    (0, b"\x89HDF\r\n", "an HDF5 file"),
    (0, b"PAR1", "a Parquet file"),
    (0, b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "an office document"),
    (0, b"07070", "a cpio archive"),
    (0, b"MSWIM\0", "a WIM archive"),
    (0, b"UBI#", "a UBI image"),
    (0, b"\x45\x3d\xcd\x28", "a cramfs image"),
    (0, b"ANDROID!", "an Android boot image"),
    (0, b"\x27\x05\x19\x56", "a U-Boot image"),
    (0, b"\xd0\x0d\xfe\xed", "a device tree"),
    (32, b"NXSB", "an APFS volume"),
    (1024, b"H+\0\x04", "an HFS+ volume"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS volume"),
    (1024, b"\xe2\xe1\xf5\xe0", "an EROFS image"),
    (4096, b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (0x8001, b"BEA01", "a UDF volume"),
];

fn read(device: &dyn Device, at: ByteOffset, len: u64) -> Option<Vec<u8>> {
    let mut bytes = vec![0; device.size().saturating_sub(at).min(len) as usize];
    device.read_at(at, &mut bytes).ok().map(|()| bytes)
}

fn is_uniform(bytes: &[u8]) -> bool {
    bytes.is_empty() || bytes[1..] == bytes[..bytes.len() - 1]
}

/// Whether the start of `range` holds one byte over and over.
pub fn is_blank(device: &dyn Device, range: Range<ByteOffset>, looked_at: u64) -> bool {
    let len = range.end.saturating_sub(range.start).min(looked_at);
    read(device, range.start, len).is_some_and(|bytes| is_uniform(&bytes))
}

/// What starts at `at`, in a few words.
pub fn content(device: &dyn Device, at: ByteOffset) -> Option<String> {
    let head = read(device, at, HEAD).filter(|head| !is_uniform(head))?;
    let holds =
        |at: usize, magic: &[u8]| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
    if let Some((.., what)) = MORE.iter().find(|(at, magic, _)| holds(*at, magic)) {
        return Some((*what).into());
    }
    let Some(found) = infer::get(&head) else {
        return is_text(&head).then(|| "text that is not a disk image".into());
    };
    let class = match found.matcher_type() {
        MatcherType::App => "a program",
        MatcherType::Audio | MatcherType::Video => "a recording",
        MatcherType::Book | MatcherType::Doc => "a document",
        MatcherType::Image => "a picture",
        MatcherType::Text => "text",
        _ => "a file of a known type",
    };
    Some(format!("{class} ({})", found.extension()))
}

/// In any encoding of one or two bytes a unit. Noise has a control character in every ten bytes.
fn is_text(head: &[u8]) -> bool {
    const SAMPLE: usize = 4096;
    let is_printable = |unit: u16| unit >= 0x20 || matches!(unit, 0x07..=0x0d | 0x1a | 0x1b);
    let head = &head[..head.len().min(SAMPLE)];
    let unpadded = &head[..head.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)];
    let is_wide = |unit: fn([u8; 2]) -> u16| {
        let mut units = unpadded.as_chunks().0.iter().map(|pair| unit(*pair)).peekable();
        let is_marked = units.peek() == Some(&0xfeff);
        units.all(|unit| is_printable(unit) && (is_marked || unit < 0x100))
    };
    // Erased flash with a few bytes in it is no text.
    let has_words = unpadded.iter().filter(|byte| **byte != 0xff).count() > unpadded.len() / 2;
    // Nor is a word such as 0xdeadbeef, over and over.
    let is_pattern = head.len() == SAMPLE && !head.is_ascii() && head[4..] == head[..SAMPLE - 4];
    has_words
        && !is_pattern
        && !is_uniform(unpadded)
        && (unpadded.iter().all(|byte| is_printable((*byte).into()))
            || is_wide(u16::from_le_bytes)
            || is_wide(u16::from_be_bytes))
}

/// Whether a file has content, and a size that says it was not meant for this volume.
pub fn is_other_file(file: &dyn Device, size: Option<u64>) -> bool {
    let has_content = read(file, 0, HEAD).is_none_or(|head| head.iter().any(|byte| *byte != 0));
    has_content && size.map_or(!file.size().is_multiple_of(512), |size| size != file.size())
}
