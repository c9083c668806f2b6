//! Checkpoints for compressed data whose decoder cannot be resumed.
//!
//! The state of an xz or zstd decoder is its whole window, so saving states would take more space
//! than the data. Instead each piece is stored by itself: packed again with fast zstd, or, where
//! packing would be slower than the decoder, plain.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use zstd::bulk::{Compressor, decompress};

use crate::host::scratch;

/// Packed pieces beyond this many bytes go to a temporary file.
const IN_MEMORY: usize = 32 << 20;
const LEVEL: i32 = 1;
/// Plain pieces take at most this many bytes, and this fraction of the free space.
const MAX_PLAIN: u64 = 8 << 30;
const PLAIN_FRACTION: u64 = 4;

/// The position of a piece in the store.
#[derive(Clone, Copy)]
pub struct SpillRef {
    /// An offset in `memory`. Offsets from [`IN_MEMORY`] on lie in the file.
    at: u64,
    len: u32,
    is_plain: bool,
}

struct SpillFile {
    file: Arc<File>,
    len: u64,
    /// The length beyond which only packed pieces are added.
    plain_limit: u64,
}

#[derive(Default)]
pub struct Store {
    packer: Option<Compressor<'static>>,
    memory: Vec<u8>,
    file: Option<SpillFile>,
    is_plain_full: bool,
    has_failed: bool,
}

impl SpillFile {
    /// An unnamed file. It defaults to /var/tmp, because /tmp is often held in memory.
    fn create() -> io::Result<Self> {
        let usual = || scratch::unnamed_file(&std::env::temp_dir());
        let file = match std::env::var_os("TMPDIR") {
            Some(_) => usual(),
            None => scratch::unnamed_file("/var/tmp".as_ref()).or_else(|_| usual()),
        }?;
        let free =
            rustix::fs::fstatvfs(&file).map_or(0, |it| it.f_bavail.saturating_mul(it.f_frsize));
        let plain_limit = MAX_PLAIN.min(free.min(size_limit()) / PLAIN_FRACTION);
        Ok(Self { file: Arc::new(file), len: 0, plain_limit })
    }

    fn append(&mut self, bytes: &[u8], is_plain: bool) -> io::Result<SpillRef> {
        let end = self.len + bytes.len() as u64;
        if end > if is_plain { self.plain_limit } else { size_limit() } {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.file.write_all_at(bytes, self.len)?;
        let at = IN_MEMORY as u64 + std::mem::replace(&mut self.len, end);
        Ok(SpillRef { at, len: bytes.len() as u32, is_plain })
    }
}

/// A write past `ulimit -f` would kill the process with SIGXFSZ.
fn size_limit() -> u64 {
    rustix::process::getrlimit(rustix::process::Resource::Fsize).current.unwrap_or(u64::MAX)
}

impl Store {
    /// Stores a piece. `None` if there is no space. Reading is then slower, but still right.
    pub fn keep(&mut self, piece: &[u8], prefers_plain: bool) -> Option<SpillRef> {
        if prefers_plain && !self.is_plain_full {
            match self.append(piece, true) {
                Ok(kept) => return Some(kept),
                Err(_) => self.is_plain_full = true,
            }
        }
        if self.has_failed {
            return None;
        }
        let kept = self.keep_packed(piece).inspect_err(|error| {
            log::warn!("reading will be slow, as TMPDIR has no space for checkpoints: {error}");
        });
        self.has_failed = kept.is_err();
        kept.ok()
    }

    fn append(&mut self, bytes: &[u8], is_plain: bool) -> io::Result<SpillRef> {
        let file = self.file.take().map_or_else(SpillFile::create, Ok)?;
        self.file.insert(file).append(bytes, is_plain)
    }

    fn keep_packed(&mut self, piece: &[u8]) -> io::Result<SpillRef> {
        let packer = self.packer.take().map_or_else(|| Compressor::new(LEVEL), Ok)?;
        let packed = self.packer.insert(packer).compress(piece)?;
        if self.memory.len() + packed.len() > IN_MEMORY {
            return self.append(&packed, false);
        }
        let at = self.memory.len() as u64;
        self.memory.reserve_exact(IN_MEMORY - self.memory.len());
        self.memory.extend(&packed);
        Ok(SpillRef { at, len: packed.len() as u32, is_plain: false })
    }

    /// The file and the offset at which a plain piece can be read directly. `None` if it is packed.
    pub fn plain_location(&self, piece: SpillRef) -> Option<(Arc<File>, u64)> {
        let spill = self.file.as_ref().filter(|_| piece.is_plain)?;
        Some((spill.file.clone(), piece.at - IN_MEMORY as u64))
    }

    pub fn fetch(&self, SpillRef { at, len, is_plain }: SpillRef) -> io::Result<Vec<u8>> {
        match (at.checked_sub(IN_MEMORY as u64), &self.file) {
            (Some(at), Some(spill)) => {
                let mut stored = vec![0; len as usize];
                spill.file.read_exact_at(&mut stored, at)?;
                if is_plain { Ok(stored) } else { decompress(&stored, super::PIECE) }
            }
            _ => decompress(&self.memory[at as usize..][..len as usize], super::PIECE),
        }
    }
}
