//! Reads the entries of an archive in the V7, ustar, GNU and pax formats.
//!
//! ustar and pax are defined in <https://pubs.opengroup.org/onlinepubs/9799919799/utilities/pax.html>,
//! and GNU's extensions in <https://www.gnu.org/software/tar/manual/html_node/Tar-Internals.html>.
//!
//! The `tar` crate gives the headers' layout. Its reader is not used, as it expands holes, knows no
//! pax sparse files, and has no bound on extended headers.

use std::fs::File;
use std::io::{self, BufRead, Read};

use tar::{GnuExtSparseHeader, GnuSparseHeader, Header};

use super::pax::{self, Records};
use crate::error::{Error, Result};
use crate::files::copy::source::{INVALID_ID, Item, Piece};
use crate::files::copy::spool::{Spool, cannot_read};
use crate::fs::{FileOffset, Kind, Timestamp};
use crate::text::printable;

pub const BLOCK: usize = 512;
const END_MARKER: u64 = 2 * BLOCK as u64;
/// The default record size of tar.
const RECORD: u64 = 20 * BLOCK as u64;
const MAX_EXTENSION: u64 = 16 << 20;
const MAX_PIECES: usize = 1 << 22;

pub struct Entry {
    pub path: Vec<u8>,
    /// For a hard link, the path of the earlier entry.
    pub links_to: Option<Vec<u8>>,
    pub item: Item,
    /// The names of the owner and the group.
    pub names: [Vec<u8>; 2],
    /// Each attribute that is to hold an ACL, with that ACL as text.
    pub acls: Vec<(&'static [u8], Vec<u8>)>,
}

pub struct Entries<'a> {
    reader: Box<dyn BufRead + 'a>,
    position: u64,
    /// `None` if the data can be read again at its position.
    spool: Option<Spool>,
    global: Records,
    has_begun: bool,
    /// The position of the current archive, if several were concatenated.
    archive_start: u64,
    /// A doubt about the archive, for the user.
    pub notice: Option<String>,
}

pub fn damaged(what: &str) -> Error {
    Error::Invalid(format!("the archive is damaged: {what}"))
}

fn zeroed_header(at: u64) -> Error {
    damaged(&format!("there are zeros in place of a header at byte {at}"))
}

fn cut_short() -> Error {
    Error::Invalid("the archive is cut short: make or copy it again".into())
}

/// A field in octal, or in base 256 if its top bit is set.
fn number<T: TryFrom<i128>>(field: &[u8]) -> Result<T> {
    let value = match field[0] {
        // The next bit is the sign.
        first @ 0x80.. => {
            Some(field[1..].iter().fold(i128::from((first << 1) as i8 >> 1), |sum, byte| {
                sum << 8 | i128::from(*byte)
            }))
        }
        _ => match until_nul(field).trim_ascii() {
            [] => Some(0),
            digits => {
                str::from_utf8(digits).ok().and_then(|text| i128::from_str_radix(text, 8).ok())
            }
        },
    };
    value.and_then(|value| value.try_into().ok()).ok_or_else(|| damaged("a number is out of range"))
}

fn until_nul(field: &[u8]) -> &[u8] {
    field.split(|byte| *byte == 0).next().unwrap_or_default()
}

pub fn is_header(block: &[u8]) -> bool {
    if block.len() != BLOCK {
        return false;
    }
    let mut header = Header::from_byte_slice(block).clone();
    let stored = number::<i64>(&header.as_old().cksum).ok();
    header.as_old_mut().cksum.fill(b' ');
    // Some old programs add the bytes as signed numbers.
    let sum = |value: fn(u8) -> i64| Some(header.as_bytes().iter().map(|byte| value(*byte)).sum());
    stored == sum(i64::from) || stored == sum(|byte| (byte as i8).into())
}

impl<'a> Entries<'a> {
    pub fn in_place(reader: Box<dyn BufRead + 'a>, position: u64) -> Self {
        Self {
            reader,
            position,
            spool: None,
            global: Records::default(),
            has_begun: false,
            archive_start: position,
            notice: None,
        }
    }

    pub fn spooled(reader: Box<dyn BufRead + 'a>, spool: Spool) -> Self {
        Self { spool: Some(spool), ..Self::in_place(reader, 0) }
    }

