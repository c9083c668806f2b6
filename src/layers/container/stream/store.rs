//! Checkpoints for compressed data whose decoder cannot be resumed.
//!
//! The state of an xz or zstd decoder is its whole window, so saving states would take more space
//! than the data. Instead each piece is packed again, quickly and by itself.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use zstd::bulk::{Compressor, decompress};

/// Pieces beyond this many bytes go to a temporary file.
const IN_MEMORY: usize = 32 << 20;
const LEVEL: i32 = 1;

/// The position of a piece in the store.
#[derive(Clone, Copy)]
pub struct SpillRef {
    /// An offset in `memory`. Offsets from [`IN_MEMORY`] on lie in the file.
    at: u64,
    len: u32,
}

#[derive(Default)]
pub struct Store {
    packer: Option<Compressor<'static>>,
    memory: Vec<u8>,
    file: Option<File>,
    file_len: u64,
    has_failed: bool,
}

/// An unnamed file. It defaults to /var/tmp, because /tmp is often held in memory.
fn temporary_file() -> io::Result<File> {
    match std::env::var_os("TMPDIR") {
        Some(_) => tempfile::tempfile(),
        None => tempfile::tempfile_in("/var/tmp").or_else(|_| tempfile::tempfile()),
    }
}

impl Store {
    /// Stores a piece. `None` if there is no space. Reading is then slower, but still right.
    pub fn keep(&mut self, piece: &[u8]) -> Option<SpillRef> {
        if self.has_failed {
            return None;
        }
        let kept = self.try_to_keep(piece).inspect_err(|error| {
            log::warn!("reading will be slow, as TMPDIR has no space for checkpoints: {error}");
        });
        self.has_failed = kept.is_err();
        kept.ok()
    }

    fn try_to_keep(&mut self, piece: &[u8]) -> io::Result<SpillRef> {
        let packer = self.packer.take().map_or_else(|| Compressor::new(LEVEL), Ok)?;
        let packed = self.packer.insert(packer).compress(piece)?;
        let len = packed.len() as u32;
        if self.memory.len() + packed.len() <= IN_MEMORY {
            self.memory.reserve_exact(IN_MEMORY - self.memory.len());
            self.memory.extend(&packed);
            return Ok(SpillRef { at: (self.memory.len() - packed.len()) as u64, len });
        }
        // A write past `ulimit -f` would kill the process with SIGXFSZ.
        let limit = rustix::process::getrlimit(rustix::process::Resource::Fsize).current;
        if limit.is_some_and(|limit| self.file_len + u64::from(len) > limit) {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let file = self.file.take().map_or_else(temporary_file, Ok)?;
        self.file.insert(file).write_all_at(&packed, self.file_len)?;
        let at = IN_MEMORY as u64 + self.file_len;
        self.file_len += u64::from(len);
        Ok(SpillRef { at, len })
    }

    pub fn fetch(&self, SpillRef { at, len }: SpillRef) -> io::Result<Vec<u8>> {
        match (at.checked_sub(IN_MEMORY as u64), &self.file) {
            (Some(at), Some(file)) => {
                let mut packed = vec![0; len as usize];
                file.read_exact_at(&mut packed, at)?;
                decompress(&packed, super::PIECE)
            }
            _ => decompress(&self.memory[at as usize..][..len as usize], super::PIECE),
        }
    }
}
