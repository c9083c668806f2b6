//! zip. The central directory lists the members, so zip64 and streamed archives need no more.
//!
//! Specification: <https://pkware.cachefly.net/webdocs/casestudies/APPNOTE.TXT>.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use rawzip::{CompressionMethod, ErrorKind, ReaderAt, ZipLocator};

use super::ListingSize;
use super::lazy::{Lazy, read_through};
use super::members::Member;
use crate::device::{ByteOffset, Device, Window};
use crate::layers::container::support::{
    checksum_matches, cut_short, damaged, holds, read_exact, require, require_within, unsupported,
};
use crate::layers::container::{self, ReadOnly, Span, Spans, at_most};
use crate::layers::{Context, Meter};
use crate::text::{human_size, printable};

/// The most that all members of an archive may unpack to.
const MAX_UNPACKED: u64 = 1 << 40;
/// An archive inside another packed file may unpack to this much, or to [`MAX_NESTED_RATIO`] times
/// its size. Without that limit the ratios of the layers would multiply.
const MAX_NESTED_UNPACKED: u64 = 1 << 30;
const MAX_NESTED_RATIO: u64 = 100;
/// A gzip header with no name and no time.
const GZIP_HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];

pub fn probe(file: &dyn Device) -> bool {
    // A local header, the end record of an empty archive, and the two markers of a spanned one.
    [b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08", b"PK00"].iter().any(|it| holds(file, 0, *it))
        && (!holds(file, 0, b"PK00") || holds(file, 4, b"PK\x03\x04"))
}

/// A device as the `rawzip` crate and the decoders read it.
struct Reader {
    device: Arc<dyn Device>,
    position: ByteOffset,
}

impl ReaderAt for Reader {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        match at_most(buf, self.device.size().saturating_sub(offset)) {
            [] => Ok(0),
            buf => self.device.read_at(offset, buf).map(|()| buf.len()),
        }
    }
}

impl Read for Reader {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let len = self.read_at(buf, self.position)?;
        self.position += len as u64;
        Ok(len)
    }
}

fn convert(error: rawzip::Error) -> io::Error {
    let text = error.to_string();
    match error.into_kind() {
        ErrorKind::IO(error) if error.kind() != io::ErrorKind::UnexpectedEof => error,
        ErrorKind::MissingEndOfCentralDirectory => cut_short("its central directory is missing"),
        _ => damaged(format_args!("its central directory does not match its members ({text})")),
    }
}

/// A member as the central directory describes it.
struct Entry {
    packed: Arc<dyn Device>,
    method: CompressionMethod,
    is_encrypted: bool,
    crc32: u32,
    size: u64,
}

pub fn list(file: &Arc<dyn Device>, context: &Context<'_>) -> io::Result<Vec<Member>> {
    let mut buffer = vec![0; rawzip::MAX_CENTRAL_DIRECTORY_RECORD_SIZE];
    let reader = Reader { device: file.clone(), position: 0 };
    let located = ZipLocator::new().locate_in_reader(reader, &mut buffer, file.size());
    let archive = located.map_err(|(_, error)| convert(error))?;
    let mut records = archive.entries(&mut buffer);
    let mut listing = ListingSize::default();
    let mut members = Vec::new();
    let mut places = Vec::new();
    while let Some(record) = records.next_entry().map_err(convert)? {
        let name = record.file_path().as_bytes();
        listing.add(name)?;
        if record.is_dir() || record.mode().is_symlink() {
            continue;
        }
        let local = archive.get_entry(record.wayfinder()).map_err(convert)?;
        let (start, end) = local.compressed_data_range();
        require_within(&**file, start, end.saturating_sub(start))?;
        places.push((record.local_header_offset()..end, members.len()));
        let entry = Arc::new(Entry {
            packed: Arc::new(Window::new(file.clone(), start, end.saturating_sub(start))),
            method: record.compression_method(),
            is_encrypted: record.flags().is_encrypted(),
            crc32: record.crc32(),
            size: record.uncompressed_size_hint(),
        });
        let peeked = entry.clone();
        let meter = context.meter();
        let device = Lazy::device(name, entry.size, move || entry.unpack(&meter));
        members.push(Member::new(name, device, Box::new(move |len| peeked.peek(len))));
    }
    // Some writers let the count wrap at 16 bits.
    require(
        listing.members as u16 == archive.entries_hint() as u16 || archive.entries_hint() == 0xffff,
        "its central directory has another number of members than it states",
    )?;
    refuse_overlaps(places, &members)?;
    limit_unpacked_size(&members, file.size(), context.is_outermost)?;
    Ok(members)
}