    /// Returns the temporary file that holds the data, if one was needed.
    pub fn finish(self) -> Result<Option<File>> {
        self.spool.map(Spool::finish).transpose()
    }

    /// Returns fewer than `len` bytes only at the end of the input.
    fn read_some(&mut self, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(BLOCK);
        self.position +=
            self.reader.by_ref().take(len).read_to_end(&mut bytes).map_err(cannot_read)? as u64;
        Ok(bytes)
    }

    fn read(&mut self, len: u64) -> Result<Vec<u8>> {
        Some(self.read_some(len)?).filter(|bytes| bytes.len() as u64 == len).ok_or_else(cut_short)
    }

    fn skip(&mut self, len: u64) -> Result<()> {
        let skipped =
            io::copy(&mut self.reader.by_ref().take(len), &mut io::sink()).map_err(cannot_read)?;
        self.position += skipped;
        if skipped == len { Ok(()) } else { Err(cut_short()) }
    }

    fn skip_padding(&mut self, len: u64) -> Result<()> {
        self.skip(len.wrapping_neg() % BLOCK as u64)
    }

    /// Consumes `len` bytes of file data, and returns where they can be read again.
    fn keep(&mut self, len: u64) -> Result<u64> {
        let Some(spool) = &mut self.spool else {
            let start = self.position;
            return self.skip(len).map(|()| start);
        };
        let start = spool.end();
        self.position = self.position.saturating_add(len);
        if spool.append(self.reader.by_ref().take(len))? == len {
            Ok(start)
        } else {
            Err(cut_short())
        }
    }

    /// `None` at the end of the input, which is read in full because a compressed stream has its
    /// checksum there. Another archive may follow an end marker, and so may data with no header.
    fn next_header(&mut self) -> Result<Option<Header>> {
        let zeros_start = self.position;
        let mut zeros = 0;
        let mut has_trailer = false;
        loop {
            let block = self.read_some(BLOCK as u64)?;
            let is_blank = block.iter().all(|byte| *byte == 0);
            let is_header = !is_blank && is_header(&block);
            if is_blank && block.len() == BLOCK {
                zeros += BLOCK as u64;
            } else if is_blank && zeros > 0 && (self.has_begun || block.is_empty()) {
                return Ok(None);
            } else if is_header {
                if has_trailer {
                    return Err(zeroed_header(zeros_start));
                } else if zeros > 0 {
                    self.check_end_marker(zeros_start, zeros, "more entries, which were read")?;
                    self.archive_start = zeros_start + zeros;
                }
                self.has_begun = true;
                return Ok(Some(Header::from_byte_slice(&block).clone()));
            } else if !self.has_begun {
                return Err(Error::Invalid(
                    "Not a directory, nor a tar archive (plain, gzip, xz, zstd or bzip2)".into(),
                ));
            } else if zeros == 0 && block.len() < BLOCK {
                return Err(cut_short());
            } else if zeros == 0 {
                return Err(damaged("a header has a wrong checksum"));
            } else if !has_trailer {
                self.check_end_marker(zeros_start, zeros, "other data, which was ignored")?;
                has_trailer = true;
            }
        }
    }

    /// Judges `len` bytes of zeros at `start` that are followed by something. Writers end an archive
    /// with two blocks of zeros, and most then pad it to a whole record. Zeros of another length have
    /// overwritten a header. Damage can also look like an end marker, so that gets a notice.
    fn check_end_marker(&mut self, start: u64, len: u64, what_follows: &str) -> Result<()> {
        let marker_end = start - self.archive_start + END_MARKER;
        let padding = marker_end.next_multiple_of(RECORD) - marker_end;
        if len != END_MARKER && len < END_MARKER + padding {
            return Err(zeroed_header(start));
        }
        self.notice.get_or_insert_with(|| {
            format!(
                "the end marker at byte {start} is followed by {what_follows}; unless something \
                 was appended to the archive, zeros have overwritten a header and files are missing"
            )
        });
        Ok(())
    }

