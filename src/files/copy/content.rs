//! Reads the bytes of a file, on the host or in a volume, and skips its holes.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};

use super::CHUNK;
use super::source::Item;
use crate::device::Device;
use crate::error::{Errno, Error, Result};
use crate::files::{Job, Node};
use crate::fs::{FileOffset, Kind, Seek};

/// The unit in which zeros count as a hole.
const PAGE: usize = 4096;

/// Which parts of a host file count as holes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holes {
    None,
    /// The ranges that `SEEK_HOLE` reports.
    Reported,
    /// All pages of zeros, so that equal files are treated alike however they are stored.
    Zeros,
}

/// Passes the data in the first `size` bytes of a host file to `take`. `buffer` holds a [`CHUNK`].
pub fn read_host(
    file: &File,
    size: u64,
    holes: Holes,
    buffer: &mut [u8],
    mut take: impl FnMut(FileOffset, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut at = 0;
    while at < size {
        let mut end = size;
        if holes == Holes::Reported || holes == Holes::Zeros && size > CHUNK as u64 {
            let data = match seek(file, SeekFrom::Data(at)) {
                Ok(data) if data < size => data,
                Ok(_) | Err(Errno::NXIO) => break,
                Err(_) => at,
            };
            if holes == Holes::Reported {
                at = data;
                end = seek(file, SeekFrom::Hole(at)).map_or(size, |hole| hole.clamp(at + 1, size));
            } else {
                at = data - data % CHUNK as u64;
            }
        }
        let chunk = &mut buffer[..(end - at).min(CHUNK as u64) as usize];
        file.read_exact_at(chunk, at).map_err(|error| match Errno::from_io_error(&error) {
            Some(errno) => errno.into(),
            None => shrank(),
        })?;
        emit_nonzero(FileOffset(at), chunk, holes, &mut take)?;
        at += chunk.len() as u64;
    }
    Ok(())
}

pub fn shrank() -> Error {
    Error::Invalid("the file is shorter than when it was listed: copy it again".into())
}

/// Copies `len` bytes of a host file to the start of a device that reads as zeros.
pub fn to_blank_device(file: &File, len: u64, device: &dyn Device, job: &Job<'_>) -> Result<()> {
    job.progress.begin("copying", len);
    read_host(file, len, Holes::Zeros, &mut vec![0; CHUNK], |at, bytes| {
        job.proceed()?;
        job.progress.advance(bytes.len() as u64);
        device.write_at(at.0, bytes).map_err(|error| Error::io("cannot write to the image", error))
    })
}

/// Passes the data of `item`, whose pieces are in `store`, to `take`. `buffer` holds a [`CHUNK`].
pub fn read_stored(
    store: &File,
    item: &Item,
    holes: Holes,
    buffer: &mut [u8],
    mut take: impl FnMut(FileOffset, &[u8]) -> Result<()>,
) -> Result<()> {
    // Pieces are gathered into whole pages within one chunk, so that `take` gets the same calls as
    // from `read_host`, however the archive divides the file.
    let page = PAGE as u64;
    let mut gathered = 0..0;
    let mut emit = |range: &Range<u64>, buffer: &mut [u8]| {
        let len = (range.end.next_multiple_of(page).min(item.size) - range.start) as usize;
        buffer[(range.end - range.start) as usize..len].fill(0);
        emit_nonzero(FileOffset(range.start), &buffer[..len], holes, &mut take)
    };
    for piece in item.pieces.iter() {
        let mut at = piece.at.0;
        while at < piece.at.0 + piece.len {
            let chunk_start = at - at % CHUNK as u64;
            let page_start = at - at % page;
            if gathered.start < chunk_start || gathered.end.next_multiple_of(page) < page_start {
                emit(&gathered, buffer)?;
                gathered = page_start..page_start;
            }
            let end = (piece.at.0 + piece.len).min(chunk_start + CHUNK as u64);
            let [filled, from, to] =
                [gathered.end, at, end].map(|it| (it - gathered.start) as usize);
            buffer[filled..from].fill(0);
            store
                .read_exact_at(&mut buffer[from..to], piece.stored_at + (at - piece.at.0))
                .map_err(|error| Error::io("cannot read its data", error))?;
            gathered.end = end;
            at = end;
        }
    }
    emit(&gathered, buffer)
}

/// Fails if a file whose size is 0 has content anyway, as files in /proc do. A failed read is
/// no error, since an empty file has no data to lose.
pub fn check_empty(file: File) -> Result<()> {
    match file.read_at(&mut [0], 0) {
        Ok(1) => Err(Error::Invalid(
            "it has content, but its size was 0: save it to a regular file with `cat` first".into(),
        )),
        _ => Ok(()),
    }
}

/// Passes `bytes`, which lie at `at`, to `take`. With [`Holes::Zeros`] it skips pages of zeros.
pub fn emit_nonzero(
    at: FileOffset,
    bytes: &[u8],
    holes: Holes,
    mut take: impl FnMut(FileOffset, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut start = 0;
    for (within, page) in (0..).step_by(PAGE).zip(bytes.chunks(PAGE)) {
        if holes == Holes::Zeros && *page == [0; PAGE][..page.len()] {
            if start < within {
                take(at + start as u64, &bytes[start..within])?;
            }
            start = within + PAGE;
        }
    }
    if start < bytes.len() { take(at + start as u64, &bytes[start..]) } else { Ok(()) }
}

/// Passes the data of a file in the volume to `take`. `buffer` holds a [`CHUNK`].
pub fn read_volume(
    file: &Node<'_>,
    buffer: &mut [u8],
    mut take: impl FnMut(FileOffset, &[u8]) -> Result<()>,
) -> Result<()> {
    let seek = |at, target| file.driver().view(|fs| fs.seek(file.id, at, target));
    let mut at = FileOffset::START;
    while at < file.end() {
        // If damage lies further on, a seek fails although there is something to read here.
        at = match seek(at, Seek::Data) {
            Err(error) if error.is(Errno::NXIO) => break,
            data => data.unwrap_or(at).max(at),
        };
        let end = seek(at, Seek::Hole).unwrap_or(at + CHUNK as u64).max(at + 1);
        while at < end.min(file.end()) {
            let len = (end - at).min(CHUNK as u64) as usize;
            let len = read_some(file, at, &mut buffer[..len])?;
            take(at, &buffer[..len])?;
            at += len as u64;
        }
    }
    Ok(())
}

/// Reads at least one byte, at an offset below the file's size. After an error it tries a shorter
/// read, so that a damaged file yields all data before the damage.
fn read_some(file: &Node<'_>, at: FileOffset, buffer: &mut [u8]) -> Result<usize> {
    let mut len = buffer.len();
    loop {
        match file.driver().read(file.id, at, &mut buffer[..len]) {
            Err(_) if len > 512 => len = (len / 2).next_multiple_of(512),
            Ok(0) => return Err(Error::damage("this file", "its data ends before its size")),
            outcome => return outcome,
        }
    }
}

/// Passes a whole file to `take` in order, with holes as zeros, until `take` returns false.
pub fn stream(file: &Node<'_>, mut take: impl FnMut(&[u8]) -> Result<bool>) -> Result<()> {
    match file.kind {
        Kind::File => {}
        Kind::Directory => return Err(Errno::ISDIR.into()),
        _ => return Err(Error::Invalid("this is a special file, which has no content".into())),
    }
    let mut buffer = vec![0; file.size.min(CHUNK as u64) as usize];
    let mut at = FileOffset::START;
    while at < file.end() {
        let len = read_some(file, at, &mut buffer)?;
        if !take(&buffer[..len])? {
            break;
        }
        at += len as u64;
    }
    Ok(())
}
