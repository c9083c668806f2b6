//! Rock Ridge: POSIX names and attributes, as tagged entries in a record's system use area.

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::Both;
use super::time::{LongTime, ShortTime};
use crate::fs::Timestamp;

const MAX_NAME: usize = 1023;
const MAX_TARGET: usize = 4095;
/// On a CD-ROM XA, a record of that format comes before the entries.
const XA_LEN: usize = 14;

#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct EntryHeader {
    tag: [u8; 2],
    len: u8,
    version: u8,
}

/// `CE`: the position of a continuation area, which holds more entries.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Continuation {
    pub block: Both<U32>,
    pub offset: Both<U32>,
    pub len: Both<U32>,
}

/// `PX`: the POSIX attributes.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Posix {
    pub mode: Both<U32>,
    pub links: Both<U32>,
    pub uid: Both<U32>,
    pub gid: Both<U32>,
}

/// `ZF`: the file is stored compressed.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Compression {
    pub algorithm: [u8; 2],
    /// The length of the file's header, in units of four bytes.
    pub header_len: u8,
    pub block_size_log2: u8,
    pub size: Both<U32>,
}

/// The combined content of one record's entries.
#[derive(Default)]
pub struct Entries {
    pub name: Vec<u8>,
    pub posix: Option<Posix>,
    /// The device number, as Linux packs it into 32 bits.
    pub device: u32,
    pub target: Vec<u8>,
    /// A component runs past its entry, as genisoimage writes long links.
    pub is_target_cut: bool,
    /// The next component of `target` starts with a slash.
    ends_component: bool,
    /// The times of creation, modification, access and change.
    pub times: [Option<Timestamp>; 4],
    /// `CL` or `PL`: the block of the directory that this record stands for.
    pub link: Option<u32>,
    /// `RE`: the directory belongs elsewhere, where a `CL` leads to it.
    pub is_relocated: bool,
    pub compression: Option<Compression>,
    pub is_sparse: bool,
}

type Parsed<T> = Result<T, &'static str>;

fn fixed<T: FromBytes>(body: &[u8]) -> Parsed<T> {
    T::read_from_prefix(body).map(|(value, _)| value).map_err(|_| "a Rock Ridge entry is too short")
}

/// The number of bytes before the entries in each record, if the root has an `SP` entry.
pub fn announced(root_area: &[u8]) -> Option<usize> {
    [0, XA_LEN].into_iter().find_map(|at| match root_area.get(at..)? {
        [b'S', b'P', _, _, 0xbe, 0xef, skip, ..] => Some(at.max((*skip).into())),
        _ => None,
    })
}

/// The entries of a system use area, without the `skip` bytes before them.
pub fn entries_of(area: &[u8], skip: usize) -> &[u8] {
    if announced(area).is_some() && area.starts_with(b"SP") {
        return area;
    }
    area.get(skip..).unwrap_or_default()
}

impl Entries {
    /// Parses the entries of one area, and returns the continuation area if there is one.
    pub fn read(&mut self, mut area: &[u8]) -> Parsed<Option<Continuation>> {
        let mut next = None;
        // Padding, or another system's data, ends the entries.
        while let Ok((header, _)) = EntryHeader::ref_from_prefix(area)
            && let Some(body) = area.get(size_of::<EntryHeader>()..header.len.into())
        {
            match &header.tag {
                b"ST" => break,
                b"CE" => next = Some(fixed(body)?),
                b"PX" => self.posix = Some(fixed(body)?),
                b"PN" => self.device = device(fixed(body)?),
                b"NM" => self.name.extend(body.iter().skip(1)),
                b"SL" => self.add_components(body.get(1..).unwrap_or_default()),
                b"TF" => self.add_times(body)?,
                b"CL" | b"PL" => self.link = Some(fixed::<Both<U32>>(body)?.get()),
                b"RE" => self.is_relocated = true,
                b"ZF" | b"Z2" => self.compression = Some(fixed(body)?),
                b"SF" => self.is_sparse = true,
                _ => {}
            }
            area = &area[header.len.into()..];
        }
        if self.name.len() > MAX_NAME || self.target.len() > MAX_TARGET {
            return Err("its Rock Ridge name or link is too long");
        }
        Ok(next)
    }

    fn add_components(&mut self, mut components: &[u8]) {
        const CONTINUES: u8 = 1;
        const CURRENT: u8 = 1 << 1;
        const PARENT: u8 = 1 << 2;
        const ROOT: u8 = 1 << 3;
        while let [flags, len, rest @ ..] = components {
            let Some((text, rest)) = rest.split_at_checked((*len).into()) else {
                self.is_target_cut = true;
                return;
            };
            if self.ends_component {
                self.target.push(b'/');
            }
            self.target.extend_from_slice(match flags & !CONTINUES {
                CURRENT => b".",
                PARENT => b"..",
                ROOT => b"/",
                _ => text,
            });
            self.ends_component = flags & (CONTINUES | ROOT) == 0;
            components = rest;
        }
    }

    fn add_times(&mut self, body: &[u8]) -> Parsed<()> {
        const LONG_FORM: u8 = 1 << 7;
        let [flags, stamps @ ..] = body else { return Ok(()) };
        let is_long = flags & LONG_FORM != 0;
        let len = if is_long { size_of::<LongTime>() } else { size_of::<ShortTime>() };
        let present = self.times.iter_mut().enumerate().filter(|(bit, _)| flags >> bit & 1 == 1);
        for ((_, time), stamp) in present.zip(stamps.chunks_exact(len)) {
            *time = match is_long {
                true => fixed::<LongTime>(stamp)?.decode(),
                false => fixed::<ShortTime>(stamp)?.decode(),
            };
        }
        Ok(())
    }
}

/// Some programs store a major and a minor number, and others the halves of a `dev_t`.
fn device([high, low]: [Both<U32>; 2]) -> u32 {
    match high.get() {
        0 => low.get(),
        major => libc::makedev(major, low.get()) as u32,
    }
}
