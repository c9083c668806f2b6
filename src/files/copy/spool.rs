//! Keeps what comes from a stream in a temporary file, so that it can be measured before it is
//! copied.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::CHUNK;
use super::content::{Holes, emit_nonzero};
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::fs::FileOffset;
use crate::host::scratch;

pub struct Spool {
    file: File,
    len: u64,
    buffer: Vec<u8>,
}

fn cannot_keep(error: io::Error) -> Error {
    Error::io("cannot keep the input in a temporary file (TMPDIR chooses its directory)", error)
}

/// Turns a failed read of an [`Input`] back into the error that it stands for.
pub fn cannot_read(error: io::Error) -> Error {
    error.downcast::<Error>().unwrap_or_else(|error| Error::io("cannot read", error))
}

impl Spool {
    pub fn new(image: &Path) -> Result<Self> {
        Ok(Self { file: scratch::file_for(image)?, len: 0, buffer: vec![0; CHUNK] })
    }

    /// Where the next byte will go.
    pub fn end(&self) -> u64 {
        self.len
    }

    /// Appends all of `input`, and returns its length. Zeros become holes.
    pub fn append(&mut self, mut input: impl Read) -> Result<u64> {
        let start = self.len;
        loop {
            let len = input.read(&mut self.buffer).map_err(cannot_read)?;
            if len == 0 {
                return Ok(self.len - start);
            }
            emit_nonzero(FileOffset(self.len), &self.buffer[..len], Holes::Zeros, |at, bytes| {
                self.file.write_all_at(bytes, at.0).map_err(cannot_keep)
            })?;
            self.len += len as u64;
        }
    }

    pub fn finish(self) -> Result<File> {
        self.file.set_len(self.len).map(|()| self.file).map_err(cannot_keep)
    }
}

/// A file or a pipe, read so that Ctrl-C works even while no data arrives.
pub struct Input<'a> {
    pub file: &'a File,
    pub job: &'a Job<'a>,
}

impl Read for Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const POLL_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };
        loop {
            // The kind must not be `Interrupted`, because readers retry after that.
            self.job.proceed().map_err(io::Error::other)?;
            match poll(&mut [PollFd::new(self.file, PollFlags::IN)], Some(&POLL_INTERVAL)) {
                Ok(0) | Err(Errno::INTR) => continue,
                ready => ready?,
            };
            let len = self.file.read(buffer)?;
            self.job.progress.advance(len as u64);
            return Ok(len);
        }
    }
}

/// Whether `path` stands for an open descriptor: `-`, `/dev/stdin`, or the `/dev/fd/63` of a shell.
pub fn is_stream(path: &Path) -> bool {
    let is_descriptor_link = || {
        let dir = fs::canonicalize(scratch::folder_of(path)).ok()?;
        let target = fs::read_link(path).ok()?;
        let in_proc = dir.starts_with("/proc") && dir.ends_with("fd");
        let to_proc =
            ["/proc/self/fd", "fd"].iter().any(|dir| target.parent() == Some(dir.as_ref()));
        Some((in_proc || dir == Path::new("/dev") && to_proc) && !path.is_dir())
    };
    path == Path::new("-") || is_descriptor_link() == Some(true)
}

/// Opens a file, or takes standard input for `-` and `/dev/stdin`.
pub fn open_input(path: &Path) -> Result<File> {
    use std::os::fd::AsFd;
    // Opening it again would fail for a socket, and for a pipe of another user.
    let opened = match ["-", "/dev/stdin"].iter().any(|name| path == Path::new(name)) {
        true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
        false => File::open(path),
    };
    opened.map_err(|error| match Errno::from_io_error(&error) {
        Some(errno) => errno.into(),
        None => Error::io("cannot open", error),
    })
}
