//! Reads a failing device past the host's cache, which would read ahead into bad areas and fail
//! whole pages for one sector.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::Arc;

use super::super::stdio::path_of;
use crate::device::{ByteOffset, Device, FileDevice, SECTOR};
use crate::error::{Errno, Error, Result};

/// Direct I/O needs a buffer that is aligned to at most this.
const ALIGNMENT: usize = 4096;

pub struct Card {
    /// The same file as `direct`, through the host's cache. It holds the lock.
    cached: Arc<FileDevice>,
    /// `None` if the host has no direct I/O for this file.
    direct: Option<File>,
    pub sector_size: u64,
    buffer: Vec<u8>,
}

impl Card {
    pub fn new(cached: Arc<FileDevice>) -> Self {
        let mut options = File::options();
        let direct = options.read(true).custom_flags(libc::O_DIRECT).open(path_of(cached.file()));
        let _ = rustix::fs::fadvise(cached.file(), 0, None, rustix::fs::Advice::Random);
        let sector_size = cached.sector_size().unwrap_or(SECTOR as u64);
        Self { cached, direct: direct.ok(), sector_size, buffer: Vec::new() }
    }

    pub fn size(&self) -> u64 {
        self.cached.size()
    }

    /// The bytes of `range`, or `None` if the device cannot read them. It is an error if the device
    /// has gone, because then no sector is to blame.
    pub fn read(&mut self, range: Range<ByteOffset>) -> Result<Option<&[u8]>> {
        let start = range.start - range.start % self.sector_size;
        let len = (range.end.next_multiple_of(self.sector_size) - start) as usize;
        let needed = (range.end - start) as usize;
        self.buffer.resize(self.buffer.len().max(len + ALIGNMENT), 0);
        let skip = self.buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        let mut done = 0;
        while done < needed {
            let file = self.direct.as_ref().unwrap_or(self.cached.file());
            match file.read_at(&mut self.buffer[skip + done..skip + len], start + done as u64) {
                Ok(0) => return Err(gone(io::ErrorKind::UnexpectedEof.into())),
                Ok(read) => done += read,
                Err(error) => match Errno::from_io_error(&error) {
                    Some(Errno::INTR) => {}
                    Some(Errno::INVAL) if self.direct.is_some() => self.direct = None,
                    Some(Errno::NODEV | Errno::NXIO | Errno::NOMEDIUM | Errno::NOTCONN) => {
                        return Err(gone(error));
                    }
                    _ if !self.has_its_size() => return Err(gone(error)),
                    _ => return Ok(None),
                },
            }
        }
        Ok(Some(&self.buffer[skip + (range.start - start) as usize..skip + needed]))
    }

    fn has_its_size(&self) -> bool {
        self.cached.file().seek(SeekFrom::End(0)).is_ok_and(|size| size >= self.size())
    }
}

fn gone(error: io::Error) -> Error {
    Error::Invalid(format!(
        "the source has gone ({error}): plug it in again, and the same command continues"
    ))
}
