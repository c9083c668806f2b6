//! The text that lists a VMDK's extents and names its parent.

use std::io;

use encoding_rs::Encoding;

use super::super::support::{damaged, disk_size, unsupported};
use crate::device::{ByteOffset, SECTOR};
use crate::text::printable;

pub const MAX_LEN: u64 = 1 << 20;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

pub enum Storage<'a> {
    Flat { file: &'a [u8], start: ByteOffset },
    Sparse { file: &'a [u8] },
    Zero,
}

pub struct Descriptor<'a>(pub &'a [u8]);

impl<'a> Descriptor<'a> {
    fn lines(&self) -> impl Iterator<Item = &'a [u8]> {
        let text = self.0.split(|byte| *byte == 0).next().unwrap_or_default();
        let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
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

    /// The value of `CID` or `parentCID`, which a writer changes along with a disk's content.
    /// `None` if the line is absent or has all ones.
    pub fn content_id(&self, key: &str) -> io::Result<Option<u32>> {
        let Some(digits) = self.value(key) else { return Ok(None) };
        let id = str::from_utf8(digits).ok().and_then(|it| u32::from_str_radix(it, 16).ok());
        let id =
            id.ok_or_else(|| damaged(format_args!("its {key} is not a hexadecimal number")))?;
        Ok(Some(id).filter(|id| *id != u32::MAX))
    }

    /// The name of the parent file, if this is a snapshot.
    pub fn parent(&self) -> io::Result<Option<Vec<u8>>> {
        if let Some(name) = self.value("parentFileNameHint").filter(|name| !name.is_empty()) {
            return self.host_name(name).map(Some);
        }
        // VirtualBox names the parent by its UUID alone.
        let is_set = |uuid: &[u8]| uuid.iter().any(|digit| !b"0- ".contains(digit));
        if self.value("ddb.uuid.parent").is_some_and(is_set)
            || self.content_id("parentCID")?.is_some_and(|id| id != 0)
        {
            return Err(unsupported(
                "this VMDK is a snapshot that does not name its parent file: flatten it with \
                 `VBoxManage clonemedium`",
            ));
        }
        Ok(None)
    }

    /// A file name of the descriptor, converted from the declared encoding to UTF-8.
    pub fn host_name(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        let label = self.value("encoding").filter(|_| !name.is_ascii());
        let Some(label) = label else { return Ok(name.to_vec()) };
        let encoding = encoding(label).ok_or_else(|| {
            unsupported(format_args!(
                "the VMDK descriptor has the unknown encoding {}: convert it to UTF-8 with `iconv`",
                printable(label)
            ))
        })?;
        match encoding.decode_without_bom_handling_and_without_replacement(name) {
            Some(name) => Ok(name.into_owned().into_bytes()),
            None if encoding == encoding_rs::UTF_8 => Ok(name.to_vec()),
            None => Err(damaged(format_args!(
                "the file name {} is not valid {}",
                printable(name),
                encoding.name()
            ))),
        }
    }

    /// The extents, each with its size in bytes. A line that is neither a comment nor a setting is
    /// an error, because skipping an extent would shift the rest of the disk.
    pub fn extents(&self) -> impl Iterator<Item = io::Result<(u64, Storage<'a>)>> {
        let is_extent = |line: &&[u8]| {
            let is_setting = line.iter().find(|byte| b"=\"".contains(byte)) == Some(&b'=');
            !is_setting && !line.is_empty() && !line.starts_with(b"#")
        };
        self.lines().filter(is_extent).map(extent)
    }
}

/// The encoding with this name. VMware adds a year to some names, as in `windows-949-2000`.
fn encoding(label: &[u8]) -> Option<&'static Encoding> {
    let label = label.strip_suffix(b"-2000").unwrap_or(label);
    Encoding::for_label_no_replacement(match label {
        b"windows-932" => b"Shift_JIS",
        b"windows-936" => b"GBK",
        b"windows-950" => b"Big5",
        other => other,
    })
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// Reads a line such as `RW 4096 FLAT "disk-flat.vmdk" 0`.
fn extent(line: &[u8]) -> io::Result<(u64, Storage<'_>)> {
    let malformed =
        || damaged(format_args!("its descriptor has the invalid line `{}`", printable(line)));
    let bytes = |sectors: &[u8]| {
        let sectors = str::from_utf8(sectors).ok().and_then(|text| text.parse().ok());
        disk_size(sectors.ok_or_else(malformed)?, SECTOR as u64)
    };
    let mut parts = line.splitn(3, |byte| *byte == b'"');
    let head = parts.next().unwrap_or_default();
    let file = parts.next();
    let tail = parts.next();
    let [access, sectors, kind] = words(head).collect::<Vec<_>>()[..] else {
        return Err(malformed());
    };
    match access {
        b"RW" | b"RDONLY" => {}
        b"NOACCESS" => return Err(foreign_extent("NOACCESS")),
        _ => return Err(malformed()),
    }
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
