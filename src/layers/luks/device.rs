//! The decrypted view of a LUKS volume.
//!
//! Zeros on the disk decrypt to noise. So this device reports no holes, passes no discard on, and
//! zeroes a range by writing encrypted zeros.

use std::io::{self, IoSlice};
use std::sync::Arc;

use parking_lot::Mutex;

use super::cipher::{Direction, SectorCipher};
use crate::device::{ByteOffset, Device, SECTOR, check_bounds, total_len};

/// The most that is encrypted for one write. It stays in the processor's cache until it is written.
const WRITE_STEP: u64 = 256 << 10;
const MAX_SECTOR: usize = 4096;

pub struct Decrypted {
    /// Whole sectors of ciphertext.
    inner: Arc<dyn Device>,
    cipher: SectorCipher,
    /// The number of the first sector.
    iv_tweak: u64,
    /// Held while a sector is read, changed in part and written back, since another thread may be
    /// changing another part of it.
    partial_write: Mutex<()>,
}

impl Decrypted {
    pub fn new(inner: Arc<dyn Device>, cipher: SectorCipher, iv_tweak: u64) -> Self {
        Self { inner, cipher, iv_tweak, partial_write: Mutex::new(()) }
    }

    fn sector_size(&self) -> u64 {
        self.cipher.sector_size as u64
    }

    fn apply(&self, direction: Direction, at: ByteOffset, sectors: &mut [u8]) {
        self.cipher.apply(direction, self.iv_tweak.wrapping_add(at / SECTOR as u64), sectors);
    }

    fn read_sectors(&self, at: ByteOffset, sectors: &mut [u8]) -> io::Result<()> {
        self.inner.read_at(at, sectors)?;
        self.apply(Direction::Decrypt, at, sectors);
        Ok(())
    }

    /// Leaves the ciphertext in `sectors`.
    fn write_sectors(&self, at: ByteOffset, sectors: &mut [u8]) -> io::Result<()> {
        self.apply(Direction::Encrypt, at, sectors);
        self.inner.write_at(at, sectors)
    }

    /// The length of the first piece of a range: a part of one sector, or whole sectors.
    fn first_piece(&self, at: ByteOffset, len: u64) -> usize {
        let size = self.sector_size();
        let is_partial = !at.is_multiple_of(size) || len < size;
        (if is_partial { len.min(size - at % size) } else { len - len % size }) as usize
    }

    /// Writes one piece, and leaves it undefined.
    fn write_piece(&self, at: ByteOffset, piece: &mut [u8]) -> io::Result<()> {
        if piece.len() >= self.cipher.sector_size {
            return self.write_sectors(at, piece);
        }
        let within = at % self.sector_size();
        let sector = &mut [0; MAX_SECTOR][..self.cipher.sector_size];
        let _exclusive = self.partial_write.lock();
        self.read_sectors(at - within, sector)?;
        sector[within as usize..][..piece.len()].copy_from_slice(piece);
        self.write_sectors(at - within, sector)
    }
}

impl Device for Decrypted {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn read_at(&self, mut at: ByteOffset, mut buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64)?;
        while !buf.is_empty() {
            let (piece, rest) = buf.split_at_mut(self.first_piece(at, buf.len() as u64));
            if piece.len() >= self.cipher.sector_size {
                self.read_sectors(at, piece)?;
            } else {
                let within = at % self.sector_size();
                let sector = &mut [0; MAX_SECTOR][..self.cipher.sector_size];
                self.read_sectors(at - within, sector)?;
                piece.copy_from_slice(&sector[within as usize..][..piece.len()]);
            }
            at += piece.len() as u64;
            buf = rest;
        }
        Ok(())
    }

    fn write_vectored_at(
        &self,
        mut at: ByteOffset,
        mut parts: &mut [IoSlice<'_>],
    ) -> io::Result<()> {
        let len = total_len(parts);
        check_bounds(self, at, len)?;
        let end = at + len;
        let mut piece = Vec::with_capacity(len.min(WRITE_STEP) as usize);
        while at < end {
            let piece_len = self.first_piece(at, (end - at).min(WRITE_STEP));
            piece.clear();
            while piece.len() < piece_len {
                let taken = parts[0].len().min(piece_len - piece.len());
                piece.extend_from_slice(&parts[0][..taken]);
                IoSlice::advance_slices(&mut parts, taken);
            }
            self.write_piece(at, &mut piece)?;
            at += piece_len as u64;
        }
        Ok(())
    }

    fn barrier(&self) -> io::Result<()> {
        self.inner.barrier()
    }

    /// A hole in the ciphertext was never written, so it has nothing to erase.
    fn erase(&self, mut at: ByteOffset, len: u64) -> io::Result<()> {
        check_bounds(self, at, len)?;
        let end = at + len;
        while at < end
            && let Some(data) = self.inner.next_data(at)?.filter(|data| data.start < end)
        {
            at = data.end.min(end);
            self.zero(data.start, at - data.start)?;
        }
        Ok(())
    }

    fn forget(&self, at: ByteOffset, len: u64) {
        self.inner.forget(at, len);
    }

    fn warning(&self) -> Option<String> {
        self.inner.warning()
    }

    fn refresh(&self) -> io::Result<()> {
        self.inner.refresh()
    }
}