fn refuse_overlaps(
    mut places: Vec<(Range<ByteOffset>, usize)>,
    members: &[Member],
) -> io::Result<()> {
    places.sort_by_key(|(place, _)| place.start);
    let Some(pair) = places.windows(2).find(|pair| pair[1].0.start < pair[0].0.end) else {
        return Ok(());
    };
    let [first, second] = [0, 1].map(|at| printable(members[pair[at].1].name.as_bytes()));
    Err(damaged(format_args!("the members {first} and {second} overlap, as in a zip bomb")))
}

fn limit_unpacked_size(members: &[Member], packed: u64, is_outermost: bool) -> io::Result<()> {
    let total = members.iter().fold(0, |sum, it| it.device.size().saturating_add(sum));
    let nested = packed.saturating_mul(MAX_NESTED_RATIO).clamp(MAX_NESTED_UNPACKED, MAX_UNPACKED);
    let limit = if is_outermost { MAX_UNPACKED } else { nested };
    if total <= limit {
        return Ok(());
    }
    let [total, limit] = [total, limit].map(human_size);
    Err(unsupported(format_args!(
        "the zip archive unpacks to {total}, which passes the limit of {limit}: if you trust it, \
         extract the image with `unzip`"
    )))
}

impl Entry {
    fn refusal(&self) -> io::Error {
        if self.is_encrypted {
            return unsupported("it is encrypted: extract it with `unzip` or `7z x`");
        }
        unsupported(format_args!(
            "its compression method, {}, is not read: extract it with `7z x`",
            self.method
        ))
    }

    fn peek(&self, len: u64) -> io::Result<Vec<u8>> {
        let packed = Reader { device: self.packed.clone(), position: 0 };
        let decoder: Box<dyn Read> = match self.method {
            _ if self.is_encrypted => return Err(self.refusal()),
            CompressionMethod::STORE => Box::new(packed),
            CompressionMethod::DEFLATE => Box::new(flate2::read::DeflateDecoder::new(packed)),
            CompressionMethod::BZIP2 => Box::new(bzip2::read::BzDecoder::new(packed)),
            CompressionMethod::ZSTD => Box::new(zstd::Decoder::new(packed)?),
            _ => return Err(self.refusal()),
        };
        let mut head = Vec::new();
        decoder.take(len.min(self.size)).read_to_end(&mut head).map(|_| head)
    }

    /// Returns the member's bytes, once their length and their CRC-32 are verified.
    fn unpack(&self, meter: &Meter) -> io::Result<Arc<dyn Device>> {
        let packed = self.packed.clone();
        let device = match self.method {
            _ if self.is_encrypted => return Err(self.refusal()),
            CompressionMethod::STORE => packed,
            CompressionMethod::DEFLATE => {
                let trailer = [self.crc32, self.size as u32].map(u32::to_le_bytes).concat();
                let framed = Arc::new(ReadOnly(GzipFrame { packed, trailer }));
                container::decompress("gzip", framed, meter)?
            }
            CompressionMethod::BZIP2 => container::decompress("bzip2", packed, meter)?,
            CompressionMethod::ZSTD => container::decompress("zstd", packed, meter)?,
            _ => return Err(self.refusal()),
        };
        require(
            device.size() == self.size,
            format_args!("it has {} bytes, but the archive states {}", device.size(), self.size),
        )?;
        // The gzip reader has verified the checksum of a deflated member.
        if self.method != CompressionMethod::DEFLATE {
            let mut hasher = crc32fast::Hasher::new();
            read_through(&*device, meter, |bytes| hasher.update(bytes))?;
            require(checksum_matches(self.crc32, hasher.finalize()), "it fails its checksum")?;
        }
        Ok(device)
    }
}

/// A deflated member as a gzip file, which has the same data and the same checksum. The member
/// thus gets the gzip reader's random access.
struct GzipFrame {
    packed: Arc<dyn Device>,
    trailer: Vec<u8>,
}

impl Spans for GzipFrame {
    fn size(&self) -> u64 {
        (GZIP_HEADER.len() + self.trailer.len()) as u64 + self.packed.size()
    }

    fn span(&self, _at: ByteOffset) -> io::Result<Span> {
        Ok(Span { end: self.size(), has_data: true })
    }

    fn read_some(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<usize> {
        let Some(within) = at.checked_sub(GZIP_HEADER.len() as u64) else {
            return (&GZIP_HEADER[at as usize..]).read(buf);
        };
        if let Some(past) = within.checked_sub(self.packed.size()) {
            return (&self.trailer[past as usize..]).read(buf);
        }
        let buf = at_most(buf, self.packed.size() - within);
        read_exact(&*self.packed, within, buf).map(|()| buf.len())
    }
}
