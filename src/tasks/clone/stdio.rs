//! Standard input as the source of a copy, and standard output as its destination.

use std::fs::File;
use std::io::{self, IoSlice, IsTerminal, Read, Seek, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::device::{ByteOffset, Device, is_zero, total_len};
use crate::error::{Error, Result};
use crate::host::scratch;
use crate::layers::container::Sink;

const BUFFER: usize = 1 << 20;
/// Zeros become a hole of the temporary file in steps of this size.
const HOLE: usize = 64 << 10;

pub fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// A path that leads to an open file, even if that has no name.
pub fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Standard input as a file in which we can seek. Containers keep their tables anywhere, and free
/// space is only known from a volume's metadata, so a pipe is first copied to a sparse temporary
/// file. That may lie beside `dest`.
pub fn seekable_input(dest: &Path) -> Result<File> {
    if io::stdin().is_terminal() {
        return Err(Error::Invalid("it is a terminal: pipe an image in, or name a file".into()));
    }
    let cannot_read = |error| Error::io("cannot read it", error);
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned().map_err(cannot_read)?);
    let kind = input.metadata().map_err(cannot_read)?.file_type();
    let is_whole = (kind.is_file() || kind.is_block_device())
        && input.stream_position().is_ok_and(|position| position == 0);
    // The caller may have been given a file that it cannot open itself.
    if is_whole && File::open(path_of(&input)).is_ok() {
        return Ok(input);
    }
    let spool = scratch::file_for(dest)?;
    let cannot_keep =
        |error| Error::io("cannot keep it in a temporary file (TMPDIR chooses the place)", error);
    let mut bytes = Vec::with_capacity(BUFFER);
    let mut size = 0;
    while (&input).take(BUFFER as u64).read_to_end(&mut bytes).map_err(cannot_read)? > 0 {
        for piece in bytes.chunks(HOLE) {
            if !is_zero(piece) {
                spool.write_all_at(piece, size).map_err(cannot_keep)?;
            }
            size += piece.len() as u64;
        }
        bytes.clear();
    }
    spool.set_len(size).map_err(cannot_keep)?;
    Ok(spool)
}

/// Standard output, as a file that can only be appended to.
pub struct Pipe {
    file: File,
    size: AtomicU64,
    written: AtomicU64,
}

impl Pipe {
    pub fn standard_output() -> Result<Arc<Self>> {
        if io::stdout().is_terminal() {
            return Err(Error::Invalid("it is a terminal: redirect it, or name a file".into()));
        }
        let output = io::stdout().as_fd().try_clone_to_owned();
        let file = output.map_err(|error| Error::io("cannot write to it", error))?.into();
        Ok(Arc::new(Self { file, size: 0.into(), written: 0.into() }))
    }

    pub fn file(&self) -> &File {
        &self.file
    }
}

fn cannot_seek() -> io::Error {
    io::Error::from_raw_os_error(libc::ESPIPE)
}

impl Device for Pipe {
    fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    fn read_at(&self, _at: ByteOffset, _buf: &mut [u8]) -> io::Result<()> {
        Err(cannot_seek())
    }

    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        if self.written.fetch_add(total_len(parts), Ordering::Relaxed) != at {
            return Err(cannot_seek());
        }
        parts.iter().try_for_each(|part| (&self.file).write_all(part))
    }

    fn barrier(&self) -> io::Result<()> {
        let kind = self.file.metadata()?.file_type();
        if kind.is_file() || kind.is_block_device() { self.file.sync_data() } else { Ok(()) }
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.size.store(size, Ordering::Relaxed);
        Ok(())
    }
}

/// Writes a raw disk to standard output, with all its zeros.
pub struct RawStream(pub Arc<Pipe>);

impl Sink for RawStream {
    fn data(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.file().write_all(bytes)
    }

    fn zeros(&mut self, len: u64) -> io::Result<()> {
        static ZEROS: [u8; BUFFER] = [0; BUFFER];
        let mut steps = (0..len).step_by(BUFFER).map(|at| (len - at).min(BUFFER as u64));
        steps.try_for_each(|step| self.data(&ZEROS[..step as usize]))
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.0.barrier()
    }
}