    pub fn next_entry(&mut self) -> Result<Option<Entry>> {
        let mut records = self.global.clone();
        let mut extended = 0u64;
        let mut expects_entry = false;
        while let Some(header) = self.next_header()? {
            let flag = header.as_old().linkflag[0];
            if !matches!(flag, b'x' | b'X' | b'g' | b'L' | b'K' | b'V') {
                let named = records.get(b"GNU.sparse.name").or(records.get(b"path"));
                let path = named.map_or_else(|| header.path_bytes().into_owned(), Vec::from);
                let entry = self.entry(&header, &records, &path);
                return entry.map(Some).map_err(|error| error.about(printable(&path)));
            }
            let len: u64 = number(&header.as_old().size)?;
            extended = extended.saturating_add(len);
            if extended > MAX_EXTENSION {
                return Err(damaged("an extended header is longer than 16 MiB"));
            }
            expects_entry |= !matches!(flag, b'g' | b'V');
            let bytes = self.read(len)?;
            self.skip_padding(len)?;
            match flag {
                b'L' => records.push(b"path", until_nul(&bytes)),
                b'K' => records.push(b"linkpath", until_nul(&bytes)),
                b'g' => [&mut self.global, &mut records]
                    .into_iter()
                    .try_for_each(|to| to.parse_global(&bytes))?,
                b'V' => {}
                _ => records.parse(&bytes)?,
            }
        }
        if expects_entry { Err(damaged("an extended header has no entry")) } else { Ok(None) }
    }

    fn entry(&mut self, header: &Header, records: &Records, path: &[u8]) -> Result<Entry> {
        let fields = header.as_old();
        let flag = fields.linkflag[0];
        let kind = match flag {
            b'0' | 0 if path.ends_with(b"/") => Kind::Directory,
            b'0' | 0 | b'1' | b'7' | b'S' => Kind::File,
            b'2' => Kind::Symlink,
            b'3' => Kind::CharDevice,
            b'4' => Kind::BlockDevice,
            b'5' | b'D' => Kind::Directory,
            b'6' => Kind::Fifo,
            _ => {
                return Err(Error::Unsupported(format!(
                    "its typeflag `{}` is not supported: unpack the archive and use the directory",
                    flag.escape_ascii()
                )));
            }
        };
        let mtime = match records.time(b"mtime")? {
            Some(time) => time,
            None => pax::in_range(Timestamp::from_secs(number(&fields.mtime)?))?,
        };
        let id = |key, field| -> Result<u32> {
            let id: i128 = records.signed_number(key)?.map_or_else(|| number(field), Ok)?;
            Ok(id.try_into().unwrap_or(INVALID_ID))
        };
        let mut item = Item {
            uid: id(b"uid", &fields.uid)?,
            gid: id(b"gid", &fields.gid)?,
            atime: records.time(b"atime")?.unwrap_or(mtime),
            xattrs: records.xattrs()?.into(),
            ..Item::new(kind, (number::<u32>(&fields.mode)? & 0o7777) as u16, mtime)
        };
        let link = records.get(b"linkpath").map(Vec::from);
        let link = link.unwrap_or_else(|| until_nul(&fields.linkname).to_vec());
        let stored = records.number(b"size")?.map_or_else(|| number(&fields.size), Ok)?;
        match kind {
            _ if matches!(flag, b'1' | b'5') => {}
            Kind::File => self.read_data(header, records, stored, &mut item)?,
            _ => self.skip(stored).and_then(|()| self.skip_padding(stored))?,
        }
        if kind == Kind::Symlink {
            if link.is_empty() || link.contains(&0) {
                return Err(damaged("a symlink has no target"));
            } else if link.len() >= libc::PATH_MAX as usize {
                return Err(Error::Unsupported(
                    "Linux limits a symlink's target to 4095 bytes".into(),
                ));
            }
            item.permissions = 0o777;
            item.size = link.len() as u64;
            item.data = item.size;
            item.target = link.clone();
        } else if matches!(kind, Kind::CharDevice | Kind::BlockDevice) {
            item.rdev = device_number(header, records)?;
        }
        let name =
            |key, field: Option<&[u8]>| records.get(key).or(field).unwrap_or_default().to_vec();
        Ok(Entry {
            path: path.to_vec(),
            links_to: (flag == b'1').then_some(link),
            item,
            names: [
                name(b"uname", header.username_bytes()),
                name(b"gname", header.groupname_bytes()),
            ],
            acls: records.acls(),
        })
    }

