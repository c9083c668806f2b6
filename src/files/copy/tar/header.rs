//! Encodes the headers of a pax archive.
//!
//! The format is in POSIX: <https://pubs.opengroup.org/onlinepubs/9799919799/utilities/pax.html>.
//! The `SCHILY` and `GNU.sparse` records are those of GNU tar, which bsdtar reads too.

use super::acl;
use super::entries::BLOCK;
use crate::files::selinux;
use crate::fs::Timestamp;

/// The size of the `name` and `linkname` fields.
const NAME_FIELD: usize = 100;
/// The largest values of an octal field of 8 and of 12 bytes.
const MAX_SHORT: u64 = 0o7_777_777;
const MAX_LONG: u64 = 0o77_777_777_777;

/// The `typeflag` field.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Type {
    File = b'0',
    HardLink = b'1',
    Symlink = b'2',
    CharDevice = b'3',
    BlockDevice = b'4',
    Directory = b'5',
    Fifo = b'6',
    Extended = b'x',
}

#[derive(Clone, Copy)]
pub struct Header<'a> {
    pub path: &'a [u8],
    pub kind: Type,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    /// The number of bytes that follow in the archive.
    pub size: u64,
    pub mtime: Timestamp,
    pub link: &'a [u8],
    pub rdev: u32,
    pub xattrs: &'a [(Vec<u8>, Vec<u8>)],
    /// The size with holes, if the data starts with a map in sparse format 1.0.
    pub sparse_size: Option<u64>,
}

/// Appends `LENGTH KEY=VALUE` and a newline, where the length counts its own digits.
fn push_record(records: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    let rest = key.len() + value.len() + 3;
    let with_digits_of = |len: usize| rest + len.to_string().len();
    let len = with_digits_of(with_digits_of(rest));
    records.extend([format!("{len} ").as_bytes(), key, b"=", value, b"\n"].concat());
}

fn decimal_time(Timestamp { secs, nanos }: Timestamp) -> String {
    const BILLION: i128 = 1_000_000_000;
    let all = i128::from(secs) * BILLION + i128::from(nanos);
    let sign = if all < 0 { "-" } else { "" };
    format!("{sign}{}.{:09}", all.abs() / BILLION, all.abs() % BILLION)
}

fn push_xattr(records: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    let mut name = b"SCHILY.xattr.".to_vec();
    for byte in key {
        match byte {
            b'%' | b'=' => name.extend(format!("%{byte:02X}").bytes()),
            _ => name.push(*byte),
        }
    }
    push_record(records, &name, value);
    // tar's --acls and --selinux read these records, and its --xattrs the one above.
    let text = || acl::decode(value).map(String::into_bytes);
    let (name, text): (&[u8], _) = match key {
        acl::ACCESS => (b"SCHILY.acl.access", text()),
        acl::DEFAULT => (b"SCHILY.acl.default", text()),
        selinux::XATTR => (b"RHT.security.selinux", value.strip_suffix(b"\0").map(Vec::from)),
        _ => return,
    };
    text.inspect(|text| push_record(records, name, text));
}

pub fn pad(bytes: &mut Vec<u8>) {
    bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
}

impl Header<'_> {
    /// The ustar header, after an extended header if it needs one.
    pub fn encode(&self) -> Vec<u8> {
        let mut records = self.records();
        let mut bytes = Vec::new();
        if !records.is_empty() {
            let size = records.len() as u64;
            let path = b"./PaxHeaders/entry";
            bytes.extend(Header { path, kind: Type::Extended, size, link: b"", ..*self }.ustar());
            pad(&mut records);
            bytes.extend(records);
        }
        // A reader that does not know the sparse format must not take the map for the file.
        let sparse_path = self.sparse_size.map(|_| [b"./GNUSparseFile.0/", self.path].concat());
        bytes.extend(Header { path: sparse_path.as_deref().unwrap_or(self.path), ..*self }.ustar());
        bytes
    }

    fn records(&self) -> Vec<u8> {
        let mut records = Vec::new();
        let path_key = if self.sparse_size.is_some() { "GNU.sparse.name" } else { "path" };
        let mut names = vec![(path_key, self.path), ("linkpath", self.link)];
        names.retain(|(key, name)| name.len() > NAME_FIELD || key.starts_with("GNU"));
        let mut push = |key: &str, value: &[u8]| push_record(&mut records, key.as_bytes(), value);
        if names.iter().any(|(_, name)| str::from_utf8(name).is_err()) {
            push("hdrcharset", b"BINARY");
        }
        if let Some(size) = self.sparse_size {
            push("GNU.sparse.major", b"1");
            push("GNU.sparse.minor", b"0");
            push("GNU.sparse.realsize", size.to_string().as_bytes());
        }
        names.into_iter().for_each(|(key, name)| push(key, name));
        for (key, value, limit) in [
            ("uid", self.uid.into(), MAX_SHORT),
            ("gid", self.gid.into(), MAX_SHORT),
            ("size", self.size, MAX_LONG),
        ] {
            if value > limit {
                push(key, value.to_string().as_bytes());
            }
        }
        if self.mtime.nanos != 0 || !(0..=MAX_LONG as i64).contains(&self.mtime.secs) {
            push("mtime", decimal_time(self.mtime).as_bytes());
        }
        self.xattrs.iter().for_each(|(key, value)| push_xattr(&mut records, key, value));
        records
    }

    /// A value that does not fit its field is cut, and the extended header has the whole of it.
    fn ustar(&self) -> [u8; BLOCK] {
        let mut block = [0; BLOCK];
        let mut put = |at: usize, bytes: &[u8]| block[at..at + bytes.len()].copy_from_slice(bytes);
        let short = |value: u32| format!("{:07o}", u64::from(value).min(MAX_SHORT)).into_bytes();
        let long = |value: u64| format!("{:011o}", value.min(MAX_LONG)).into_bytes();
        put(0, &self.path[..self.path.len().min(NAME_FIELD)]);
        put(100, &short(self.mode.into()));
        put(108, &short(self.uid));
        put(116, &short(self.gid));
        put(124, &long(self.size));
        put(136, &long(self.mtime.secs.max(0) as u64));
        put(148, b"        ");
        put(156, &[self.kind as u8]);
        put(157, &self.link[..self.link.len().min(NAME_FIELD)]);
        put(257, b"ustar\x0000");
        put(329, &short(libc::major(self.rdev.into())));
        put(337, &short(libc::minor(self.rdev.into())));
        let checksum: u32 = block.iter().map(|byte| u32::from(*byte)).sum();
        block[148..155].copy_from_slice(format!("{checksum:06o}\0").as_bytes());
        block
    }
}
