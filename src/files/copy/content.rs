//! Reads the bytes of a file, on the host or in a volume, and leaves out its holes.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};

use super::CHUNK;
use super::source::Piece;
use crate::device::Device;
use crate::error::{Errno, Error, Result};
use crate::files::{Job, Node};
use crate::fs::{FileOffset, Kind, Seek};

/// The unit in which zeros count as a hole.
const PAGE: usize = 4096;

/// What a host file's holes are taken to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holes {
    None,
    /// Those that the host reports.
    Reported,
    /// Its pages of zeros, so that equal files are treated alike however they are stored.
    Zeros,
}

/// Gives `take` the data of the first `size` bytes of a host file. `buffer` holds a [`CHUNK`].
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
            None => Error::Invalid("the file is shorter than it was a moment ago".into()),
        })?;
        give(FileOffset(at), chunk, holes, &mut take)?;
        at += chunk.len() as u64;
    }
    Ok(())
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

/// Gives `take` the data of a file whose `pieces` are in `store`. `buffer` holds a [`CHUNK`].
pub fn read_stored(
    store: &File,
    pieces: &[Piece],
    holes: Holes,
    buffer: &mut [u8],
    mut take: impl FnMut(FileOffset, &[u8]) -> Result<()>,
) -> Result<()> {
    for piece in pieces {
        for done in (0..piece.len).step_by(CHUNK) {
            let chunk = &mut buffer[..(piece.len - done).min(CHUNK as u64) as usize];
            store
                .read_exact_at(chunk, piece.stored_at + done)
                .map_err(|error| Error::io("cannot read its data", error))?;
            give(piece.at + done, chunk, holes, &mut take)?;
        }
    }
    Ok(())
}

/// Fails if a file whose size is 0 has content all the same, as those in /proc do.
pub fn check_empty(file: File) -> Result<()> {
    match file.read_at(&mut [0], 0) {
        Ok(1) => Err(Error::Invalid(
            "it has content, but its size was 0: make an ordinary file of it with `cat`".into(),
        )),
        _ => Ok(()),
    }
}

/// Gives `take` the bytes that lie at `at`, less their pages of zeros if those count as holes.
pub fn give(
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

/// Gives `take` the data of a file in the volume. `buffer` holds a [`CHUNK`].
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
        while at < end {
            let len = (end - at).min(CHUNK as u64) as usize;
            let len = read_some(file, at, &mut buffer[..len])?;
            if len == 0 {
                return Ok(());
            }
            take(at, &buffer[..len])?;
            at += len as u64;
        }
    }
    Ok(())
}

/// Reads less rather than fail, so that a damaged file gives all that comes before the damage.
fn read_some(file: &Node<'_>, at: FileOffset, buffer: &mut [u8]) -> Result<usize> {
    let mut len = buffer.len();
    loop {
        match file.driver().read(file.id, at, &mut buffer[..len]) {
            Err(_) if len > 512 => len = (len / 2).next_multiple_of(512),
            outcome => return outcome,
        }
    }
}

/// Gives `take` all of a file in order, holes as zeros, until it returns false.
pub fn stream(file: &Node<'_>, mut take: impl FnMut(&[u8]) -> Result<bool>) -> Result<()> {
    match file.kind {
        Kind::File => {}
        Kind::Directory => return Err(Errno::ISDIR.into()),
        _ => return Err(Error::Invalid("this is a special file, which has no content".into())),
    }
    let (mut at, mut buffer) = (FileOffset::START, vec![0; file.size.min(CHUNK as u64) as usize]);
    while at < file.end() {
        let len = read_some(file, at, &mut buffer)?;
        if len == 0 || !take(&buffer[..len])? {
            break;
        }
        at += len as u64;
    }
    Ok(())
}