    /// `stored` bytes follow the header: the data without its holes, and perhaps first their map.
    fn read_data(
        &mut self,
        header: &Header,
        records: &Records,
        stored: u64,
        item: &mut Item,
    ) -> Result<()> {
        let sparse_size =
            records.number(b"GNU.sparse.realsize")?.or(records.number(b"GNU.sparse.size")?);
        let mut data = stored;
        let (size, map) = match (header.as_gnu().filter(|gnu| gnu.typeflag == *b"S"), sparse_size) {
            (Some(gnu), _) => {
                (number(&gnu.realsize)?, self.map_in_headers(&gnu.sparse, gnu.is_extended())?)
            }
            (None, Some(size)) if records.get(b"GNU.sparse.major") == Some(b"1") => {
                (size, self.map_in_data(&mut data)?)
            }
            (None, Some(size)) => (size, records.sparse_map()?),
            (None, None) => (stored, vec![0, stored]),
        };
        let start = self.keep(data)?;
        self.skip_padding(stored)?;
        let mut pieces = Vec::new();
        let mut end = 0;
        for &[at, len] in map.as_chunks().0.iter().filter(|[_, len]| *len > 0) {
            let fits = |next: &u64| at >= end && *next <= size;
            end = at.checked_add(len).filter(fits).ok_or_else(bad_map)?;
            pieces.push(Piece {
                at: FileOffset(at),
                stored_at: start.saturating_add(item.data),
                len,
            });
            item.data += len;
        }
        item.pieces = pieces.into();
        item.size = size;
        if item.data == data && i64::try_from(size).is_ok() { Ok(()) } else { Err(bad_map()) }
    }

    /// A map is a list of numbers: an offset and a length for each range of data.
    fn map_in_headers(
        &mut self,
        first: &[GnuSparseHeader],
        mut is_extended: bool,
    ) -> Result<Vec<u64>> {
        let numbers = |pieces: &[GnuSparseHeader]| -> Result<Vec<u64>> {
            pieces
                .iter()
                .flat_map(|piece| [number(&piece.offset), number(&piece.numbytes)])
                .collect()
        };
        let mut map = numbers(first)?;
        let mut more = GnuExtSparseHeader::new();
        while is_extended && map.len() < 2 * MAX_PIECES {
            more.as_mut_bytes().copy_from_slice(&self.read(BLOCK as u64)?);
            map.extend(numbers(more.sparse())?);
            is_extended = more.is_extended();
        }
        if is_extended { Err(bad_map()) } else { Ok(map) }
    }

    /// Reads a map of sparse format 1.0: the number of ranges and then the map, as decimal lines
    /// padded to whole blocks. Its length is subtracted from `left`.
    fn map_in_data(&mut self, left: &mut u64) -> Result<Vec<u64>> {
        let mut map = Vec::new();
        let mut line = 0u64;
        let mut count = None;
        loop {
            *left = left.checked_sub(BLOCK as u64).ok_or_else(bad_map)?;
            for byte in self.read(BLOCK as u64)? {
                match (byte, count) {
                    (b'0'..=b'9', _) => {
                        line = line.saturating_mul(10).saturating_add((byte - b'0').into())
                    }
                    (b'\n', Some(_)) => map.push(std::mem::take(&mut line)),
                    (b'\n', None) if line <= MAX_PIECES as u64 => {
                        count = Some(std::mem::take(&mut line) as usize)
                    }
                    _ => return Err(bad_map()),
                }
                if count.is_some_and(|count| map.len() == 2 * count) {
                    return Ok(map);
                }
            }
        }
    }
}

fn bad_map() -> Error {
    damaged("the map of a sparse file does not fit its data")
}

/// The device number, packed into 32 bits as Linux does.
fn device_number(header: &Header, records: &Records) -> Result<u32> {
    let ustar = header.as_ustar().map(|it| (&it.dev_major, &it.dev_minor));
    let fields = ustar.or(header.as_gnu().map(|it| (&it.dev_major, &it.dev_minor)));
    let (major, minor) = fields.ok_or_else(|| damaged("a device has no number"))?;
    let major = records.number(b"SCHILY.devmajor")?.map_or_else(|| number(major), Ok)?;
    let minor = records.number(b"SCHILY.devminor")?.map_or_else(|| number(minor), Ok)?;
    match major < 1 << 12 && minor < 1 << 20 {
        true => Ok(libc::makedev(major as u32, minor as u32) as u32),
        false => Err(Error::Unsupported(format!("Linux has no device {major}:{minor}"))),
    }
}
