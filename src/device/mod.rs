//! Where bytes live: positioned reads, vectored writes and a barrier.
//!
//! A device may reorder and tear the writes between two barriers, down to [`SECTOR`] bytes.
//! Devices know nothing of file systems.

mod extents;
mod file;
mod guard;
mod lock;
mod mirror;
mod overlay;
pub mod retry;
#[cfg(any(test, fuzzing))]
pub mod testing;
mod watched;
mod window;

use std::io::{self, IoSlice};
use std::ops::Range;

pub use extents::{ExtentMap, Segment, Stripe};
pub use file::FileDevice;
pub use guard::Guard;
pub use lock::Lock;
pub use mirror::{Mirror, Side};
pub use overlay::Overlay;
pub use watched::Watched;
pub use window::Window;

/// A position on a device, in bytes from its start.
pub type ByteOffset = u64;

/// The largest write that a power cut cannot tear, if it is aligned.
pub const SECTOR: usize = 512;

pub trait Device: Send + Sync {
    fn size(&self) -> u64;

    /// Fills all of `buf`. Past the end of the device the error is `UnexpectedEof`.
    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()>;

    /// Writes all of `parts`, one after the other. No write makes a device grow.
    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()>;

    /// Returns once every earlier write would survive a power cut.
    fn barrier(&self) -> io::Result<()>;

    fn write_at(&self, at: ByteOffset, bytes: &[u8]) -> io::Result<()> {
        self.write_vectored_at(at, &mut [IoSlice::new(bytes)])
    }

    /// Makes a range read as zeros, and gives its space back to the host where that can be done.
    /// It is ordered like a write.
    fn zero(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        write_zeros(self, at, len)
    }

    /// Destroys the data in a range, as [`Device::zero`] does. An encrypted device skips the parts
    /// that were never written, which go on reading as noise and taking no space.
    fn erase(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        self.zero(at, len)
    }

    /// Gives the space of a range back to the host, as far as that is cheap. Afterwards each byte
    /// reads as before or as zero. It is ordered like a write.
    fn discard(&self, _at: ByteOffset, _len: u64) -> io::Result<()> {
        Ok(())
    }

    /// Drops what the host has cached of a range, which another machine may have written.
    fn forget(&self, _at: ByteOffset, _len: u64) {}

    /// Whether [`Device::set_size`] is possible at all.
    fn is_resizable(&self) -> bool {
        false
    }

    /// Cuts the device short, or adds zeros at its end. It is ordered like a write.
    fn set_size(&self, _size: u64) -> io::Result<()> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "its size is fixed"))
    }

    /// A failure that the device has worked around, but that the user must hear of.
    fn warning(&self) -> Option<String> {
        None
    }

    /// The next range, not empty and not before `at`, that may hold anything but zeros.
    fn next_data(&self, at: ByteOffset) -> io::Result<Option<Range<ByteOffset>>> {
        Ok((at < self.size()).then(|| at..self.size()))
    }

    /// Whether `range` may hold anything but zeros.
    fn has_data(&self, range: Range<ByteOffset>) -> io::Result<bool> {
        Ok(!range.is_empty()
            && self.next_data(range.start)?.is_some_and(|data| data.start < range.end))
    }

    /// Drops what it remembers of the bytes beneath, which another process may have changed.
    fn refresh(&self) -> io::Result<()> {
        Ok(())
    }
}

pub fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; 4096] = [0; 4096];
    bytes.chunks(ZEROS.len()).all(|chunk| *chunk == ZEROS[..chunk.len()])
}

pub fn write_zeros(device: &(impl Device + ?Sized), at: ByteOffset, len: u64) -> io::Result<()> {
    const STEP: usize = 1 << 20;
    let zeros = vec![0; len.min(STEP as u64) as usize];
    (0..len).step_by(STEP).try_for_each(|done| {
        device.write_at(at + done, &zeros[..(len - done).min(STEP as u64) as usize])
    })
}

pub fn check_bounds(device: &impl Device, at: ByteOffset, len: u64) -> io::Result<()> {
    match at.checked_add(len) {
        Some(end) if end <= device.size() => Ok(()),
        _ => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "past the end of the image")),
    }
}

pub fn total_len(parts: &[IoSlice<'_>]) -> u64 {
    parts.iter().map(|part| part.len() as u64).sum()
}
